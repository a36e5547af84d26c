"""The two supply models, `MonopolyPricing` and `CobbDouglas`, and what they share."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from mktbayes._estimator import Estimator, read_held_out
from mktbayes._utils.arguments import (
    check_between,
    check_choice,
    check_columns,
    column_list,
    numbered,
    truth_value,
)
from mktbayes._utils.errors import IdentificationWarning, warn
from mktbayes._utils.types import Bools, Floats
from mktbayes.evidence import digest
from mktbayes.panel import Missing, Table, resolve_missing
from mktbayes.results import Draws, Fit
from mktbayes.sampling import ProgressOption, check_settings
from mktbayes.supply._data.observations import (
    Observations,
    check_enough_rows,
    read_pricing,
    read_production,
)
from mktbayes.supply._data.units_of_measure import pricing_units_doubt, production_units_doubt
from mktbayes.supply._fit import CobbDouglasFit, SupplyFit
from mktbayes.supply._postestimation.holdout import score_posteriors
from mktbayes.supply._postestimation.responses import pricing_moments, production_moments
from mktbayes.supply._priors import DIFFUSE, CobbDouglasPriors, PricingPriors
from mktbayes.supply._sampler import pricing_layout, production_layout
from mktbayes.supply._sampler.labeller import SupplyLabeller
from mktbayes.supply._sampler.layout import Layout
from mktbayes.supply._sampler.prior_draws import draw_pricing, draw_production
from mktbayes.supply._sampler.sampler import SupplySampler

FitType = TypeVar("FitType", bound=Fit)


class SupplyModel(Estimator[FitType]):
    """A demand or production equation, with or without a supply story for its regressors."""

    supply: Any
    _moments: Any  # of the response, from _postestimation/responses.py
    _draw_parameters: Any  # from the prior

    @property
    @abstractmethod
    def _response_names(self) -> tuple[str, str, str | None]:
        """A `Response`'s name, label and level."""

    @property
    @abstractmethod
    def _unread_by_predict(self) -> list[str]: ...

    @property
    @abstractmethod
    def _vector_labels(self) -> tuple[str, Sequence[str]]:
        """The dimension of the parameters that are vectors, and the labels along it."""

    @property
    @abstractmethod
    def _why_untestable(self) -> str | None:
        """Why the supply equation cannot inform demand, and what data would let it, or None."""

    @property
    @abstractmethod
    def _is_weakly_tested(self) -> bool:
        """Whether the story's latent variable lets it mimic a firm that does not optimise."""

    @property
    @abstractmethod
    def _unconstrained(self) -> Self:
        """The demand equation alone, without any constraint."""

    @abstractmethod
    def _units_doubt(self, values: Floats) -> str | None:
        """How to rescale the columns, if their units of measure could change a verdict."""

    @abstractmethod
    def _read_values(self, table: Table) -> Floats:
        """A row of values for every row of the table. Unusable rows are dropped, or refused."""

    @abstractmethod
    def _make_layout(self, values: Floats, observed: Bools) -> Layout: ...

    @abstractmethod
    def _digest(self, values: Floats) -> str:
        """Identifies the response and the data, so that `compare` can refuse fits of others."""

    def _prepare(self, table: Table) -> tuple[SupplySampler, SupplyLabeller]:
        labeller = self._make_labeller(table)
        return SupplySampler.from_layout(labeller.layout), labeller

    def _make_labeller(self, table: Table) -> SupplyLabeller:
        observations = Observations.from_table(table, self._read_values(table))
        check_enough_rows(observations.values, "The table")
        layout = self._make_layout(observations.values, np.ones(len(observations.rows), bool))
        return SupplyLabeller(layout, observations, *self._vector_labels)

    def _label_prior(
        self, table: Table, count: int, rng: np.random.Generator, with_units: bool
    ) -> tuple[SupplyLabeller, xr.Dataset, xr.Dataset]:
        labeller = self._make_labeller(table)
        draws = {k: x[None] for k, x in self._draw_parameters(labeller.layout, count, rng).items()}
        no_points = np.full((1, count, labeller.layout.n_parameters), np.nan)
        return labeller, labeller.label(draws, no_points), xr.Dataset()

    def _warn_of_posterior(self, fit: FitType) -> None:
        """Of units alone: if the data contradict the supply story, `compare` rejects it."""
        if doubt := self._units_doubt(fit._labeller.observations.values):
            warn(doubt, IdentificationWarning)

    def holdout(  # type: ignore[override]
        self,
        data: Any,
        held_out: Any,
        *,
        prob: float = 0.95,
        draws: int = 2000,
        tune: int = 2000,
        thin: int = 1,
        chains: int = 4,
        seed: int | None = None,
        cores: int | None = None,
        progress: ProgressOption = False,
        missing: Missing | None = None,
    ) -> pd.DataFrame:
        """Test the supply story by the log predictive density of held-out responses.

        This is equation 14 of Otter, Gilbride and Allenby, under three posteriors. The first is of
        the demand model alone. The second adds the supply side of the rows that are not held out,
        and the third that of the held-out rows too. A supply story is supported if the densities
        rise in that order.

        In both of the last two, a held-out row's latent variable is conditioned on that row's price
        or inputs. So they differ only in the posterior of the population's parameters, and often by
        less than their Monte Carlo errors.

        Parameters
        ----------
        data
            The table, as for `fit`.
        held_out
            True or False for each row of the table.
        prob
            The predictive intervals' probability.
        draws, tune, thin, chains, seed, cores, progress, missing
            As for `fit`. They apply to each of the three posteriors.

        Returns
        -------
        pandas.DataFrame
            Rows "demand only" and, given a story, "with supply" and "with held-out supply". It has
            `log_predictive`, of all the held-out responses jointly, and its Monte Carlo error `se`.
            The other columns are those of every model's `holdout`: `rows`, `log_score`, `rmse` and
            `coverage`, and the last three for a naive forecast, which is the mean.
        """
        check_between("prob", prob, 0, 1)
        settings = check_settings(draws, tune, thin, chains, seed, 0)
        table = self._read(data, resolve_missing(missing, self.missing))
        mask = read_held_out(held_out, table)
        observations = Observations.from_table(table, self._read_values(table))
        table.report_drops()
        values, is_test = observations.values, mask[observations.rows]
        test, training = values[is_test], values[~is_test]
        if not len(test):
            raise ValueError("held_out marks none of the usable rows")
        check_enough_rows(training, "What is not held out")
        if self.supply and (doubt := self._units_doubt(values)):
            warn(doubt, IdentificationWarning)
        model: Any = self  # only the subclasses are dataclasses
        all_observed = np.ones(len(training), bool)
        layouts = {"demand only": replace(model, supply=None)._make_layout(training, all_observed)}
        if self.supply:
            layouts["with supply"] = self._make_layout(training, all_observed)
            layouts["with held-out supply"] = self._make_layout(values, ~is_test)
        return score_posteriors(self, layouts, values, is_test, settings, prob, cores, progress)


