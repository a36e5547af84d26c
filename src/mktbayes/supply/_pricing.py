"""The monopolist's pricing model."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import xarray as xr

from mktbayes._utils.arguments import check_choice, check_columns, column_list, numbered
from mktbayes._utils.types import Bools, Floats
from mktbayes.evidence import digest
from mktbayes.panel import Missing, Table, read_numbers
from mktbayes.results import DRAW, Draws
from mktbayes.supply._fit import SupplyFit
from mktbayes.supply._model import SupplyLabeller, SupplyModel, read_positive
from mktbayes.supply._priors import PricingPriors
from mktbayes.supply._sampler.pricing_layout import STORIES, PricingLayout


@dataclass(frozen=True, kw_only=True)
class MonopolyPricing(SupplyModel[SupplyFit]):
    """A constant-elasticity demand, and Otter, Gilbride and Allenby's stories of its prices.

        ln quantity = intercept + elasticity * ln price + error
        ln price = ln cost + ln(elasticity / (1 + elasticity)) + error,   elasticity < -1

    Parameters
    ----------
    quantity, price, cost
        Columns, all positive. Without `cost`, a constant one is estimated.
    supply
        None for the first equation alone. "random_costs" adds the second. "common_shocks" adds one
        normal shock to both errors, and "varying_elasticity" gives each row a normal elasticity.
    controls
        Columns that shift log demand.
    priors
        A `mktbayes.supply.PricingPriors`. They are not scaled to the data.
    missing
        "raise" refuses rows with a value that is missing or not positive. "drop" leaves them out,
        and warns.
    """

    quantity: str
    price: str
    cost: str | None = None
    supply: Literal["random_costs", "common_shocks", "varying_elasticity"] | None = None
    controls: Sequence[str] = ()
    priors: PricingPriors = field(default_factory=PricingPriors)
    missing: Missing = "raise"

    def __post_init__(self) -> None:
        object.__setattr__(self, "controls", column_list("controls", self.controls))
        named = {"quantity": self.quantity, "price": self.price}
        named |= {} if self.cost is None else {"cost": self.cost}
        check_columns(named | numbered("controls", self.controls))
        check_choice("supply", self.supply, *STORIES)
        self._check_options(PricingPriors)

    @property
    def _positive(self) -> list[str]:
        """The cost is read even without a supply side, so that all stories drop the same rows."""
        return [self.quantity, self.price, *([] if self.cost is None else [self.cost])]

    def _read(self, data: Any, missing: Missing) -> Table:
        return Table(data, [], [*self._positive, *self.controls], missing)

    def _values(self, table: Table) -> Floats:
        logs = np.log(read_positive(table, self._positive))
        margin = logs[:, 1] - (0 if self.cost is None else logs[:, 2])
        controls = [read_numbers(table, name) for name in self.controls]
        return np.column_stack([logs[:, :2], margin, *controls])

    def _lay_out(self, values: Floats, seen: Bools) -> PricingLayout:
        return PricingLayout.of(values, seen, self.supply, self.cost is None, self.priors)

    def _label(self, layout: PricingLayout, draws: Floats) -> xr.Dataset:
        variables = {
            name: ((*DRAW, "control")[: values.ndim], values)
            for name, values in layout.parameters(draws).items()
        }
        return xr.Dataset(variables, {"control": list(self.controls)} if self.controls else None)

    def _subject(self, values: Floats) -> str:
        return digest("log quantity given price", values[:, :2])

    def _make_fit(self, labeller: SupplyLabeller, draws: Draws, **facts: Any) -> SupplyFit:
        return SupplyFit(self, draws, labeller, **facts)
