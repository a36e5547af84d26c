"""A simulated game of ads, displays and prices, with known rules."""

from typing import Any

import numpy as np
import pandas as pd

from mktbayes._utils.arguments import check_between, generator, whole_number
from mktbayes._utils.types import Floats
from mktbayes.kernels import equilibrium

WARM_UP = 50  # weeks that are discarded, so that the first state is forgotten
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

    Parameters
    ----------
    seed
        Of the random numbers. None gives different data each time.
    stores, weeks, brands
        How many of each. Every brand is in every store and week.
    alpha
        The effect of the rivals' probabilities of advertising. It must lie in the range in which
        the equilibrium is unique.
    gamma
        The sd of the shock that the brands of a store and week share.

    Returns
    -------
    data : pandas.DataFrame
        The keys `store`, `week` and `brand`; the stores' `east` and `north`; `ad`, `display`,
        `price`, `sales` and `cost`; and `state_variables` with equal shares, known from week 1.
    truth : dict of pandas.Series
        The coefficients, named as in `params`, of the rules "ad", "display", "price" and "demand".
        The last is for `log(sales)`.

    Examples
    --------
    >>> import mktbayes as mb
    >>> data, truth = mb.strategic.simulate(seed=1, stores=5, weeks=10)
    >>> len(data), list(truth)
    (150, ['ad', 'display', 'price', 'demand'])
    >>> truth["ad"][["alpha", "gamma"]].tolist()
    [-0.8, 0.5]
    """
    stores, weeks = whole_number("stores", stores, least=1), whole_number("weeks", weeks, least=1)
    shape = stores, whole_number("brands", brands, least=2)
    check_between("alpha", alpha, -np.inf)
    check_between("gamma", gamma, -np.inf)
    rng = generator(seed)
    state: dict[str, Any] = {
        name: np.zeros(shape) for name in ("ad", "display", "rival_ad", "rival_display")
    }
    state |= {name: np.ones(shape) for name in ("price", "rival_price", "weeks_since_ad")}
    lagged, history = [name for name in state if name != "weeks_since_ad"], []

    def index(rule: str) -> Floats:
        return np.asarray(sum(coef * state.get(name, 1) for name, coef in RULES[rule].items()))

    for _ in range(WARM_UP + weeks):
        since = np.where(state["ad"] == 1, 1, state["weeks_since_ad"] + 1)
        state = {f"lag_{name}": state[name] for name in lagged}
        state |= {"weeks_since_ad": since, "cost": rng.normal(size=shape)}
        probability = equilibrium(index("ad") + gamma * rng.normal(size=(stores, 1)), alpha)
        state["ad"] = 1.0 * (rng.random(shape) < probability)
        state["display"] = 1.0 * (index("display") > rng.normal(size=shape))
        price_error = rng.normal(0, PRICE_SD, shape)
        state["price"] = index("price") + price_error
        for name, count in [("ad", 1), ("display", 1), ("price", brands - 1)]:
            state[f"rival_{name}"] = (state[name].sum(axis=1, keepdims=True) - state[name]) / count
        error = DEMAND_ON_PRICE_ERROR * price_error + rng.normal(0, DEMAND_SD, shape)
        state["sales"] = np.exp(index("demand") + error)
        history.append(state)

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
            name: np.stack([week_state[name] for week_state in history[WARM_UP:]], axis=1).ravel()
            for name in dict.fromkeys([*first, *state])
        }
    ).astype({"ad": int, "display": int})
    truth = {name: pd.Series(rule) for name, rule in RULES.items()}
    truth["ad"] = pd.Series(RULES["ad"] | {"alpha": alpha, "gamma": abs(gamma)})
    return data, truth
