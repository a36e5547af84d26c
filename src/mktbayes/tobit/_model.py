"""The two estimators."""

from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Literal

from mktbayes._estimator import Estimator
from mktbayes._utils.arguments import check_choice
from mktbayes.panel import Missing, Table
from mktbayes.results import Draws
from mktbayes.tobit._data.identification import (
    check_design,
    warn_of_data,
    warn_of_fixed_priors,
    warn_of_posterior,
    warn_of_rescaling,
)
from mktbayes.tobit._data.observations import Observations, read_observations
from mktbayes.tobit._data.specification import Specification, specify
from mktbayes.tobit._fit import TobitFit
from mktbayes.tobit._priors import Priors
from mktbayes.tobit._sampler.coefficients import Coefficients, arrange_coefficients
from mktbayes.tobit._sampler.labeller import TobitLabeller
from mktbayes.tobit._sampler.sampler import TobitSampler, make_sampler


@dataclass(frozen=True)
class _SelectionModel(Estimator[TobitFit]):
    _: KW_ONLY
    unit: str | None = None
    alternative: str | None = None
    time: str | None = None
    random: str | Sequence[str] | None = "auto"
    moderators: str | None = None
    identification: Literal["unit_diagonal", "rescale"] = "unit_diagonal"
    priors: Priors = field(default_factory=Priors)
    missing: Missing = "raise"

    def __post_init__(self) -> None:
        if isinstance(self.random, Iterable) and not isinstance(self.random, str):
            object.__setattr__(self, "random", tuple(self.random))
        self._check_options(Priors)
        check_choice("identification", self.identification, "unit_diagonal", "rescale")
        self._specify()

    def _formulas(self) -> tuple[str | None, str]:
        raise NotImplementedError

    def _specify(self) -> Specification:
        return specify(
            *self._formulas(), self.unit, self.alternative, self.time, self.random, self.moderators
        )

    def _read(self, data: Any, missing: Missing) -> Table:
        spec = self._specify()
        return Table(data, spec.keys, spec.columns, missing)

    def _prepare(self, table: Table) -> tuple[TobitSampler, TobitLabeller]:
        spec = self._specify()
        seen = read_observations(spec, table)
        coefficients = arrange_coefficients(spec, seen, self.priors.scaled)
        check_design(spec, seen, coefficients)
        warn_of_data(spec, seen)
        rescale = self.identification == "rescale"
        if rescale:
            warn_of_rescaling(seen)
        if not self.priors.scaled:
            warn_of_fixed_priors(coefficients, self.priors.intercept_sd)
        sampler = make_sampler(seen, coefficients, self.priors, rescale)
        return sampler, self._labeller(spec, table, seen, coefficients)

    def _bind(self, table: Table) -> TobitLabeller:
        spec = self._specify()
        seen = read_observations(spec, table)
        return self._labeller(
            spec, table, seen, arrange_coefficients(spec, seen, self.priors.scaled)
        )

    def _labeller(
        self, spec: Specification, table: Table, seen: Observations, coefficients: Coefficients
    ) -> TobitLabeller:
        return TobitLabeller(
            spec,
            coefficients,
            seen.units,
            seen.stores,
            self.identification == "rescale",
            table.kept,
            seen.selection.without_rows(),
            seen.outcome and seen.outcome.without_rows(),
            seen.moderators.without_rows(),
        )

    def _make_fit(self, labeller: TobitLabeller, draws: Draws, **facts: Any) -> TobitFit:
        return TobitFit(self, draws, labeller, **facts)

    def _review(self, fit: TobitFit) -> None:
        warn_of_posterior(fit.posterior)


@dataclass(frozen=True)
class MultivariateTobit(_SelectionModel):
    """The hierarchical multivariate type II Tobit of van Heerde, Gijsbrechts and Pauwels.

    At each time a unit visits any of several alternatives, and an outcome such as log spending is
    seen for those that it visits. All errors of one occasion are correlated. With no keys this is
    Heckman's selection model.

    The table has a row for each unit, time and alternative. An absent row is unobserved, which is
    not the same as no visit. Without a visit, the outcome and its own terms are never read.

    Parameters
    ----------
    outcome
        A formula such as "log(spend) ~ price". Each alternative has its own intercept, and slopes
        are shared: write `price:C(store)` for one by store.
    selection
        A formula such as "visit ~ price + feature", whose response is 0 or 1. It should have a
        variable that `outcome` lacks.
    unit, alternative, time
        The key columns. `alternative` needs one of the other two.
    random
        What varies across units: "all", "intercepts", a list of terms (with the intercepts, and in
        each equation that has the term), or None. "auto" is "all" when there are `unit` and
        `time`, and otherwise None.
    moderators
        Traits of the units that shift the mean of all that varies, such as "income + C(region)".
    identification
        "unit_diagonal" holds the variance of each selection error at one. "rescale" is the
        paper's way, which leaves them free and divides afterwards. That is a wider model, in which
        each alternative multiplies the shared selection slopes by a factor of its own.
    priors
        A `mktbayes.tobit.Priors`.
    missing
        "raise" refuses rows with a missing or infinite value that the model needs. "drop" leaves
        them out, and warns with their number.
    """

    outcome: str
    selection: str

    def _formulas(self) -> tuple[str, str]:
        if self.outcome is None:
            raise TypeError("outcome must be a formula. MultivariateProbit has none.")
        return self.outcome, self.selection


@dataclass(frozen=True)
class MultivariateProbit(_SelectionModel):
    """The hierarchical multivariate probit: `MultivariateTobit` without its outcome.

    Parameters
    ----------
    selection
        A formula such as "bought ~ price", whose response is 0 or 1.
    unit, alternative, time, random, moderators, identification, priors, missing
        As for `MultivariateTobit`.
    """

    selection: str

    def _formulas(self) -> tuple[None, str]:
        return None, self.selection
