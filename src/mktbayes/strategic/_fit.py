"""The strategic probit's result."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mktbayes._utils.errors import ConvergenceWarning, DataError
from mktbayes._utils.resources import resolve_cores
from mktbayes._utils.types import Bools, Floats
from mktbayes.kernels import alpha_range
from mktbayes.panel import Design, Missing, with_constant
from mktbayes.regression import Cov, Curvature, Estimates, Sample
from mktbayes.strategic._data.games import Games, read_choices, read_games
from mktbayes.strategic._estimation.likelihood import (
    ALPHA,
    GAMMA,
    VALUES_A_BATCH,
    Likelihood,
    mean_chances,
)
from mktbayes.strategic._estimation.newton import Climb
from mktbayes.strategic._estimation.search import climb_from
from mktbayes.strategic._postestimation.effects import marginal_effects

if TYPE_CHECKING:
    from mktbayes.strategic._model import StrategicProbit

QUADRATURE_TOLERANCE = 0.1  # in standard errors, and in the log likelihood


class StrategicFit(Estimates):
    """The `Estimates` of a `StrategicProbit`. A parameter that the model holds at zero is left out.

    Attributes
    ----------
    llf, composite
        The maximised log likelihood, and whether it is a composite one, which no likelihood-ratio
        test may use.
    llnull, cragg_uhler
        The log likelihood of an intercept alone, and the R-squared from it. That always takes the
        joint likelihood.
    converged
        Whether the best start ended at a maximum.
    boundary
        The parameters that ended on a boundary. They have no standard error, and the others' take
        them as known.
    starts
        Where each start ended.
    """

    def __init__(
        self,
        model: "StrategicProbit",
        likelihood: Likelihood,
        climbs: list[Climb],
        names: list[str],
        movable: Bools,
        to_user: Floats,
        design: Design,
        sample: Sample,
    ) -> None:
        top = max(climb.point.value for climb in climbs)
        # Of starts that tie, the first that converged, so that rounding does not choose.
        best = max(climbs, key=lambda c: (c.point.value > top - 1e-7, c.converged))
        point, free, listed = best.point, best.free, np.array(names)
        super().__init__(
            listed[movable].tolist(),
            point.params[movable],
            to_user[np.ix_(movable, movable)],
            free[movable],
            Curvature(-point.hessian[np.ix_(free, free)], point.scores[:, free]),
            sample,
        )
        self.model, self.llf, self.converged = model, point.value, best.converged
        self.composite = model._is_composite(likelihood.games)
        self.boundary = tuple(listed[movable & ~free].tolist())
        self._games, self._design, self._chosen = (
            likelihood.games,
            design,
            likelihood.signs.clip(0),
        )
        ends = pd.DataFrame([to_user @ climb.point.params for climb in climbs], columns=names)
        self.starts = pd.DataFrame(
            {"llf": [climb.point.value for climb in climbs]}
            | {name: ends[name] for name in ("alpha", "gamma") if name in self.params}
            | {"converged": [c.converged for c in climbs], "steps": [c.iterations for c in climbs]}
        )

        share, joint = self._chosen.mean(), self.llf
        if self.composite:
            joint = replace(likelihood, pairwise=False)(point.params, curved=False).value
        self.llnull = float(self.nobs * (share * np.log(share) + (1 - share) * np.log1p(-share)))
        self.cragg_uhler = float(
            np.expm1(2 * (self.llnull - joint) / self.nobs) / np.expm1(2 * self.llnull / self.nobs)
        )
        self._review(likelihood, best)

    def predict(self, data: Any = None, *, missing: Missing | None = None) -> pd.Series:
        """Each row's probability of acting, over the common shock, in the table's order and index.

        `data` has all of each game's players, and by default is the fitted rows. Its choices are
        read only if the rivals are "realised".
        """
        model, games, chosen = self.model, self._games, self._chosen
        if data is None:
            design, index = self._design, self._sample.table([]).index
        else:
            equation, realised = model._equation, model.rivals == "realised"
            table = model._open(data, equation[1 - realised :], missing)
            games = read_games(table, equation[1 - realised :], whole=bool(model.rivals))
            design, index = equation.terms.design(table, games.rows, like=self._design), table.index
            chosen = read_choices(table, equation.response, games.rows) if realised else chosen
            table.report_drops()
        alpha, gamma = self._shared()
        if not alpha < alpha_range(int(games.sizes[-1]))[1]:
            raise DataError(
                f"With alpha = {alpha:.3f}, a game of {games.sizes[-1]} players may have several "
                "equilibria, so the model does not predict it."
            )
        terms = self._terms(design, games, chosen)
        utility, chances = terms @ self.params.to_numpy()[: terms.shape[1]], np.empty(len(terms))
        for batch in games.batches(VALUES_A_BATCH):
            chances[batch.rows] = mean_chances(batch.of(utility), alpha, gamma, model.nodes).ravel()
        order = np.argsort(games.rows)
        return pd.Series(chances[order], index[games.rows[order]], name="probability")

    def marginal_effects(self, *, cores: int | None = None) -> pd.DataFrame:
        """What a unit of each term adds to a player's probability, on average over the rows.

        `direct` holds the rivals' probabilities fixed. `through_rivals` is what their response
        feeds back, and `total` is the two together. `on_rivals` is the change in the sum of the
        rivals' probabilities: add it to `total` for a term that moves for all players at once. Each
        has a standard error, in `_se`. These are derivatives, for dummies too.
        """
        terms = self._terms(self._design, self._games, self._chosen)
        size = terms.shape[1]
        present = np.append(
            np.ones(size, bool), [self.model._solves_rivals, "gamma" in self.params]
        )
        params, spread = np.zeros(size + 2), np.zeros((size + 2, size + 2))
        params[present], spread[np.ix_(present, present)] = self.params, self._spread()
        nodes = self.model.nodes if params[GAMMA] else 1
        columns = marginal_effects(self._games, terms, params, spread, nodes, resolve_cores(cores))
        table = pd.DataFrame(columns, self.params.index[:size])
        if not (self._known | self.params.index.isin(self.boundary)).all():
            table.loc[:, table.columns.str.endswith("_se")] = np.nan
        return table.iloc[1:]

    def _terms(self, design: Design, games: Games, chosen: Floats) -> Floats:
        terms = with_constant(design.values)
        realised = self.model.rivals == "realised"
        return np.column_stack([terms, games.rivals_sum(chosen)]) if realised else terms

    def _shared(self) -> tuple[float, float]:
        """alpha, if it is of the rivals' probabilities, and gamma."""
        alpha = self.params["alpha"] if self.model._solves_rivals else 0.0
        return alpha, self.params.get("gamma", 0.0)

    @staticmethod
    def _check_cov(cov: Cov, composite: bool) -> None:
        if composite and cov == "hessian":
            raise ValueError(
                'With over two players likelihood="pairwise" is a composite likelihood, whose '
                'Hessian understates the errors. Use cov="robust" or an HAC.'
            )

    def _use(self, cov: Cov, cores: int | None) -> None:
        self._check_cov(cov, self.composite)
        super()._use(cov, cores)

    def _review(self, likelihood: Likelihood, best: Climb) -> None:
        point, (alpha, gamma) = best.point, self._shared()
        if not best.converged:
            self._warn(
                f"The optimiser did not converge: it stopped after {best.iterations} steps, short "
                "of a maximum. Raise max_iterations or starts, or simplify the model.",
                ConvergenceWarning,
            )
        if "alpha" in self.boundary:
            low, high = alpha_range(int(self._games.sizes[-1]))
            start, movable = point.params.copy(), best.free.copy()
            start[ALPHA] = 0
            loss = point.value - climb_from(start, likelihood, movable, 100).point.value
            self._warn(
                f"alpha = {alpha:.3f} is at the edge of the range in which the equilibrium is "
                f"unique, {low:.3f} to {high:.3f}. The likelihood rises beyond it, so this is a "
                f"bound, with no standard error. With alpha = 0 the log likelihood is {loss:.2f} "
                + ("lower." if loss > 2 else "lower, so the data cannot tell even its sign."),
                ConvergenceWarning,
            )
        if "gamma" in self.boundary and gamma:
            self._warn(
                f"gamma grew to its limit of {gamma:g}, so the choices are almost predictable. "
                "Either the players nearly always act alike, or a term gives the choices away, as "
                "this period's price or rivals' choices can. Use lags of those.",
                ConvergenceWarning,
            )
        elif "gamma" in self.boundary:
            self._notes.append("gamma is on its boundary at 0, and has no standard error.")
        ends = self.starts.loc[self.starts["converged"], "llf"]
        if (lower := ends[ends < self.llf - 1e-4]).size:
            self._notes.append(
                f"{len(lower)} of {len(self.starts)} starts ended at a lower maximum, the next "
                f"being {lower.max():.2f}: see fit.starts."
            )
        if best.free[GAMMA] and best.converged:
            finer = replace(likelihood, nodes=2 * likelihood.nodes + 1)(point.params, curved=False)
            shift = np.linalg.norm(
                finer.scores.sum(axis=0)[best.free] @ self._curvature.whitening()
            )
            if max(float(shift), abs(finer.value - point.value)) > QUADRATURE_TOLERANCE:
                self._warn(
                    f"{likelihood.nodes} nodes are too few for the quadrature at gamma = "
                    f"{gamma:.2f}. With {2 * likelihood.nodes + 1}, the log likelihood moves by "
                    f"{finer.value - point.value:.2f}, and estimates by up to {shift:.2f} standard "
                    "errors. Raise nodes.",
                    ConvergenceWarning,
                )

    def _describe(self) -> tuple[str, dict[str, str]]:
        sizes, model = self._games.sizes, self.model
        kind = "Strategic" if model._solves_rivals else "Naive" if model.rivals else "Ordinary"
        players = f"{sizes[0]}" + f" to {sizes[-1]}" * bool(sizes[-1] > sizes[0])
        return f"{kind} probit: {model._equation.response}", {
            "Games": f"{len(sizes):,}, of {players} player{'s' * bool(sizes[-1] > 1)}",
            "Log composite likelihood" if self.composite else "Log likelihood": f"{self.llf:.4f}",
            "Cragg-Uhler R-squared": f"{self.cragg_uhler:.3f}",
        }
