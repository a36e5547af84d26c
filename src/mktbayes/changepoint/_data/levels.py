"""The terms through which a unit's level may depend on its treatment (Mundlak 1978).

Each is a mean over the unit's rows, or otherwise constant within it. With them in the outcome's
equation, a difference between units' levels says nothing of the effects, as with fixed effects.
"""

import numpy as np

from mktbayes._utils.types import Floats
from mktbayes.changepoint._data.observations import Observations
from mktbayes.changepoint._data.specification import Specification
from mktbayes.panel import Design, find_redundant, standardise_columns

# Unit means that vary by less than this share of the column's own sd differ by rounding alone.
LEAST_VARIATION = 1e-9


def level_terms(spec: Specification, obs: Observations) -> Design:
    """unit x term. Those that the outcome's terms and the moderators already span are left out."""
    columns = _candidates(spec, obs) if spec.correlated_levels else {}
    means = {}
    for name, values in columns.items():
        mean = np.bincount(obs.unit, values - values[0]) / np.bincount(obs.unit)
        if np.ptp(mean) > LEAST_VARIATION * np.ptp(values):
            means[name] = mean + values[0]
    values = np.array(list(means.values())).reshape(len(means), len(obs.units)).T
    if means:
        by_unit = np.hstack([obs.moderators.values, values])
        design = standardise_columns(np.hstack([obs.terms.values, by_unit[obs.unit]]))
        first = design.shape[1] - len(means)
        redundant = [j - first for j, _ in find_redundant(design.T @ design) if j >= first]
        values = np.delete(values, redundant, axis=1)
        means = {name: mean for j, (name, mean) in enumerate(means.items()) if j not in redundant}
    return Design(values, list(means), [frozenset([name]) for name in means])


def _candidates(spec: Specification, obs: Observations) -> dict[str, Floats]:
    """By name, the columns whose unit means are the terms."""
    if obs.instruments:
        # The dose itself has an equation, so its mean is no regressor. The unit's intercept in that
        # equation takes its place.
        columns = _numeric_terms(obs.instruments)
    else:
        columns = {
            f"mean({spec.treatment})": obs.dose,
            "ever treated": np.isin(obs.unit, obs.treated).astype(float),
            "share of rows since entry": (obs.age >= 0).astype(float),
        }
    return columns | _numeric_terms(obs.terms) | {f"mean({spec.time})": obs.period.astype(float)}


def _numeric_terms(design: Design) -> dict[str, Floats]:
    """A set of dummies would add as many means, so terms of several columns are left out."""
    return {
        f"mean({name})": design.values[:, j]
        for j, (name, term) in enumerate(zip(design.names, design.terms, strict=True))
        if design.terms.count(term) == 1
    }
