"""A simulated scanner panel with known elasticities."""

import numpy as np
import pandas as pd
import xarray as xr

from mktbayes._utils.arguments import check_between, generator, whole_number

INSTRUMENTS = ["promo", "regular"]
# horizon x instrument
OWN, CROSS = np.array([[-2.5, -1.5], [-2.0, -1.0]]), np.array([[0.2, 0.15], [0.3, 0.1]])
BY_ATTACKERS_DEPTH = np.array([[0.1, 0.0], [0.1, 0.0]])
OWN_SD, CROSS_SD = 0.4, 0.15


def simulate(
    *,
    seed: int | None = None,
    categories: int = 25,
    brands: int = 4,
    weeks: int = 400,
    feature_effect: float = 0.0,
    display_effect: float = 0.0,
) -> tuple[pd.DataFrame, xr.Dataset]:
    """Simulate a scanner panel like Horváth and Fok's, with known elasticities.

    A brand's trait `depth` raises the cross elasticities of its promotions. The model that made the
    data is::

        HierarchicalECM(sales="sales", instruments=["promo", "regular"], market="category",
                        brand="brand", time="week", own="depth",
                        cross="victim(depth) + attacker(depth)")

    Parameters
    ----------
    seed
        Fixes the data.
    categories, brands, weeks
        The panel's size.
    feature_effect, display_effect
        What each adds to a brand's own log sales, at once and in the long run alike. To fit them,
        add `controls=["feature", "display"]`.

    Returns
    -------
    data
        Columns `category`, `brand`, `week`, `sales`, `price` (the product of the next two),
        `promo`, `regular`, `feature`, `display` and `depth`.
    truth
        The generating values, named and labelled as in that model's `posterior`. The pairs' values
        are `unit_immediate`, `unit_long_run` and `unit_adjustment`.

    Examples
    --------
    >>> import mktbayes as mb
    >>> data, truth = mb.error_correction.simulate(seed=1, categories=3, brands=2, weeks=50)
    >>> data.shape
    (300, 10)
    >>> truth["own_immediate"].sel(own_term="Intercept").to_series().to_dict()
    {'promo': -2.5, 'regular': -1.5}
    """
    sizes = {"categories": categories, "weeks": weeks, "brands": brands}
    shape = tuple(whole_number(name, size, least=1) for name, size in sizes.items())
    check_between("feature_effect", feature_effect, -np.inf)
    check_between("display_effect", display_effect, -np.inf)
    rng = generator(seed)
    is_own, depth = np.eye(brands, dtype=bool), rng.normal(size=(categories, brands))
    # horizon x instrument x category x victim x attacker
    means = (
        CROSS[..., None, None, None] + BY_ATTACKERS_DEPTH[..., None, None, None] * depth[:, None]
    )
    means = np.where(is_own, OWN[..., None, None, None], means)
    effects = rng.normal(means, np.where(is_own, OWN_SD, CROSS_SD))
    cross_adjustment = rng.normal(0, 0.08 / np.sqrt(brands), (categories, brands, brands))
    adjustment = np.where(is_own, -rng.uniform(0.4, 0.9, (categories, brands, 1)), cross_adjustment)

    promo = (rng.random(shape) < 0.2) * np.log(rng.uniform(0.65, 0.95, shape))
    price_changes = (rng.random(shape) < 0.03) * rng.normal(0, 0.06, shape)
    regular = rng.normal(1, 0.2, (categories, 1, brands)) + price_changes.cumsum(axis=1)
    feature, display = rng.random((2, *shape)) < 0.05 + 0.4 * (promo < 0)
    control_effect = feature_effect * feature + display_effect * display
    immediate, equilibrium = (
        np.einsum("hkcij,kctj->hcti", effects, np.stack([promo, regular])) + control_effect
    )
    equilibrium = equilibrium + rng.normal(9, 0.7, (categories, 1, brands))
    error = rng.normal(size=shape) @ np.linalg.cholesky(0.04 * (0.7 * is_own + 0.3)).T
    log_sales = equilibrium + error
    for t in range(1, weeks):
        correction = np.einsum(
            "cij,cj->ci", adjustment, log_sales[:, t - 1] - equilibrium[:, t - 1]
        )
        log_sales[:, t] = (
            log_sales[:, t - 1] + immediate[:, t] - immediate[:, t - 1] + correction + error[:, t]
        )

    category, week, brand = np.indices(shape).reshape(3, -1)
    logs = {"sales": log_sales, "price": promo + regular, "promo": promo, "regular": regular}
    data = pd.DataFrame(
        {"category": category, "brand": brand, "week": week + 1}
        | {name: np.exp(values).ravel() for name, values in logs.items()}
        | {"feature": feature.ravel().astype(int), "display": display.ravel().astype(int)}
        | {"depth": depth[category, brand]}
    )

    market, victim, attacker = np.indices(adjustment.shape).reshape(3, -1)
    truth = xr.Dataset(
        {"unit_adjustment": ("pair", adjustment.ravel())},
        coords={
            **dict.fromkeys(["instrument", "instrument_2"], INSTRUMENTS),
            "own_term": ["Intercept", "depth"],
            "cross_term": ["Intercept", "victim(depth)", "attacker(depth)"],
            "pair": np.arange(len(market)),
            "market": ("pair", market),
            "victim": ("pair", victim),
            "attacker": ("pair", attacker),
        },
    )
    for h, horizon in enumerate(["immediate", "long_run"]):
        truth[f"own_{horizon}"] = ("instrument", "own_term"), np.column_stack([OWN[h], [0, 0]])
        cross = np.column_stack([CROSS[h], [0, 0], BY_ATTACKERS_DEPTH[h]])
        truth[f"cross_{horizon}"] = ("instrument", "cross_term"), cross
        for level, sd in [("own", OWN_SD), ("cross", CROSS_SD)]:
            truth[f"{level}_{horizon}_cov"] = ("instrument", "instrument_2"), sd**2 * np.eye(2)
        truth[f"unit_{horizon}"] = ("instrument", "pair"), effects[h].reshape(2, -1)
    return data, truth
