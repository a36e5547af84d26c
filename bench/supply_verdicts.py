"""How often `compare` chooses a supply story, when the firm optimises and when it does not.

Run: python bench/supply_verdicts.py [data sets] [a word in the cases' names]
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from itertools import product

import pandas as pd
import workloads

import mktbayes as mb

PRICING = mb.MonopolyPricing(quantity="units", price="price", cost="cost")
NO_COST = replace(PRICING, cost=None)
PRODUCTION = mb.CobbDouglas(output="customers", inputs=["promo", "branches"])
PRICED = replace(PRODUCTION, prices=["promo_price", "branches_price"])
STORIES = {
    mb.MonopolyPricing: ["random_costs", "common_shocks", "varying_elasticity"],
    mb.CobbDouglas: ["fixed_effects", "random_effects"],
}


def random_prices(seed):
    """Elastic demand, at prices that are drawn as the costs are, and independently of them."""
    data, truth = mb.supply.simulate(seed=seed, supply=None)
    return data.assign(units=data.units * data.price**-1.3), truth


CASES = {
    "optimal inputs, with prices": (PRICED, workloads.allocation),
    "shuffled inputs, with prices": (PRICED, partial(workloads.allocation, optimal=False)),
    "shuffled inputs": (PRODUCTION, partial(workloads.allocation, optimal=False)),
    "random inputs": (PRODUCTION, partial(mb.supply.simulate, model="cobb_douglas", supply=None)),
    "random prices, inelastic": (PRICING, partial(mb.supply.simulate, supply=None)),
    "random prices, elastic, no cost": (NO_COST, random_prices),
    "optimal prices": (PRICING, mb.supply.simulate),
    "a habitual markup": (PRICING, workloads.unrelated_prices),
}


def replicate(task):
    name, seed = task
    demand, make = CASES[name]
    data, options = make(seed=seed)[0], {"draws": 500, "tune": 300, "chains": 2, "cores": 1}
    with warnings.catch_warnings(record=True, action="always") as caught:
        fits = {
            str(story): replace(demand, supply=story).fit(
                data, seed=seed, progress=False, **options
            )
            for story in [None, *STORIES[type(demand)]]
        }
        table = mb.compare(fits).drop("None").sort_index().reset_index()
    told = any("units of measure" in str(warning.message) for warning in caught)
    return table.assign(data=name, told_to_rescale=told)


def main(count=100, word=""):
    print(f"{count} data sets: the share chosen and trusted, and the median gains")
    shares = dict.fromkeys(["chosen", "testable", "trusted", "told_to_rescale"], "mean")
    gains = dict.fromkeys(["constraint_gain", "behaviour_gain", "behaviour_gain_se"], "median")
    with ProcessPoolExecutor() as pool:
        for name in (name for name in CASES if word in name):
            runs = pd.concat(pool.map(replicate, product([name], range(int(count)))))
            table = runs.groupby(["data", "model"]).agg(shares | gains)
            print(table.round(2).to_string(), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
