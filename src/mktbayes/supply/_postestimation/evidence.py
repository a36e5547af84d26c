"""A fit's conditional evidence, and the two baselines against which a story's lead is split."""

from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mktbayes._utils.errors import IdentificationWarning, warn
from mktbayes._utils.types import Floats
from mktbayes.evidence import ESTIMATORS, Evidence, newton_raftery
from mktbayes.sampling import check_settings
from mktbayes.supply._sampler.layout import Layout
from mktbayes.supply._sampler.sampler import demand_log_likelihood, log_density, sample

BASELINE_CHAINS, BASELINE_TUNE = 2, 500
BASELINE_DRAWS = 1000, 10_000  # the least and the most, for a chain


class Story:
    """A fit's `evidence.Story`. It holds no draws, so that an `Evidence` is light to pass on."""

    def __init__(self, fit: Any) -> None:
        model, values = fit.model, fit._values
        self.demand_model: Hashable = model.priors, getattr(model, "controls", ())
        self.is_free = not (model.supply or getattr(model, "positive", False))
        self.has_supply, self.why_untestable = bool(model.supply), model._why_untestable
        self.needs_strong_evidence = bool(model._is_weakly_tested)
        self._free = model._unconstrained._make_layout(values, np.ones(len(values), bool))
        self._constrained, self._seeds = fit._layout.without_supply(), _seeds(fit)[3:]
        self._draws = int(np.clip(fit._n_draws // BASELINE_CHAINS, *BASELINE_DRAWS))

    def free_evidence(self) -> Evidence:
        return self._evidence(self._free)

    def constrained_evidence(self) -> Evidence:
        return self._evidence(self._constrained)

    def _evidence(self, layout: Layout) -> Evidence:
        settings = check_settings(self._draws, BASELINE_TUNE, 1, BASELINE_CHAINS, self._seeds[0], 0)
        points = sample(layout, settings, None)[..., : layout.n_parameters]
        evidence = _estimate(layout, points, "bridge", self._seeds[1], None)
        return replace(evidence, value=evidence.value - layout.log_prior_mass())


def conditional_evidence(fit: Any, method: str, cores: int | None) -> Evidence:
    evidence = replace(_conditional(fit, method, cores), _data_digest=fit._data_digest)
    if fit.model.supply and (doubt := fit.model._units_doubt(fit._values)):
        warn(doubt, IdentificationWarning)
        evidence = replace(evidence, doubts=(*evidence.doubts, doubt))
    object.__setattr__(evidence, "_story", Story(fit))
    return evidence


def _conditional(fit: Any, method: str, cores: int | None) -> Evidence:
    if method == "newton_raftery":
        return newton_raftery(demand_log_likelihood(fit._layout, fit._values, fit._points, cores))
    seeds = _seeds(fit)
    evidence = _estimate(fit._layout, fit._points, method, seeds[2], cores)
    if not fit._layout.has_supply:
        return evidence
    supply_side = fit._layout.without_demand()
    if fit._supply_points is None:
        chains, attrs = fit.posterior["chain"].to_numpy(), fit.posterior.attrs
        lengths = fit.posterior.sizes["draw"], attrs["tune"], attrs["thin"]
        settings = check_settings(*lengths, chains, seeds[0], 0)
        fit._supply_points = sample(supply_side, settings, cores)[..., : supply_side.n_parameters]
    return evidence - _estimate(supply_side, fit._supply_points, method, seeds[1], cores)


def _seeds(fit: Any) -> list[int]:
    """One for each further sample and each estimate, all fixed by the fit's."""
    return list(map(int, np.random.SeedSequence(fit.seed).generate_state(5)))


def _estimate(
    layout: Layout, points: Floats, method: str, seed: int, cores: int | None
) -> Evidence:
    return ESTIMATORS[method](points, partial(log_density, layout, cores=cores), seed=seed)
