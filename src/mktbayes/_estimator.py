"""`fit`, written once for every model that is sampled."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
import xarray as xr

from mktbayes._errors import InterruptedWarning, SamplingError, warn
from mktbayes._resources import resolve_cores
from mktbayes._types import Floats
from mktbayes._version import __version__
from mktbayes.panel import Missing, Scaling, Table, resolve_missing
from mktbayes.results import Draws, Fit, check_convergence
from mktbayes.sampling import (
    ProgressOption,
    Run,
    Sampler,
    check_settings,
    one_blas_thread,
    run_chains,
)

FitType = TypeVar("FitType", bound=Fit)


class Labeller(Protocol):
    """Turns a sampler's flat draws into the user's names and units."""

    @property
    def unit_scaling(self) -> Scaling:
        """Unit values in the user's units are centre + spread * the sampler's."""

    def label_population(self, draws: Floats) -> xr.Dataset:
        """From chain x draw x value."""

    def label_units(self, values: Floats, dims: tuple[str, ...]) -> xr.Dataset:
        """From values in the user's units, whose leading axes are `dims`."""


class Estimator(ABC, Generic[FitType]):
    missing: Missing

    @abstractmethod
    def _read(self, data: Any, missing: Missing) -> Table: ...

    @abstractmethod
    def _prepare(self, table: Table) -> tuple[Sampler, Labeller]:
        """Check the data, and bind the model to them."""

    @abstractmethod
    def _make_fit(self, labeller: Any, draws: Draws, **facts: Any) -> FitType:
        """From `_prepare`'s labeller and `Fit`'s own arguments."""

    @abstractmethod
    def _review(self, fit: FitType) -> None:
        """Warn of whatever this model's posterior may show, other than poor convergence."""

    def fit(
        self,
        data: Any,
        *,
        draws: int = 2000,
        tune: int = 2000,
        thin: int = 1,
        chains: int | Iterable[int] = 4,
        seed: int | None = None,
        cores: int | None = None,
        unit_draws: int = 250,
        progress: ProgressOption = None,
        missing: Missing | None = None,
    ) -> FitType:
        """Check a table, sample the posterior, and check the chains.

        Ctrl-C stops the chains and returns the draws so far, with an `InterruptedWarning`. During
        warm-up there are none, and it raises `KeyboardInterrupt` as usual.

        Parameters
        ----------
        data
            A long table: a pandas or polars DataFrame, or a pyarrow Table. It is not changed.
        draws
            Draws to keep from each chain.
        tune
            Warm-up sweeps, which are not kept.
        thin
            Sweeps for each kept draw.
        chains
            How many chains, or their numbers: `[7]` gives exactly chain 7 of a larger run.
        seed
            On one build and processor it fixes the draws. If None, one is drawn: see `Fit.seed`.
        cores
            The most threads to use, or None for all that the process may. Those beyond the number
            of chains work inside the chains.
        unit_draws
            The most draws of the units' parameters to keep from each chain. They are evenly
            spaced, and at least half this many if there are that many draws.
        progress
            None for a bar on a terminal or in a notebook and occasional lines on stderr
            elsewhere, False for silence, or a function that is called with a `Progress`.
        missing
            "raise" or "drop", in place of the model's own setting.

        Raises
        ------
        DataError
            Before any sampling, if the table cannot be fitted.
        SamplingError
            If a chain meets a bad number.
        """
        settings = check_settings(draws, tune, thin, chains, seed, unit_draws)
        cores = resolve_cores(cores)
        missing = resolve_missing(missing, self.missing)
        with one_blas_thread():
            table = self._read(data, missing)
            sampler, labeller = self._prepare(table)
            n_dropped, n_rows = table.report_drops(), len(table.rows)
            run = run_chains(sampler, settings, cores, progress)
            if run.stopped_by and not any(chain.record.draws for chain in run.chains):
                raise run.stopped_by
            fit = self._make_fit(
                labeller,
                _collect(run, labeller),
                data=table.frame(),
                seed=settings.seed,
                interrupted=run.stopped_by is not None,
                n_rows=n_rows,
                n_dropped=n_dropped,
            )
        if isinstance(run.stopped_by, SamplingError):
            run.stopped_by.fit = fit
            raise run.stopped_by
        if fit.interrupted or not self._check(fit):
            warn(
                f"Interrupted: the fit has {fit.posterior.sizes['draw']} of {settings.draws} draws "
                f"from {fit.posterior.sizes['chain']} of {len(settings.chains)} chains, and its "
                "convergence was not checked. Read r_hat and ess_bulk in fit.summary().",
                InterruptedWarning,
            )
        return fit

    def _check(self, fit: FitType) -> bool:
        try:
            check_convergence(fit.posterior)
            self._review(fit)
        except KeyboardInterrupt:  # must not cost the user a finished run
            return False
        return True


def _collect(run: Run, labeller: Labeller) -> Draws:
    """Label the draws. After an early stop, the chains that have any are cut to one length."""
    chains = [chain for chain in run.chains if chain.record.draws]
    records = [chain.record for chain in chains]
    numbers = [chain.number for chain in chains]
    counts = np.array([record.draws for record in records])
    length = counts.min()
    posterior = labeller.label_population(np.stack([chain.draws[:length] for chain in chains]))
    posterior = posterior.assign_coords(chain=numbers, draw=np.arange(length)).assign_attrs(
        inference_library="mktbayes",
        inference_library_version=__version__,
        tune=run.settings.tune,
        thin=run.settings.thin,
    )

    centre, spread = labeller.unit_scaling
    shared = np.arange(length)
    for record in records:
        shared = np.intersect1d(shared, record.unit_draw_numbers)
    units = np.empty((len(records), len(shared), len(centre)))
    for target, record in zip(units, records, strict=True):
        for row, stored in enumerate(np.searchsorted(record.unit_draw_numbers, shared)):
            target[row] = centre + spread * record.unit_draws[stored]
        del record.unit_draws  # so that they are held twice for one chain at most
    means = centre + spread * np.stack([record.unit_mean for record in records])
    variances = spread**2 * np.stack([record.unit_squares / record.draws for record in records])
    by_chain = {"chain": numbers, "draws": ("chain", counts)}
    return Draws(
        posterior,
        labeller.label_units(units, ("chain", "draw")).assign_coords(chain=numbers, draw=shared),
        labeller.label_units(means, ("chain",)).assign_coords(by_chain),
        labeller.label_units(variances, ("chain",)).assign_coords(by_chain),
    )
