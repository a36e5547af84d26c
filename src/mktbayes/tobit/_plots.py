"""The waterfall of a decomposition."""

from typing import Any

import numpy as np
import pandas as pd

from mktbayes.results import panels, title, zero_line
from mktbayes.tobit._postestimation.decompose import COMPONENTS

GAIN, LOSS, TOTAL = "#4477aa", "#cc6633", "0.45"


def plot_waterfall(parts: pd.DataFrame, *, ax: Any = None) -> "np.ndarray[Any, Any]":
    """Plot how the parts of `fit.decompose` add up, a panel for each store. Returns its Axes.

    Each bar starts where the last ended, and its whisker is that part's interval. `ax` is an Axes
    for each store.
    """
    names = getattr(getattr(parts, "index", None), "names", None)
    if names != ["alternative", "component"] or not {"mean", "low", "high"} <= set(parts):
        raise TypeError(
            "parts must be the table that fit.decompose returns. To choose stores, give .loc a "
            'list, as in parts.loc[["Aldi"]].'
        )
    stores = parts.index.unique("alternative")
    spends = COMPONENTS[0] in parts.index.unique("component")
    axes = panels(ax, len(stores), 1.8 if spends else 1.2)
    for panel, store in zip(axes, stores, strict=True):
        _waterfall(panel, parts.xs(store, level="alternative"))
        title(panel, f"{parts.attrs.get('alternative') or 'alternative'}: {store}")
    what = "revenue" if spends else "probability of a visit"
    level = f", with {100 * parts.attrs['prob']:g}% intervals" if "prob" in parts.attrs else ""
    axes[-1].set_xlabel(f"change in {what} for a unit in a period{level}")
    return axes


def _waterfall(panel: Any, parts: Any) -> None:
    mean, total = parts["mean"].to_numpy(), np.asarray(parts.index == "total")
    start, places = np.where(total, 0, np.cumsum(mean) - mean), np.arange(len(mean))
    zero_line(panel.axvline)
    colours = np.where(total, TOTAL, np.where(mean < 0, LOSS, GAIN))
    for bar in panel.barh(places, mean, 0.65, start, color=colours):
        bar.sticky_edges.x.clear()
    panel.vlines((start + mean)[:-1], places[:-1], places[1:], color="0.6", linewidth=0.6, zorder=0)
    panel.hlines(places, start + parts["low"], start + parts["high"], color="black", linewidth=1)
    panel.set_yticks(places, [name.replace("_", ": ") for name in parts.index])
    panel.set_ylim(len(mean) - 0.5, -0.5)
    digits = max(0, 2 - int(np.floor(np.log10(np.abs(mean).max() or 1))))
    figures = panel.secondary_yaxis("right")
    figures.set_yticks(places, [f"{value:+z,.{digits}f}" for value in mean])
    figures.tick_params(length=0)
