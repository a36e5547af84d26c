"""Hierarchical error-correction model of brand sales, in PyMC, sampled by nutpie (Numba).

    dlogS_t = mu_c + sum_k A_ck dlogX_kt + P_c (logS_{t-1} - sum_k B_ck logX_{k,t-1}) + e_t,

e ~ N(0, Sigma_c), k = promo, regular, given the first week; series centred per category.
Own effects ~ N(intercept + depth); cross effects ~ N(intercept + victim + attacker depth);
each of the four groups (A or B, own or cross) has a 2 x 2 covariance over the instruments.
Effects that the data identify well are centred, the others non-centred.
Priors: second-level coefficients N(0, 100), sds half-N(0, 1), correlations uniform;
mu and P N(0, 1); Sigma_c ~ IW(6, 0.1 I).

The likelihood uses per-category cross-product matrices (``gram``) or every week (``plain``).

Run: python error_correction_nutpie.py error_correction.csv [draws] [warm-up] [gram|plain]
"""

import json
import sys

import numpy as np
import nutpie
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from nutpie_runs import run

draws, warmup, form = sys.argv[2:] + ["5000", "400", "gram"][len(sys.argv) - 2 :]
TERMS = {"own": ["intercept", "depth"], "cross": ["intercept", "victim", "attacker"]}
NAMES = [
    f"{effect}_{kind}_{instrument}_{term}"
    for effect in "AB"
    for kind in TERMS
    for instrument in ("promo", "regular")
    for term in TERMS[kind]
]
CENTRED = {"A_own_promo", "A_cross_promo", "B_own_promo", "B_own_regular"}
panel = pd.read_csv(sys.argv[1]).sort_values(["category", "week", "brand"])
C, T, J = panel[["category", "week", "brand"]].nunique()
logs = np.concatenate(
    [np.log(panel[v].to_numpy()).reshape(C, T, J) for v in ("sales", "promo", "regular")], -1
)
logs -= logs.mean(1, keepdims=True)
columns = np.concatenate([np.diff(logs, axis=1), logs[:, :-1], np.ones((C, T - 1, 1))], -1)
gram = columns.mT @ columns
depth = panel["depth"].to_numpy().reshape(C, T, J)[:, 0]
victim, attacker = np.nonzero(~np.eye(J, dtype=bool))
design = {
    "own": np.stack(np.broadcast_arrays(1, depth)),
    "cross": np.stack(np.broadcast_arrays(1, depth[:, victim], depth[:, attacker])),
}
order = np.argsort(np.r_[np.arange(J) * (J + 1), victim * J + attacker])
index = np.arange(2 * C * J * J).reshape(2, C, J * J)[..., order].reshape(2, C, J, J)
index = np.concatenate(index, -1)  # picks [category, victim, instrument and attacker]


def normal(name, loc, scale, size):
    if name in CENTRED:
        return pm.Normal(name, loc, scale, shape=size)
    return loc + scale * pm.Normal(name, shape=size)


def group(effect, kind):
    name, w = f"{effect}_{kind}", design[kind]
    coef = pm.Normal(f"{name}_coef", 0, 10, shape=(2, len(w)))
    sd = pm.HalfNormal(f"{name}_sd", 1, shape=2)
    r = pm.Uniform(f"{name}_corr", -1, 1)
    mean = coef @ w.reshape(len(w), -1)
    promo = normal(f"{name}_promo", mean[0], sd[0], w[0].size)
    loc, scale = mean[1] + r * sd[1] / sd[0] * (promo - mean[0]), sd[1] * pt.sqrt(1 - r**2)
    regular = normal(f"{name}_regular", loc, scale, w[0].size)
    return coef.ravel(), pt.stack([promo, regular]).reshape((2, *w[0].shape))


with pm.Model() as model:
    coefs, values = zip(*(group(effect, kind) for effect in "AB" for kind in TERMS), strict=True)
    a, b = (
        pt.concatenate(v, -1).ravel()[index.ravel()].reshape(index.shape)
        for v in (values[:2], values[2:])
    )
    mu = pm.Normal("mu", shape=(C, J, 1))
    p = pm.Normal("P", shape=(C, J, J))
    # Bartlett factor of the error precision, root' root.
    diagonal = pm.ChiSquared("diagonal", J + 2.0 - np.arange(J), shape=(C, J))
    upper = pm.Normal("upper", shape=(C, J * (J - 1) // 2))
    place = np.eye(J * J)[np.flatnonzero(np.triu(np.ones((J, J)), 1))]
    root = pt.sqrt(diagonal)[..., None] * np.eye(J) + (upper @ place).reshape((C, J, J))
    identity = np.tile(np.eye(J), (C, 1, 1))
    white = root / 0.1**0.5 @ pt.concatenate([identity, -a, -p, p @ b, -mu], -1)
    squares = white @ gram * white if form == "gram" else (white @ columns.mT.copy()) ** 2
    pm.Potential("data", ((T - 1) * pt.log(diagonal).sum() - squares.sum()) / 2)
    pm.Deterministic("report", pt.concatenate(coefs))

compiled = nutpie.compile_pymc_model(model, var_names=["report"])
found = run(compiled, NAMES, int(draws), int(warmup))
print(json.dumps({"peer": f"PyMC + nutpie ({form})", **found}))
