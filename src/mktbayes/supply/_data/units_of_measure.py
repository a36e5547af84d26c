"""Whether the data's units of measure could change a verdict, given that the priors are fixed.

Each rule estimates how far the units move a story's lead over demand alone, in log points, from
where it would be with data of about one.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import softmax

from mktbayes._utils.types import Floats

MAX_SHIFT = 0.3  # in log points
MAX_PRIOR_SDS = 2
MAX_LOG_PRICE = np.log(10)
TYPICAL_RETURNS = 0.7  # the exponents' sum, where a rough value will do


def pricing_units_doubt(model: Any, values: Floats) -> str | None:
    log_quantity, log_price = values[:, :2].mean(axis=0)
    prior_var = model.priors.coef_sd**2
    regressors = np.delete(values, [0, 2], axis=1)
    centre, spread = regressors.mean(axis=0), regressors.std(axis=0)
    spread = np.where(spread > 1e-12 * np.abs(centre), spread, np.inf)
    design, response = (regressors - centre) / spread, values[:, 0] - log_quantity
    inverse = np.linalg.pinv(design.T @ design, 1e-10, hermitian=True)
    coef = inverse @ design.T @ response
    coef_var = np.var(response - design @ coef) * np.diag(inverse) / spread**2
    coef /= spread
    # Stories differ from demand alone by about a half in the elasticity. That moves the intercept
    # by half the mean log price, along its prior.
    intercept = log_quantity - coef @ centre
    shift = (abs(intercept * log_price) / 2 + log_price**2 / 8) / prior_var
    shrunk = (coef**2 / (prior_var + coef_var) > MAX_PRIOR_SDS**2)[1:]
    # The rows' demand curves meet at a price of one, so this story depends on the currency.
    pivots = model.supply == "varying_elasticity" and abs(log_price) > MAX_LOG_PRICE
    if shift < MAX_SHIFT and not shrunk.any() and not pivots:
        return None
    sizes = {model.quantity: log_quantity, model.price: log_price}
    sizes |= {model.cost: log_price} if model.cost else {}
    sizes |= {model.controls[j]: np.log(spread[1 + j]) for j in np.flatnonzero(shrunk)}
    return _advise({name: _power_of_ten(size) for name, size in sizes.items()})


def production_units_doubt(model: Any, values: Floats) -> str | None:
    priors, log_output = model.priors, np.log(np.abs(values[:, 0]).mean() or 1.0)
    log_inputs, log_prices = np.hsplit(values[:, 1:].mean(axis=0), [len(model.inputs)])
    spending = log_inputs + log_prices if model.prices else log_inputs
    exponents = TYPICAL_RETURNS * softmax(spending * bool(model.prices))
    intercept, shadow_prices = log_output - exponents @ log_inputs, log_output - spending
    if model.prices:
        shadow_prices = shadow_prices.mean(keepdims=True)
    # The inputs fix the intercept less each log shadow price. So under a story, the shadow prices'
    # priors are priors on the intercept too, which the data may lie near or far from.
    precision = priors.intercept_sd**-2 + len(shadow_prices) / priors.shadow_price_sd**2
    slope = intercept / priors.intercept_sd**2 + shadow_prices.sum() / priors.shadow_price_sd**2
    shift = abs(slope**2 / precision - (intercept / priors.intercept_sd) ** 2) / 2
    if shift < MAX_SHIFT and abs(log_output) < MAX_PRIOR_SDS * priors.log_error_sd:
        return None
    sizes = dict(zip([model.output, *model.inputs], [log_output, *log_inputs], strict=True))
    powers = {name: _power_of_ten(size) for name, size in sizes.items()}
    if model.prices:  # all inputs' spending must stay in one currency
        currency = _power_of_ten(spending.mean())
        for name, price in zip(model.inputs, model.prices, strict=True):
            if price in powers:  # inputs that share a price are scaled alike
                powers[name] = currency - powers[price]
            powers[price] = currency - powers[name]
    return _advise(powers)


def _power_of_ten(log_size: float) -> int:
    """The power that brings a size to between 0.5 and 5, or zero if it is ordinary already."""
    return 0 if abs(log_size) <= MAX_LOG_PRICE else int(np.floor(log_size / np.log(10) + 0.3))


def _advise(powers: Mapping[str, int]) -> str | None:
    steps = [
        f"{'divide' if power > 0 else 'multiply'} {name!r} by {10 ** abs(power):,}"
        for name, power in powers.items()
        if power
    ]
    if not steps:  # the priors are narrow by the user's choice
        return None
    return (
        "These data are far from the size that the model and its fixed priors expect, so the "
        "verdict on a supply story could change with the units of measure. Rescale them, for "
        f"every model compared: {', '.join(steps)}."
    )
