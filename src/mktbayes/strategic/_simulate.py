"""A simulated game of ads, displays and prices, with known rules."""

from typing import Any

import numpy as np
import pandas as pd

from mktbayes._utils.arguments import check_between, generator, whole_number
from mktbayes._utils.types import Floats
from mktbayes.kernels import equilibrium

WARM_UP = 50
RULES = {
    "ad": {
        "Intercept": -1.4,
        "lag_ad": -0.3,
        "lag_rival_ad": -0.4,
        "weeks_since_ad": 0.2,
        "cost": -0.6,
    },
    "display": {"Intercept": -1.5, "ad": 1.8, "lag_display": 1.0},
    "price": {
        "Intercept": 0.5,
        "ad": -0.25,
        "lag_ad": 0.08,
        "lag_price": 0.5,
        "lag_rival_price": 0.1,
        "cost": 0.04,
    },
    "demand": {"Intercept": 4.5, "ad": 0.5, "display": 0.3, "price": -1.5, "rival_price": 0.6},
}
PRICE_SD, DEMAND_SD, DEMAND_ON_PRICE_ERROR = 0.05, 0.2, 2.0


def simulate(
    *,
    seed: int | None = None,
    stores: int = 30,
    weeks: int = 101,
    brands: int = 3,
    alpha: float = -0.8,
    gamma: float = 0.5,
) -> tuple[pd.DataFrame, dict[str, pd.Series]]:
    """Simulate Pinkse and Slade's kind of panel. Each week brands choose ads, displays and prices.

    The errors of price and demand are correlated, so demand needs instruments: `cost` and the lags.

    Returns
    -------
    data
        The keys `store`, `week` and `brand`; the stores' `east` and `north`; `ad`, `display`,
        `price`, `sales` and `cost`; and `state_variables` with equal shares, known from week 1.
    truth
        The coefficients, named as in `params`, of the rules "ad", "display", "price" and "demand".
        The last is for `log(sales)`.
    """
    stores, weeks = whole_number("stores", stores, least=1), whole_number("weeks", weeks, least=1)
    shape = stores, whole_number("brands", brands, least=2)
    check_between("alpha", alpha, -np.inf)
    check_between("gamma", gamma, -np.inf)
    rng = generator(seed)
    now: dict[str, Any] = {
        name: np.zeros(shape) for name in ("ad", "display", "rival_ad", "rival_display")
    }
    now |= {name: np.ones(shape) for name in ("price", "rival_price", "weeks_since_ad")}
    lagged, history = [name for name in now if name != "weeks_since_ad"], []

    def index(rule: str) -> Floats:
        return np.asarray(sum(coef * now.get(name, 1) for name, coef in RULES[rule].items()))

    for _ in range(WARM_UP + weeks):
        since = np.where(now["ad"] == 1, 1, now["weeks_since_ad"] + 1)
        now = {f"lag_{name}": now[name] for name in lagged}
        now |= {"weeks_since_ad": since, "cost": rng.normal(size=shape)}
        chance = equilibrium(index("ad") + gamma * rng.normal(size=(stores, 1)), alpha)
        now["ad"] = 1.0 * (rng.random(shape) < chance)
        now["display"] = 1.0 * (index("display") > rng.normal(size=shape))
        price_error = rng.normal(0, PRICE_SD, shape)
        now["price"] = index("price") + price_error
        for name, count in [("ad", 1), ("display", 1), ("price", brands - 1)]:
            now[f"rival_{name}"] = (now[name].sum(axis=1, keepdims=True) - now[name]) / count
        error = DEMAND_ON_PRICE_ERROR * price_error + rng.normal(0, DEMAND_SD, shape)
        now["sales"] = np.exp(index("demand") + error)
        history.append(now)

    store, week, brand = np.indices((stores, weeks, brands)).reshape(3, -1)
    east, north = rng.uniform(0, 100, (2, stores))
    first = ["ad", "display", "price", "sales", "cost"]
    data = pd.DataFrame(
        {
            "store": store,
            "week": week + 1,
            "brand": brand,
            "east": east[store],
            "north": north[store],
        }
        | {
            name: np.stack([own[name] for own in history[WARM_UP:]], axis=1).ravel()
            for name in dict.fromkeys([*first, *now])
        }
    ).astype({"ad": int, "display": int})
    truth = {name: pd.Series(rule) for name, rule in RULES.items()}
    truth["ad"] = pd.Series(RULES["ad"] | {"alpha": alpha, "gamma": abs(gamma)})
    return data, truth
