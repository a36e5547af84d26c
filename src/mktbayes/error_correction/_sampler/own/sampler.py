"""The model as the chain engine sees it: priors as arrays, starting values, and the kernel."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import ClassVar

import numpy as np
import pandas as pd

from mktbayes import _core
from mktbayes._utils.types import Floats
from mktbayes.error_correction._priors import Priors
from mktbayes.error_correction._sampler.coef_prior import CoefPrior, with_term_priors
from mktbayes.error_correction._sampler.own.columns import ABSENCE
from mktbayes.error_correction._sampler.own.layout import MAX_FACTORS, Layout
from mktbayes.error_correction._sampler.sampler import TYPICAL_SD
from mktbayes.results import triangle
from mktbayes.sampling import (
    CovariancePrior,
    InLanes,
    Kernel,
    Record,
    State,
    bundle_units,
    covariance_prior,
    start_covariance,
    starts,
)


@dataclass(frozen=True)
class OwnDynamicsSampler:
    spare_lanes_matter: ClassVar[bool] = False

    layout: Layout
    markets: pd.Index
    priors: Priors
    coef_prior: CoefPrior

    @property
    def covariance_priors(self) -> dict[str, CovariancePrior]:
        """A victim sums its rivals' effects, so their prior sd falls as their number's root."""
        size, matrices = self.layout.predictors.instruments, self.layout.matrices
        priors = {f"own_{h}": covariance_prior(self.priors.between_cov, size) for h in (0, 1)}
        for group, n in enumerate([size, size] + [1] * (matrices[-1].group == ABSENCE)):
            spread = np.full(n, self.layout.n_rivals**-0.5)
            priors[f"between_{group}"] = covariance_prior(self.priors.between_cov, n).times(spread)
        return priors

    @property
    def own_prior(self) -> tuple[Floats, Floats]:
        """The own level's mean and precision matrix, in the kernel's order: term x elasticity."""
        n_terms = self.layout.own_terms.shape[1]
        mean, precision = (
            part[: self.n_own_coef].reshape(-1, n_terms).T.flatten() for part in self.coef_prior
        )
        return mean, np.diag(precision)

    @property
    def cross_prior(self) -> CoefPrior:
        return CoefPrior(*(part[self.n_own_coef :] for part in self.coef_prior))

    @property
    def n_own_coef(self) -> int:
        return 2 * self.layout.predictors.instruments * len(self.layout.own_terms[0])

    @property
    def n_cross_coef(self) -> int:
        return len(self.cross_prior.mean)

    @property
    def n_streams(self) -> int:
        return len(self.layout.first_market)

    @property
    def n_population_values(self) -> int:
        covariances = sum(triangle(len(prior.rate)) for prior in self.covariance_priors.values())
        return self.n_own_coef + self.n_cross_coef + covariances

    @property
    def n_unit_values(self) -> int:
        layout = self.layout
        n_exog = len(layout.markets[0].exog_terms.rivals)
        by_item = 2 * layout.predictors.controls + 2 + MAX_FACTORS + n_exog
        return int((len(layout.matrices) * layout.n_items**2 + by_item * layout.n_items).sum())

    def start(self, rng: np.random.Generator) -> State:
        """Dispersed starting values, with errors on the large side."""
        layout, lanes = self.layout, self.layout.own_terms.shape[-1]
        n_elasticities, cross_sd = 2 * layout.predictors.instruments, layout.n_rivals**-0.5 / 2
        state: State = {
            "population": np.zeros(self.n_own_coef),
            "deviation": np.zeros((len(layout.own_terms), n_elasticities, lanes)),
            "cross_population": rng.normal(0, TYPICAL_SD / layout.n_rivals, self.n_cross_coef),
        }
        for name, prior in self.covariance_priors.items():
            typical = np.full(len(prior.rate), TYPICAL_SD * (1 if "own" in name else cross_sd))
            state |= start_covariance(rng, name, prior, typical)
        for number, market in enumerate(layout.markets):
            variance, bundles = market.typical_variance, len(market.active)
            loadings = rng.normal(0, 0.3, (bundles, market.n_factors, lanes))
            n_nuisance = market.own_gram.shape[1] - n_elasticities - len(market.slow_matrix)
            state |= {
                f"cross_{number}": np.zeros((len(market.gram), bundles, lanes)),
                f"nuisance_{number}": np.zeros((bundles, n_nuisance, lanes)),
                f"adjustment_{number}": -rng.uniform(0.3, 1, variance.shape),
                f"variance_{number}": variance * 4 ** rng.uniform(0, 1, variance.shape),
                f"loadings_{number}": loadings * np.sqrt(variance)[:, None],
            }
        return state

    def open(self, state: State, record: Record, threads: int) -> Kernel:
        build = _core.build_for("error_correction_own", self.layout.own_terms.shape[-1])
        kernel: Kernel = build.Kernel(self, state, record, threads)
        return kernel

    @property
    def state_in_lanes(self) -> dict[str, InLanes]:
        arrays: dict[str, InLanes] = {}
        lanes, items = self.layout.own_terms.shape[-1], []
        for number, (first, end) in enumerate(pairwise(starts(self.layout.n_items))):
            item_at = bundle_units(np.arange(end - first), lanes)
            items.append(bundle_units(np.arange(first, end), lanes))
            owners = {"cross": item_at[None], "adjustment": item_at, "variance": item_at}
            owners |= {"nuisance": item_at[:, None], "loadings": item_at[:, None]}
            arrays |= {f"{k}_{number}": InLanes(f"{k}_{number}", at) for k, at in owners.items()}
        return arrays | {"deviation": InLanes("deviation", np.concatenate(items)[:, None])}

    def name_unit(self, unit: int) -> str:
        return f"{self.markets.name}={self.markets[unit]}"


def make_own_sampler(
    layout: Layout, markets: pd.Index, instruments: Sequence[str], priors: Priors
) -> OwnDynamicsSampler:
    own, cross = layout.own_terms.shape[1], layout.n_cross_terms
    precision = np.repeat(
        [1 / priors.coef_sd**2, (priors.coef_sd / layout.n_rivals) ** -2],
        [2 * len(instruments) * own, cross * sum(m.group >= 0 for m in layout.matrices)],
    )
    coef_prior = with_term_priors(precision, priors.terms, instruments, (own, cross))
    return OwnDynamicsSampler(layout, markets, priors, coef_prior)
