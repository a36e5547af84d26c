"""The base class of the sampled models, and the `fit` that they share."""

import math
import os
import time
from abc import ABC, abstractmethod
from collections.abc import Iterable
from copy import copy
from dataclasses import replace
from pathlib import Path
from typing import Any, Generic, TypeVar

import pandas as pd

from mktbayes._estimator._checks import ModelChecks
from mktbayes._estimator._collect import Labeller, collect
from mktbayes._io.description import describe, stored_name
from mktbayes._io.files import as_path
from mktbayes._io.migration import FORMAT_VERSION, ChangedDefault, with_earlier_defaults
from mktbayes._utils.arguments import check_between, check_choice
from mktbayes._utils.errors import (
    ConvergenceWarning,
    InterruptedWarning,
    SamplingError,
    StorageError,
    StorageWarning,
    recording,
    warn,
)
from mktbayes._utils.resources import resolve_cores
from mktbayes._utils.types import Floats
from mktbayes.panel import (
    Missing,
    Table,
    fingerprint,
    first_fitted_at,
    resolve_missing,
    untrusted_formulas,
)
from mktbayes.results import Draws, Fit, check_convergence, meets_targets
from mktbayes.sampling import (
    Executor,
    Plan,
    ProgressOption,
    Run,
    Sampler,
    Stop,
    check_memory,
    check_settings,
    deferred_interrupts,
    first_version,
    one_blas_thread,
    open_checkpoint,
    run_chains,
)

FitType = TypeVar("FitType", bound=Fit)
USUAL_SETTINGS = {"tune": 2000, "unit_draws": 250}


