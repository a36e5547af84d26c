"""The paper's table 5."""

from dataclasses import replace
from typing import Any

import pandas as pd

from mktbayes._utils.errors import IdentificationWarning, warn
from mktbayes.regression import Cov
from mktbayes.strategic._data.games import read_games
from mktbayes.strategic._data.separation import SeparationError
from mktbayes.strategic._model import StrategicProbit


def side_by_side(
    model: StrategicProbit, data: Any, *, cov: Cov, cores: int | None = None
) -> pd.DataFrame:
    """Ordinary and spatial probits, without rivals and with them: Pinkse and Slade's table 5.

    All four take the model's formula and the same rows, and hold gamma at zero. The ordinary ones
    have the Hessian's errors and the rivals' realised choices. The spatial ones have `cov` and the
    rivals' probabilities. Each has a column `coef` and a column `t`.
    """
    if not isinstance(model, StrategicProbit):
        raise TypeError(f"model must be a StrategicProbit, not {model!r}")
    model, equation = replace(model, common_shock=False), model._equation
    table = model._open(data, equation, None)
    read_games(table, equation, whole=True)
    if table.report_drops():
        data = data.take(table.rows) if hasattr(data, "take") else data[table.rows]
    spatial = replace(model, rivals=True).fit(data, cov=cov, cores=cores)
    ordinary = replace(model, rivals=False, likelihood="joint")
    plain = ordinary.fit(data, cov="hessian", cores=cores)
    try:
        naive = replace(ordinary, rivals="realised").fit(data, cov="hessian", cores=cores)
    except SeparationError as error:  # as when rivals never act together
        naive = None
        warn(f"The ordinary probit with rivals is left empty. {error}", IdentificationWarning)
    fits = {
        "ordinary, alpha = 0": plain,
        "ordinary": naive,
        "spatial, alpha = 0": plain.with_cov(cov, cores=cores),
        "spatial": spatial,
    }
    rows = [*spatial.params.index, "Cragg-Uhler R-squared"]
    table_5 = pd.DataFrame(float("nan"), rows, pd.MultiIndex.from_product([fits, ["coef", "t"]]))
    for name, fit in fits.items():
        if fit is not None:
            table_5[name, "coef"], table_5[name, "t"] = fit.params, fit.tvalues
            table_5.loc[rows[-1], (name, "coef")] = fit.cragg_uhler
    return table_5
