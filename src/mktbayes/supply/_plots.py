"""The plot of an optimal allocation against the observed one."""

from typing import TYPE_CHECKING

import pandas as pd

from mktbayes.results import panels, title

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LOG_AXES_RATIO = 30  # the axes are logarithmic if the amounts span a larger ratio


def plot_allocation(
    table: pd.DataFrame, names: tuple[str, ...], heading: str, ax: "Axes | None"
) -> "Axes":
    """`table` is an `Allocation`'s, and `names` are its inputs'."""
    panel: Axes = panels(ax, 1, 4.5)[0]
    amounts = table[["observed", "optimal"]].to_numpy()
    name = names[0] if len(names) == 1 else "amount"
    for j, label in enumerate(names):
        observed, optimal = amounts[:, j :: len(names)].T
        panel.plot(observed, optimal, "o", alpha=0.8, label=label if len(names) > 1 else None)
    ends = [amounts.min(), amounts.max()]
    panel.plot(ends, ends, color="0.6", linewidth=0.8, zorder=0, label="no change")
    for text in panel.legend(frameon=False).get_texts():
        text.set_parse_math(False)
    if 0 < LOG_AXES_RATIO * ends[0] < ends[1]:
        panel.set(xscale="log", yscale="log")
    panel.set_xlabel(f"observed {name}", parse_math=False)
    panel.set_ylabel(f"optimal {name}", parse_math=False)
    title(panel, heading)
    return panel
