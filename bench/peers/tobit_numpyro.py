"""Hierarchical multivariate type-2 Tobit of store visits and spending, in NumPyro (NUTS).

    log spend* = a_hs + w_h price + e_s,   visit* = i_hs + z1_h price + z2_h feature + u_s,

spend seen when visit* > 0; (e, u) normal with a full covariance and var(u) = 1;
(a_h, i_h) and (w, z1, z2)_h normal with full covariances. Unseen spends are integrated out
by visit pattern; visit utilities follow the sequential-uniform (GHK) transform, the last
store's being integrated out. Intercepts are centred, slopes non-centred. Priors: means
N(0, 100), sds half-N(0, 1), correlation matrices LKJ(1).

Run: python tobit_numpyro.py tobit.csv [draws] [warm-up]
"""

import json
import sys
import time

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from jax.scipy.special import erfc, erfinv
from numpyro.infer import NUTS, init_to_uniform

numpyro.enable_x64()
panel = pd.read_csv(sys.argv[1]).sort_values(["store", "household", "week"])
S, H, T = panel[["store", "household", "week"]].nunique()
spend, price, feature = (
    panel[v].to_numpy().reshape(S, H, T) for v in ("spend", "price", "feature")
)
visit = spend > 0
log_spend, sign = np.log(np.where(visit, spend, 1)), np.where(visit, 1.0, -1.0)
patterns, which = np.unique(visit.reshape(S, -1).T, axis=0, return_inverse=True)
member = np.eye(len(patterns))[:, which]
seen = np.hstack([patterns, np.ones_like(patterns)])
ERRORS = [f"{kind}{s}" for kind in ("spend", "visit") for s in range(S)]
MOST_STEPS = 200  # of 255
PAIRS = np.triu_indices(2 * S, 1)
NAMES = [
    "spend_price",
    "visit_price",
    "visit_feature",
    *(f"intercept_{e}" for e in ERRORS),
    *(f"corr_{ERRORS[i]}_{ERRORS[j]}" for i, j in zip(*PAIRS, strict=False)),
]


def population(name, k):
    mean = numpyro.sample(f"{name}_mean", dist.Normal(0, 10).expand([k]))
    sd = numpyro.sample(f"{name}_sd", dist.HalfNormal(1).expand([k]))
    return mean, sd[:, None] * numpyro.sample(f"{name}_corr", dist.LKJCholesky(k))


def model():
    level_mean, root = population("level", 2 * S)
    level = numpyro.sample(
        "level", dist.MultivariateNormal(level_mean, scale_tril=root).expand([H])
    )
    slope_mean, root = population("slope", 3)
    slope = slope_mean + numpyro.sample("slope", dist.Normal().expand([H, 3])) @ root.T
    level, (w, z1, z2) = level.T[..., None], slope.T[..., None]
    residual = log_spend - level[:S] - w * price
    utility = level[S:] + z1 * price + z2 * feature

    sd = jnp.append(numpyro.sample("sd", dist.HalfNormal(1).expand([S])), jnp.ones(S))
    root = numpyro.sample("corr", dist.LKJCholesky(2 * S))
    corr = root @ root.T
    # One Cholesky factor a visit pattern, with the unseen spends' rows set to the identity's.
    roots = jnp.linalg.cholesky(
        jnp.where(seen[:, None] & seen[..., None], corr * jnp.outer(sd, sd), np.eye(2 * S))
    )
    uniform = erfc(numpyro.sample("latent", dist.Normal().expand([S - 1, H, T])) / 2**0.5) / 2
    weight, shocks = 1.0, []
    for j in range(2 * S):
        row = (roots[:, j, : j + 1].T @ member).reshape(-1, H, T)
        shift, s = sum(row[k] * shocks[k] for k in range(j)), j % S
        if j < S:
            shocks.append(visit[s] * (residual[s] - shift) / row[j])
        else:
            chance = erfc(-sign[s] * (utility[s] + shift) / row[j] / 2**0.5) / 2
            weight *= chance
            if s < S - 1:
                shocks.append(-sign[s] * 2**0.5 * erfinv(2 * uniform[s] * chance - 1))
    log_det = member.sum(1) @ jnp.log(jnp.diagonal(roots, axis1=1, axis2=2)[:, :S]).sum(1)
    numpyro.factor("data", (jnp.log(weight) - sum(e**2 for e in shocks[:S]) / 2).sum() - log_det)
    numpyro.deterministic("report", jnp.hstack([slope_mean, level_mean, corr[PAIRS]]))


def sample(kernel, warmup, draws, seed):
    """Run one chain, 50 iterations a call, timing compilation and warm-up apart.

    Returns None if so short a warm-up has failed, which leaves every tree at its full depth.
    """
    start = time.process_time()
    state = jax.jit(lambda key: kernel.init(key, warmup, None, (), {}))(jax.random.key(seed))
    constrain = kernel.postprocess_fn((), {})

    def step(state, _):
        state = kernel.sample(state, (), {})
        return state, (constrain(state.z)["report"], state.diverging, state.num_steps)

    advance = jax.jit(lambda s: jax.lax.scan(step, s, length=50)).lower(state).compile()
    clock, chunks = [time.process_time()], []
    for _ in range((warmup + draws) // 50):
        state, chunk = jax.block_until_ready(advance(state))
        clock.append(time.process_time())
        chunks.append(chunk)
        print(
            f"{state.i} iterations, {clock[-1] - clock[0]:.0f} s, {chunk[2].mean():.0f} steps each,"
            f" step size {state.adapt_state.step_size:.3g}",
            file=sys.stderr,
        )
        if len(chunks) == warmup // 50 + 1 and chunk[2].mean() > MOST_STEPS:
            return None
    values, diverging, steps = map(np.concatenate, zip(*chunks, strict=False))
    kept, seconds = dict(zip(NAMES, values[warmup:].T, strict=False)), clock[-1] - clock[0]
    ess = {name: float(az.ess(x)) for name, x in kept.items()}
    return {
        "cpu_seconds": seconds,
        "compile_seconds": clock[0] - start,
        "warmup_seconds": clock[warmup // 50] - clock[0],
        "draws": len(values) - warmup,
        "min_ess": min(ess.values()),
        "ess_per_second": min(ess.values()) / seconds,
        "slowest": min(ess, key=ess.get),
        "divergences": int(diverging[warmup:].sum()),
        "max_rhat": max(float(az.rhat(x.reshape(2, -1))) for x in kept.values()),
        "steps_per_draw": steps[warmup:].mean(),
        "us_per_step": 1e6 * seconds / steps.sum(),
        "posterior": {k: [x.mean(), x.std(), az.mcse(x).item()] for k, x in kept.items()},
    }


given = [int(arg) for arg in sys.argv[2:]]
draws, warmup = given + [5000, 400][len(given) :]
kernel = NUTS(model, init_strategy=init_to_uniform(radius=0.1), max_tree_depth=(7, 8))
# The peer is not charged for a failed warm-up.
for seed in range(1, 6):
    if found := sample(kernel, warmup, draws, seed):
        print(json.dumps({"peer": "NumPyro", "seed": seed, **found}))
        break
else:
    sys.exit("NumPyro's warm-up failed five times. Give it a longer one.")
