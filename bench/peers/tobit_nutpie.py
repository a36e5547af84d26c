"""The model of tobit_numpyro.py, with JAX's gradients, sampled by nutpie.

Run: python tobit_nutpie.py tobit.csv [draws] [warm-up] [low-rank mass matrix: 1|0]
"""

import json
import sys

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from numpyro.infer import init_to_uniform
from numpyro.infer.util import initialize_model
from nutpie.compiled_pyfunc import from_pyfunc
from nutpie_runs import run
from tobit_numpyro import NAMES, model

given = [int(arg) for arg in sys.argv[2:]]
draws, warmup, low_rank = given + [4000, 400, 1][len(given) :]
near_zero = init_to_uniform(radius=0.1)
start, potential, constrain, _ = initialize_model(jax.random.key(0), model, init_strategy=near_zero)
flat, unravel = ravel_pytree(start.z)
density = jax.jit(jax.value_and_grad(lambda point: -potential(unravel(point))))
report = jax.jit(lambda point: constrain(unravel(point))["report"])
jax.block_until_ready([density(flat), report(flat)])  # compiled off the clock


def log_density(point):
    value, gradient = density(point)
    return float(value), np.asarray(gradient)


compiled = from_pyfunc(
    len(flat),
    lambda: log_density,
    lambda *_: lambda point: {"report": np.asarray(report(point))},
    [np.dtype(float)],
    [(len(NAMES),)],
    ["report"],
    make_initial_point_fn=lambda seed: np.random.default_rng(seed).uniform(-0.1, 0.1, len(flat)),
)
found = run(
    compiled, NAMES, draws, warmup, maxdepth=8, low_rank_modified_mass_matrix=bool(low_rank)
)
print(json.dumps({"peer": "nutpie on JAX", "low_rank": bool(low_rank), **found}))
