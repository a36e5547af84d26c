"""Whole jobs on real panels: from a CSV to a converged fit, its checks and a decision.

Each runs on one core, in a process of its own, and gives the CPU seconds of each part and the peak
memory so far. A fit's sweeps are the time inside its kernels.

Run: python bench/jobs.py NAME folder
"""

import json
import sys
import time
import warnings
from contextlib import contextmanager
from pathlib import Path

import pandas as pd
import shelf_fits
import tobit_panels
from harness import duration, line
from harness import measure as in_process
from measure import peak_gigabytes

import mktbayes as mb
from mktbayes.sampling import Chain
from mktbayes.strategic import Dynamics, LinearRule, state_variables

CONVERGED = {"stop": mb.Stop(ess=400, r_hat=1.01), "draws": 10_000, "seed": 1, "progress": False}
PARTS, SWEEPS = {}, []


def time_sweeps():
    advance = Chain.advance

    def timed(*arguments):
        began = time.thread_time()
        advance(*arguments)
        SWEEPS.append(time.thread_time() - began)

    Chain.advance = timed


@contextmanager
def part(name):
    began, before = time.process_time(), sum(SWEEPS)
    yield
    swept = sum(SWEEPS) - before
    PARTS[name] = {"seconds": time.process_time() - began - swept, "gigabytes": peak_gigabytes()}
    PARTS[name]["sweeps"] = swept


def fit_and_check(model, data):
    with part("fit"):
        fit = model.fit(data, **CONVERGED)
    PARTS["fit"] |= {"draws": fit.posterior.sizes["draw"]}
    with part("diagnose"):
        fit.diagnose()
    table = fit.summary()
    PARTS["fit"] |= {"r_hat": table.r_hat.max(), "ess": table.ess_bulk.min()}
    return fit


def households(folder):
    with part("reading"):
        model, data = tobit_panels.load(folder, "cj")
    fit = fit_and_check(model, data)
    with part("predict"):
        fit.predict()
    with part("decompose"):
        fit.decompose(data[data.week <= 26], data[data.week > 26])


def shelf(folder, name):
    with part("reading"):
        data = shelf_fits.read(folder, name)
    fit = fit_and_check(shelf_fits.MODEL, data)
    with part("optimal_prices"):
        sold = data[(data.units > 0) & (data.price > 0) & data.store.isin(fit.transitions.index)]
        today = sold.sort_values("week").groupby(["store", "item"]).tail(1).assign(promo=1.0)
        today = today if "cost" in today else today.assign(cost=0.7 * today.regular)
        fit.optimal_prices(today, instrument="regular", cost="cost")


def juice(folder):
    shelf(folder, "oj")


def beer(folder):
    shelf(folder, "beer")


def house_prices(folder):
    with part("reading"):
        data = pd.read_csv(folder / "favara_imbs.csv")
    model = mb.ChangepointSEM(
        "dlog_house_price ~ C(year)", treatment="dose", unit="county", time="year", group="state",
        missing="drop",
    )  # fmt: skip
    fit = fit_and_check(model, data)
    with part("placebo"):
        fit.placebo(progress=False)


def displays(folder):
    keys, past = {"player": "brand", "market": "store", "time": "week"}, "lag_display + lag_price"
    nearby = mb.HAC(coords=["lat", "lon"], metric="haversine", cutoff=300, lags=4)
    with part("reading"):
        data = pd.read_csv(folder / "frat.csv.gz")
        data = data.query("category == 'cereal' and units > 0 and price > 0")
        data = data.merge(pd.read_csv(folder / "frat_stores.csv")[["store", "lat", "lon"]].dropna())
        columns = {"ad": "display", "price": "price", "sales": "units"}
        data = data.assign(**state_variables(data, unseen_ads="none", **keys, **columns))
    keys["missing"], state = "drop", f"{past} + lag_rival_display + log(weeks_since_display)"
    with part("fit"):
        model = mb.StrategicProbit(f"display ~ {state} + C(brand)", common_shock=False, **keys)
        fit = model.fit(data)
        price = LinearRule(f"price ~ display + {past} + C(brand)", **keys).fit(data)
        demand = LinearRule("log(units) ~ display + price + rival_price + C(brand)", **keys).fit(
            data
        )
    with part("HAC errors"):
        fit = fit.with_cov(nearby)
    with part("diagnose"):
        fit.diagnose()
    with part("experiment"):
        Dynamics(fit, price=price, demand=demand).experiment(random=True)


JOBS = {
    "households": ("cj_household_department.csv.gz", "The Complete Journey's households"),
    "juice": ("oj.csv.gz", "Orange juice, 11 items"),
    "beer": ("beer.csv.gz", "Beer, 40 items"),
    "house_prices": ("favara_imbs.csv", "House prices, by state"),
    "displays": ("frat.csv.gz", "Cereal displays"),
}


def jobs(folder):
    lines, runs = [], {}
    for name, (file, what) in JOBS.items():
        if not (folder / file).exists():
            lines.append(line(what, "", f"skipped: the data folder has no {file}"))
            continue
        parts = runs[name] = in_process(name, folder, script="jobs.py")
        lines.append(describe(what, parts))
    return lines, runs


def describe(what, parts):
    whole = sum(one["seconds"] + one["sweeps"] for one in parts.values())
    shares = {"sweeps": (sum(one["sweeps"] for one in parts.values()), "")}
    shares |= {
        name: (one["seconds"], f" ({one['gigabytes']:.1f} GB)") for name, one in parts.items()
    }
    listed = [
        f"{name} {spent / whole:.1%}{peak}" for name, (spent, peak) in shares.items() if spent
    ]
    reached = "R-hat {r_hat:.3f}, least ESS {ess:,.0f}, at {draws:,} draws"
    reached = reached.format(**parts["fit"]) if "ess" in parts["fit"] else ""
    return line(what, duration(whole), reached, ", ".join(listed))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    time_sweeps()
    globals()[sys.argv[1]](Path(sys.argv[2]))
    print(json.dumps(PARTS))
