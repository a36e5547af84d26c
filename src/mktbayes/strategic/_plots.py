"""Plots of the paths and experiments of `Dynamics`."""

from typing import Any

import numpy as np
import pandas as pd

from mktbayes.results import integer_ticks, panels, title, zero_line


def path(table: pd.DataFrame, ax: Any) -> "np.ndarray[Any, Any]":
    time, player, *outcomes = table.columns
    axes, players = panels(ax, len(outcomes), 1.4), list(table.groupby(player, sort=False))
    names = [f"{player} {label}" for label, _ in players]
    for panel, outcome in zip(axes, outcomes, strict=True):
        is_binary = table[outcome].isin([0, 1]).all()
        for number, (_, rows) in enumerate(players):
            if is_binary:  # a row of marks for each player, since lines would hide each other
                weeks = rows.loc[rows[outcome] == 1, time]
                panel.plot(
                    weeks, np.full(len(weeks), number), "s", color=f"C{number}", markersize=4
                )
            else:
                style = ["-", "--", ":", "-."][number % 4]  # similar players' lines coincide
                panel.plot(rows[time], rows[outcome], style, color=f"C{number}", linewidth=1.4)
        if is_binary:
            panel.set_yticks(range(len(names)), names, parse_math=False)
            panel.set_ylim(len(names) - 0.5, -0.5)
        title(panel, outcome)
    axes[-1].set_xlabel(time, parse_math=False)
    integer_ticks(axes[-1].xaxis)
    return axes


def experiment(table: pd.DataFrame, player: str, market: bool, ax: Any) -> "np.ndarray[Any, Any]":
    outcomes = list(table.groupby("outcome", sort=False))
    axes, first = panels(ax, len(outcomes), 1.6), table.iloc[0]
    whose, prefix = f"{player} {first['player']}'s mean", "market_" * market
    whose = "the market's" if market else whose
    labels = {"one": f"{player} {first['firm']} alone moves", "all": "all move"}
    for panel, (outcome, of_outcome) in zip(axes, outcomes, strict=True):
        zero_line(panel.axhline)
        for colour, (who, label) in enumerate(labels.items()):
            rows = of_outcome[of_outcome["moved_by"].isin(["none", who])].sort_values("threshold")
            band = rows["threshold"], rows[f"{prefix}change_low"], rows[f"{prefix}change_high"]
            panel.fill_between(*band, color=f"C{colour}", alpha=0.2, linewidth=0)
            change = rows[f"{prefix}change"]
            panel.plot(rows["threshold"], change, "o-", color=f"C{colour}", label=label)
        base = of_outcome[f"{prefix}estimate"].iloc[0]
        title(panel, f"change in {whose} {outcome}, from {base:.3g}")
        panel.set_xticks(sorted(set(of_outcome["threshold"])))
        panel.xaxis.set_inverted(True)
    for text in axes[0].legend(frameon=False).get_texts():
        text.set_parse_math(False)
    axes[-1].set_xlabel("probability above which a firm advertises")
    return axes
