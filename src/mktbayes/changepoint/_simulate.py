"""A simulated panel of firms that face an entry, with known parameters."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from mktbayes._utils.arguments import check_between, generator, whole_number

FIRST_STAGE = {"Intercept": -1.0, "loose": 2.0, "relation": 0.0, "loose:relation": 0.5}
ERROR_SD = np.array([0.15, 0.5])
INTERCEPT_SD, EFFECT_SD, RESPONSE_TIME_SD = 0.1, 0.4, 1.5
CLASS_GAP, SIZE_ERROR_SD = 1.7, 0.5


def simulate(
    *,
    seed: int | None = None,
    firms: int = 30,
    years: int = 12,
    rho: float = -0.5,
    effects: Sequence[float] = (-0.4, 1.0),
    response_times: Sequence[float] = (2.0,),
    moderation: float = 0.0,
    confounding: float = 0.0,
) -> tuple[pd.DataFrame, xr.Dataset]:
    """Simulate Qian and Xie's study: enforcement loosens in year 4, and counterfeits come in.

    The model that made the data is::

        ChangepointSEM("y ~ C(year)", treatment="x", instruments="loose * relation",
                       unit="firm", time="year", changepoints=len(response_times))

    With `moderation` add `moderators="size"`, and with `confounding` also
    `latent_instruments=["size"]`.

    Parameters
    ----------
    seed
        Fixes the data.
    firms, years
        The panel's size. It needs at least four years.
    rho
        The correlation between the errors of the outcome and of the dose.
    effects, response_times
        The mean effect of each stage, and the mean response time of each changepoint. Firms vary
        around them with standard deviations of 0.4 and 1.5.
    moderation
        What a unit of `size` adds to the last stage's effect.
    confounding
        The correlation between a firm's deviation in that effect and the error in its `size`, which
        is otherwise the mean of one of two classes.

    Returns
    -------
    data
        Columns `firm`, `year`, `y`, `x`, `loose`, `relation` and `size`.
    truth
        The generating values, named and labelled as in that model's `posterior`. Each firm's own
        are `unit_effect`, `unit_response_time` and `unit_delay`.

    Examples
    --------
    >>> import mktbayes as mb
    >>> data, truth = mb.changepoint.simulate(seed=1, firms=20, years=10)
    >>> data.shape
    (200, 7)
    >>> truth["effect"].sel(moderator="Intercept").values.tolist()
    [-0.4, 1.0]
    """
    shape = whole_number("firms", firms, least=1), whole_number("years", years, least=4)
    check_between("rho", rho, -1, 1)
    check_between("confounding", confounding, -1, 1)
    if np.ndim(effects) != 1 or np.ndim(response_times) != 1:
        raise TypeError("effects and response_times must be lists of numbers")
    for value in (*effects, *response_times, moderation):
        check_between("each effect, response time and moderation", value, -np.inf)
    if len(effects) != len(response_times) + 1:
        raise ValueError("effects must have one value more than response_times")
    rng = generator(seed)
    year = np.arange(1, years + 1)
    loose = np.broadcast_to((year >= 4).astype(float), shape)
    relation = np.broadcast_to(rng.normal(0.5, 1, (firms, 1)), shape)
    error_cov = np.array([[1, rho], [rho, 1]]) * np.outer(ERROR_SD, ERROR_SD)
    error = rng.normal(size=(*shape, 2)) @ np.linalg.cholesky(error_cov).T
    instruments = np.stack([np.ones(shape), loose, relation, loose * relation], axis=-1)
    dose = np.maximum(instruments @ list(FIRST_STAGE.values()) + error[..., 1], 0)

    deviation = rng.normal(size=(firms, len(effects)))
    size_error = confounding * deviation[:, -1] + np.sqrt(1 - confounding**2) * rng.normal(
        size=firms
    )
    size = CLASS_GAP * (rng.random(firms) < 0.5) + SIZE_ERROR_SD * size_error
    slopes = np.zeros(len(effects))
    slopes[-1] = moderation
    effect = np.asarray(effects) + np.outer(size - size.mean(), slopes) + EFFECT_SD * deviation
    time = rng.normal(response_times, RESPONSE_TIME_SD, (firms, len(response_times)))
    delay = np.ceil(np.maximum(time, 0))
    age = np.arange(years) - (dose > 0).argmax(axis=1)[:, None]
    stage = (age[..., None] >= delay.cumsum(axis=1)[:, None]).sum(axis=2)
    year_effect = rng.normal(0, 0.1, years)
    outcome = rng.normal(0, INTERCEPT_SD, (firms, 1)) + year_effect + error[..., 0]
    outcome += np.take_along_axis(effect, stage, axis=1) * dose

    columns = {"y": outcome, "x": dose, "loose": loose, "relation": relation}
    data = pd.DataFrame(
        {"firm": np.repeat(np.arange(firms), years), "year": np.tile(year, firms)}
        | {name: values.ravel() for name, values in columns.items()}
        | {"size": np.repeat(size, years)}
    )
    moderators = ["Intercept", "size"][: 1 + bool(moderation or confounding)]
    times = np.column_stack([response_times, np.zeros(len(response_times))])
    truth = xr.Dataset(
        {
            "effect": (("stage", "moderator"), np.column_stack([effects, slopes])),
            "response_time": (("changepoint", "moderator"), times),
            "rho": rho,
            "first_stage": ("instrument", list(FIRST_STAGE.values())),
            "coef": ("term", np.append(year_effect[0], year_effect[1:] - year_effect[0])),
            "error_cov": (("equation", "equation_2"), error_cov),
            "unit_effect": (("unit", "stage"), effect),
            "unit_response_time": (("unit", "changepoint"), time),
            "unit_delay": (("unit", "changepoint"), delay),
        },
        coords={
            "stage": np.arange(len(effects)),
            "changepoint": np.arange(1, len(effects)),
            "moderator": ["Intercept", "size"],
            "instrument": list(FIRST_STAGE),
            "term": ["Intercept", *(f"C(year)[T.{t}]" for t in year[1:])],
            "unit": np.arange(firms),
            **{dim: ["outcome", "dose"] for dim in ("equation", "equation_2")},
        },
    )
    return data, truth.sel(moderator=moderators)
