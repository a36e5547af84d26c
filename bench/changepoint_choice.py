"""Choosing the number of changepoints by evidence, on panels that have one.

It prints each panel's evidence for 0, 1 and 2 changepoints and the choice. For the first panel it
also ranks 0 to 3, which is Qian and Xie's table 2, and their four nested models.

Run: python bench/changepoint_choice.py [panels]
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import pandas as pd
import workloads
from changepoint_study import MODELS

import mktbayes as mb

MODEL = mb.ChangepointSEM(
    "y ~ C(year)", treatment="x", instruments="loose * relation", unit="firm", time="year",
    levels="random", errors="iid",
)  # fmt: skip


def fit_evidence(case):
    seed, options = case
    warnings.simplefilter("ignore")  # the tables say which evidence is trusted
    data = workloads.changepoint(seed=seed)[0]
    return replace(MODEL, **options).fit(data, seed=seed, cores=1, progress=False).evidence(cores=1)


def main():
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 10
    cases = {(0, 3): (0, {"changepoints": 3})}
    cases |= {(seed, k): (seed, {"changepoints": k}) for k in (2, 1, 0) for seed in range(count)}
    cases |= {(0, name): (0, options) for name, options in MODELS.items()}
    with ProcessPoolExecutor() as pool:
        found = dict(zip(cases, pool.map(fit_evidence, cases.values()), strict=True))
    tables = {seed: mb.compare({k: found[seed, k] for k in range(3)}) for seed in range(count)}
    tables = pd.concat(tables, names=["panel"]).sort_index()
    print(tables[["difference", "se", "trusted", "chosen"]].round(2).unstack().to_string())
    for names in (range(4), MODELS):
        print(mb.compare({name: found[0, name] for name in names}).round(2).to_string())


if __name__ == "__main__":
    main()
