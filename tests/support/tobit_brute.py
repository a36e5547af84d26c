"""The Tobit's predictions worked out directly from a fit's labelled draws, to test against.

It handles only formulas of plain columns and their products.
"""

import numpy as np
import xarray as xr
from scipy.special import ndtr


def at_unit_draws(fit):
    """The population's draws for which the units' were kept too."""
    return fit.posterior.sel(draw=fit.units.draw)


def linear_predictor(fit, equation, rows, columns=None):
    """The "outcome" or "selection" equation's mean, as chain x draw x row.

    `columns` may replace a column of `rows` with values that differ by draw.
    """
    population = at_unit_draws(fit)
    unit, store = (xr.DataArray(rows[key].to_numpy(), dims="row") for key in ("household", "store"))
    total = 0
    for term in population[f"{equation}_term"].to_numpy():
        value = 1
        for name in term.split(":"):
            value = value * (columns or {}).get(
                name, xr.DataArray(rows[name].to_numpy(), dims="row")
            )
        is_random = term in fit.units.coords.get(f"{equation}_term", [])
        coef = (
            fit.units[f"{equation}_coef"].sel(unit=unit)
            if is_random
            else population[f"{equation}_coef"]
        )
        total = total + coef.sel({f"{equation}_term": term}, drop=True) * value
    if equation == "selection" and "selection_coef_factor" in population:
        total = total * population.selection_coef_factor.sel(alternative=store)
    total = fit.units[f"{equation}_intercept"].sel(unit=unit, alternative=store) + total
    return total.transpose("chain", "draw", "row")


def error_parameters(fit, rows):
    """The outcome error's sd, and its correlation with the same store's visit error."""
    population, stores = at_unit_draws(fit), rows.store.to_numpy()
    one, other = (
        xr.DataArray([f"{equation}:{s}" for s in stores], dims="row")
        for equation in ("outcome", "selection")
    )
    sd = population.error_sd.sel(alternative=xr.DataArray(stores, dims="row"))
    return sd, population.error_corr.sel(equation=one, equation_2=other)


def expectations(fit, rows, exact=True, columns=None):
    """The probability of a visit, and the revenue."""
    utility, outcome = (
        linear_predictor(fit, equation, rows, columns) for equation in ("selection", "outcome")
    )
    sd, corr = error_parameters(fit, rows)
    return ndtr(utility), np.exp(outcome + sd**2 / 2) * ndtr(utility + exact * sd * corr)
