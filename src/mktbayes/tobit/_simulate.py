"""Simulated data with known parameters: a shopping panel, and the receipts of a price war."""

import numpy as np
import pandas as pd
import xarray as xr

from mktbayes._utils.arguments import check_between, whole_number
from mktbayes._utils.types import Floats

# The price war's chains, their cuts in log price, and its first week.
CHAINS = ("Discounter", "Leader", "Middle")
PRICE_CUTS = np.array([-0.03, -0.18, -0.08])
FIRST_MONDAY = "2024-01-01"


def simulate(
    *,
    seed: int | None = None,
    households: int = 100,
    stores: int = 3,
    weeks: int = 40,
    selection_corr: float = 0.4,
) -> tuple[pd.DataFrame, xr.Dataset]:
    """Simulate visits and spending. Price moves both, and a feature moves visits alone.

    The model that made the data is::

        MultivariateTobit("log(spend) ~ price", "visit ~ price + feature",
                          unit="household", alternative="store", time="week")

    Parameters
    ----------
    seed
        Fixes the data.
    households, stores, weeks
        The panel's size.
    selection_corr
        The correlation between a store's visit and spending errors, between -0.7 and 0.7.

    Returns
    -------
    data
        Columns `household`, `week`, `store`, `visit`, `spend`, `price` and `feature`.
    truth
        The generating values, named and labelled as in that model's `posterior`. Each household's
        own are there too, with the prefix `unit_`.

    Examples
    --------
    >>> import mktbayes as mb
    >>> data, truth = mb.tobit.simulate(seed=1, households=10, stores=2, weeks=5)
    >>> data.shape
    (100, 7)
    >>> truth["selection_coef"].to_series().to_dict()
    {'price': -0.8, 'feature': 0.5}
    """
    sizes = {"households": households, "weeks": weeks, "stores": stores}
    shape = tuple(whole_number(name, size, least=1) for name, size in sizes.items())
    check_between("selection_corr", selection_corr, -0.7, 0.7)
    rng = np.random.default_rng(seed)
    # The errors are the stores' outcomes and then their utilities.
    same_equation, cross_equation = 0.7 * np.eye(stores) + 0.3, selection_corr * np.eye(stores)
    corr = np.block([[same_equation, cross_equation], [cross_equation, same_equation]])
    sd = np.repeat([0.6, 1.0], stores)
    error = sd * (rng.normal(size=(*shape[:2], 2 * stores)) @ np.linalg.cholesky(corr).T)
    price, feature = rng.normal(0, 0.5, shape), rng.normal(0, 1, shape)
    mean_slope, mean_utility = np.array([-0.5, -0.8, 0.5]), np.linspace(0, -1, stores)
    slope = rng.normal(mean_slope, 0.2, (households, 3))
    spend_intercept = rng.normal(3, 0.4, (households, stores))
    visit_intercept = rng.normal(mean_utility, 0.5, (households, stores))

    spend_price, visit_price, visit_feature = slope.T[..., None, None]
    utility = visit_intercept[:, None] + visit_price * price + visit_feature * feature
    visit = utility + error[..., stores:] > 0
    spend = visit * np.exp(spend_intercept[:, None] + spend_price * price + error[..., :stores])
    household, week, store = np.indices(shape).reshape(3, -1)
    columns = {"visit": visit.astype(int), "spend": spend, "price": price, "feature": feature}
    data = pd.DataFrame(
        {"household": household, "week": week + 1, "store": store}
        | {name: values.ravel() for name, values in columns.items()}
    )

    equations = [f"{equation}:{s}" for equation in ("outcome", "selection") for s in range(stores)]
    terms = ["outcome:price", "selection:price", "selection:feature"]
    pair = ("equation", "equation_2")
    truth = xr.Dataset(
        {
            "outcome_coef": ("outcome_term", mean_slope[:1]),
            "selection_coef": ("selection_term", mean_slope[1:]),
            "outcome_intercept": ("alternative", np.full(stores, 3.0)),
            "selection_intercept": ("alternative", mean_utility),
            "error_sd": ("alternative", sd[:stores]),
            "error_corr": (pair, corr),
            "intercept_cov": (pair, np.diag(np.repeat([0.4, 0.5], stores) ** 2)),
            "coef_cov": (("random_term", "random_term_2"), 0.2**2 * np.eye(3)),
            "unit_outcome_coef": (("unit", "outcome_term"), slope[:, :1]),
            "unit_selection_coef": (("unit", "selection_term"), slope[:, 1:]),
            "unit_outcome_intercept": (("unit", "alternative"), spend_intercept),
            "unit_selection_intercept": (("unit", "alternative"), visit_intercept),
        },
        coords={
            "outcome_term": ["price"],
            "selection_term": ["price", "feature"],
            "alternative": np.arange(stores),
            "unit": np.arange(households),
            **dict.fromkeys(pair, equations),
            **dict.fromkeys(("random_term", "random_term_2"), terms),
        },
    )
    return data, truth


