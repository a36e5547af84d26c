"""The supply models' fits: their conditional evidence, and the allocation of a budget."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mktbayes._utils.arguments import check_between, check_choice, generator, truth_value
from mktbayes._utils.types import Floats
from mktbayes.evidence import ESTIMATORS, Evidence
from mktbayes.panel import Missing, resolve_missing
from mktbayes.results import Draws, Fit, Points, Request, Response, Section, flat
from mktbayes.supply._postestimation.allocation import Allocation, allocate
from mktbayes.supply._postestimation.evidence import conditional_evidence
from mktbayes.supply._postestimation.predict import predict
from mktbayes.supply._postestimation.responses import make_response, row_likelihoods
from mktbayes.supply._report import report_sections
from mktbayes.supply._sampler.labeller import SupplyLabeller


class SupplyFit(Fit):
    """A `Fit` of `MonopolyPricing` or `CobbDouglas`, which gives the evidence for its supply story.

    Attributes
    ----------
    model, posterior, units, seed, interrupted, n_rows, n_dropped
        As in `Fit`. `units` is empty unless the model has random effects.
    """

    _predicts_from_units = _scores_from_units = False

    def __init__(self, model: Any, draws: Draws, labeller: SupplyLabeller, **facts: Any) -> None:
        super().__init__(model, draws, labeller, ["points"], **facts)
        self._points = draws.posterior["points"].to_numpy()
        self._layout, self._values = labeller.layout, labeller.observations.values
        self._data_digest = model._digest(self._values)
        self._supply_points: Floats | None = None  # drawn given x alone, when first needed

    def conditional_evidence(self, method: str = "bridge", *, cores: int | None = None) -> Evidence:
        """Estimate ln p(y | x): how well the model explains demand, given what the firm chose.

        With a supply side that is ln p(y, x) - ln p(x), and the first call samples the posterior
        given x alone, with this fit's settings. The fit's seed fixes the result.

        Parameters
        ----------
        method
            "bridge", "gelfand_dey", or "newton_raftery", which always warns.
        cores
            The most threads to use, or None for all that the process may.

        Returns
        -------
        Evidence
            The estimate and its Monte Carlo error. For `MonopolyPricing`, y is the log quantity.
        """
        check_choice("method", method, *ESTIMATORS, "newton_raftery")
        return conditional_evidence(self, method, cores)

    def predict(
        self,
        data: Any = None,
        *,
        prob: float = 0.95,
        seed: int | None = None,
        missing: Missing | None = None,
    ) -> pd.DataFrame:
        """Predict the quantity at given prices, or the output of given inputs.

        Those are taken as set from outside, so that the difference between two tables is causal.

        Parameters
        ----------
        data
            A table with the price and the controls, or the inputs. By default, the fitted rows.
            With random effects, a fitted unit keeps its own intercept, and is known by the model's
            `unit` column. Without one, the table must have the fitted table's whole index. Any
            other row is drawn from the population.
        prob
            The intervals' probability.
        seed
            For the intervals, which are simulated. By default, the fit's.
        missing
            "raise" or "drop", in place of the model's own setting.

        Returns
        -------
        pandas.DataFrame
            With the table's index. `quantity`, or `output`, is the predictive mean, in the table's
            own units. Its central predictive interval is from `<name>_low` to `<name>_high`.
        """
        check_between("prob", prob, 0, 1)
        missing = resolve_missing(missing, self.model.missing)
        return predict(self, data, missing, prob, generator(seed, self.seed))

    def _responses(self, request: Request) -> list[Response]:
        observations = self._labeller.observations
        draws = {str(name): flat(values) for name, values in self.posterior.items()}
        chosen = request.sample(len(self._values))
        rows = self._values[chosen], observations.rows[chosen]
        response = make_response(self.model, self._layout, draws, self._points, *rows, request.seed)
        labels = observations.unit_labels[np.argsort(observations.table_order)][chosen]
        return [
            response._replace(keys=pd.DataFrame({labels.name or "index": labels.to_flat_index()}))
        ]

    def _points_of_likelihood(self, cores: int) -> Points:
        [response], values = self._responses(Request(self.seed)), self._values
        what = f"a row's {response.name.replace('_', ' ')}, given what the firm chose"
        logs = partial(row_likelihoods, self._layout, values, self._points, cores)
        index = pd.Index(response.keys.iloc[:, 0], tupleize_cols=False)
        return Points(response.name, response.dim, what, index, response.observed, logs)

    @property
    def _subject(self) -> str:
        kind = "Production of" if hasattr(self.model, "inputs") else "Demand for"
        return f"{kind} {self.model._unread_by_predict[0]}"

    def _report_sections(self) -> list[Section]:
        return report_sections(self)

    def _estimate_evidence(self, method: str) -> Evidence:
        """The evidence by which `compare` ranks this fit."""
        return self.conditional_evidence(method)


class CobbDouglasFit(SupplyFit):
    """A `SupplyFit` of `CobbDouglas`, which can also allocate a budget.

    Attributes
    ----------
    model, posterior, seed, interrupted, n_rows, n_dropped
        As in `Fit`.
    units
        With random effects, draws of each unit's `log_intercept`. Otherwise it is empty.
    """

    def allocate(
        self,
        input: str | Sequence[str] | None = None,
        budget: float | None = None,
        bounds: tuple[Any, Any] | Mapping[str, tuple[Any, Any]] | None = None,
        *,
        prices: Any = None,
        weighted: bool = True,
        prob: float = 0.95,
    ) -> Allocation:
        """Share one budget among the units and inputs so as to maximise posterior expected output.

        Any other inputs stay as observed. If in every draw the exponents of the inputs that move
        are positive, with a sum under 1, the first-order conditions are solved exactly. Otherwise
        the optimum is sought, with a warning, by simulated annealing or for several inputs by a
        local search.

        Parameters
        ----------
        input
            An input's column, or a list of them. By default, all.
        budget
            The total to spend: the sum of amounts times prices. By default, the observed total.
        bounds
            The least and the most of an input for a unit. Each is None, a number, a Series by unit,
            or a value for each fitted row. A mapping gives each input such a pair of its own.
        prices
            A mapping from inputs to their prices, each given as a bound is, or one number for all.
            By default, the model's `prices`. Without those, a single input has a price of 1.
        weighted
            With `per`, amounts and outputs are the units' totals. False takes them per head, and
            adds those up unweighted, as the paper does.
        prob
            The probability of the gain's central interval.

        Returns
        -------
        Allocation
            Each unit's optimal amounts, and the expected gain in output over the observed ones.
        """
        check_between("prob", prob, 0, 1)
        return allocate(
            self, input, budget, bounds, prices, truth_value("weighted", weighted), prob
        )
