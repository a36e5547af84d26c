"""Plots of the event study, of the units' delays, of placebos, and of priors against posteriors."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mktbayes._utils.types import Floats
from mktbayes.results import integer_ticks, panels, title, zero_line

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_UNIT_LABELS = 40

# A parameter's draws, a grid, and its prior's density.
Comparison = tuple[Floats, Floats, Callable[[Floats], Floats]]


def plot_event_study(
    table: pd.DataFrame,
    other: pd.DataFrame | None,
    names: tuple[str, str],
    outcome: str,
    prob: float,
    ax: Any,
) -> "np.ndarray[Any, Any]":
    groups = table.index.unique("group")
    axes = panels(ax, len(groups), 3)
    for panel, group in zip(axes, groups, strict=True):
        rows = table.loc[group]
        zero_line(panel.axvline)
        if "predicted" in rows:
            label = f"{100 * prob:g}% predictive band"
            panel.fill_between(rows.index, rows["low"], rows["high"], alpha=0.25, lw=0, label=label)
            panel.plot(rows["predicted"], color="C0", label=names[0])
        if other is not None:
            panel.plot(other.loc[group, "predicted"], ":", color="C1", lw=2, label=names[1])
        if rows["trend"].notna().any():
            panel.plot(rows["trend"], "--", color="0.5", linewidth=1, label="trend before entry")
        area = 4 + 40 * rows["units"] / rows["units"].max()
        label = "observed (larger with more units)"
        panel.scatter(rows.index, rows["observed"], area, "none", ec="black", zorder=3, label=label)
        title(panel, group)
        panel.set_ylabel(f"mean of {outcome}", parse_math=False)
        integer_ticks(panel.xaxis)
    axes[-1].set_xlabel("periods since entry")
    owner, place = (axes[0], "best") if ax is not None else (axes[0].figure, "outside upper left")
    entries = axes[0].get_legend_handles_labels()
    legend = owner.legend(
        *entries, loc=place, ncols=3 if ax is None else 1, frameon=False, fontsize="small"
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
    return axes


def plot_delays(table: pd.DataFrame, changepoint: int, ax: "Axes | None") -> "Axes":
    table = table.iloc[np.argsort(table.to_numpy() @ table.columns.to_numpy(), kind="stable")]
    panel: Axes = panels(ax, 1, 1 + 0.17 * min(len(table), MOST_UNIT_LABELS))[0]
    image = panel.imshow(table, cmap="Blues", vmin=0, aspect="auto", interpolation="nearest")
    panel.figure.colorbar(image, ax=panel, label="posterior probability")
    if len(table) <= MOST_UNIT_LABELS:
        labels = [str(label) for label in table.index]
        panel.set_yticks(np.arange(len(table)), labels, parse_math=False, fontsize="small")
    else:
        panel.set_yticks([])
    last = table.shape[1] - 1
    ticks = np.arange(last, -1, -(1 + last // 15))[::-1]
    panel.set_xticks(ticks, [f"{tick}{'+' * int(tick == last)}" for tick in ticks])
    panel.set_xlabel(f"delay {changepoint}, in periods")
    panel.set_ylabel(f"{table.index.name}, by mean delay", parse_math=False)
    return panel


def plot_placebo(table: pd.DataFrame, treatment: str, outcome: str, ax: "Axes | None") -> "Axes":
    needed = {"studentised", "low", "high", "p_value"}
    if not (isinstance(table, pd.DataFrame) and len(table) and needed <= set(table.columns)):
        raise ValueError("table must be what placebo returned: plot_placebo(fit.placebo())")
    panel: Axes = panels(ax, 1, 0.7 + 0.45 * len(table))[0]
    rows = np.arange(len(table))
    zero_line(panel.axvline)
    label = "central range of the placebos"
    panel.hlines(rows, table["low"], table["high"], color="C0", alpha=0.4, lw=10, label=label)
    panel.plot(table["studentised"], rows, "o", color="black", label="observed doses")
    labels = [f"{name} (p = {p:.2g})" for name, p in table["p_value"].items()]
    panel.set_yticks(rows, labels, parse_math=False)
    panel.set_ylim(len(table) - 0.5, -1.2)  # with room for the legend
    panel.set_xlabel(f"effect of {treatment} on {outcome}: posterior mean / sd", parse_math=False)
    panel.legend(loc="upper left", ncols=2, frameon=False, fontsize="small")
    return panel


def plot_prior_posterior(parameters: Mapping[str, Comparison], ax: Any) -> "np.ndarray[Any, Any]":
    axes = panels(ax, len(parameters), 2.2, sharex=False)
    for panel, (name, (draws, grid, density)) in zip(axes, parameters.items(), strict=True):
        panel.hist(draws, bins=50, density=True, color="C0", alpha=0.7, label="posterior")
        panel.plot(grid, density(grid), color="0.3", label="prior")
        panel.set_xlabel(name)
        panel.set_ylabel("density")
    axes[0].legend(frameon=False)
    return axes
