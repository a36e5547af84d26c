"""The supply models' fits: their conditional evidence, and the allocation of a budget."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mktbayes._utils.arguments import check_between, check_choice, suggest, truth_value
from mktbayes._utils.types import Floats
from mktbayes.evidence import ESTIMATORS, Evidence, newton_raftery
from mktbayes.results import Draws, Fit, flat, require_unit_draws
from mktbayes.sampling import check_settings
from mktbayes.supply._data.observations import read_sizes
from mktbayes.supply._postestimation.allocation import Allocation, ResponseCurves, allocate
from mktbayes.supply._sampler.labeller import SupplyLabeller
from mktbayes.supply._sampler.layout import Layout
from mktbayes.supply._sampler.sampler import demand_log_likelihood, draw_points, log_density


class SupplyFit(Fit):
    """A `Fit` of `MonopolyPricing` or `CobbDouglas`, which gives the evidence for its supply story.

    Attributes
    ----------
    model, posterior, units, seed, interrupted, n_rows, n_dropped
        As in `Fit`. `units` is empty unless the model has random effects.
    """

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
        if method == "newton_raftery":
            logs = demand_log_likelihood(self._layout, self._values, self._points, cores)
            return replace(newton_raftery(logs), _data_digest=self._data_digest)
        # The first seeds the chains given x alone. Each estimate takes one of the other two.
        seeds = np.random.SeedSequence(self.seed).generate_state(3).tolist()

        def estimate(layout: Layout, points: Floats) -> Evidence:
            density = partial(log_density, layout, cores=cores)
            return ESTIMATORS[method](points, density, seed=seeds.pop())

        evidence = estimate(self._layout, self._points)
        if self._layout.has_supply:
            supply_side, posterior = self._layout.without_demand(), self.posterior
            if self._supply_points is None:
                lengths = posterior.sizes["draw"], posterior.attrs["tune"], posterior.attrs["thin"]
                settings = check_settings(*lengths, posterior["chain"].to_numpy(), seeds[0], 0)
                self._supply_points = draw_points(supply_side, settings, cores)
            evidence -= estimate(supply_side, self._supply_points)
        return replace(evidence, _data_digest=self._data_digest)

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

    def __init__(self, model: Any, draws: Draws, labeller: SupplyLabeller, **facts: Any) -> None:
        super().__init__(model, draws, labeller, **facts)
        # All three are by unit, in the table's order.
        observations = labeller.observations
        self._labels = observations.unit_labels
        self._log_inputs = observations.values[observations.table_order, 1:]
        self._sizes = read_sizes(observations.table, model.per)[np.sort(observations.rows)]

    def allocate(
        self,
        input: str,
        budget: float | None = None,
        bounds: tuple[Any, Any] | None = None,
        *,
        weighted: bool = True,
        prob: float = 0.95,
    ) -> Allocation:
        """Share one input among the units so as to maximise posterior expected output.

        The other inputs stay as observed. If every draw of this input's exponent lies between 0 and
        1, the first-order conditions are solved exactly. Otherwise the optimum is sought by
        simulated annealing, with a warning.

        Parameters
        ----------
        input
            The input's column.
        budget
            The total to share. By default, the observed total.
        bounds
            The least and the most for a unit. Each is None, a number, a Series by unit, or a value
            for each fitted row.
        weighted
            With `per`, amounts and outputs are the units' totals. False takes them per head, and
            adds those up unweighted, as the paper does.
        prob
            The probability of the gain's central interval.

        Returns
        -------
        Allocation
            Each unit's optimal amount, and the expected gain in output over the observed amounts.
        """
        names = list(self.model.inputs)
        if input not in names:
            raise ValueError(f"The fit has no input {input!r}. {suggest(str(input), names)}")
        check_between("prob", prob, 0, 1)
        posterior = self.posterior
        intercepts = flat(posterior["log_intercept"])[:, None]
        if self.model.supply == "random_effects":
            units = require_unit_draws(self)
            posterior, intercepts = posterior.sel(draw=units["draw"]), flat(units["log_intercept"])
        exponents, j = flat(posterior["exponent"]), names.index(input)
        other_inputs = np.delete(exponents, j, axis=1) @ np.delete(self._log_inputs, j, axis=1).T
        sizes = self._sizes if truth_value("weighted", weighted) else np.ones(len(self._sizes))
        exponent = exponents[:, j, None]
        # A total output is size * (amount / size) ** exponent, times the other factors.
        log_scale = intercepts + other_inputs + (1 - exponent) * np.log(sizes)
        response = ResponseCurves(log_scale, exponent)
        observed = sizes * np.exp(self._log_inputs[:, j])
        return allocate(input, response, observed, self._labels, budget, bounds, prob, self.seed)
