"""The estimator: its arguments, and the steps from a table to a sampler."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Literal

import numpy as np

from mktbayes._estimator import USUAL_SETTINGS, Estimator
from mktbayes._utils.arguments import column_list
from mktbayes._utils.types import Floats
from mktbayes.error_correction._data.identification import check_design
from mktbayes.error_correction._data.observations import read_observations
from mktbayes.error_correction._data.specification import Specification, specify
from mktbayes.error_correction._fit import ErrorCorrectionFit
from mktbayes.error_correction._postestimation.diagnostics import warn_of_dynamics
from mktbayes.error_correction._priors import Priors
from mktbayes.error_correction._sampler.labeller import ErrorCorrectionLabeller
from mktbayes.error_correction._sampler.own.prior_draws import draw_own_prior
from mktbayes.error_correction._sampler.own.sampler import OwnDynamicsSampler
from mktbayes.error_correction._sampler.prepare import prepare_full, prepare_own
from mktbayes.error_correction._sampler.prior_draws import draw_prior
from mktbayes.error_correction._sampler.sampler import ErrorCorrectionSampler
from mktbayes.panel import Missing, Period, Table
from mktbayes.results import Draws
from mktbayes.sampling import Sampler, WideSampler

UNIT_DRAW_BYTES = 3e8  # of one chain, by default
LEAST_UNIT_DRAWS = 16
SHORT_TUNE = 300


@dataclass(frozen=True, kw_only=True)
class HierarchicalECM(Estimator[ErrorCorrectionFit]):
    """The hierarchical error-correction model of price effects, of Horváth and Fok.

    In each market, every brand's prices move every brand's sales, at once and in the long run. A
    second level explains these elasticities by the traits of the brands and of the markets. The
    brand whose sales respond is the victim, and the brand whose price changes is the attacker.

    The table has a row for each market, brand and week. No difference is taken across a gap.

    Parameters
    ----------
    sales, instruments
        A column, and a list of columns such as a promotional index and a regular price. All must be
        positive, and the model takes their logs.
    market, brand, time
        The key columns. A market is a category or a store. Times are whole numbers, dates or
        Periods.
    period
        A period's length, where `time` does not show it: "day", "week", "month", "quarter" or
        "year" for dates, or a number of days or of `time`'s own units. It groups the times.
    controls
        Columns that enter as given, such as feature and display. Each has an immediate and a
        long-run effect on its own brand, with no second level.
    cross_controls
        Give the controls effects on the other brands too.
    exog
        A formula for what a market's brands share, such as "C(month) + holiday". Each brand has its
        own coefficients.
    own
        A formula for the own elasticities, in fixed traits of the brands and markets.
    cross
        Likewise for the cross elasticities. A brand's trait goes in `victim()`, `attacker()`,
        `same()`, which is one if the two share that label, or `gap()`, which is three terms: the
        distance, whether the attacker is above, and their product.
    dynamics
        "full" is the paper's: every brand adjusts to every brand's disequilibrium, and a week that
        lacks any of its market's brands is a gap. Under "own" each adjusts to its own, so that
        brands may come and go, and be many. "auto" is "full" if every market has enough complete
        weeks for it, and otherwise "own", with a `DataWarning`.
    initial
        Under "full", "exact" gives each market's first complete week its stationary distribution.
        "conditional" takes it as given, as "own" always does.
    priors
        A `mktbayes.error_correction.Priors`.
    missing
        "raise" refuses rows with a value that is missing or infinite, or with sales or an
        instrument that is not positive. "drop" turns them into gaps, leaves out a market that is
        too short to fit, and warns with the number of rows.

    References
    ----------
    Horváth, C. and Fok, D. (2008). Moderating Factors of Immediate, Dynamic, and Long-run
    Cross-Price Effects. ERIM Report Series, ERS-2008-042-MKT.

    Examples
    --------
    The simulated own elasticities of promotions have a mean of -2.5 at once, and of -2 in the long
    run. Cross elasticities are positive: a price cut takes sales from the other brands.

    >>> import mktbayes as mb
    >>> data, truth = mb.error_correction.simulate(seed=2, categories=12, brands=2, weeks=1000)
    >>> model = mb.HierarchicalECM(
    ...     sales="sales",
    ...     instruments=["promo", "regular"],
    ...     market="category",
    ...     brand="brand",
    ...     time="week",
    ... )
    >>> fit = model.fit(data, tune=200, seed=1, progress=False)
    >>> fit.contrast("Intercept", "own").loc["promo", "mean"].round(1).to_dict()
    {'immediate': -2.6, 'long_run': -2.0}
    >>> bool(fit.contrast("Intercept", "cross").loc["promo", "hdi_low"].min() > 0)
    True
    """

    sales: str
    instruments: Sequence[str]
    market: str
    brand: str
    time: str
    period: Period = None
    controls: Sequence[str] = ()
    cross_controls: bool = False
    exog: str | None = None
    own: str | None = "1"
    cross: str | None = "1"
    dynamics: Literal["auto", "full", "own"] = "auto"
    initial: Literal["exact", "conditional"] = "exact"
    priors: Priors = field(default_factory=Priors)
    missing: Missing = "raise"

    def __post_init__(self) -> None:
        for name in ("instruments", "controls"):
            object.__setattr__(self, name, column_list(name, getattr(self, name)))
        self._check_options(Priors)
        self._specify()

    def _specify(self) -> Specification:
        names = {entry.name for entry in fields(self)} - {"priors", "missing"}
        return specify(**{name: getattr(self, name) for name in names})

    def _read(self, data: Any, missing: Missing) -> Table:
        spec = self._specify()
        return Table(data, spec.keys, [spec.sales, *spec.predictor_columns, *spec.traits], missing)

    def _prepare_to_run(
        self, table: Table, on_workers: bool
    ) -> tuple[Sampler, ErrorCorrectionLabeller]:
        return self._prepare(table, may_widen=True)

    def _prepare(
        self, table: Table, may_widen: bool = False
    ) -> tuple[Sampler, ErrorCorrectionLabeller]:
        spec = self._specify()
        observations = read_observations(spec, table)
        check_design(observations)
        prepare = prepare_own if observations.is_ragged else prepare_full
        return prepare(spec, observations, self.priors, may_widen)

    def _default_settings(self, sampler: Sampler) -> dict[str, Any]:
        """A large shelf's draws would fill the memory, and a long warm-up would be wasted on it:
        nothing in its sweep adapts."""
        sampler = sampler.narrow if isinstance(sampler, WideSampler) else sampler
        affordable = int(UNIT_DRAW_BYTES / 8 / sampler.n_unit_values)
        if (
            not isinstance(sampler, OwnDynamicsSampler)
            or affordable >= USUAL_SETTINGS["unit_draws"]
        ):
            return {}
        return {"tune": SHORT_TUNE, "unit_draws": max(LEAST_UNIT_DRAWS, affordable)}

    def _draw_prior(
        self,
        sampler: Sampler,
        labeller: ErrorCorrectionLabeller,
        count: int,
        rng: np.random.Generator,
        with_units: bool,
    ) -> tuple[Floats, Floats | None]:
        """Flat draws from the prior as the kernel reports them: the population's and the units'."""
        if isinstance(sampler, OwnDynamicsSampler):
            return draw_own_prior(sampler, count, rng, with_units)
        assert isinstance(sampler, ErrorCorrectionSampler)
        return draw_prior(sampler, count, rng, with_units)

    def _make_fit(
        self, labeller: ErrorCorrectionLabeller, draws: Draws, **facts: Any
    ) -> ErrorCorrectionFit:
        return ErrorCorrectionFit(self, draws, labeller, **facts)

    def _warn_of_posterior(self, fit: ErrorCorrectionFit) -> None:
        warn_of_dynamics(fit._observations, fit.refusal_rates, fit.unit_means["adjustment"])
