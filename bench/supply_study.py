"""Otter, Gilbride and Allenby's tables 2 to 5, over many data sets.

For each source of data and each model: the mean of the estimates, the mean evidence, and how often
each estimator ranks that model first.

Run: python bench/supply_study.py [data sets]
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from itertools import product

import pandas as pd

import mktbayes as mb

PRICING = mb.MonopolyPricing(quantity="units", price="price", cost="cost")
PRODUCTION = mb.CobbDouglas(output="customers", inputs=["promo", "branches"])
STORIES = {
    "pricing": [None, "random_costs", "common_shocks", "varying_elasticity"],
    "cobb_douglas": [None, "fixed_effects", "random_effects"],
}
# The paper's prior for allocation errors that are known to be near zero.
TIGHT = mb.supply.CobbDouglasPriors(
    allocation_cov=mb.priors.InverseWishart(scale=4.95e-5, extra_df=49)
)
METHODS = ["bridge", "gelfand_dey", "newton_raftery"]


def replicate(case):
    (kind, source), seed = case
    warnings.simplefilter("ignore", mb.ConvergenceWarning)
    data, rows = mb.supply.simulate(seed=seed, model=kind, supply=source)[0], []
    for story in STORIES[kind]:
        model = replace(PRICING if kind == "pricing" else PRODUCTION, supply=story)
        if source == story == "random_effects":
            model = replace(model, priors=TIGHT)
        fit = model.fit(data, draws=500, tune=300, chains=2, cores=1, seed=seed, progress=False)
        found = {method: fit.conditional_evidence(method, cores=1) for method in METHODS}
        own = (
            fit.posterior["elasticity"] if kind == "pricing" else fit.posterior["exponent"][..., 0]
        )
        row = {"kind": kind, "data": str(source), "model": str(story), "seed": seed}
        row |= {"estimate": own.mean().item(), "doubted": bool(found["bridge"].doubts)}
        rows.append(row | {method: found[method].value for method in METHODS})
    table = pd.DataFrame(rows)
    return table.assign(**{f"{name} picks": table[name] == table[name].max() for name in METHODS})


def main():
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 100
    sources = [(kind, source) for kind, stories in STORIES.items() for source in stories]
    with ProcessPoolExecutor() as pool:
        runs = pd.concat(pool.map(replicate, product(sources, range(count))))
    means = runs.drop(columns="seed").groupby(["kind", "data", "model"], sort=False).mean()
    print(f"{count} data sets. The estimate is the elasticity, or the first exponent.")
    print(means.round(2).to_string())


if __name__ == "__main__":
    main()
