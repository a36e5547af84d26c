"""Prints a checksum of every sampler's draws, and of what each fit works out from them.

Run it before and after a change that should alter no result, on one machine, and compare:

    python tools/draw_checksums.py [family ...] > before.txt

It uses the public interface alone. MKTBAYES_PORTABLE=1 checks the
portable build.
"""

import hashlib
import sys
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

import mktbayes as mb

SHORT = {"draws": 7, "tune": 60, "thin": 2, "chains": 2, "seed": 1, "progress": False}


def checksum(*results):
    total = hashlib.sha256()
    for result in results:
        if isinstance(result, mb.Fit):
            total.update(checksum(result.posterior, result.units, result.unit_sds).encode())
        elif isinstance(result, xr.Dataset):
            total.update(" ".join(map(str, result)).encode())
            total.update(checksum(*result.values()).encode())
        elif isinstance(result, pd.DataFrame | pd.Series):
            total.update(result.to_csv().encode())
        else:
            total.update(np.ascontiguousarray(result, dtype=float).tobytes())
    return total.hexdigest()[:16]


def tobit():
    keys = {"unit": "household", "alternative": "store", "time": "week"}
    data = mb.tobit.simulate(seed=1, households=50, weeks=30)[0]
    data["income"] = data.household % 7
    ragged = data.sample(frac=0.8, random_state=1)
    model = mb.MultivariateTobit("log(spend) ~ price", "visit ~ price + feature", **keys)
    probit = mb.MultivariateProbit("visit ~ price", **keys)
    wide = replace(model, outcome="log(spend) ~ price + C(week)", random="intercepts")
    wishart = mb.tobit.Priors(error_cov=mb.priors.HalfT())
    large = mb.tobit.simulate(seed=2, households=800, stores=6, weeks=110)[0]
    fit = model.fit(data, **SHORT)
    yield "default", [fit]
    yield "predict", [fit.predict(data), fit.decompose(data, data.assign(price=data.price - 0.2))]
    yield "ragged, moderators", [replace(model, moderators="income").fit(ragged, **SHORT)]
    yield "many terms", [wide.fit(data, **SHORT)]
    yield "paper's priors", [replace(model, priors=mb.tobit.Priors.paper()).fit(data, **SHORT)]
    yield "rescaled", [replace(model, identification="rescale", priors=wishart).fit(data, **SHORT)]
    heckman = mb.MultivariateTobit("log(spend) ~ price", "visit ~ price + feature")
    yield "Heckman", [heckman.fit(data[data.store == 0], **SHORT)]
    yield "probit", [probit.fit(data, **SHORT), probit.fit(ragged, **SHORT)]
    yield "large", [model.fit(large, **SHORT | {"tune": 2, "draws": 2, "chains": 1, "cores": 2})]


def changepoint():
    data = mb.changepoint.simulate(seed=1, firms=50, moderation=0.3, confounding=0.7)[0]
    data["region"] = data.firm % 12
    model = mb.ChangepointSEM(
        "y ~ C(year)", treatment="x", instruments="loose * relation", unit="firm", time="year"
    )
    fit = model.fit(data, **SHORT)
    yield "default", [fit]
    yield "predict", [fit.predict(), fit.predict(data.assign(x=data.x / 2), seed=1)]
    yield "likelihood", [fit.log_likelihood(draws=4)]
    for name, options in {
        "groups": {"group": "region", "instruments": None},
        "no changepoint": {"changepoints": 0},
        "two changepoints": {"changepoints": 2, "random": "center(year)"},
        "fixed delay": {"delay": 2},
        "no instruments": {"instruments": None},
        "exogenous": {"endogenous": False},
        "latent instrument": {"moderators": "size", "latent_instruments": ["size"]},
        "paper's priors": {"priors": mb.changepoint.Priors.paper()},
    }.items():
        yield name, [replace(model, **options).fit(data, **SHORT)]


def error_correction():
    data = mb.error_correction.simulate(seed=1, categories=6, weeks=80, feature_effect=0.3)[0]
    keys = {"market": "category", "brand": "brand", "time": "week"}
    model = mb.HierarchicalECM(
        sales="sales",
        instruments=["promo", "regular"],
        controls=["feature"],
        own="depth",
        cross="victim(depth) + attacker(depth)",
        **keys,
    )
    fit = model.fit(data, **SHORT)
    yield "default", [fit]
    yield "predict", [fit.predict(), fit.moderator_table()]
    yield "unequal markets", [model.fit(data.query("brand <= category + 1"), **SHORT)]
    paper = replace(model, priors=mb.error_correction.Priors.paper())
    yield "paper's priors", [paper.fit(data, **SHORT)]
    yield "regular price", [mb.error_correction.regular_price(data, price="price", **keys)]


def strategic():
    data = mb.strategic.simulate(seed=1, stores=12, weeks=60)[0]
    keys = {"player": "brand", "market": "store", "time": "week"}
    model = mb.StrategicProbit("ad ~ lag_ad + lag_rival_ad + weeks_since_ad + cost", **keys)
    fit = model.fit(data, cov=mb.HAC(coords=["east", "north"], cutoff=30, lags=4))
    yield "default", [fit.params, fit.bse, fit.marginal_effects(), fit.predict(data)]


def supply():
    pricing = mb.MonopolyPricing(quantity="units", price="price", cost="cost")
    data = mb.supply.simulate(seed=1, supply="common_shocks")[0]
    for story in (None, "random_costs", "common_shocks"):
        yield f"pricing, {story}", [replace(pricing, supply=story).fit(data, **SHORT)]
    production = mb.CobbDouglas(output="customers", inputs=["promo", "branches"])
    data = mb.supply.simulate(seed=1, model="cobb_douglas")[0]
    for story in (None, "fixed_effects", "random_effects"):
        fit = replace(production, supply=story).fit(data, **SHORT)
        yield f"Cobb-Douglas, {story}", [fit, fit.allocate("promo").table]


def kernels():
    rng = np.random.default_rng(1)
    mean, scores = np.linspace(-100, 100, 1001), rng.normal(size=(1000, 3))
    places, time = rng.uniform(0, 100, (1000, 2)), np.arange(1000) % 50
    yield "truncated normal", [mb.kernels.truncated_normal(mean, 1, 0, [[2], [np.inf]], rng=1)]
    yield "equilibrium", mb.kernels.equilibrium(scores, alpha=-1.3, derivatives=2)
    yield "HAC", [mb.kernels.spatial_hac(scores, coords=places, cutoff=20, time=time, lags=4)]
    unit = [0.1, -0.5, -0.3, 1.2, 0.9], [0, 1, 1, 1, 1], [-1, 0, 1, 2, 3]
    prior = {"mean": [0, -0.4, 1, 2], "cov": np.diag([0.01, 0.16, 0.16, 2.25]), "error_sd": 0.15}
    yield "delays", [mb.kernels.changepoint_probabilities(*unit, **prior)]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for family in (tobit, changepoint, error_correction, strategic, supply, kernels):
        if family.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            for name, results in family():
                print(checksum(*results), f"{family.__name__}: {name}", flush=True)
