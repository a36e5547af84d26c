"""Does Dominick's price its tuna as a monopolist would? Four stories, for one brand.

The CSV has a row for each `brand` and `week`, with `units`, `price`, `wholesale_price` and
`display`. The data (Kilts Center; Chevalier, Kashyap and Rossi, 2003) come with R's bayesm.

Run: python examples/tuna.py tuna.csv [brand]
"""

import sys
from dataclasses import replace

import pandas as pd

import mktbayes as mb


def main(path, brand="star_kist"):
    data = pd.read_csv(path)
    data = data[data["brand"] == brand]
    demand = mb.MonopolyPricing(
        quantity="units", price="price", cost="wholesale_price", controls=["display"]
    )
    stories = ["random_costs", "common_shocks", "varying_elasticity"]
    models = {"demand only": demand} | {name: replace(demand, supply=name) for name in stories}
    fits = {name: model.fit(data, draws=1000, tune=500, seed=1) for name, model in models.items()}
    table = mb.compare(fits)
    table["elasticity"] = {
        name: fit.posterior.elasticity.mean().item() for name, fit in fits.items()
    }
    print(table.round(3).to_string())
    print(fits[table["chosen"].idxmax()].summary().round(3).to_string())


if __name__ == "__main__":
    main(*sys.argv[1:])
