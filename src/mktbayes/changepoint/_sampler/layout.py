"""The data as the kernel reads them.

Units of similar length form *bundles* of four, one to a lane. A *step* is one row of each. A
bundle's undosed rows come first, and then its dosed rows by age. Each part is padded with zeros to
its longest lane. Bundles form *blocks*, each with its own random stream.
"""

from dataclasses import dataclass

import numpy as np

from mktbayes._core import LANES
from mktbayes._utils.types import Floats, Ints
from mktbayes.changepoint._sampler.coefficients import Coefficients
from mktbayes.sampling import bundle_units, by_lane, find_blocks, rank_within, starts


@dataclass(frozen=True)
class Layout:
    unit_at: Ints  # bundle * lane; -1 in an empty lane
    first_bundle: Ints  # of each block
    first_step: Ints  # two for each bundle: of its undosed rows, then of its dosed rows
    first_sum: Ints  # each bundle's offset in `age` and `dose_sums`, where it has dosed steps + 1
    design: Floats  # step x column x lane
    present: Floats  # step x lane: one, or zero for padding
    age: Floats  # sum x lane: periods since entry, then infinity
    dose_sums: Floats  # sum x column x lane: dose * column, over the rows before
    term_sums: Floats  # bundle x random term x column x lane: term * column, over all rows
    gram: Floats  # column x column: the design's cross-products
    dosed_gram: Floats  # the same over the dosed rows
    row_place: Ints  # of each row of the data: step * LANES + lane
    unit_rows: Floats  # bundle x lane
    unit_dosed_rows: Floats  # bundle x lane
    instrument_sums: Floats  # bundle x instrument x lane
    level_design: Floats  # bundle x level term x lane

    @property
    def longest_run(self) -> int:
        """The most steps in any bundle's undosed or dosed part."""
        return int(np.diff(self.first_step).max())


def lay_out(design: Floats, unit: Ints, age: Floats, coef: Coefficients) -> Layout:
    """`design` is `coef`'s, and is sorted by unit and age."""
    dosed = design[:, -2] > 0
    units, columns = unit.max() + 1, design.shape[1]
    counts = np.bincount(2 * unit + dosed, minlength=2 * units).reshape(units, 2)
    order = np.lexsort(-counts.T)
    unit_at = bundle_units(order)
    lengths = by_lane(counts, unit_at).max(axis=2).astype(np.int64)
    first_step, first_sum = starts(lengths), starts(lengths[:, 1] + 1)

    bundle, lane = np.divmod(np.argsort(order)[unit], LANES)
    rank = rank_within(2 * unit + dosed)  # of a row within its unit's part
    step = first_step[2 * bundle + dosed] + rank
    steps, present = np.zeros((first_step[-1], columns, LANES)), np.zeros((first_step[-1], LANES))
    steps[step, :, lane], present[step, lane] = design, 1

    place = (first_sum[bundle] + rank)[dosed]
    ages, dose_sums = (
        np.full((first_sum[-1], LANES), np.inf),
        np.zeros((first_sum[-1], columns, LANES)),
    )
    ages[place, lane[dosed]] = age[dosed]
    dose_sums[place + 1, :, lane[dosed]] = design[dosed] * design[dosed, -2:-1]
    for row in range(1, lengths[:, 1].max() + 1):
        at = first_sum[:-1][lengths[:, 1] >= row] + row
        dose_sums[at] += dose_sums[at - 1]
    term_sums = [
        np.add.reduceat(steps * steps[:, [j]], first_step[:-1:2]) for j in range(coef.n_random)
    ]
    # About how many coefficients a pass sums over, which sets the blocks' size.
    n_population = len(coef.moderator_names) * coef.n_linear + columns
    unit_counts = by_lane(counts.astype(float), unit_at)
    return Layout(
        unit_at=unit_at.ravel(),
        first_bundle=find_blocks(first_step[::2], n_population),
        first_step=first_step,
        first_sum=first_sum,
        design=steps,
        present=present,
        age=ages,
        dose_sums=dose_sums,
        term_sums=np.stack(term_sums, axis=1),
        gram=design.T @ design,
        dosed_gram=design[dosed].T @ design[dosed],
        row_place=step * LANES + lane,
        unit_rows=unit_counts.sum(axis=1),
        unit_dosed_rows=unit_counts[:, 1].copy(),
        instrument_sums=np.add.reduceat(steps[:, coef.n_terms : -2], first_step[:-1:2]),
        level_design=by_lane(coef.levels.values, unit_at),
    )
