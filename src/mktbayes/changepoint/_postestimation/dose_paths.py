"""Dealing the units' dose paths at random. A *path* is an entry, and a dose for every period."""

from dataclasses import replace

import numpy as np
import pandas as pd

from mktbayes._utils.types import Floats, Ints
from mktbayes.changepoint._data.observations import Observations
from mktbayes.changepoint._data.specification import Specification
from mktbayes.sampling import rank_within, starts


class DosePaths:
    """A path is zero before its entry. In a later period that its unit lacks, it has the last dose
    observed since entry, or failing that the next."""

    def __init__(self, spec: Specification, obs: Observations) -> None:
        self.obs = obs
        units = len(obs.units)
        self.group = obs.group.codes if obs.group else np.arange(units)
        self.path = _number_paths(spec, obs)  # of each unit
        self.entry = np.full(units, np.inf)
        np.minimum.at(self.entry, self.path, obs.entry)

        periods, self.period = np.unique(obs.period, return_inverse=True)
        self.n_periods, path = len(periods), self.path[obs.unit]
        entered = obs.period >= self.entry[path]
        # The observed doses since entry, sorted by path and period.
        self.keys, rows = np.unique(self._key(path)[entered], return_index=True)
        self.doses = obs.dose[entered][rows]
        self.first = starts(np.bincount(self.keys // self.n_periods, minlength=units))

    def deal(self, rng: np.random.Generator) -> Observations:
        return self.given(self.donors(rng))

    def donors(self, rng: np.random.Generator) -> Ints:
        """For each unit, the one whose path it gets.

        Groups are permuted, and without any each unit is its own. A group's units take a systematic
        sample of the donor's units in random order, so that each path keeps its share of the group.
        """
        size = np.bincount(self.group)
        donor = rng.permutation(len(size))
        offset = rng.integers(size[donor])
        giving, taking = (np.lexsort([rng.random(len(self.group)), self.group]) for _ in range(2))
        group = self.group[taking]
        place = (rank_within(group) * size[donor[group]] + offset[group]) // size[group]
        return np.asarray(giving[starts(size)[donor[group]] + place][np.argsort(taking)])

    def given(self, donors: Ints) -> Observations:
        """The data, with each unit's dose and entry from its donor's path."""
        obs, entry, path = self.obs, self.entry[self.path[donors]], self.path[donors][self.obs.unit]
        latest = np.searchsorted(self.keys, self._key(path), side="right") - 1
        dosed = (obs.period >= entry[obs.unit]) & (np.diff(self.first)[path] > 0)
        dose: Floats = np.zeros(len(path))
        dose[dosed] = self.doses[np.maximum(latest, self.first[path])[dosed]]
        return replace(obs, dose=dose, entry=entry)

    def _key(self, path: Ints) -> Ints:
        return np.asarray(path * self.n_periods + self.period)


def _number_paths(spec: Specification, obs: Observations) -> Ints:
    """Each unit has its own, but a group has one if its units agree wherever they are observed.

    Otherwise a unit that left the panel before its group's entry would pass for a control.
    """
    units = np.arange(len(obs.units))
    if not obs.group:
        return units
    group = obs.group.codes
    doses = pd.Series(obs.dose).groupby([group[obs.unit], obs.period]).nunique()
    agree = doses.groupby(level=0).max().to_numpy() == 1
    if spec.entry:
        agree &= pd.Series(obs.entry).groupby(group).nunique().to_numpy() == 1
    return np.where(agree[group], np.unique(group, return_index=True)[1][group], units)
