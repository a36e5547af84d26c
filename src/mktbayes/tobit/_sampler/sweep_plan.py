"""Which of the sweep's optional steps are worth their cost on a given panel.

The plan changes how fast a chain mixes, and never its posterior. Costs are rough operation counts.
Timings would make the draws differ from run to run.
"""

from typing import NamedTuple

import numpy as np

from mktbayes.tobit._sampler.layout import Layout

# Moving every store gives about four times the effective draws. The moves are made if together
# they would cost less than this many times the rest of the sweep.
MAX_MOVE_COST_RATIO = 2
# A limit on occasions times moved stores. A large panel moves only a few stores in each sweep, at
# random, so that its sweeps stay short.
MAX_MOVED_OCCASIONS = 500_000


class SweepPlan(NamedTuple):
    """How steps 2 and 3 of the sweep are done. The files named are in _core/models/tobit/."""

    overrelax: bool  # use overrelaxation.pxi, and ignore the other two fields
    moved_stores: int  # how many stores get the Metropolis step of store_move.pxi in a sweep
    error_updates: int  # how many times error_covariance.pxi imputes errors and draws the matrix


def plan_sweep(layout: Layout, n_coef: int, n_fixed: int) -> SweepPlan:
    """Chooses from the panel's shape. `n_fixed` error variances are fixed at one."""
    grouping, stores = layout.grouping, layout.sign.shape[1]
    patterns, equations = grouping.equation_at.shape
    complete = (grouping.equation_at[1:] >= 0).all()
    if complete and n_fixed == equations:
        return SweepPlan(overrelax=True, moved_stores=0, error_updates=1)

    # The costs of one update of the error covariance, of the coefficients' step, and of one move.
    update_cost = (patterns + 2) * equations * (20 + 3 * equations)
    coefficient_cost = len(layout.sign) * equations * (20 + n_coef + n_coef**2 / 16)
    move_cost = len(grouping.sign) * (30 + equations**2 / 3) + patterns * (1000 + 40 * equations**2)
    moved = 0
    if stores * move_cost < MAX_MOVE_COST_RATIO * (coefficient_cost + 3 * update_cost + 25_000):
        moved = int(np.clip(MAX_MOVED_OCCASIONS // grouping.pattern_count.sum(), 1, stores))
    # Repeating the covariance update offsets the autocorrelation that imputed errors add. The
    # repeats get a share of the sweep's cost, which is smaller if every store moves. They then help
    # only in the warm-up, where the chain is far from the mode and most moves are rejected.
    share = 0.03 if moved == stores else 0.1
    repeats = 1 if complete else int(np.clip(share * coefficient_cost / update_cost, 1, 30))
    return SweepPlan(overrelax=False, moved_stores=moved, error_updates=repeats)
