"""Do cereal brands go on display together, or take turns? On dunnhumby's Breakfast at the Frat.

The CSV has a row for each `category`, `store`, `brand` and `week`, with `units`, `price`, `feature`
and `display`. A display is decided in the store, so it plays the part of the paper's ad. The
stores' `lat` and `lon` are in a second CSV, by default frat_stores.csv beside the first.

Run: python examples/cereal_displays.py frat.csv [--stores file] [--plots folder]
"""

import argparse
from dataclasses import replace
from pathlib import Path

import pandas as pd

import mktbayes as mb
from mktbayes.strategic import Dynamics, LinearRule, side_by_side, state_variables

KEYS = {"player": "brand", "market": "store", "time": "week"}
NON_PLAYERS = ["private_label"]
NEARBY = mb.HAC(coords=["lat", "lon"], metric="haversine", cutoff=300, lags=4)
STATE = "lag_display + lag_rival_display + log(weeks_since_display) + lag_price + lag_rival_price"


def load(path, stores):
    """Post is often off the shelf, so it is left out, and then the stores that still have gaps."""
    data = pd.read_csv(path).query("category == 'cereal' and brand != 'post_foods' and price > 0")
    places = pd.read_csv(stores or path.with_name("frat_stores.csv"))[["store", "lat", "lon"]]
    data = data[data["units"] > 0].merge(places.dropna(), on="store")
    rows = data.groupby("store")["week"].transform("size")
    return data[rows == rows.max()]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path", type=Path)
    parser.add_argument("--stores", type=Path)
    parser.add_argument("--draws", type=int, default=200, help="of the parameters, for intervals")
    parser.add_argument("--plots", type=Path, help="a folder")
    options = parser.parse_args()
    data = load(options.path, options.stores)
    columns = {"ad": "display", "price": "price", "sales": "units"}
    states = state_variables(data, non_players=NON_PLAYERS, unseen_ads="none", **KEYS, **columns)
    data = data.assign(**states)
    played = data[~data["brand"].isin(NON_PLAYERS) & (data["week"] > data["week"].min() + 2)]
    print(f"{played['store'].nunique()} stores, and the brands {sorted(set(played['brand']))}")

    model = mb.StrategicProbit(f"display ~ {STATE} + feature + C(brand)", **KEYS)
    print("", model.fit(played, cov=NEARBY).summary(), sep="\n")
    # The brands take turns so strictly that, beside a common shock, alpha runs to its edge.
    display = replace(model, common_shock=False).fit(played, cov=NEARBY)
    print("", display.summary(), sep="\n")
    print("", display.marginal_effects().round(3).to_string(), sep="\n")
    print("", side_by_side(model, played, cov=NEARBY).round(2).to_string(), sep="\n")

    price = LinearRule(f"price ~ display + {STATE} + feature + C(brand)", **KEYS)
    given = "feature + C(brand) + C(store)"
    demand = LinearRule(
        f"log(units) ~ display + rival_display + price + rival_price + {given}",
        instruments=f"{STATE} + {given}",
        **KEYS,
    )
    price, demand = price.fit(played, cov=NEARBY), demand.fit(played, cov=NEARBY)
    print("\nDemand", demand.summary().table.filter(regex="^[^C]", axis=0).round(3), sep="\n")

    dynamics = Dynamics(display, price=price, demand=demand, data=data)
    table = dynamics.experiment(random=True, weeks=100, draws=options.draws)
    print("", dynamics, table[table["player"] == table["firm"]].round(3).to_string(), sep="\n")
    if options.plots:
        dynamics.plot_experiment(table)[0].figure.savefig(options.plots / "cereal_experiment.png")
        path = dynamics.run(random=True)
        dynamics.plot_path(path)[0].figure.savefig(options.plots / "cereal_path.png")


if __name__ == "__main__":
    main()
