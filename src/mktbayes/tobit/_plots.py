"""The waterfall chart of a revenue decomposition."""

from typing import Any

import numpy as np
import pandas as pd

from mktbayes.results import panels, title, zero_line
from mktbayes.tobit._postestimation.decompose import COMPONENTS

GAIN, LOSS, TOTAL = "#4477aa", "#cc6633", "0.45"


def plot_waterfall(parts: pd.DataFrame, *, ax: Any = None) -> "np.ndarray[Any, Any]":
    """Plot how the parts of `fit.decompose` add up, a panel for each store.

    Each bar starts where the last ended, and its whisker is that part's central interval.

    Parameters
    ----------
    parts
        The table that `TobitFit.decompose` returns, or some of its stores.
    ax
        An Axes for each store. By default, a new figure.

    Returns
    -------
    numpy.ndarray
        The Axes, one for each store.

    Examples
    --------
    >>> import mktbayes as mb
    >>> data, _ = mb.tobit.simulate(seed=1, households=20, stores=2, weeks=20)
    >>> model = mb.MultivariateProbit(
    ...     "visit ~ price", unit="household", alternative="store", time="week", random=None
    ... )
    >>> fit = model.fit(data, seed=1, progress=False)
    >>> parts = fit.decompose(data, data.assign(price=data["price"] - 0.1))
    >>> axes = mb.tobit.plot_waterfall(parts)
    >>> [panel.get_title("left") for panel in axes]
    ['store: 0', 'store: 1']
    """
    names = getattr(getattr(parts, "index", None), "names", None)
    if names != ["alternative", "component"] or not {"mean", "low", "high"} <= set(parts):
        raise TypeError(
            "parts must be the table that fit.decompose returns. To choose stores, give .loc a "
            'list, as in parts.loc[["Aldi"]].'
        )
    stores = parts.index.unique("alternative")
    has_spending = COMPONENTS[0] in parts.index.unique("component")
    axes = panels(ax, len(stores), 1.8 if has_spending else 1.2)
    for panel, store in zip(axes, stores, strict=True):
        _waterfall(panel, parts.xs(store, level="alternative"))
        title(panel, f"{parts.attrs.get('alternative') or 'alternative'}: {store}")
    quantity = "revenue" if has_spending else "probability of a visit"
    intervals = f", with {100 * parts.attrs['prob']:g}% intervals" if "prob" in parts.attrs else ""
    axes[-1].set_xlabel(f"change in {quantity} for a unit in a period{intervals}")
    return axes


def _waterfall(panel: Any, parts: Any) -> None:
    mean, is_total = parts["mean"].to_numpy(), np.asarray(parts.index == "total")
    start, y = np.where(is_total, 0, np.cumsum(mean) - mean), np.arange(len(mean))
    zero_line(panel.axvline)
    colours = np.where(is_total, TOTAL, np.where(mean < 0, LOSS, GAIN))
    for bar in panel.barh(y, mean, 0.65, start, color=colours):
        bar.sticky_edges.x.clear()  # or the axis would have no margin at a bar's start
    panel.vlines((start + mean)[:-1], y[:-1], y[1:], color="0.6", linewidth=0.6, zorder=0)
    panel.hlines(y, start + parts["low"], start + parts["high"], color="black", linewidth=1)
    panel.set_yticks(y, [name.replace("_", ": ") for name in parts.index])
    panel.set_ylim(len(mean) - 0.5, -0.5)
    digits = max(0, 2 - int(np.floor(np.log10(np.abs(mean).max() or 1))))  # three significant
    value_axis = panel.secondary_yaxis("right")
    value_axis.set_yticks(y, [f"{value:+z,.{digits}f}" for value in mean])
    value_axis.tick_params(length=0)
