"""Running Markov chains for any model. Internal, but for `Progress` and `Stop`.

- `_chain.py`, `_record.py`, `_settings.py`: one chain, and the `Sampler` that a family supplies.
- `_run.py`: all the chains of a fit. They advance in time slices, on threads (`_time_slices.py`) or
  on an executor (`_remote.py`), and are saved in between (`_checkpoint/`).
- `_progress.py`, `_stop.py`, `_signals.py`, `_memory.py`: reports, stopping rules and
  limits on resources.
- `_lanes.py`, `_blocks.py`, `_covariance.py`, `_unconstrained_covariance.py`, `_term_priors.py`:
  helpers with which a family lays out its data and priors for its kernel.
- `_prior_draws.py`: helpers with which it draws from those priors.
- `_wide.py`: running a sampler in eight lanes.
"""

from mktbayes._utils.blas import one_blas_thread
from mktbayes.sampling._blocks import Batches, find_blocks
from mktbayes.sampling._chain import Chain, Kernel, Sampler, State
from mktbayes.sampling._checkpoint.folder import first_version, open_checkpoint
from mktbayes.sampling._covariance import CovariancePrior, covariance_prior, start_covariance
from mktbayes.sampling._lanes import bundle_units, by_lane, rank_within, starts
from mktbayes.sampling._memory import check_memory
from mktbayes.sampling._prior_draws import (
    draw_by_rejection,
    draw_covariances,
    draw_deviations,
    pack_lower,
)
from mktbayes.sampling._progress import Progress, ProgressOption, counted, reporter
from mktbayes.sampling._record import Record
from mktbayes.sampling._remote import Executor
from mktbayes.sampling._run import Plan, Run, run_chains
from mktbayes.sampling._settings import Settings, check_settings
from mktbayes.sampling._signals import deferred_interrupts
from mktbayes.sampling._stop import Stop
from mktbayes.sampling._term_priors import Terms, freeze_terms, place_terms
from mktbayes.sampling._unconstrained_covariance import covariance_cholesky, unconstrain_covariance
from mktbayes.sampling._wide import MAX_PADDING, InLanes, WideSampler, in_most_lanes, pays_to_widen

__all__ = [
    "MAX_PADDING",
    "Batches",
    "Chain",
    "CovariancePrior",
    "Executor",
    "InLanes",
    "Kernel",
    "Plan",
    "Progress",
    "ProgressOption",
    "Record",
    "Run",
    "Sampler",
    "Settings",
    "State",
    "Stop",
    "Terms",
    "WideSampler",
    "bundle_units",
    "by_lane",
    "check_memory",
    "check_settings",
    "counted",
    "covariance_cholesky",
    "covariance_prior",
    "deferred_interrupts",
    "draw_by_rejection",
    "draw_covariances",
    "draw_deviations",
    "find_blocks",
    "first_version",
    "freeze_terms",
    "in_most_lanes",
    "one_blas_thread",
    "open_checkpoint",
    "pack_lower",
    "pays_to_widen",
    "place_terms",
    "rank_within",
    "reporter",
    "run_chains",
    "start_covariance",
    "starts",
    "unconstrain_covariance",
]
