"""The price and demand equations."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pandas as pd

from mktbayes._utils.errors import DataError
from mktbayes._utils.resources import resolve_cores
from mktbayes.panel import Design, Missing, Table, Terms, varies, with_constant
from mktbayes.regression import Cov, LinearEstimates, Sample, check_cov, standard_design
from mktbayes.sampling import one_blas_thread
from mktbayes.strategic._data.games import GameModel, read_games


@dataclass(frozen=True)
class LinearRule(GameModel):
    """A linear equation on the game's panel, such as a price rule or a demand.

    Parameters
    ----------
    formula
        For example "price ~ ad + lag_price + C(brand)".
    player, market, time, missing
        As for `StrategicProbit`. A dropped row takes no other with it.
    instruments
        For two-stage least squares, all of the instruments, with the exogenous terms among them.
        None gives ordinary least squares.
    """

    _: KW_ONLY
    instruments: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._formulas()

    def _formulas(self) -> list[Terms]:
        given = [] if self.instruments is None else [Terms.parse(self.instruments, "instruments")]
        return [*self._equation, *given]

    def fit(
        self,
        data: Any,
        *,
        cov: Cov = "robust",
        cores: int | None = None,
        missing: Missing | None = None,
    ) -> "LinearFit":
        """As `StrategicProbit.fit`. Here cov="hessian" is the classical covariance."""
        check_cov(cov)
        formulas, cores = self._formulas(), resolve_cores(cores)
        with one_blas_thread():
            table = self._open(data, formulas, missing)
            fit = LinearFit(self, table, self._sample(data, read_games(table, formulas, False)))
            table.report_drops()
            fit._use(cov, cores)
        return fit


class LinearFit(LinearEstimates):
    """The `Estimates` of a `LinearRule`, with `sigma`, `rsquared` and `first_stage_f`."""

    def __init__(self, model: LinearRule, table: Table, sample: Sample) -> None:
        response, *formulas = model._formulas()
        values = response.response(table, sample.rows)
        if not varies(values):
            raise DataError(f"{str(response)!r} never varies: it is always {values[0]:g}.")
        design, *given = (terms.design(table, sample.rows) for terms in formulas)
        instruments = standard_design(given[0], "instruments=") if given else None
        super().__init__(
            str(response), values, standard_design(design, "the formula"), instruments, sample
        )
        self.model = model
        self._design: Design = design

    def predict(self, data: Any = None, *, missing: Missing | None = None) -> pd.Series:
        """The formula's left side, in the table's order and index: by default, the fitted rows'."""
        design, rows, index = self._design, self._sample.rows, self._sample.table([]).index
        response, terms = self.model._equation
        if data is not None:
            table = self.model._open(data, [terms], missing)
            terms.screen(table, table.rows)
            rows, index = table.rows, table.index
            design = terms.design(table, rows, like=design)
            table.report_drops()
        values, order = with_constant(design.values) @ self.params.to_numpy(), np.argsort(rows)
        return pd.Series(values[order], index[rows[order]], name=str(response))
