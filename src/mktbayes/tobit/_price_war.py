"""A simulated price war, as a till would record it."""

import numpy as np
import pandas as pd

from mktbayes._utils.arguments import whole_number
from mktbayes._utils.types import Floats

STORES = ("Discounter", "Leader", "Middle")
CUTS = np.array([-0.03, -0.18, -0.08])  # in log price
FIRST_MONDAY = "2024-01-01"


def simulate_price_war(
    *, seed: int | None = None, households: int = 120, weeks: int = 104
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Simulate receipts from three chains. Halfway through, the leader starts a price war.

    The leader's price falls by about 16%, the middle chain's by 8% and the discounter's by 3%.
    Chains begin to match each other's prices, and households to mind them more::

        log(spend) = a + (0.4 - 0.3 war) log(price) + e
        utility    = i - (1 + war) log(price) + 0.6 feature + 0.4 visit_lag1 + u

    `a` and `i` vary by household and store. Some households join late, and some weeks have two
    trips or a refund.

    Returns
    -------
    receipts
        Columns `household`, `store`, `date` and `amount`.
    prices
        Columns `week` (its Monday), `store`, `price` (an index), `feature` and `war`.
    """
    households, weeks = whole_number("households", households, 1), whole_number("weeks", weeks, 8)
    rng = np.random.default_rng(seed)
    war = (np.arange(weeks) >= weeks // 2).astype(int)[:, None]
    noise = rng.normal(0, 0.08, (weeks, 3)) + war * rng.normal(0, 0.12, (weeks, 1))
    log_price = [-0.2, 0.1, 0] + war * CUTS + _even_out(noise)
    feature = _even_out(rng.normal(size=(weeks, 3)))
    mondays = pd.date_range(FIRST_MONDAY, periods=weeks, freq="7D")
    prices = pd.DataFrame(
        {"week": mondays.repeat(3), "store": np.tile(STORES, weeks)}
        | {"price": np.exp(log_price).ravel(), "feature": feature.ravel(), "war": war.repeat(3)}
    )

    level = rng.normal([3.2, 3.7, 3.4], 0.4, (households, 3))
    liking = rng.normal([-0.5, 0.1, -0.3], 0.5, (households, 3))
    joins = rng.integers(0, weeks // 4, households) * (rng.random(households) < 0.3)
    spend, visit = np.zeros((weeks, households, 3)), np.zeros((households, 3))
    for week in range(weeks):
        pull, own = rng.normal(size=(2, households, 3))
        utility = liking - (1 + war[week]) * log_price[week] + 0.6 * feature[week] + 0.4 * visit
        visit = (utility + pull > 0).astype(float)
        error = 0.5 * (0.3 * pull + np.sqrt(1 - 0.3**2) * own)
        outcome = level + (0.4 - 0.3 * war[week]) * log_price[week] + error
        spend[week] = (week >= joins)[:, None] * visit * np.exp(outcome)
    return _ring_up(rng, spend, mondays), prices


def _even_out(weekly: Floats) -> Floats:
    """To a mean of zero in each quarter, so that quarters differ by the war alone."""
    means = pd.DataFrame(weekly).groupby(np.arange(len(weekly)) // 13).transform("mean")
    return np.asarray(weekly - means, float)


def _ring_up(rng: np.random.Generator, spend: Floats, mondays: pd.DatetimeIndex) -> pd.DataFrame:
    """Each week's spending as one or two trips, and now and then a refund."""
    week, household, store = np.nonzero(spend)
    total = spend[week, household, store]
    second = total * rng.uniform(0.1, 0.5, len(total)) * (rng.random(len(total)) < 0.3)
    refund = total * 0.2 * (rng.random(len(total)) < 0.02)
    amount = np.concatenate([total - second + refund, second, -refund]).round(2)
    day = pd.to_timedelta(rng.integers(0, 7, len(amount)), unit="D")
    receipts = pd.DataFrame(
        {"household": np.tile(household, 3), "store": np.take(STORES, np.tile(store, 3))}
        | {"date": mondays[np.tile(week, 3)] + day, "amount": amount}
    )
    return receipts.iloc[np.flatnonzero(amount)].sort_values(
        "date", kind="stable", ignore_index=True
    )
