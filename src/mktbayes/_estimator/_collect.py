"""Turning a run's flat arrays into labelled draws, in the user's units."""

from typing import Protocol

import numpy as np
import xarray as xr

from mktbayes._utils.types import Floats
from mktbayes._utils.version import __version__
from mktbayes.panel import Scaling
from mktbayes.results import Draws
from mktbayes.sampling import Run


class Labeller(Protocol):
    """Turns a sampler's flat draws into the user's names and units."""

    @property
    def unit_scaling(self) -> Scaling:
        """Unit values in the user's units are centre + spread * the sampler's."""

    def label_population(self, draws: Floats) -> xr.Dataset:
        """Label and rescale the sampler's population draws (chain x draw x value)."""

    def label_units(self, values: Floats, dims: tuple[str, ...]) -> xr.Dataset:
        """Label unit values that are already in the user's units. Leading axes are `dims`."""


def collect(run: Run, labeller: Labeller) -> Draws:
    """Label a run's draws. The chains' own copies are deleted on the way, to save memory."""
    chains, n_draws = run.chains, run.draws.shape[1]
    records = [chain.record for chain in chains]
    numbers = [chain.number for chain in chains]
    counts = np.array([record.draws for record in records])
    for chain in chains:
        del chain.draws
    posterior = labeller.label_population(run.draws)
    posterior = posterior.assign_coords(chain=numbers, draw=np.arange(n_draws)).assign_attrs(
        inference_library="mktbayes",
        inference_library_version=__version__,
        tune=run.settings.tune,
        thin=run.settings.thin,
    )

    centre, spread = labeller.unit_scaling
    # After an early stop, chains may have kept the units' parameters at different draws.
    common_draws = np.arange(n_draws)
    for record in records:
        common_draws = np.intersect1d(common_draws, record.unit_draw_numbers)
    units = np.empty((len(records), len(common_draws), len(centre)))
    for target, record in zip(units, records, strict=True):
        for row, stored in enumerate(np.searchsorted(record.unit_draw_numbers, common_draws)):
            target[row] = centre + spread * record.unit_draws[stored]
        del record.unit_draws  # so that only one chain's are ever in memory twice
    means = centre + spread * np.stack([record.unit_mean for record in records])
    variances = spread**2 * np.stack([record.unit_squares / record.draws for record in records])
    by_chain = {"chain": numbers, "draws": ("chain", counts)}
    return Draws(
        posterior,
        labeller.label_units(units, ("chain", "draw")).assign_coords(
            chain=numbers, draw=common_draws
        ),
        labeller.label_units(means, ("chain",)).assign_coords(by_chain),
        labeller.label_units(variances, ("chain",)).assign_coords(by_chain),
    )
