"""The Tobit's indices from a fit's labelled draws, for formulas of plain columns and products."""

import numpy as np
import xarray as xr
from scipy.special import ndtr


def at_unit_draws(fit):
    return fit.posterior.sel(draw=fit.units.draw)


def index(fit, half, rows, columns=None):
    """Chain x draw x row. `columns` may give a column a value for each draw."""
    population = at_unit_draws(fit)
    unit, store = (xr.DataArray(rows[key].to_numpy(), dims="row") for key in ("household", "store"))
    total = 0
    for term in population[f"{half}_term"].to_numpy():
        value = 1
        for name in term.split(":"):
            value = value * (columns or {}).get(
                name, xr.DataArray(rows[name].to_numpy(), dims="row")
            )
        own = term in fit.units.coords.get(f"{half}_term", [])
        coef = fit.units[f"{half}_coef"].sel(unit=unit) if own else population[f"{half}_coef"]
        total = total + coef.sel({f"{half}_term": term}, drop=True) * value
    if half == "selection" and "selection_coef_factor" in population:
        total = total * population.selection_coef_factor.sel(alternative=store)
    total = fit.units[f"{half}_intercept"].sel(unit=unit, alternative=store) + total
    return total.transpose("chain", "draw", "row")


def errors(fit, rows):
    """The outcome error's sd, and its correlation with the same store's visit error."""
    population, stores = at_unit_draws(fit), rows.store.to_numpy()
    one, other = (
        xr.DataArray([f"{half}:{s}" for s in stores], dims="row")
        for half in ("outcome", "selection")
    )
    sd = population.error_sd.sel(alternative=xr.DataArray(stores, dims="row"))
    return sd, population.error_corr.sel(equation=one, equation_2=other)


def expectations(fit, rows, exact=True, columns=None):
    """The probability of a visit, and the revenue."""
    utility, level = (index(fit, half, rows, columns) for half in ("selection", "outcome"))
    sd, corr = errors(fit, rows)
    return ndtr(utility), np.exp(level + sd**2 / 2) * ndtr(utility + exact * sd * corr)
