"""A simulated shopping panel with known parameters."""

import numpy as np
import pandas as pd
import xarray as xr

from mktbayes._utils.arguments import check_between, whole_number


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
    """
    sizes = {"households": households, "weeks": weeks, "stores": stores}
    shape = tuple(whole_number(name, size, least=1) for name, size in sizes.items())
    check_between("selection_corr", selection_corr, -0.7, 0.7)
    rng = np.random.default_rng(seed)
    within, across = 0.7 * np.eye(stores) + 0.3, selection_corr * np.eye(stores)
    corr = np.block([[within, across], [across, within]])
    sd = np.repeat([0.6, 1.0], stores)
    error = sd * (rng.normal(size=(*shape[:2], 2 * stores)) @ np.linalg.cholesky(corr).T)
    price, feature = rng.normal(0, 0.5, shape), rng.normal(0, 1, shape)
    mean_slope, mean_utility = np.array([-0.5, -0.8, 0.5]), np.linspace(0, -1, stores)
    slope = rng.normal(mean_slope, 0.2, (households, 3))
    level = rng.normal(3, 0.4, (households, stores))
    utility = rng.normal(mean_utility, 0.5, (households, stores))

    spend_price, visit_price, visit_feature = slope.T[..., None, None]
    visit = (
        utility[:, None] + visit_price * price + visit_feature * feature + error[..., stores:] > 0
    )
    spend = visit * np.exp(level[:, None] + spend_price * price + error[..., :stores])
    household, week, store = np.indices(shape).reshape(3, -1)
    columns = {"visit": visit.astype(int), "spend": spend, "price": price, "feature": feature}
    data = pd.DataFrame(
        {"household": household, "week": week + 1, "store": store}
        | {name: values.ravel() for name, values in columns.items()}
    )

    equations = [f"{half}:{s}" for half in ("outcome", "selection") for s in range(stores)]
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
            "unit_outcome_intercept": (("unit", "alternative"), level),
            "unit_selection_intercept": (("unit", "alternative"), utility),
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