def simulate_price_war(
    *, seed: int | None = None, households: int = 120, weeks: int = 104
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Simulate receipts from three chains. Halfway through, the leader starts a price war.

    The leader's price falls by about 16%, the middle chain's by 8% and the discounter's by 3%.
    Chains begin to match each other's prices, and households become more sensitive to them::

        log(spend) = a + (0.4 - 0.3 war) log(price) + e
        utility    = i - (1 + war) log(price) + 0.6 feature + 0.4 visit_lag1 + u

    `a` and `i` vary by household and store. Some households join late, and some weeks have two
    trips or a refund.

    Parameters
    ----------
    seed
        Fixes the data.
    households, weeks
        The panel's size. There must be at least 8 weeks.

    Returns
    -------
    receipts
        Columns `household`, `store`, `date` and `amount`.
    prices
        Columns `week` (its Monday), `store`, `price` (an index), `feature` and `war`.

    Examples
    --------
    >>> import mktbayes as mb
    >>> receipts, prices = mb.tobit.simulate_price_war(seed=1, households=10)
    >>> list(receipts.columns)
    ['household', 'store', 'date', 'amount']
    >>> prices[prices["store"] == "Leader"].groupby("war")["price"].mean().round(1).to_dict()
    {0: 1.1, 1: 0.9}
    """
    households, weeks = whole_number("households", households, 1), whole_number("weeks", weeks, 8)
    rng = np.random.default_rng(seed)
    war = (np.arange(weeks) >= weeks // 2).astype(int)[:, None]
    # In the war, a shock that the chains share makes their prices move together.
    noise = rng.normal(0, 0.08, (weeks, 3)) + war * rng.normal(0, 0.12, (weeks, 1))
    log_price = [-0.2, 0.1, 0] + war * PRICE_CUTS + _centre_by_quarter(noise)
    feature = _centre_by_quarter(rng.normal(size=(weeks, 3)))
    mondays = pd.date_range(FIRST_MONDAY, periods=weeks, freq="7D")
    prices = pd.DataFrame(
        {"week": mondays.repeat(3), "store": np.tile(CHAINS, weeks)}
        | {"price": np.exp(log_price).ravel(), "feature": feature.ravel(), "war": war.repeat(3)}
    )

    spend_intercept = rng.normal([3.2, 3.7, 3.4], 0.4, (households, 3))
    visit_intercept = rng.normal([-0.5, 0.1, -0.3], 0.5, (households, 3))
    first_week = rng.integers(0, weeks // 4, households) * (rng.random(households) < 0.3)
    spend, visit = np.zeros((weeks, households, 3)), np.zeros((households, 3))
    for week in range(weeks):
        visit_error, independent = rng.normal(size=(2, households, 3))
        utility = (
            visit_intercept - (1 + war[week]) * log_price[week] + 0.6 * feature[week] + 0.4 * visit
        )
        visit = (utility + visit_error > 0).astype(float)
        error = 0.5 * (0.3 * visit_error + np.sqrt(1 - 0.3**2) * independent)
        outcome = spend_intercept + (0.4 - 0.3 * war[week]) * log_price[week] + error
        spend[week] = (week >= first_week)[:, None] * visit * np.exp(outcome)
    return _as_receipts(rng, spend, mondays), prices


def _centre_by_quarter(weekly: Floats) -> Floats:
    """Subtract each quarter's mean, so that quarters differ by the war alone."""
    means = pd.DataFrame(weekly).groupby(np.arange(len(weekly)) // 13).transform("mean")
    return np.asarray(weekly - means, float)


def _as_receipts(
    rng: np.random.Generator, spend: Floats, mondays: pd.DatetimeIndex
) -> pd.DataFrame:
    """Split spending (week x household x store) into one or two trips, and sometimes a refund."""
    week, household, store = np.nonzero(spend)
    total = spend[week, household, store]
    second_trip = total * rng.uniform(0.1, 0.5, len(total)) * (rng.random(len(total)) < 0.3)
    refund = total * 0.2 * (rng.random(len(total)) < 0.02)
    amount = np.concatenate([total - second_trip + refund, second_trip, -refund]).round(2)
    day = pd.to_timedelta(rng.integers(0, 7, len(amount)), unit="D")
    receipts = pd.DataFrame(
        {"household": np.tile(household, 3), "store": np.take(CHAINS, np.tile(store, 3))}
        | {"date": mondays[np.tile(week, 3)] + day, "amount": amount}
    )
    return receipts.iloc[np.flatnonzero(amount)].sort_values(
        "date", kind="stable", ignore_index=True
    )
