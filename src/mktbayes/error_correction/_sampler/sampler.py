"""The model as the chain engine sees it: priors as arrays, starting values, and the kernel."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd

from mktbayes import _core
from mktbayes.error_correction._priors import Priors
from mktbayes.error_correction._sampler.coef_prior import CoefPrior, with_term_priors
from mktbayes.error_correction._sampler.layout import Layout
from mktbayes.results import triangle
from mktbayes.sampling import (
    CovariancePrior,
    InLanes,
    Kernel,
    Record,
    State,
    covariance_prior,
    start_covariance,
)

TYPICAL_SD = 0.3  # of elasticities about their mean
CONDITIONAL_SWEEPS = 20  # a chain's first sweeps leave out the first week: see first_week.pxi


@dataclass(frozen=True)
class ErrorCorrectionSampler:
    spare_lanes_matter: ClassVar[bool] = True

    layout: Layout
    markets: pd.Index
    n_instruments: int
    priors: Priors
    coef_prior: CoefPrior
    exact: bool  # whether the likelihood includes each market's first week

    @property
    def between_prior(self) -> CovariancePrior:
        return covariance_prior(self.priors.between_cov, self.n_instruments)

    @property
    def n_groups(self) -> int:
        """The second level's: immediate and long-run, of own pairs and of any cross pairs."""
        return 4 if self.layout.n_pairs[1] else 2

    @property
    def n_coef(self) -> int:
        return len(self.coef_prior.mean)

    @property
    def n_streams(self) -> int:
        return len(self.layout.first_bundle)

    @property
    def n_population_values(self) -> int:
        return self.n_coef + self.n_groups * triangle(self.n_instruments)

    @property
    def n_unit_values(self) -> int:
        return int(self.layout.first_value[-1])

    def start(self, rng: np.random.Generator) -> State:
        """Dispersed starting values: stationary adjustments, and errors on the large side."""
        state: State = {"population": np.zeros(self.n_coef)}  # drawn before it is read
        state["settling"] = np.array([CONDITIONAL_SWEEPS], dtype=np.int64)
        typical = np.full(self.n_instruments, TYPICAL_SD)
        for group in range(self.n_groups):
            state |= start_covariance(rng, f"between_{group}", self.between_prior, typical)
        for number, bundle in enumerate(self.layout.bundles):
            brands, shape = len(bundle.error_scale), bundle.error_scale.shape
            diagonal = np.eye(brands)[..., None]
            variance = bundle.error_scale / self.priors.error_cov.scale
            effects = rng.normal(0, TYPICAL_SD, (len(bundle.row_of), shape[-1]))
            state |= {
                f"effects_{number}": effects,
                f"adjustment_{number}": -diagonal * rng.uniform(0.3, 1, shape),
                f"errors_{number}": diagonal * variance * 4 ** rng.uniform(0, 1, shape),
                f"seasonal_{number}": np.zeros((brands, bundle.n_seasons, shape[-1])),
            }
        return state

    def open(self, state: State, record: Record, threads: int) -> Kernel:
        build = _core.build_for("error_correction", len(self.layout.bundles[0].market_at))
        kernel: Kernel = build.Kernel(self, state, record, threads)
        return kernel

    @property
    def state_in_lanes(self) -> dict[str, InLanes]:
        return {
            f"{name}_{number}": InLanes(name, np.array(bundle.market_at, ndmin=dims))
            for number, bundle in enumerate(self.layout.bundles)
            for name, dims in {"effects": 2, "adjustment": 3, "errors": 3, "seasonal": 3}.items()
        }

    def name_unit(self, unit: int) -> str:
        return f"{self.markets.name}={self.markets[unit]}"


def make_sampler(
    layout: Layout, markets: pd.Index, instruments: Sequence[str], priors: Priors, exact: bool
) -> ErrorCorrectionSampler:
    precision = np.full(2 * len(instruments) * sum(layout.n_terms), float(priors.coef_sd) ** -2)
    coef_prior = with_term_priors(precision, priors.terms, instruments, layout.n_terms)
    return ErrorCorrectionSampler(layout, markets, len(instruments), priors, coef_prior, exact)
