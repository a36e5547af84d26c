"""The model of changepoint_numpyro.py, in PyMC, sampled by nutpie (Numba).

Run: python changepoint_nutpie.py changepoint.csv [draws] [warm-up] [low-rank mass matrix: 1|0]
"""

import json
import sys

import numpy as np
import nutpie
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from nutpie_runs import run
from pytensor.gradient import disconnected_grad

NAMES = [f"{name}[{j}]" for name in ("Pi", "d") for j in (1, 2, 3, 4)] + ["rho"]
given = [int(arg) for arg in sys.argv[2:]]
draws, warmup, low_rank = given + [30000, 1000, 1][len(given) :]
panel = pd.read_csv(sys.argv[1])
y, x, loose, relation = (
    panel.pivot(index="firm", columns="year", values=v).to_numpy()
    for v in ("y", "x", "loose", "relation")
)
firms, years = y.shape
z = np.stack([np.ones_like(x), loose, relation, loose * relation], -1).reshape(-1, 4)
age = np.arange(years) - (x > 0).argmax(1)[:, None]
delays = np.arange(age.max() + 2)  # the last stands for every longer delay
late = (age[:, None] >= delays[:, None]) * (x > 0)[:, None].astype(float)
zero = np.flatnonzero(x == 0)


def precision_root(name, df, scale):
    """Bartlett factor L, with inv(L L') ~ IW(df, df diag(scale))."""
    k = len(scale)
    diagonal = pm.ChiSquared(f"{name}_diagonal", df - np.arange(k))
    lower = pm.Normal(f"{name}_lower", shape=k * (k - 1) // 2)
    root = pt.set_subtensor(pt.diag(pt.sqrt(diagonal))[np.tril_indices(k, -1)], lower)
    return root / np.sqrt(df * np.array(scale))[:, None], diagonal


def normal_cdf(value):
    return pt.erfc(-value / 2**0.5) / 2


with pm.Model() as model:
    pi = pm.Normal("Pi", 0, 10, shape=4, initval=np.array([0, 0, 0, 1.5]))
    d, shift = pm.Normal("d", 0, 10, shape=4), pm.Normal("shift", 0, 10, shape=years - 1)
    effect = pm.Flat("effect", shape=(firms, 3))
    root, diagonal = precision_root("firm", 7, [1, 0.01, 0.16, 0.16])  # tau first
    white = (effect - pi[:3]) @ root[1:]
    pm.Potential("firms", (firms * pt.log(diagonal[1:]).sum() - (white[:, 1:] ** 2).sum()) / 2)
    cdf = normal_cdf(root[0, 0] * (delays[:-1] - pi[3]) + white[:, :1])
    differences = np.eye(len(delays) - 1, len(delays)) - np.eye(len(delays) - 1, len(delays), 1)
    log_delay = pt.log(pt.maximum(cdf @ differences + (delays == delays[-1]), 1e-100))

    root = precision_root("error", 5, [0.25, 0.0225])[0]  # eX given eY, then eY
    px, cross, py = root[0, 0], root[1, 0], root[1, 1]
    ex = x - (z @ d).reshape((firms, years))
    level = y - effect[:, :1] - pt.concatenate([[0.0], shift])
    ey = [level - x * effect[:, j : j + 1] for j in (1, 2)]
    residual = [px * ex + cross * error for error in ey]
    cell = [-((py * e) ** 2 + (x > 0) * r**2) / 2 for e, r in zip(ey, residual, strict=True)]
    logs = log_delay + (late * (cell[1] - cell[0])[:, None]).sum(-1)
    top = disconnected_grad(logs.max(axis=1, keepdims=True))  # or the gradient overflows
    pm.Potential(
        "data",
        x.size * pt.log(py)
        + (x > 0).sum() * pt.log(px)
        + cell[0].sum()
        + pt.log(normal_cdf(residual[0].ravel()[zero]) + 1e-300).sum()
        + (top[:, 0] + pt.log(pt.exp(logs - top).sum(axis=1))).sum(),
    )
    pm.Deterministic("report", pt.concatenate([pi, d, [-cross / pt.sqrt(cross**2 + py**2)]]))

compiled = nutpie.compile_pymc_model(model, var_names=["report"])
found = run(compiled, NAMES, draws, warmup, low_rank_modified_mass_matrix=bool(low_rank))
print(json.dumps({"peer": "PyMC + nutpie", "low_rank": bool(low_rank), **found}))