class Estimator(ModelChecks, ABC, Generic[FitType]):
    """A model that is fitted by MCMC.

    A family subclasses this as a frozen dataclass of its arguments, and supplies four hooks, which
    `fit` calls `_read`, `_prepare_to_run`, `_make_fit` and `_warn_of_posterior` in turn. Chains,
    checkpoints, executors and convergence checks come with them. It also has the fields `missing`
    and `priors`, and a `__post_init__` that calls `_check_options` and parses the formulas.
    """

    missing: Missing
    priors: Any

    def _check_options(self, priors_class: type) -> None:
        """Check `missing` and `priors`, and replace None by the default priors."""
        check_choice("missing", self.missing, "raise", "drop")
        if self.priors is None:
            object.__setattr__(self, "priors", priors_class())
        if not isinstance(self.priors, priors_class):
            name = stored_name(priors_class)
            raise TypeError(f"priors must be a mktbayes.{name}, not {self.priors!r}")

    @abstractmethod
    def _read(self, data: Any, missing: Missing) -> Table:
        """Take the columns that the model needs from the user's table."""

    @abstractmethod
    def _prepare(self, table: Table) -> tuple[Sampler, Labeller]:
        """Check the data, and build the sampler and the labeller of its draws."""

    def _prepare_to_run(self, table: Table, on_workers: bool) -> tuple[Sampler, Labeller]:
        """As `_prepare`, but it may be a `WideSampler`. Workers may have other processors."""
        return self._prepare(table)

    def _make_labeller(self, table: Table) -> Labeller:
        """The labeller alone, for `load`. A family may override this to skip the sampler."""
        return self._prepare(table)[1]

    @abstractmethod
    def _make_fit(self, labeller: Any, draws: Draws, **run_info: Any) -> FitType:
        """Build the family's result, from `_prepare`'s labeller and `Fit`'s keywords."""

    @abstractmethod
    def _warn_of_posterior(self, fit: FitType) -> None:
        """Warn of whatever this model's posterior may show, other than poor convergence."""

    def _default_settings(self, sampler: Sampler) -> dict[str, Any]:
        """What replaces `USUAL_SETTINGS` for this model and table."""
        return {}

    def _explain_modes(self, fit: FitType) -> str | None:
        """What to do when chains stay far apart, if this model is known to have several modes."""
        return None

    def fit(
        self,
        data: Any,
        *,
        draws: int = 2000,
        tune: int | None = None,
        thin: int = 1,
        chains: int | Iterable[int] = 4,
        seed: int | None = None,
        cores: int | None = None,
        unit_draws: int | None = None,
        progress: ProgressOption = None,
        missing: Missing | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        checkpoint_every: float | None = None,
        executor: Executor | None = None,
        stop: Stop | None = None,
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
            Warm-up sweeps, which are not kept. None is 2,000, or fewer for a large shelf in
            `HierarchicalECM`.
        thin
            Sweeps for each kept draw.
        chains
            How many chains, or their numbers: `[7]` gives exactly chain 7 of a larger run.
        seed
            On one build and processor it fixes the draws. If None, one is drawn: see `Fit.seed`.
        cores
            The most threads to use, or None for all that the process may. Those beyond the number
            of chains work inside the chains. With an executor, None is one for each chain.
        unit_draws
            The most draws of the units' parameters to keep from each chain. They are evenly
            spaced, and at least half this many if there are that many draws. None is 250, or fewer
            for a large shelf in `HierarchicalECM`.
        progress
            None for a bar on a terminal or in a notebook and occasional lines on stderr
            elsewhere, False for silence, or a function that is called with a `Progress`.
        missing
            "raise" or "drop", in place of the model's own setting.
        checkpoint
            A folder in which the chains are saved as they run. The same call again goes on from
            there, and a larger `draws` extends a finished run. SIGTERM and Ctrl-C save first. An
            unset seed is the checkpoint's. If the model's defaults have changed since an earlier
            release began it, the same call keeps the stored model, with a `StorageWarning`.
        checkpoint_every
            Seconds between saves. By default one at first, growing to a minute, and more if saving
            would take over 1% of the time.
        executor
            Runs the chains elsewhere: a Dask `Client`, a process pool, or anything with
            `submit(fn, *args).result()`. Work that fails on a worker is tried again.
        stop
            A `Stop`, to end at a target or at a time limit.

        Returns
        -------
        Fit
            The posterior draws, in the model's own subclass of `Fit`.

        Raises
        ------
        DataError
            Before any sampling, if the table cannot be fitted.
        SamplingError
            If a chain meets a bad number.
        MemoryError
            Before any sampling, if the kept draws could not be held.
        StorageError
            If the checkpoint is another run's, is in use, is damaged or cannot be written.
        """
        began = time.monotonic()
        given = {"tune": tune, "unit_draws": unit_draws}
        stated = {name: value for name, value in given.items() if value is not None}
        run_length: dict[str, Any] = {"draws": draws, "thin": thin, "chains": chains, "seed": seed}
        settings = check_settings(**run_length | USUAL_SETTINGS | stated)
        cores = 1 if executor is not None and cores is None else resolve_cores(cores)
        missing = resolve_missing(missing, self.missing)
        folder = None if checkpoint is None else as_path("checkpoint", checkpoint)
        _check_keywords(folder, checkpoint_every, executor, stop)
        rule = stop or Stop()
        # Settle the model first: under new defaults the data might be refused, or warned of.
        version = first_version(folder) if folder else FORMAT_VERSION
        model, changes = with_earlier_defaults(self, version)
        with one_blas_thread(), recording() as given_warnings:
            with first_fitted_at(version):
                table = model._read(data, missing)
                sampler, labeller = model._prepare_to_run(table, executor is not None)
            run_info = {"n_dropped": table.report_drops(), "n_rows": len(table.rows)}
            changed = model._default_settings(sampler).items()
            settings = replace(settings, **{name: x for name, x in changed if name not in stated})
            check_memory(sampler, settings)
            opened_checkpoint = None
            if folder:
                opened_checkpoint, settings = open_checkpoint(
                    folder,
                    model._model_and_data(table),
                    settings,
                    seed is not None,
                    checkpoint_every,
                )
                if changes:
                    _warn_of_changed_defaults(folder, changes)

            def target_met(draws: Floats) -> bool:
                return meets_targets(labeller.label_population(draws), rule.ess, rule.r_hat)

            # Ctrl-C is deferred through the labelling too, so that it cannot lose the draws.
            with deferred_interrupts() as interrupts:
                plan = Plan(
                    cores=cores,
                    progress=progress,
                    checkpoint=opened_checkpoint,
                    executor=executor,
                    deadline=began + (rule.seconds or math.inf),
                    target_met=target_met if rule.ess or rule.r_hat else None,
                    interrupts=interrupts,
                )
                run = run_chains(sampler, settings, plan)
                if run.stopped_by and not run.chains:
                    raise run.stopped_by
                fit = model._make_fit(
                    labeller,
                    collect(run, labeller),
                    data=table.frame(),
                    missing=missing,
                    seed=settings.seed,
                    interrupted=run.stopped_by is not None,
                    first_version=version,
                    warnings=given_warnings,
                    **run_info,
                )
        with recording() as later_warnings:
            model._raise_or_warn(fit, run, rule, bool(interrupts))
        given_warnings += later_warnings
        return fit

    def _raise_or_warn(self, fit: FitType, run: Run, rule: Stop, interrupted: bool) -> None:
        """Raise a chain's error with the partial fit, or check the fit, or warn of an interrupt."""
        settings, sizes = run.settings, fit.posterior.sizes
        if isinstance(run.stopped_by, SamplingError):
            run.stopped_by.fit = fit
            raise run.stopped_by
        if (
            fit.interrupted
            or interrupted
            or not self._check(fit, rule if sizes["draw"] == settings.draws else None)
        ):
            cause = (
                "At the time limit" if isinstance(run.stopped_by, TimeoutError) else "Interrupted"
            )
            warn(
                f"{cause}: the fit has {sizes['draw']} of {settings.draws} draws from "
                f"{sizes['chain']} of {len(settings.chains)} chains, and its convergence was not "
                "checked. Read r_hat and ess_bulk in fit.summary().",
                InterruptedWarning,
            )

    def _model_and_data(self, table: Table) -> dict[str, Any]:
        """The model and the data's fingerprint, by which checkpoints and `merge` compare runs."""
        return {"model": describe(self), "data": fingerprint(table.frame(), table.labels_only)}

    def _warn_if_load_would_refuse(self) -> None:
        """Warn if `load` would refuse one of the formulas, by parsing them again as it would."""
        try:
            with untrusted_formulas():
                model: Any = copy(self)
                model.__post_init__()
        except StorageError as error:
            warn(f"The fit is saved, but load will refuse it by default. {error}", StorageWarning)

    def _check(self, fit: FitType, rule: Stop | None = None) -> bool:
        """Warn of poor convergence and of the family's findings. False if Ctrl-C cut it short."""
        try:
            if (
                rule
                and (rule.ess or rule.r_hat)
                and not meets_targets(fit.posterior, rule.ess, rule.r_hat)
            ):
                warn(f"{rule} was not met within draws=. Raise that, or thin=.", ConvergenceWarning)
            with recording():  # so the fit does not store these, which a merge would outdate
                self._warn_of_draws(fit)
        except KeyboardInterrupt:  # must not cost the user a finished run
            return False
        return True

    def _warn_of_draws(self, fit: FitType) -> pd.DataFrame:
        """Warns of convergence first. Returns each parameter's R-hat and effective draws."""
        table = check_convergence(fit.posterior, self._explain_modes(fit))
        self._warn_of_posterior(fit)
        return table


def _warn_of_changed_defaults(folder: Path, changes: list[ChangedDefault]) -> None:
    was = ", ".join(f"{change.name}={change.was!r}" for change in changes).replace("'", '"')
    now = ", ".join(f"{change.name}={change.now!r}" for change in changes).replace("'", '"')
    warn(
        f"The default has changed since an earlier release began the checkpoint {folder}. The run "
        f"goes on with the model that it holds: give the model {was} to say so, and to silence "
        f"this warning. For the new default ({now}), stated or not, give checkpoint= a new folder.",
        StorageWarning,
    )


def _check_keywords(
    checkpoint: object, every: float | None, executor: object, stop: object
) -> None:
    if every is not None:
        check_between("checkpoint_every", every, 0)
        if checkpoint is None:
            raise ValueError("checkpoint_every needs checkpoint=, the folder to save in.")
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise TypeError(
            "executor must have submit(fn, *args), as a Dask Client or a ProcessPoolExecutor has, "
            f"and {executor!r} has not."
        )
    if not isinstance(stop, Stop | None):
        raise TypeError(f"stop must be a mktbayes.Stop, such as Stop(ess=400), not {stop!r}")
