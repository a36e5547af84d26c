"""`python -m mktbayes.demo`: fit each family's simulated data, and print it beside the truth."""

import time

import pandas as pd
import xarray as xr

import mktbayes as mb
from mktbayes.results import scalars

__all__: list[str] = []


def _tobit() -> tuple[str, mb.Fit, xr.Dataset]:
    data, truth = mb.tobit.simulate(seed=1)
    model = mb.MultivariateTobit(
        "log(spend) ~ price",
        "visit ~ price + feature",
        unit="household",
        alternative="store",
        time="week",
    )
    shown = [name for name in truth if not str(name).startswith("unit_") and "cov" not in str(name)]
    title = "Visits and spending of 100 households at 3 stores over 40 weeks"
    return title, model.fit(data, thin=5, seed=1), truth[shown]


def _changepoint() -> tuple[str, mb.Fit, xr.Dataset]:
    data, truth = mb.changepoint.simulate(seed=1)
    model = mb.ChangepointSEM(
        "y ~ C(year)", treatment="x", instruments="loose * relation", unit="firm", time="year"
    )
    title = "Responses of 30 firms to an entry, over 12 years"
    shown = ["effect", "response_time", "rho", "first_stage"]
    return title, model.fit(data, thin=3, seed=1), truth[shown]


def _error_correction() -> tuple[str, mb.Fit, xr.Dataset]:
    data, truth = mb.error_correction.simulate(seed=1)
    model = mb.HierarchicalECM(
        sales="sales",
        instruments=["promo", "regular"],
        market="category",
        brand="brand",
        time="week",
        own="depth",
        cross="victim(depth) + attacker(depth)",
    )
    title = "Price elasticities of 4 brands in each of 25 categories, over 400 weeks"
    shown = ["own_immediate", "own_long_run", "cross_immediate", "cross_long_run"]
    return title, model.fit(data, tune=500, seed=1), truth[shown]


def _beside_truth(fit: mb.Fit, truth: xr.Dataset) -> pd.DataFrame:
    table = fit.summary([str(name) for name in truth])
    values = {name: x.item() for name, x in scalars(truth.expand_dims(["chain", "draw"]))}
    table.insert(0, "truth", pd.Series(values))
    return table[["truth", "mean", "sd", "hdi_low", "hdi_high", "ess_bulk", "r_hat"]]


def _main() -> None:
    for family in [_tobit, _changepoint, _error_correction]:
        began = time.perf_counter()
        title, fit, truth = family()
        table = _beside_truth(fit, truth)
        covered = table["truth"].between(table["hdi_low"], table["hdi_high"]).sum()
        print(f"\n{type(fit.model).__name__}: {title}\n")
        print(table.round(3).astype({"ess_bulk": int}).to_string())
        print(
            f"\n{covered} of {len(table)} 95% intervals hold the truth. "
            f"It took {time.perf_counter() - began:.0f} seconds."
        )


if __name__ == "__main__":
    _main()
