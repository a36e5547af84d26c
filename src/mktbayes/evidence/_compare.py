"""Ranking models of the same data."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from mktbayes.evidence._evidence import Evidence

NEAR = 2


def compare(models: Mapping[Any, Any], *, method: str = "bridge") -> pd.DataFrame:
    """Rank models of the same data by their evidence, best first.

    Parameters
    ----------
    models
        From names to fits of `MonopolyPricing` or `CobbDouglas`, which are ranked by their
        `conditional_evidence`, to fits of `ChangepointSEM`, or to `Evidence`s of your own.
    method
        "bridge", "gelfand_dey" or "newton_raftery", for the fits.

    Returns
    -------
    `log_evidence` and its `se`; the `difference` from the best, and `difference_se`; `tie`, which
    marks the best and those within two errors of it, if there are any; `probability`, given equal
    prior odds; `trusted`; and `chosen`. That is the best of those with the fewest changepoints
    among all within 2 log points of the top, since more changepoints can mimic fewer.
    """
    if not isinstance(models, Mapping):
        raise TypeError('models must map names to fits, as in {"demand only": fit, ...}')
    if not models:
        raise ValueError("models is empty")
    for name, model in models.items():
        if not isinstance(model, Evidence) and not hasattr(model, "_weigh"):
            raise TypeError(f"{name!r} is a {type(model).__name__}, which has no evidence.")
    subjects = {name: model._of for name, model in models.items() if model._of}
    if len(set(subjects.values())) > 1:
        listed = "; ".join(f"{name!r} is of {of}" for name, of in subjects.items())
        raise ValueError(f"The models are of different data or responses: {listed}.")
    found = [
        model if isinstance(model, Evidence) else model._weigh(method) for model in models.values()
    ]
    values, errors = np.array([(own.value, own.se) for own in found]).T
    best = values.argmax()
    difference, rest = values - values[best], np.arange(len(values)) != best
    difference_se = np.where(rest, np.hypot(errors, errors[best]), 0)
    tie = -difference <= 2 * difference_se
    near = np.flatnonzero(difference >= -NEAR)
    chosen = min(near, key=lambda at: (found[at]._changepoints, -values[at]))
    table = pd.DataFrame(
        {
            "log_evidence": values,
            "se": errors,
            "difference": difference,
            "difference_se": difference_se,
            "tie": tie & tie[rest].any(),
            "probability": softmax(values),
            "trusted": [not own.doubts for own in found],
            "chosen": np.arange(len(values)) == chosen,
        },
        pd.Index(list(models), name="model", tupleize_cols=False),
    )
    return table.sort_values("log_evidence", ascending=False, kind="stable")
