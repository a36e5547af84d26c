"""The report: one HTML file, with its pictures inside it and no script."""

import base64
import io
import os
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import pandas as pd

from mktbayes._io.files import as_path, replacing, writing
from mktbayes._utils.arguments import import_extra
from mktbayes.results._display.overview import Overview, render
from mktbayes.results._netcdf import versions

VERDICTS = {
    "fail": "Do not act on this fit yet",
    "warn": "Use this fit with care",
    "pass": "This fit passed every check",
}
MEANINGS = {  # of a check that does not pass, for a reader who is not a statistician
    "convergence": "The computation has not settled, so another run could give other numbers.",
    "complete run": "The computation was cut short.",
    "identification": "Some estimates rest on the model's assumptions more than on the data.",
    "priors": "Some estimates repeat what was assumed, since the data say little about them.",
    "data": "Some rows were left out, or may have been misread.",
    "standard errors": "The intervals may be too narrow.",
    "predictions": "The model's predictions could not be checked.",
    "totals": "The model's totals differ from the real ones.",
    "spread": "The data vary more, or less, than the model expects.",
    "tails": "Extreme values do not occur as the model expects, and a few may sway it.",
    "zeros": "The model misjudges how many never buy or act at all.",
    "autocorrelation": "The model's errors carry over between periods, so it is overconfident.",
    "seasons": "The model misses a season or an event, and may credit it to something else.",
    "calibration": "The model's probabilities are too high in places, and too low in others.",
    "trend before entry": "The groups may have been drifting apart anyway, which mimics an effect.",
    "shared doses": "If the treatment came by group, the intervals are too narrow.",
}


class Section(NamedTuple):
    title: str
    text: str  # how to read it, for a manager
    table: pd.DataFrame | None = None
    plot: Callable[[Any], object] | None = None  # draws on a matplotlib Figure
    height: float | None = None  # of that, in inches. By default it follows the number of panels


def predictive_section(fit: Any) -> Section:
    return Section(
        "Does the model fit the data?",
        "The black points are the data, and the blue band is where the model expects them. Points "
        "that stay outside the band show something that the model misses.",
        plot=lambda figure: fit.plot_predictive(ax=figure),
    )


def write_report(
    path: str | os.PathLike[str],
    overview: Overview,
    diagnose: Callable[[], pd.DataFrame],
    sections: Callable[[], Sequence[Section]],
) -> None:
    """The slow parts are called last, once the path and Matplotlib are known to be there."""
    file = as_path("path", path)
    import_extra("matplotlib", "plot")
    with writing(file, "Any earlier file is as it was."), replacing(file) as partial:
        checks = diagnose()
        page = render(
            "report.html",
            overview=overview,
            checks=list(checks.itertuples()),
            verdict=VERDICTS[checks["status"].iloc[0]],
            meanings=MEANINGS,
            sections=[(section, _picture(section)) for section in sections()],
            versions=versions(),
        )
        partial.write_text(page, encoding="utf-8")


def _picture(section: Section) -> str | None:
    """As PNG, in which no label can be taken for markup."""
    if section.plot is None:
        return None
    matplotlib, file = import_extra("matplotlib", "plot"), io.BytesIO()
    with matplotlib.rc_context({"text.parse_math": False, "text.usetex": False}):
        figure = import_extra("matplotlib.figure", "plot").Figure(layout="constrained")
        section.plot(figure)
        figure.set_size_inches(8, section.height or 0.6 + 2.4 * len(figure.axes))
        figure.savefig(
            file, format="png", dpi=110, bbox_inches="tight", metadata={"Software": None}
        )
    return base64.b64encode(file.getvalue()).decode()
