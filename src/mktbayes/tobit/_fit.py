"""The result of a Tobit or probit fit, with its predictions, checks and decomposition."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mktbayes._utils.arguments import check_between, check_choice, column_list, truth_value
from mktbayes._utils.resources import resolve_cores
from mktbayes.panel import Missing, has_column, resolve_missing
from mktbayes.results import Fit, Points, Request, Response, Section, warn_if_far_apart
from mktbayes.sampling import one_blas_thread
from mktbayes.tobit._data.observations import read_responses
from mktbayes.tobit._postestimation.coefficient_draws import CoefficientDraws, Formula, Smearing
from mktbayes.tobit._postestimation.decompose import (
    check_regime,
    decompose_change,
    summarise_change,
)
from mktbayes.tobit._postestimation.outcome_transform import OutcomeScale, find_transform
from mktbayes.tobit._postestimation.predict import predict_rows
from mktbayes.tobit._postestimation.predictive_check import compare_with_replicates
from mktbayes.tobit._postestimation.responses import find_occasions, find_responses
from mktbayes.tobit._postestimation.rows import Households, open_table, read_rows
from mktbayes.tobit._postestimation.scenarios import read_scenarios
from mktbayes.tobit._postestimation.smearing import Retransform, Smearer
from mktbayes.tobit._postestimation.steady_state import Lags, check_lags
from mktbayes.tobit._report import report_sections
from mktbayes.tobit._sampler.labeller import TobitLabeller


class TobitFit(Fit):
    """A `Fit` of `MultivariateTobit` or `MultivariateProbit`, which predicts and decomposes.

    A model's `fit` makes one. It has all the attributes and methods of `Fit`.

    Attributes
    ----------
    posterior
        Draws of the population's parameters: the mean slopes `outcome_coef` and `selection_coef`;
        the mean intercepts `outcome_intercept` and `selection_intercept`; the errors' `error_sd`
        and `error_corr`; the covariances across units `intercept_cov` and `coef_cov`; the
        moderators' effects `intercept_moderation` and `coef_moderation`; and, under "rescale",
        `selection_coef_factor`. A variable that the model lacks is left out.
    units
        Draws of each unit's own intercepts and random slopes, under the names of their means.
    """

    _labeller: TobitLabeller

    def predict(
        self,
        data: Any = None,
        *,
        formula: Formula = "exact",
        prob: float = 0.95,
        outcome_scale: OutcomeScale = "auto",
        retransform: Retransform = "auto",
        draws: int = 1000,
        seed: int | None = None,
        cores: int | None = None,
        missing: Missing | None = None,
    ) -> pd.DataFrame:
        """Each row's `probability` of a visit, `spend` given one, and `revenue`, their product.

        Parameters
        ----------
        data
            A table with the formulas' terms, the alternative and, under random effects, the unit.
            By default, the rows that were fitted. A unit that is new needs its moderators, and is
            drawn from the population.
        formula
            "exact" allows for the correlation of a store's two errors. "paper" is the paper's
            equation C1, which does not.
        prob
            The intervals' probability.
        outcome_scale
            "auto" undoes a log in the formula. "log" takes any other outcome for a log too, as when
            the column was logged beforehand. "linear" predicts the outcome as it stands.
        retransform
            How a logged outcome becomes money. "lognormal" takes the model's normal errors at their
            word. "smearing" corrects that, by store and household, where the fitted residuals show
            it to be wrong. "auto" is "smearing", except with formula="paper", and for a fit
            that kept no draws of its units or that was stored in format version 1.
        draws
            The largest number of posterior draws to use, over all chains and evenly spaced.
        seed
            For new units' intervals. By default, the fit's.
        cores
            The most threads to use, or None for all that the process may use.
        missing
            "raise" or "drop", in place of the model's own setting.

        Returns
        -------
        pandas.DataFrame
            With the table's order, index and key columns. `probability`, `spend` and `revenue`
            are posterior predictive means; the probit gives the first alone. Each has a central
            interval, from `<name>_low` to `<name>_high`, for the household's expectation and not
            for a single week.
        """
        check_between("prob", prob, 0, 1)
        data, missing = self._table(data), resolve_missing(missing, self.model.missing)
        with one_blas_thread():
            rows = read_rows(self._labeller, open_table(self._labeller, data, missing, []), data)
            coef = self._coefficient_draws(rows.households, outcome_scale, formula, draws, seed)
            coef.smearing = self._smearing(retransform, coef, draws, cores)
            rows.table.report_drops()
            return predict_rows(self._labeller, coef, rows, prob, resolve_cores(cores))

    def predictive_check(
        self,
        data: Any = None,
        *,
        by: str | Sequence[str] | None = None,
        residuals: bool = False,
        prob: float = 0.95,
        outcome_scale: OutcomeScale = "auto",
        retransform: Retransform = "auto",
        draws: int = 500,
        seed: int | None = None,
        cores: int | None = None,
        missing: Missing | None = None,
    ) -> pd.DataFrame:
        """Each store's visits and spending, beside replicates from the posterior.

        Lagged outcomes stay as the table has them. Smearing makes each store's fitted spending add
        up, so to check the model's own on those rows, pass retransform="lognormal".

        Parameters
        ----------
        data
            A table as for `predict`, with the responses too. By default, the rows that were fitted.
        by
            Columns that split each store further, such as the week. One that the model did not
            read needs `data`.
        residuals
            Check the fitted rows' residuals instead, as `Fit.predictive_check` does, for each
            `response`: the visits, and the outcome on a visit.
        prob, outcome_scale, retransform, draws, seed, cores, missing
            As for `predict`.

        Returns
        -------
        pandas.DataFrame
            The index is (alternative, each of `by`, statistic). The statistics are `visit_rate`,
            the mean `spend` on a visit, the mean `revenue` of a row, and `outcome_sd` over the
            visits; the probit has the first alone. The columns are the `observed` value, the
            replicates' `mean` and central interval (`low`, `high`), and `p_value`, the share of
            replicates that are higher. One near 0 or 1 shows a misfit.
        """
        if truth_value("residuals", residuals):
            return super().predictive_check(data, by=by, prob=prob, draws=draws, seed=seed)
        check_between("prob", prob, 0, 1)
        labeller, fitted, data = self._labeller, data is None, self._table(data)
        by = [name for name in column_list("by", by) if name != labeller.spec.alternative]
        if fitted and (absent := [name for name in by if not has_column(data, name)]):
            raise ValueError(f"The fit keeps only its own columns. Pass data= with {absent[0]!r}.")
        with one_blas_thread():
            missing = resolve_missing(missing, self.model.missing)
            table = open_table(labeller, data, missing, [*labeller.response_columns, *by])
            table.drop_missing(by, table.rows)
            visit, outcome = read_responses(labeller.spec, table, [])
            rows = read_rows(labeller, table, data)
            coef = self._coefficient_draws(rows.households, outcome_scale, "exact", draws, seed)
            smearing = self._smearing(retransform, coef, draws, cores)
            table.report_drops()
            return compare_with_replicates(
                labeller, coef, smearing, rows, visit, outcome, by, prob, resolve_cores(cores)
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

        Parameters
        ----------
        before, after
            Tables as for `predict`. Each is averaged within a household and store first.
        regime
            Columns whose change counts as a change of coefficients, with all their interactions.
        lags
            Columns that are lagged outcomes, such as {"spend_lag2": ("revenue", 2)} or
            {"visit_lag1": ("visit", 1)}. Predictions stand in for them until a steady state is
            reached. A `ConvergenceWarning` says if some draws reach none.
        prob
            The intervals' probability.
        **options
            `formula`, `outcome_scale`, `retransform`, `draws`, `seed`, `cores` and `missing`, as
            for `predict`.

        Returns
        -------
        pandas.DataFrame
            The index is (alternative, component). The columns are the posterior `mean` and the
            central interval (`low`, `high`). The components `spend_variables`,
            `spend_coefficients`, `remainder`, `visit_variables` and `visit_coefficients` add up to
            `total`. The probit has the last three, in probabilities. `attrs["unsettled_share"]` is
            the share of draws of a household at a store that reached no steady state.
        """
        check_between("prob", prob, 0, 1)
        change = self.decompose_draws(before, after, regime, lags=lags, **options)
        return summarise_change(change, prob)

    def decompose_draws(
        self,
        before: Any,
        after: Any,
        regime: str | Sequence[str] | None = None,
        *,
        lags: Lags | None = None,
        formula: Formula = "exact",
        outcome_scale: OutcomeScale = "auto",
        retransform: Retransform = "auto",
        draws: int = 1000,
        seed: int | None = None,
        cores: int | None = None,
        missing: Missing | None = None,
    ) -> xr.DataArray:
        """The posterior draws that `decompose` summarises.

        Parameters
        ----------
        before, after, regime, lags
            As for `decompose`.
        formula, outcome_scale, retransform, draws, seed, cores, missing
            As for `predict`.

        Returns
        -------
        xarray.DataArray
            With the dims `chain`, `draw`, `alternative` and `component`.
        """
        labeller, missing = self._labeller, resolve_missing(missing, self.model.missing)
        regime = check_regime(labeller, regime)
        lags = check_lags(labeller, lags, regime)
        warn_if_far_apart(self.posterior)
        with one_blas_thread():
            pairs, scenarios = read_scenarios(labeller, before, after, regime, missing)
            coef = self._coefficient_draws(pairs.households, outcome_scale, formula, draws, seed)
            coef.smearing = self._smearing(retransform, coef, draws, cores)
            return decompose_change(labeller, coef, pairs, scenarios, lags, resolve_cores(cores))

    def _responses(self, request: Request) -> list[Response]:
        return find_responses(self, request)

    def _points_of_likelihood(self, cores: int) -> Points:
        return find_occasions(self, cores)

    def _main_variables(self) -> list[str]:
        return [name for name in super()._main_variables() if name != "selection_coef_factor"]

    @property
    def _subject(self) -> str:
        spec = self._labeller.spec
        responses = [str(equation.response) for equation, _ in self._labeller.equations]
        return f"A model of {' and '.join(responses)}" + f", by {spec.alternative}" * bool(
            spec.alternative
        )

    def _report_sections(self) -> list[Section]:
        return report_sections(self)

    def _table(self, data: Any) -> Any:
        """`data`, or by default the rows that were fitted."""
        if data is not None:
            return data
        kept = self._labeller.kept
        return self._data if kept.all() else self._data.iloc[np.flatnonzero(kept)]

    @cached_property
    def _smearer(self) -> Smearer:
        return Smearer()

    def _smearing(
        self, retransform: Retransform, coef: CoefficientDraws, draws: int, cores: int | None
    ) -> Smearing | None:
        check_choice("retransform", retransform, "auto", "smearing", "lognormal")
        transform = coef.transform
        lacks_units = self._labeller.coefficients.n_random and not self.units.sizes["draw"]
        if retransform == "smearing" and lacks_units and transform.logged:
            raise ValueError(
                'retransform="smearing" needs draws of the units\' own parameters. Fit again with '
                "unit_draws= above zero."
            )
        plain = retransform == "auto" and (self._first_version == 1 or coef.formula == "paper")
        if retransform == "lognormal" or plain or lacks_units or not transform.logged:
            return None
        return self._smearer.find(
            self, self._labeller, self._table(None), transform, draws, resolve_cores(cores)
        )

    def _coefficient_draws(
        self,
        households: Households,
        scale: OutcomeScale,
        formula: Formula,
        max_draws: int,
        seed: int | None,
    ) -> CoefficientDraws:
        outcome = self._labeller.spec.outcome
        transform = find_transform(outcome.response if outcome else None, scale)
        return CoefficientDraws(
            self, self._labeller, households, transform, formula, max_draws, seed
        )
