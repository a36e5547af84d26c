"""Short fits of the simulated panels."""

import warnings
from unittest.mock import patch

import numpy as np
import xarray as xr

import mktbayes as mb
from mktbayes.sampling import Chain, check_settings

KEYS = {"unit": "household", "alternative": "store", "time": "week"}

PAPER = {"levels": "random", "errors": "iid"}  # the changepoint model of Qian and Xie


def tobit(outcome="log(spend) ~ price", selection="visit ~ price + feature", **options):
    return mb.MultivariateTobit(outcome, selection, **KEYS | options)


def changepoint(outcome="y ~ C(year)", **options):
    defaults = {"treatment": "x", "instruments": "loose * relation", "unit": "firm", "time": "year"}
    return mb.ChangepointSEM(outcome, **defaults | options)


SCANNER_KEYS = {"market": "category", "brand": "brand", "time": "week"}


def error_correction(**options):
    defaults = {"sales": "sales", "instruments": ["promo", "regular"]}
    return mb.HierarchicalECM(**SCANNER_KEYS | defaults | options)


GAME_KEYS = {"player": "brand", "market": "store", "time": "week"}


def strategic(formula="ad ~ lag_ad + lag_rival_ad + weeks_since_ad + cost", **options):
    return mb.StrategicProbit(formula, **GAME_KEYS | options)


def pricing(supply=None, **options):
    columns = {"quantity": "units", "price": "price", "cost": "cost"}
    return mb.MonopolyPricing(supply=supply, **columns | options)


def cobb_douglas(supply=None, **options):
    columns = {"output": "customers", "inputs": ["promo", "branches"]}
    return mb.CobbDouglas(supply=supply, **columns | options)


def quick(model, data, **options):
    """Far too short to converge, and neither checked for that, which is slow, nor warned of it."""
    defaults = {"draws": 20, "tune": 10, "chains": 2, "seed": 1, "progress": False}
    with warnings.catch_warnings(), patch("mktbayes._estimator._base.check_convergence"):
        warnings.simplefilter("ignore", mb.ConvergenceWarning)
        return model.fit(data, **defaults | options)


def assert_same_draws(one, other):
    xr.testing.assert_equal(one.posterior, other.posterior)
    xr.testing.assert_equal(one.units, other.units)
    xr.testing.assert_equal(one.unit_means, other.unit_means)


def assert_a_restart_changes_nothing(model, data):
    sampler = bind(model, data)
    whole, broken = (Chain(sampler, check_settings(20, 10, 1, 1, 5, 8), 0) for _ in range(2))
    whole.advance(whole.open(1), 30)
    for _ in range(10):
        broken.state = {name: values.copy() for name, values in broken.state.items()}
        broken.advance(broken.open(1), 3)
    np.testing.assert_array_equal(whole.draws, broken.draws)
    np.testing.assert_array_equal(whole.record.unit_mean, broken.record.unit_mean)


def bind(model, data):
    return model._prepare(model._read(data, "raise"))[0]
