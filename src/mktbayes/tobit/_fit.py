"""The Tobit's result."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mktbayes._utils.arguments import check_between, column_list
from mktbayes._utils.resources import resolve_cores
from mktbayes.panel import Missing, has_column, resolve_missing
from mktbayes.results import Fit
from mktbayes.sampling import one_blas_thread
from mktbayes.tobit._data.observations import read_responses
from mktbayes.tobit._postestimation import check as _check
from mktbayes.tobit._postestimation import decompose as _decompose
from mktbayes.tobit._postestimation import predict as _predict
from mktbayes.tobit._postestimation.outcome_transform import OutcomeScale, find_money
from mktbayes.tobit._postestimation.rows import Households, open_table, read_rows
from mktbayes.tobit._postestimation.states import read_states
from mktbayes.tobit._postestimation.steady_state import Lags, check_lags
from mktbayes.tobit._postestimation.unit_draws import Formula, UnitDraws
from mktbayes.tobit._sampler.labeller import TobitLabeller


class TobitFit(Fit):
    """A `Fit` of `MultivariateTobit` or `MultivariateProbit`, which predicts and decomposes."""

    _labeller: TobitLabeller

    def predict(
        self,
        data: Any = None,
        *,
        formula: Formula = "exact",
        prob: float = 0.95,
        outcome_scale: OutcomeScale = "auto",
        draws: int = 1000,
        seed: int | None = None,
        cores: int | None = None,
        missing: Missing | None = None,
    ) -> pd.DataFrame:
        """Each row's `probability` of a visit, `spend` given one, and `revenue`, their product.

        The result has the table's order, index and keys. Each quantity has a central interval from
        `_low` to `_high`, for the household's expectation and not for a single week. The probit
        gives `probability` alone.

        Parameters
        ----------
        data
            A table with the formulas' terms, the alternative and, under random effects, the unit.
            By default, the rows that were fitted. A unit that is new needs its moderators, and is
            drawn from the population.
        formula
            "exact" allows for the correlation of a store's two errors. "paper" is equation C1,
            which does not.
        prob
            The intervals' probability.
        outcome_scale
            "auto" undoes a log in the formula. "log" takes any other outcome for a log too, as when
            the column was logged beforehand. "linear" predicts the outcome as it stands.
        draws
            The most of the posterior's to use, over all chains and evenly spaced.
        seed
            For new units' intervals. By default, the fit's.
        cores
            The most threads to use, or None for all that the process may.
        missing
            "raise" or "drop", in place of the model's own setting.
        """
        check_between("prob", prob, 0, 1)
        data, missing = self._table(data), resolve_missing(missing, self.model.missing)
        with one_blas_thread():
            rows = read_rows(self._labeller, open_table(self._labeller, data, missing, []), data)
            own = self._unit_draws(rows.households, outcome_scale, formula, draws, seed)
            rows.table.report_drops()
            return _predict.predict(self._labeller, own, rows, prob, resolve_cores(cores))

    def predictive_check(
        self,
        data: Any = None,
        *,
        by: str | Sequence[str] | None = None,
        prob: float = 0.95,
        outcome_scale: OutcomeScale = "auto",
        draws: int = 500,
        seed: int | None = None,
        cores: int | None = None,
        missing: Missing | None = None,
    ) -> pd.DataFrame:
        """Each store's visits and spending, beside replicates from the posterior.

        The statistics are `visit_rate`, `spend` on a visit, `revenue` for a row, and `outcome_sd`
        over the visits. Each has its `observed` value, the replicates' `mean` and interval, and
        `p_value`, the share of them that are higher. One near 0 or 1 shows a misfit. Lagged
        outcomes stay as the table has them.

        Parameters
        ----------
        data
            A table as for `predict`, with the responses too. By default, the rows that were fitted.
        by
            Columns that split each store further, such as the week. One that the model did not
            read needs `data`.
        prob, outcome_scale, draws, seed, cores, missing
            As for `predict`.
        """
        check_between("prob", prob, 0, 1)
        labeller, fitted, data = self._labeller, data is None, self._table(data)
        by = [name for name in column_list("by", by) if name != labeller.spec.alternative]
        if fitted and (absent := [name for name in by if not has_column(data, name)]):
            raise ValueError(f"The fit keeps only its own columns. Pass data= with {absent[0]!r}.")
        responses = [name for side, _ in labeller.equations for name in side.response.variables]
        with one_blas_thread():
            missing = resolve_missing(missing, self.model.missing)
            table = open_table(labeller, data, missing, [*responses, *by])
            table.drop_missing(by, table.rows)
            seen = read_responses(labeller.spec, table, [])
            rows = read_rows(labeller, table, data)
            own = self._unit_draws(rows.households, outcome_scale, "exact", draws, seed)
            table.report_drops()
            return _check.predictive_check(
                labeller, own, rows, *seen, by, prob, resolve_cores(cores)
            )

    def decompose(
        self,
        before: Any,
        after: Any,
        regime: str | Sequence[str] | None = None,
        *,
        lags: Lags | None = None,
        prob: float = 0.95,
        **options: Any,
    ) -> pd.DataFrame:
        """Why expected revenue moved, for a household in a week: the paper's appendix C.

        The index is (alternative, component), and the columns are `mean`, `low` and `high`. The
        components `spend_variables`, `spend_coefficients`, `remainder`, `visit_variables` and
        `visit_coefficients` add up to `total`. The probit has the last three, in probabilities.

        Parameters
        ----------
        before, after
            Tables as for `predict`. Each is averaged within a household and store first.
        regime
            Columns whose change counts as a change of coefficients, with all their interactions.
        lags
            Columns that are lagged outcomes, such as {"spend_lag2": ("revenue", 2)} or
            {"visit_lag1": ("visit", 1)}. Predictions stand in for them until each state settles.
            A `ConvergenceWarning` says if some do not.
        prob
            The intervals' probability.
        **options
            `formula`, `outcome_scale`, `draws`, `seed`, `cores` and `missing`, as for `predict`.
        """
        check_between("prob", prob, 0, 1)
        change = self.decompose_draws(before, after, regime, lags=lags, **options)
        return _decompose.summarise(change, prob)

    def decompose_draws(
        self,
        before: Any,
        after: Any,
        regime: str | Sequence[str] | None = None,
        *,
        lags: Lags | None = None,
        formula: Formula = "exact",
        outcome_scale: OutcomeScale = "auto",
        draws: int = 1000,
        seed: int | None = None,
        cores: int | None = None,
        missing: Missing | None = None,
    ) -> xr.DataArray:
        """The draws behind `decompose`, by chain, draw, alternative and component."""
        labeller, missing = self._labeller, resolve_missing(missing, self.model.missing)
        regime = _decompose.check_regime(labeller, regime)
        lags = check_lags(labeller, lags, regime)
        with one_blas_thread():
            pairs, states = read_states(
                labeller, {"before": before, "after": after}, regime, missing
            )
            own = self._unit_draws(pairs.households, outcome_scale, formula, draws, seed)
            return _decompose.decompose(labeller, own, pairs, states, lags, resolve_cores(cores))

    def _table(self, data: Any) -> Any:
        if data is not None:
            return data
        kept = self._labeller.kept
        return self._data if kept.all() else self._data.iloc[np.flatnonzero(kept)]

    def _unit_draws(
        self,
        households: Households,
        scale: OutcomeScale,
        formula: Formula,
        most: int,
        seed: int | None,
    ) -> UnitDraws:
        outcome = self._labeller.spec.outcome
        money = find_money(outcome.response if outcome else None, scale)
        return UnitDraws(self, self._labeller, households, money, formula, most, seed)