@dataclass(frozen=True, kw_only=True)
class MonopolyPricing(SupplyModel[SupplyFit]):
    """Constant-elasticity demand, with a supply story in which a monopolist sets the price.

        ln quantity = intercept + elasticity * ln price + error
        ln price = ln cost + ln(elasticity / (1 + elasticity)) + error,   elasticity < -1

    Parameters
    ----------
    quantity, price, cost
        Columns, all positive. Without `cost`, a constant cost is estimated.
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

    References
    ----------
    Otter, Gilbride and Allenby (2011), "Testing Models of Strategic Behavior Characterized by
    Conditional Likelihoods", Marketing Science 30(4).

    Examples
    --------
    >>> import mktbayes as mb
    >>> data, truth = mb.supply.simulate(seed=1, supply="random_costs", rows=200)
    >>> model = mb.MonopolyPricing(
    ...     quantity="units", price="price", cost="cost", supply="random_costs"
    ... )
    >>> fit = model.fit(data, seed=1, progress=False)
    >>> list(fit.posterior)
    ['intercept', 'elasticity', 'demand_variance', 'supply_variance']
    >>> round(fit.posterior["elasticity"].mean().item()), truth["elasticity"].item()
    (-2, -2.0)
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
        check_columns(self._positive_columns | numbered("controls", self.controls))
        check_choice("supply", self.supply, *pricing_layout.STORIES)
        self._check_options(PricingPriors)

    @property
    def _positive_columns(self) -> dict[str, str]:
        """By argument. Even demand alone reads the cost, so that all stories drop the same rows."""
        cost = {} if self.cost is None else {"cost": self.cost}
        return {"quantity": self.quantity, "price": self.price} | cost

    @property
    def _vector_labels(self) -> tuple[str, Sequence[str]]:
        return "control", self.controls

    _moments = staticmethod(pricing_moments)
    _draw_parameters = staticmethod(draw_pricing)

    @property
    def _response_names(self) -> tuple[str, str, str]:
        return "log_quantity", f"log({self.quantity})", "quantity"

    @property
    def _unread_by_predict(self) -> list[str]:
        return [self.quantity, *([self.cost] if self.cost else [])]

    @property
    def _why_untestable(self) -> str | None:
        if self.cost is not None or self.supply not in ("random_costs", "common_shocks"):
            return None
        return (
            "without costs, any price is optimal at some cost, so prices say only that the "
            "elasticity is below -1. To test it, give cost=, a column of marginal costs"
        )

    @property
    def _is_weakly_tested(self) -> bool:
        return self.supply == "varying_elasticity" and self.cost is None

    @property
    def _unconstrained(self) -> Self:
        return replace(self, supply=None)

    def _units_doubt(self, values: Floats) -> str | None:
        return pricing_units_doubt(self, values)

    def _read(self, data: Any, missing: Missing) -> Table:
        return Table(data, [], [*self._positive_columns.values(), *self.controls], missing)

    def _read_values(self, table: Table) -> Floats:
        return read_pricing(table, self.quantity, self.price, self.cost, self.controls)

    def _make_layout(self, values: Floats, observed: Bools) -> Layout:
        return pricing_layout.PricingLayout.from_rows(
            values, observed, self.supply, self.cost is None, self.priors
        )

    def _digest(self, values: Floats) -> str:
        return digest("log quantity given price", values[:, :2])

    def _make_fit(self, labeller: SupplyLabeller, draws: Draws, **facts: Any) -> SupplyFit:
        return SupplyFit(self, draws, labeller, **facts)


@dataclass(frozen=True, kw_only=True)
class CobbDouglas(SupplyModel[CobbDouglasFit]):
    """Cobb-Douglas production, with a supply story in which a firm allocates its inputs optimally.

        output_i = b0_i * the product of input_ij ** b_j + error

    A supply side says that each input's marginal product is its shadow price, up to an error. It
    needs positive exponents with a sum under one.

    Parameters
    ----------
    output, inputs
        A column, and a list of two or more positive columns. There is a row for each unit.
    prices
        A positive column for each input, in the same order: what it costs that unit. An input's
        shadow price is then one multiplier times its price, which makes "fixed_effects" testable.
        Without them, each input has a shadow price of its own, the same for all units.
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
        "raise" refuses rows with a value that is missing, or an input or price that is not
        positive. "drop" leaves them out, and warns.

    References
    ----------
    Otter, Gilbride and Allenby (2011), "Testing Models of Strategic Behavior Characterized by
    Conditional Likelihoods", Marketing Science 30(4).

    Examples
    --------
    >>> import mktbayes as mb
    >>> regions, truth = mb.supply.simulate(seed=1, model="cobb_douglas", rows=100)
    >>> model = mb.CobbDouglas(
    ...     output="customers", inputs=["promo", "branches"], supply="fixed_effects"
    ... )
    >>> fit = model.fit(regions, seed=1, progress=False)
    >>> fit.summary("exponent")["mean"].round(1).to_dict()
    {'exponent[promo]': 0.2, 'exponent[branches]': 0.2}
    """

    output: str
    inputs: Sequence[str]
    prices: Sequence[str] | None = None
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
        named = {"output": self.output} | numbered("inputs", self.inputs) | named
        check_columns(named)
        if self.prices is not None:
            if isinstance(self.prices, Mapping | Set):
                raise TypeError("prices must be a list of columns, in the order of inputs")
            object.__setattr__(self, "prices", column_list("prices", self.prices))
            if len(self.prices) != len(self.inputs):
                raise ValueError(
                    f"prices must name a column for each of the {len(self.inputs)} inputs, not "
                    f"{list(self.prices)}. For an input that is counted in money, give one of ones."
                )
            for name, column in numbered("prices", self.prices).items():  # inputs may share one
                check_columns(named | {name: column})
        check_choice("supply", self.supply, None, "fixed_effects", "random_effects")
        truth_value("positive", self.positive)
        self._check_options(CobbDouglasPriors)

    @property
    def _vector_labels(self) -> tuple[str, Sequence[str]]:
        return "input", self.inputs

    _moments = staticmethod(production_moments)
    _draw_parameters = staticmethod(draw_production)

    @property
    def _response_names(self) -> tuple[str, str, None]:
        return "output", self.output + f" / {self.per}" * bool(self.per), None

    @property
    def _unread_by_predict(self) -> list[str]:
        return [self.output, *(self.prices or ())]

    @property
    def _why_untestable(self) -> str | None:
        if self.prices or self.supply != "fixed_effects":
            return None
        return (
            "without input prices, any allocation is optimal at some shadow prices, so the inputs "
            "say only that returns are decreasing. To test it, give prices=, a column for each "
            "input with what it costs each unit"
        )

    @property
    def _is_weakly_tested(self) -> bool:
        return self.supply == "random_effects" and self.priors.allocation_cov == DIFFUSE

    @property
    def _unconstrained(self) -> Self:
        return replace(self, supply=None, positive=False)

    def _units_doubt(self, values: Floats) -> str | None:
        return production_units_doubt(self, values)

    def _read(self, data: Any, missing: Missing) -> Table:
        columns = [self.output, *self.inputs, *([self.per] if self.per else [])]
        columns += dict.fromkeys(self.prices or ())
        return Table(data, [self.unit] if self.unit else [], columns, missing)

    def _read_values(self, table: Table) -> Floats:
        return read_production(table, self.output, self.inputs, self.per, self.prices or ())

    def _make_layout(self, values: Floats, observed: Bools) -> Layout:
        story = production_layout.STORIES.index(
            self.supply or ("positive" if self.positive else "free")
        )
        return production_layout.ProductionLayout.from_rows(
            values, observed, story, self.priors, bool(self.prices)
        )

    def _digest(self, values: Floats) -> str:
        by_name = 1 + np.argsort(self.inputs)
        return digest("output given inputs", values[:, [0, *by_name]])

    def _make_fit(self, labeller: SupplyLabeller, draws: Draws, **facts: Any) -> CobbDouglasFit:
        return CobbDouglasFit(self, draws, labeller, **facts)
