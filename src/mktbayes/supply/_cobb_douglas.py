"""The Cobb-Douglas allocation model."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import xarray as xr

from mktbayes._utils.arguments import (
    check_choice,
    check_columns,
    column_list,
    numbered,
    truth_value,
)
from mktbayes._utils.types import Bools, Floats
from mktbayes.evidence import digest
from mktbayes.panel import Missing, Table, check_unique, read_numbers
from mktbayes.results import DRAW, Draws, symmetric
from mktbayes.supply._fit import CobbDouglasFit
from mktbayes.supply._model import SupplyLabeller, SupplyModel, read_positive
from mktbayes.supply._priors import CobbDouglasPriors
from mktbayes.supply._sampler.production_layout import STORIES, ProductionLayout


@dataclass(frozen=True, kw_only=True)
class CobbDouglas(SupplyModel[CobbDouglasFit]):
    """Otter, Gilbride and Allenby's production function, and the optimal allocation of its inputs.

        output_i = b0_i * the product of input_ij ** b_j + error

    A supply side says that each input's marginal product is its shadow price, up to an error. It
    needs positive exponents with a sum under one.

    Parameters
    ----------
    output, inputs
        A column, and a list of two or more positive ones. There is a row for each unit.
    per
        A positive column, such as population, by which the output and the inputs are divided.
    supply
        None for production alone. With "fixed_effects" all units have one b0. With "random_effects"
        ln b0_i is normal, and the firm knows it.
    positive
        Without a supply side, whether the exponents must be positive.
    unit
        A column of labels. By default the units take the table's index.
    priors
        A `mktbayes.supply.CobbDouglasPriors`. They are not scaled to the data.
    missing
        "raise" refuses rows with a value that is missing, or an input that is not positive. "drop"
        leaves them out, and warns.
    """

    output: str
    inputs: Sequence[str]
    per: str | None = None
    supply: Literal["fixed_effects", "random_effects"] | None = None
    positive: bool = False
    unit: str | None = None
    priors: CobbDouglasPriors = field(default_factory=CobbDouglasPriors)
    missing: Missing = "raise"

    def __post_init__(self) -> None:
        object.__setattr__(self, "inputs", column_list("inputs", self.inputs))
        if len(self.inputs) < 2:
            raise ValueError(f"inputs must name two or more columns, not {list(self.inputs)}")
        optional = {"per": self.per, "unit": self.unit}
        named = {name: column for name, column in optional.items() if column is not None}
        check_columns({"output": self.output} | numbered("inputs", self.inputs) | named)
        check_choice("supply", self.supply, None, *STORIES[2:])
        truth_value("positive", self.positive)
        self._check_options(CobbDouglasPriors)

    def _read(self, data: Any, missing: Missing) -> Table:
        columns = [self.output, *self.inputs, *([self.per] if self.per else [])]
        return Table(data, [self.unit] if self.unit else [], columns, missing)

    def _sizes(self, table: Table) -> Floats:
        return read_positive(table, [self.per])[:, 0] if self.per else np.ones(len(table.kept))

    def _values(self, table: Table) -> Floats:
        table.drop_missing(table.keys, table.rows)
        check_unique(table, "A unit has one row.")
        output, inputs = read_numbers(table, self.output), read_positive(table, self.inputs)
        sizes = self._sizes(table)
        return np.column_stack([output / sizes, np.log(inputs / sizes[:, None])])

    def _lay_out(self, values: Floats, seen: Bools) -> ProductionLayout:
        story = STORIES.index(self.supply) if self.supply else int(self.positive)
        return ProductionLayout.of(values, seen, story, self.priors)

    def _label(self, layout: ProductionLayout, draws: Floats) -> xr.Dataset:
        found, coords = layout.parameters(draws), {"input": list(self.inputs)}
        cov = found.pop("allocation_cov", None)
        variables: dict[str, Any] = {
            name: ((*DRAW, "input")[: values.ndim], values) for name, values in found.items()
        }
        if cov is not None:
            variables["allocation_cov"] = symmetric("input", cov, "covariance")
            coords["input_2"] = coords["input"]
        return xr.Dataset(variables, coords)

    def _subject(self, values: Floats) -> str:
        by_name = 1 + np.argsort(self.inputs)
        return digest("output given inputs", values[:, [0, *by_name]])

    def _make_fit(self, labeller: SupplyLabeller, draws: Draws, **facts: Any) -> CobbDouglasFit:
        return CobbDouglasFit(self, draws, labeller, **facts)
