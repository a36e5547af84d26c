"""Ranking models of the same data by their evidence.

A fit can be ranked if it has `_estimate_evidence(method)`, which returns its `Evidence`, and
`_data_digest`, the `digest` of its data.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from mktbayes.evidence._cross_validation import compare_by_loo
from mktbayes.evidence._evidence import Evidence
from mktbayes.evidence._stories import COLUMNS, judge_stories

PARSIMONY_MARGIN = 2  # in log evidence: within it, fewer changepoints are preferred


def compare(models: Mapping[Any, Any], *, method: str = "bridge") -> pd.DataFrame:
    """Rank models of the same data by their evidence, or by cross-validation, best first.

    Parameters
    ----------
    models
        From names to fits of `MonopolyPricing` or `CobbDouglas`, which are ranked by their
        `conditional_evidence`, to fits of `ChangepointSEM`, or to `Evidence`s of your own.
    method
        "bridge", "gelfand_dey" or "newton_raftery", for the fits' evidence. Or "loo", which ranks
        any sampled fits by `Fit.loo`, if they have the same points and responses on one scale.

    Returns
    -------
    pandas.DataFrame
        A row for each model, indexed by its name, with these columns:

        - `log_evidence`, and its Monte Carlo error `se`.
        - `difference` from the best, and `difference_se`.
        - `tie`: marks the models within two errors of the best, if any, and then the best too.
        - `probability`: the posterior probability, given equal prior odds.
        - `trusted`: whether the evidence has no `doubts`.
        - `chosen`: marks the best. Since more changepoints can mimic fewer, it is the best of those
          with the fewest changepoints among all within 2 log points of the top. A supply
          story is passed over unless it is testable, leads its demand model, and has a behaviour
          gain of over two errors. "random_effects" with the default prior on its errors, and
          "varying_elasticity" without costs, need 3 more. If all are passed over, none is marked.

        Supply models add these, of which the first two sum to the lead over demand alone:

        - `constraint_gain`: what the story earns without its supply equation, by its constraints,
          such as decreasing returns, and its latent variables. It says nothing of the firm.
        - `behaviour_gain`, and its error `behaviour_gain_se`: what the supply equation adds.
        - `testable`: False if that equation cannot inform demand. A warning says what data would.

        With "loo", `elpd` takes the place of `log_evidence`, and the errors are those of a sum over
        points. `high_pareto_k` counts the doubtful points, in place of `probability` and `trusted`.

    Examples
    --------
    >>> import mktbayes as mb
    >>> data, truth = mb.supply.simulate(seed=0, supply="common_shocks")
    >>> columns = {"quantity": "units", "price": "price", "cost": "cost"}
    >>> fits = {
    ...     story: mb.MonopolyPricing(**columns, supply=story).fit(data, seed=1, progress=False)
    ...     for story in ["random_costs", "common_shocks"]
    ... }
    >>> mb.compare(fits)["probability"].round(2).to_dict()
    {'common_shocks': 1.0, 'random_costs': 0.0}
    """
    if not isinstance(models, Mapping):
        raise TypeError('models must map names to fits, as in {"demand only": fit, ...}')
    if not models:
        raise ValueError("models is empty")
    if method == "loo":
        return compare_by_loo(models)
    for name, model in models.items():
        if not isinstance(model, Evidence) and not hasattr(model, "_estimate_evidence"):
            raise TypeError(
                f"{name!r} is a {type(model).__name__}, which has no evidence."
                + ' Pass method="loo".' * hasattr(model, "loo")
            )
    digests = {name: model._data_digest for name, model in models.items() if model._data_digest}
    if len(set(digests.values())) > 1:
        listed = "; ".join(f"{name!r} is of {of}" for name, of in digests.items())
        raise ValueError(f"The models are of different data or responses: {listed}.")
    evidences = [
        model if isinstance(model, Evidence) else model._estimate_evidence(method)
        for model in models.values()
    ]
    values, errors = np.array([(evidence.value, evidence.se) for evidence in evidences]).T
    best = values.argmax()
    difference, not_best = values - values[best], np.arange(len(values)) != best
    difference_se = np.where(not_best, np.hypot(errors, errors[best]), 0)
    tie = -difference <= 2 * difference_se
    verdicts = pd.DataFrame(judge_stories(dict(zip(models, evidences, strict=True))))
    eligible = verdicts["eligible"].to_numpy()
    top = values.max(where=eligible, initial=-np.inf)
    near = np.flatnonzero(eligible & (values >= top - PARSIMONY_MARGIN))
    chosen = min(near, key=lambda i: (evidences[i]._changepoints, -values[i]), default=-1)
    table = pd.DataFrame(
        {
            "log_evidence": values,
            "se": errors,
            "difference": difference,
            "difference_se": difference_se,
            "tie": tie & tie[not_best].any(),
            "probability": softmax(values),
            "trusted": verdicts["trusted"].to_numpy() & [not one.doubts for one in evidences],
            "chosen": np.arange(len(values)) == chosen,
        },
        pd.Index(list(models), name="model", tupleize_cols=False),
    )
    if any(evidence._story for evidence in evidences):
        table = table.assign(**{name: verdicts[name].to_numpy() for name in COLUMNS})
    return table.sort_values("log_evidence", ascending=False, kind="stable")
