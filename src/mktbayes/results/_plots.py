"""Trace and forest plots, and the pieces that the families' plots share."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from mktbayes._utils.arguments import import_extra
from mktbayes.results._diagnostics import ess, hdi, scalars

if TYPE_CHECKING:
    from matplotlib.axes import Axes

DEFAULT_TRACES = 6


def _new_axes(rows: int, height: float, sharex: bool = True) -> "np.ndarray[Any, Any]":
    pyplot = import_extra("matplotlib.pyplot", "plot")
    _, axes = pyplot.subplots(
        rows, figsize=(8, height), sharex=sharex, squeeze=False, layout="constrained"
    )
    return np.ravel(axes)


def panels(ax: Any, count: int, height: float, sharex: bool = True) -> "np.ndarray[Any, Any]":
    """`count` Axes: the user's `ax`, or a new column of them, each `height` inches tall."""
    axes = _new_axes(count, 0.8 + height * count, sharex) if ax is None else np.ravel(ax)
    if len(axes) != count:
        raise ValueError(f"ax has {len(axes)} Axes, but this plot has {count} panels")
    return axes


def title(panel: Any, text: object) -> None:
    """Set a title as plain text, so that a label with dollar signs is not read as mathematics."""
    panel.set_title(text, loc="left", fontsize="medium", parse_math=False)


def zero_line(draw: Any) -> None:
    """Draw a grey line at zero. `draw` is a panel's axhline or axvline."""
    draw(0, color="0.75", linewidth=0.8, zorder=0)


def integer_ticks(axis: Any) -> None:
    """Put ticks at integers only."""
    axis.set_major_locator(import_extra("matplotlib.ticker", "plot").MaxNLocator(integer=True))


def trace(
    posterior: xr.Dataset, var_names: str | Sequence[str] | None, ax: Any
) -> "np.ndarray[Any, Any]":
    chosen = list(scalars(posterior, var_names))
    if var_names is None:
        chosen.sort(key=lambda entry: np.nan_to_num(ess(entry[1]), nan=np.inf))
        chosen = chosen[: DEFAULT_TRACES if ax is None else np.size(ax)]
    axes = _new_axes(len(chosen), 0.9 + 1.3 * len(chosen)) if ax is None else np.ravel(ax)
    if len(axes) != len(chosen):
        raise ValueError(f"ax has {len(axes)} Axes, but there are {len(chosen)} parameters to plot")
    labels = [f"chain {number}" for number in posterior["chain"].to_numpy()]
    for panel, (name, draws) in zip(axes, chosen, strict=True):
        for label, chain in zip(labels, draws, strict=True):
            panel.plot(posterior["draw"], chain, linewidth=0.6, alpha=0.75, label=label)
        title(panel, name)
        panel.margins(x=0)
    axes[-1].set_xlabel("draw")
    if ax is None and len(labels) <= 10:
        legend = axes[0].figure.legend(
            axes[0].lines, labels, loc="outside upper right", ncols=5, frameon=False
        )
        for line in legend.get_lines():
            line.set_linewidth(2)
    return axes


def forest(
    posterior: xr.Dataset, var_names: str | Sequence[str] | None, prob: float, ax: "Axes | None"
) -> "Axes":
    if var_names is None:
        var_names = [str(name) for name in posterior if "symmetric" not in posterior[name].attrs]
    chosen = dict(scalars(posterior, var_names))
    panel: Axes = _new_axes(1, 1 + 0.27 * len(chosen))[0] if ax is None else ax
    positions = np.arange(len(chosen))
    zero_line(panel.axvline)
    for level, width in [(prob, 1.2), (0.5, 3.5)]:
        low, high = np.transpose([hdi(draws, level) for draws in chosen.values()])
        panel.hlines(positions, low, high, color="C0", linewidth=width)
    means = [draws.mean() for draws in chosen.values()]
    panel.plot(means, positions, "o", color="C0", markerfacecolor="white", markersize=4)
    panel.set_yticks(positions, list(chosen), parse_math=False)
    panel.set_ylim(len(chosen) - 0.5, -0.5)
    panel.set_xlabel(f"posterior mean, with 50% and {100 * prob:g}% intervals")
    return panel
