"""Which of the sweep's optional steps repay their cost on a panel.

The costs are rough counts, never timings, which would vary the draws.
"""

from typing import NamedTuple

import numpy as np

from mktbayes.tobit._sampler.layout import Layout

# Moving every store gives about four times the effective draws.
MOST_MOVES_COST = 2  # over that of the rest of the sweep
# A larger panel moves a few stores a sweep, at random, so that its sweeps stay short.
MOST_MOVED_OCCASIONS = 500_000


class Effort(NamedTuple):
    relaxed: bool  # _core/models/tobit/relaxation.pxi, in place of the next two
    moved_stores: int  # _core/models/tobit/stores.pxi
    error_updates: int  # each repeat undoes some of the drag of filling in the unseen errors


def choose_effort(layout: Layout, n_coef: int, held: int) -> Effort:
    """`held` is the number of error variances that are fixed."""
    filing, stores = layout.filing, layout.side.shape[1]
    patterns, equations = filing.equation_at.shape
    whole = (filing.equation_at[1:] >= 0).all()
    if whole and held == equations:
        return Effort(True, 0, 1)

    one_update = (patterns + 2) * equations * (20 + 3 * equations)
    one_pass = len(layout.side) * equations * (20 + n_coef + n_coef**2 / 16)
    one_move = len(filing.side) * (30 + equations**2 / 3) + patterns * (1000 + 40 * equations**2)
    moved = 0
    if stores * one_move < MOST_MOVES_COST * (one_pass + 3 * one_update + 25_000):
        moved = int(np.clip(MOST_MOVED_OCCASIONS // filing.pattern_count.sum(), 1, stores))
    # Beside the moves they serve the warm-up alone: far from the mode, most moves are refused.
    share = 0.03 if moved == stores else 0.1
    repeats = 1 if whole else int(np.clip(share * one_pass / one_update, 1, 30))
    return Effort(False, moved, repeats)
