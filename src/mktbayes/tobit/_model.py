"""The multivariate Tobit and probit estimators: their arguments, and the steps from a table."""

from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Literal

import numpy as np

from mktbayes._estimator import Estimator
from mktbayes._utils.arguments import check_choice
from mktbayes._utils.types import Floats
from mktbayes.panel import Missing, Table, check_varying
from mktbayes.results import Draws
from mktbayes.sampling import Sampler
from mktbayes.tobit._data.identification import (
    check_design,
    explain_modes,
    warn_of_data,
    warn_of_fixed_priors,
    warn_of_posterior,
    warn_of_rescaling,
)
from mktbayes.tobit._data.observations import Observations, read_observations
from mktbayes.tobit._data.separation import warn_of_separation
from mktbayes.tobit._data.specification import Specification, specify
from mktbayes.tobit._fit import TobitFit
from mktbayes.tobit._priors import Priors
from mktbayes.tobit._sampler.coefficients import Coefficients, arrange_coefficients
from mktbayes.tobit._sampler.labeller import TobitLabeller
from mktbayes.tobit._sampler.prior_draws import draw_prior
from mktbayes.tobit._sampler.sampler import TobitSampler, make_quickest_sampler, make_sampler


@dataclass(frozen=True)
class _SelectionModel(Estimator[TobitFit]):
    """All that the Tobit and the probit share. They differ only in their formulas."""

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
        """The outcome's formula, if there is one, and the selection's."""
        raise NotImplementedError

    def _specify(self) -> Specification:
        return specify(
            *self._formulas(), self.unit, self.alternative, self.time, self.random, self.moderators
        )

    def _read(self, data: Any, missing: Missing) -> Table:
        spec = self._specify()
        return Table(data, spec.keys, spec.columns, missing)

    def _prepare(self, table: Table) -> tuple[TobitSampler, TobitLabeller]:
        checked, labeller = self._check_table(table)
        return make_sampler(*checked), labeller

    def _prepare_to_run(self, table: Table, on_workers: bool) -> tuple[Sampler, TobitLabeller]:
        checked, labeller = self._check_table(table)
        return make_quickest_sampler(*checked, on_workers), labeller

    def _check_table(
        self, table: Table
    ) -> tuple[tuple[Observations, Coefficients, Priors, bool], TobitLabeller]:
        """What a sampler is made from, and the labeller."""
        spec = self._specify()
        observed = read_observations(spec, table)
        coefficients = arrange_coefficients(spec, observed, self.priors.scaled)
        designs = observed.selection, observed.outcome
        check_varying(coefficients.n_random, designs, observed.moderators)
        check_design(spec, observed, coefficients)
        warn_of_data(spec, observed)
        warn_of_separation(str(spec.selection.response), observed, coefficients)
        rescale = self.identification == "rescale"
        if rescale:
            warn_of_rescaling(observed)
        if not self.priors.scaled:
            warn_of_fixed_priors(coefficients, self.priors.intercept_sd)
        checked = observed, coefficients, self.priors, rescale
        return checked, self._labeller(spec, table, observed, coefficients)

    def _make_labeller(self, table: Table) -> TobitLabeller:
        spec = self._specify()
        observed = read_observations(spec, table)
        coefficients = arrange_coefficients(spec, observed, self.priors.scaled)
        return self._labeller(spec, table, observed, coefficients)

    def _labeller(
        self, spec: Specification, table: Table, observed: Observations, coefficients: Coefficients
    ) -> TobitLabeller:
        return TobitLabeller(
            spec,
            coefficients,
            observed.units,
            observed.stores,
            self.identification == "rescale",
            table.kept,
            observed.selection.without_rows(),
            observed.outcome and observed.outcome.without_rows(),
            observed.moderators.without_rows(),
        )

    def _draw_prior(
        self,
        sampler: TobitSampler,
        labeller: TobitLabeller,
        count: int,
        rng: np.random.Generator,
        with_units: bool,
    ) -> tuple[Floats, Floats | None]:
        """Flat draws from the prior as the kernel reports them: the population's and the units'."""
        return draw_prior(sampler, count, rng, with_units)

    def _make_fit(self, labeller: TobitLabeller, draws: Draws, **facts: Any) -> TobitFit:
        return TobitFit(self, draws, labeller, **facts)

    def _warn_of_posterior(self, fit: TobitFit) -> None:
        warn_of_posterior(fit.posterior)

    def _explain_modes(self, fit: TobitFit) -> str | None:
        return explain_modes(fit.posterior)


@dataclass(frozen=True)
class MultivariateTobit(_SelectionModel):
    """The hierarchical multivariate type II Tobit of van Heerde, Gijsbrechts and Pauwels.

    At each time a unit visits any of several alternatives, and an outcome such as log spending is
    observed for those that it visits. All errors of one occasion (a unit at a time) are correlated.
    With no keys this is Heckman's selection model.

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
        "unit_diagonal" fixes the variance of each selection error at one. "rescale" is the
        paper's way, which leaves them free and divides afterwards. That is a wider model, in which
        each alternative multiplies the shared selection slopes by a factor of its own.
    priors
        A `mktbayes.tobit.Priors`.
    missing
        "raise" refuses rows with a missing or infinite value that the model needs. "drop" leaves
        them out, and warns with their number.

    References
    ----------
    van Heerde, H. J., Gijsbrechts, E. and Pauwels, K. (2008). "Winners and Losers in a Major Price
    War". Web appendix A.

    Heckman, J. J. (1979). "Sample Selection Bias as a Specification Error".

    Examples
    --------
    The simulated price slope of log spending is -0.5.

    >>> import mktbayes as mb
    >>> data, truth = mb.tobit.simulate(seed=1, households=40, stores=2, weeks=20)
    >>> model = mb.MultivariateTobit(
    ...     "log(spend) ~ price", "visit ~ price + feature",
    ...     unit="household", alternative="store", time="week", random="intercepts",
    ... )
    >>> fit = model.fit(data, tune=500, chains=2, seed=1, progress=False)
    >>> -0.7 < float(fit.posterior["outcome_coef"].mean()) < -0.3
    True
    >>> fit.posterior["equation"].values.tolist()
    ['outcome:0', 'outcome:1', 'selection:0', 'selection:1']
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

    References
    ----------
    van Heerde, H. J., Gijsbrechts, E. and Pauwels, K. (2008). "Winners and Losers in a Major Price
    War". Web appendix A.

    Chib, S. and Greenberg, E. (1998). "Analysis of Multivariate Probit Models".

    Examples
    --------
    The simulated slopes are -0.8 for the price and 0.5 for the feature.

    >>> import mktbayes as mb
    >>> data, truth = mb.tobit.simulate(seed=1, households=40, stores=2, weeks=20)
    >>> model = mb.MultivariateProbit(
    ...     "visit ~ price + feature",
    ...     unit="household", alternative="store", time="week", random="intercepts",
    ... )
    >>> fit = model.fit(data, tune=500, chains=2, seed=1, progress=False)
    >>> slopes = fit.posterior["selection_coef"].mean(["chain", "draw"])
    >>> (abs(slopes - truth["selection_coef"]) < 0.3).to_series().to_dict()
    {'price': True, 'feature': True}
    """

    selection: str

    def _formulas(self) -> tuple[None, str]:
        return None, self.selection
