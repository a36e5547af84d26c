"""The error-correction model's result."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from mktbayes._utils.arguments import (
    check_between,
    check_choice,
    generator,
    suggest,
    truth_value,
    whole_number,
)
from mktbayes._utils.types import Bools
from mktbayes.error_correction import _plots
from mktbayes.error_correction._data.observations import cross_series
from mktbayes.error_correction._data.pairs import select_pairs
from mktbayes.error_correction._postestimation import predict as _predict
from mktbayes.error_correction._postestimation import tables as _tables
from mktbayes.error_correction._postestimation.markets import market_draws, market_slices
from mktbayes.error_correction._sampler.labeller import HORIZONS, ErrorCorrectionLabeller
from mktbayes.panel import Missing, resolve_missing
from mktbayes.results import Draws, Fit, flat, require_unit_draws

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Level = Literal["own", "cross"]


class ErrorCorrectionFit(Fit):
    """A `Fit` of `HierarchicalECM`, which also keeps the data that it needs to predict.

    Intervals for a pair or a market come from the units' kept draws, so `unit_draws` sets their
    precision. `level` is "own" or "cross", and by default "cross" if the model has any.

    Attributes
    ----------
    transitions
        By market, how many transitions from one week to the next were `used`, and `lost` to gaps.
    refusal_rates
        By market, the share of proposals that were refused: for the adjustment matrix or for the
        errors' covariance, whichever is higher.
    """

    def __init__(
        self, model: Any, draws: Draws, labeller: ErrorCorrectionLabeller, **facts: Any
    ) -> None:
        super().__init__(model, draws, labeller, ["refused"], **facts)
        self._spec, self._seen = labeller.spec, labeller.seen
        self.transitions = labeller.seen.transitions
        refused = draws.unit_means["refused"].mean("chain").max("proposal").to_numpy()
        self.refusal_rates = pd.Series(refused, labeller.seen.labels)

    def elasticities(self, *, prob: float = 0.95) -> pd.DataFrame:
        """A row for each pair, instrument and horizon, with the mean, sd and interval.

        `own` says whether the victim is the attacker. `identified` is False where the attacker's
        instrument never moves in that market, or only in step with others, so that the estimate
        leans on the second level.
        """
        check_between("prob", prob, 0, 1)
        return _tables.effects(self.units, self.unit_means, self.unit_sds, False, prob)

    def control_effects(self, *, prob: float = 0.95) -> pd.DataFrame:
        """Likewise, what a unit of a control adds to log sales: its prior, if not `identified`."""
        check_between("prob", prob, 0, 1)
        if not self._spec.controls:
            raise ValueError("The model has no controls.")
        return _tables.effects(self.units, self.unit_means, self.unit_sds, True, prob)

    def sign_counts(self, level: Level | None = None, *, prob: float = 0.95) -> pd.DataFrame:
        """How many elasticities are negative or positive, and how many intervals exclude zero.

        The `difference` is the long-run effect less the immediate one.
        """
        check_between("prob", prob, 0, 1)
        chosen = self._pairs_of(self._level(level))
        return _tables.sign_counts(require_unit_draws(self), self.unit_means, chosen, prob)

    def moderator_table(self, level: Level | None = None) -> pd.DataFrame:
        """The second level's coefficients as text: the mean and, in brackets, the sd.

        One, two and three stars mark 90, 95 and 99% highest-density intervals that exclude zero.
        """
        return _tables.moderator_table(self.posterior, self._level(level))

    def contrast(
        self,
        terms: str | Sequence[str] | Mapping[str, float],
        level: Level | None = None,
        *,
        prob: float = 0.95,
    ) -> pd.DataFrame:
        """A sum of second-level coefficients, for each instrument and horizon.

        `terms` lists those to add, or maps each to its weight.
        """
        check_between("prob", prob, 0, 1)
        return _tables.contrast(self.posterior, terms, self._level(level), prob)

    def dip_probability(
        self, where: str | Callable[[pd.DataFrame], Any] | None = None, *, traits: Any = None
    ) -> pd.Series:
        """By instrument, the chance that a cumulative cross effect exceeds the immediate one.

        Parameters
        ----------
        where
            The pairs to average over. Either a condition in the words of `cross=`, such as
            "attacker(price_index) > victim(price_index)", or a function that is given a table of
            the cross pairs' `market`, `victim` and `attacker`, and returns a mask.
        traits
            A table with the market and the brand, for a condition on traits that the model lacks.
        """
        units = require_unit_draws(self).isel(pair=self._pairs_of(self._level("cross")))
        if callable(where):
            chosen = np.asarray(where(_tables.pair_keys(units)))
            if chosen.dtype != bool or chosen.shape != (units.sizes["pair"],):
                raise ValueError("where must return True or False for each pair")
        elif where is not None:
            pairs = cross_series(self._seen.sizes)
            chosen = select_pairs(where, self._seen.traits, traits, *pairs)
        if where is not None:
            if not chosen.any():
                raise ValueError("No cross pair meets the condition.")
            units = units.isel(pair=chosen)
        share = flat(units["long_run"] > units["immediate"]).mean(axis=(0, 2))
        return pd.Series(share, units.get_index("instrument"), name="dip_probability")

    def impulse_response(
        self,
        instrument: str | None = None,
        *,
        market: Any = None,
        attacker: Any = None,
        lasting: bool = False,
        weeks: int = 12,
        prob: float = 0.95,
    ) -> pd.DataFrame:
        """How each brand's log sales respond, week by week, to a unit change in a log price.

        These are elasticities: for a cut of 20%, multiply by log(0.8). The columns `cumulative_`
        sum over the weeks so far. That sum for a one-week change, and the response itself for a
        lasting one, tend to the long-run elasticity.

        Parameters
        ----------
        instrument, market, attacker
            Whose price changes. None takes each in turn.
        lasting
            Whether the change stays, or is undone after week 0.
        weeks
            How many to follow after week 0.
        prob
            The intervals' probability.
        """
        check_between("prob", prob, 0, 1)
        one_week, weeks = not truth_value("lasting", lasting), whole_number("weeks", weeks, least=0)
        units, seen, parts = require_unit_draws(self), self._seen, []
        variables = _choose("instrument", instrument, self._spec.instruments)
        markets = _choose("market", market, seen.labels)
        _choose(
            "attacker",
            attacker,
            dict.fromkeys(b for m in markets for b in seen.markets[m].grid.brands),
        )
        for number in markets:
            draws, brands = (
                market_draws(units, seen.sizes, number),
                seen.markets[number].grid.brands,
            )
            if attacker is None or attacker in brands:
                for k in variables:
                    table = _tables.responses(
                        draws.lasting_response(k, weeks),
                        brands,
                        _choose("attacker", attacker, brands),
                        one_week,
                        prob,
                    )
                    known = units["identified"][k, market_slices(seen.sizes, number)[1]].to_numpy()
                    table["identified"] = known[brands.get_indexer(pd.Index(table["attacker"]))]
                    table.insert(0, "instrument", self._spec.instruments[k])
                    table.insert(0, "market", seen.labels[number])
                    parts.append(table)
        return pd.concat(parts, ignore_index=True)

    def predict(
        self,
        data: Any = None,
        *,
        prob: float = 0.95,
        seed: int | None = None,
        missing: Missing | None = None,
    ) -> pd.DataFrame:
        """Each row's sales under a price plan, in the plan's order and with its index and keys.

        `log_sales` and `log_sales_sd` are the predictive mean and sd of the log. `sales` is the
        expected sales, with a central predictive interval from `sales_low` to `sales_high`. A run
        of weeks starts from the fitted week before it, if there is one, and otherwise from the
        steady state of its own first week, which `steady_start` marks.

        Parameters
        ----------
        data
            The plan: the keys, instruments, controls and `exog` variables of all of a market's
            brands. Sales are not read. By default, the complete weeks that were fitted.
        prob
            The interval's probability.
        seed
            For the interval. By default, the fit's.
        missing
            "raise" or "drop", in place of the model's own setting.
        """
        check_between("prob", prob, 0, 1)
        missing = resolve_missing(missing, self.model.missing)
        rng = generator(seed, self.seed)
        units = require_unit_draws(self)
        if data is None:
            plan = _predict.fitted_plan(self._seen)
        else:
            plan = _predict.read_plan(self._spec, self._seen, data, missing)
        return _predict.predict(self._seen, units, plan, prob, rng)

    def plot_elasticities(
        self,
        instrument: str | None = None,
        horizon: Literal["immediate", "long_run"] = "immediate",
        *,
        market: Any = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Plot a market's elasticity matrix as a heat map. Brackets mark what is not `identified`.

        By default it is the first instrument's, and each pair's mean over the markets that have it.
        """
        check_choice("horizon", horizon, *HORIZONS)
        name = self._spec.instruments[_choose("instrument", instrument, self._spec.instruments)[0]]
        labels = self._seen.labels[_choose("market", market, self._seen.labels)]
        table = self._means()
        table = table[(table["instrument"] == name) & (table["horizon"] == horizon)]
        where = (
            f"{labels.name}={labels[0]}" if len(labels) == 1 else f"mean of {len(labels)} markets"
        )
        title = f"{_plots.WORDS[horizon]} elasticities of {name}, {where}"
        return _plots.matrix(table[table["market"].isin(labels)], title, ax)

    def plot_histograms(
        self, level: Level | None = None, *, ax: Any = None
    ) -> "np.ndarray[Any, Any]":
        """Plot the pairs' posterior means. Returns Axes by instrument and horizon."""
        level, table = self._level(level), self._means()
        return _plots.histograms(table[table["own"] == (level == "own")], level, ax)

    def plot_response(
        self,
        instrument: str | None = None,
        *,
        market: Any = None,
        attacker: Any = None,
        lasting: bool = False,
        cumulative: bool = False,
        weeks: int = 12,
        prob: float = 0.95,
        ax: Any = None,
    ) -> "np.ndarray[Any, Any]":
        """Plot `impulse_response` with its band, a panel for each victim. Returns an array of Axes.

        None takes the first instrument, market or attacker. The title says which.
        """
        seen = self._seen
        instrument = self._spec.instruments[0] if instrument is None else instrument
        if market is None:
            has = [attacker in own.grid.brands for own in seen.markets]
            market = seen.labels[int(np.argmax(has))]
        if attacker is None:
            attacker = seen.markets[_choose("market", market, seen.labels)[0]].grid.brands[0]
        table = self.impulse_response(
            instrument, market=market, attacker=attacker, lasting=lasting, weeks=weeks, prob=prob
        )
        prefix = "cumulative_" * truth_value("cumulative", cumulative)
        change = "lasting" if lasting else "one-week"
        title = (
            f"{prefix.replace('_', ' ')}elasticity of sales to a {change} change in {instrument}\n"
            f"of {self._spec.keys[1]}={attacker}, in {seen.labels.name}={market}"
        )
        return _plots.responses(table, prefix, title, self._spec.keys[1], ax)

    def __repr__(self) -> str:
        lost = self.transitions["lost"].sum()
        return super().__repr__()[:-1] + f", {lost} transitions lost to gaps" * bool(lost) + ">"

    def _means(self) -> pd.DataFrame:
        no_draws = self.units.isel(draw=slice(0))
        return _tables.effects(no_draws, self.unit_means, self.unit_sds, False, 0.95)

    def _level(self, level: Level | None) -> Level:
        if level is None:
            return "cross" if self._seen.cross else "own"
        check_choice("level", level, "own", "cross")
        if level == "cross" and not self._seen.cross:
            raise ValueError("There are no cross effects: every market has one brand.")
        return level

    def _pairs_of(self, level: Level) -> Bools:
        return np.asarray(_tables.is_own(self.units) == (level == "own"))


def _choose(name: str, label: Any, known: Any) -> list[int]:
    """The label's place, or every place for None."""
    known = list(known)
    if label is None:
        return list(range(len(known)))
    if not pd.api.types.is_scalar(label) or label not in known:
        raise ValueError(f"The fit has no {name} {label!r}. {suggest(str(label), known)}")
    return [known.index(label)]
