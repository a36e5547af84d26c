"""The supply models' results."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mktbayes._utils.arguments import check_between, check_choice, suggest, truth_value
from mktbayes._utils.types import Floats
from mktbayes.evidence import ESTIMATORS, Evidence, newton_raftery
from mktbayes.results import Draws, Fit, flat, require_unit_draws
from mktbayes.sampling import check_settings
from mktbayes.supply._model import SupplyLabeller
from mktbayes.supply._postestimation.allocation import Allocation, Response, allocate
from mktbayes.supply._sampler.sampler import Layout, draw_points, log_demand, log_density


class SupplyFit(Fit):
    """A `Fit` of `MonopolyPricing` or `CobbDouglas`, which can weigh its supply story."""

    def __init__(self, model: Any, draws: Draws, labeller: SupplyLabeller, **facts: Any) -> None:
        super().__init__(model, draws, labeller, ["points"], **facts)
        self._points = draws.posterior["points"].to_numpy()
        self._layout, self._values = labeller.layout, labeller.values
        self._of = model._subject(labeller.values)
        self._supply_points: Floats | None = None

    def conditional_evidence(self, method: str = "bridge", *, cores: int | None = None) -> Evidence:
        """ln p(y | x): how well the model explains demand, given what the firm chose.

        With a supply side that is ln p(y, x) - ln p(x), and the first call samples the posterior
        given x alone, with this fit's settings. The fit's seed fixes the result.

        Parameters
        ----------
        method
            "bridge", "gelfand_dey", or "newton_raftery", which always warns.
        cores
            The most threads to use, or None for all that the process may.
        """
        check_choice("method", method, *ESTIMATORS, "newton_raftery")
        if method == "newton_raftery":
            found = newton_raftery(log_demand(self._layout, self._values, self._points, cores))
            return replace(found, _of=self._of)
        seeds = np.random.SeedSequence(self.seed).generate_state(3).tolist()

        def estimate(layout: Layout, points: Floats) -> Evidence:
            density = partial(log_density, layout, cores=cores)
            return ESTIMATORS[method](points, density, seed=seeds.pop())

        found = estimate(self._layout, self._points)
        if self._layout.has_supply:
            alone, posterior = self._layout.supply_alone(), self.posterior
            if self._supply_points is None:
                lengths = posterior.sizes["draw"], posterior.attrs["tune"], posterior.attrs["thin"]
                settings = check_settings(*lengths, posterior["chain"].to_numpy(), seeds[0], 0)
                self._supply_points = draw_points(alone, settings, cores)
            found -= estimate(alone, self._supply_points)
        return replace(found, _of=self._of)

    def _weigh(self, method: str) -> Evidence:
        return self.conditional_evidence(method)


class CobbDouglasFit(SupplyFit):
    """A `SupplyFit` of `CobbDouglas`, which can also allocate a budget."""

    def __init__(self, model: Any, draws: Draws, labeller: SupplyLabeller, **facts: Any) -> None:
        super().__init__(model, draws, labeller, **facts)
        self._labels, self._log_inputs = (
            labeller.labels,
            labeller.values[np.argsort(labeller.rows), 1:],
        )
        self._sizes = model._sizes(labeller.table)[np.sort(labeller.rows)]

    def allocate(
        self,
        input: str,
        budget: float | None = None,
        bounds: tuple[Any, Any] | None = None,
        *,
        weighted: bool = True,
        prob: float = 0.95,
    ) -> Allocation:
        """Share one input among the units, the rest held, to maximise posterior expected output.

        If every draw of its exponent lies between 0 and 1, the first-order conditions are solved
        exactly. Otherwise the optimum is sought by annealing, with a warning.

        Parameters
        ----------
        input
            Its column.
        budget
            Its total. By default, the one observed.
        bounds
            The least and the most for a unit. Each is None, a number, a Series by unit, or a value
            for each fitted row.
        weighted
            With `per`, amounts and outputs are the units' totals. False takes them per head, and
            adds those up unweighted, as the paper does.
        prob
            Of the gain's central interval.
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
        held = np.delete(exponents, j, axis=1) @ np.delete(self._log_inputs, j, axis=1).T
        sizes = self._sizes if truth_value("weighted", weighted) else np.ones(len(self._sizes))
        own = exponents[:, j, None]
        response = Response(intercepts + held + (1 - own) * np.log(sizes), own)
        observed = sizes * np.exp(self._log_inputs[:, j])
        return allocate(input, response, observed, self._labels, budget, bounds, prob, self.seed)
