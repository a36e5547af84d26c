"""A fitted equation as a function of the game's state, with all else at each player's mean."""

import itertools
import re
from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from mktbayes._utils.errors import DataError, IdentificationWarning, warn
from mktbayes._utils.types import Floats
from mktbayes.kernels import equilibrium
from mktbayes.panel import column_names, with_constant
from mktbayes.strategic._estimation.likelihood import mean_probabilities
from mktbayes.strategic._estimation.linear_rule import LinearFit
from mktbayes.strategic._estimation.search import alpha_bounds
from mktbayes.strategic._fit import StrategicFit

State = Mapping[str, Floats]  # each broadcasts to scenario x draw x path x player
# The order of those axes in memory. NumPy is slow when its innermost loop is over a few players.
IN_MEMORY = 3, 0, 2, 1
LOG = re.compile(r"(np\.)?log\((.*)\)")


def response_of(role: str, fit: StrategicFit | LinearFit) -> tuple[str, bool]:
    """The column that a rule sets, and whether its formula has the log of that."""
    response = fit.model._equation.response
    name, logged = response.variables[0], LOG.fullmatch(str(response))
    if (logged[2] if logged else str(response)).strip("`") != name:
        raise ValueError(
            f"The {role} rule's left side must be a column or its log, not {str(response)!r}."
        )
    return name, bool(logged)


def laid_out(values: Any, shape: tuple[int, ...]) -> Floats:
    """A float copy of this shape, whose axes lie in the order IN_MEMORY."""
    out = np.empty([shape[axis] for axis in IN_MEMORY]).transpose(np.argsort(IN_MEMORY))
    out[...] = values
    return out


class Rule:
    """One fitted equation, ready to be evaluated at any state.

    `state_names` are the variables that the simulation updates, and `players` labels their last
    axis. With a `market`, the means are over that market alone.

    Attributes
    ----------
    response, logged
        The column that the rule sets, and whether its formula has the log of that.
    state_inputs, held
        The formula's variables that are state variables, and those that stay at their means.
    dtypes, ranges
        The state inputs' types, where boolean or categorical, and their ranges in the data.
    plain_columns, formula_columns
        The design's columns that change with the state: those that are just a state variable, and
        those for which the formula must be evaluated again, such as logs and interactions.
    means
        Player x term, with the constant first. It is zero in the columns that change.
    fixed_inputs
        By player, the value of each other variable that `formula_columns` need.
    """

    def __init__(
        self,
        role: str,
        fit: StrategicFit | LinearFit,
        state_names: Collection[str],
        players: pd.Index,
        market: Any,
    ) -> None:
        self.role, self.fit, self.design = role, fit, fit._design
        self.response, self.logged = response_of(role, fit)
        terms = fit.model._equation.terms
        self.state_inputs = [name for name in terms.variables if name in state_names]
        self.held = [name for name in terms.variables if name not in state_names]
        table, rows = fit._sample.table(terms.variables), fit._sample.rows
        player = players.get_indexer(pd.Index(table.take(fit.model.player, rows)))
        if market is not None:
            player[(table.take(fit.model.market, rows) != market).to_numpy()] = -1
        for number in np.setdiff1d(np.arange(len(players)), player):
            raise DataError(
                f"The {role} rule has no rows for {fit.model.player}={players[number]}."
            )
        members = [np.flatnonzero(player == number) for number in range(len(players))]

        dtypes = {name: table.take(name, rows).dtype.name for name in self.state_inputs}
        self.dtypes = {name: kind for name, kind in dtypes.items() if kind in ("bool", "category")}
        numbers = {name: table.take(name, rows).astype(float) for name in self.state_inputs}
        self.ranges = {name: (values.min(), values.max()) for name, values in numbers.items()}

        inputs = [terms.variables_of(term) for term in self.design.terms]
        changing = [j for j, names in enumerate(inputs) if set(names) & set(state_names)]
        self.plain_columns = [j for j in changing if {self.design.names[j]} == set(inputs[j])]
        self.formula_columns = [j for j in changing if j not in self.plain_columns]
        self.means = with_constant(np.array([self.design.values[m].mean(axis=0) for m in members]))
        self.means[:, 1 + np.array(changing, int)] = 0
        self.fixed_inputs = {
            name: pd.Series([_fixed_value(name, table.take(name, rows[m])) for m in members])
            for name in {name for j in self.formula_columns for name in inputs[j]}
            - set(state_names)
        }

    def warn_of_derived_columns(self, state_names: Collection[str]) -> None:
        """Warn of a column, such as log_price, that is a monotone function of a state variable.

        It would stay at its mean while that variable moves.
        """
        sample = self.fit._sample
        present = [name for name in state_names if name in column_names(sample.data)]
        table = sample.table([*self.held, *present])
        for name, source in itertools.product(self.held, present):
            held, made_from = (table.columns[c].iloc[sample.rows] for c in (name, source))
            if held.dtype.kind in "biuf" and made_from.notna().all() and held.nunique() > 1:
                x, y = made_from.to_numpy(float), held.to_numpy(float)
                order = np.argsort(x)
                steps = np.diff(y[order])
                if not steps[np.diff(x[order]) == 0].any() and steps.min() * steps.max() >= 0:
                    warn(
                        f"{name!r} in the {self.role} rule is a function of {source!r}, but will "
                        f"stay at its mean while that moves. Write it in the formula, as in "
                        f"log({source}).",
                        IdentificationWarning,
                    )
                    return

    def draw_params(self, draws: int, rng: np.random.Generator) -> Floats:
        """(1 + draws) x parameter: the estimates, then draws from their normal approximation."""
        fit = self.fit
        no_error = fit.params.index[fit.bse.isna() & (fit.params != 0)]
        if draws and len(no_error):
            warn(
                f"The {self.role} rule has no standard error for {', '.join(map(str, no_error))}, "
                "so the intervals leave that uncertainty out.",
                IdentificationWarning,
            )
        values, vectors = np.linalg.eigh(fit._covariance.matrix)
        factor = fit._to_user @ vectors * np.sqrt(values.clip(0))
        noise = np.vstack([np.zeros(len(values)), rng.normal(size=(draws, len(values)))])
        return np.asarray(fit.params.to_numpy() + noise @ factor.T)

    def act(
        self,
        params: Floats,
        state: State,
        shape: tuple[int, ...],
        threshold: Floats | float,
        rng: np.random.Generator | None,
    ) -> Floats:
        """This week's response, of `shape`: scenario x draw x path x player.

        Without `rng` no errors are drawn. With it the scenarios share their random numbers, so that
        their differences are less noisy.
        """
        index = self._index(params, state, shape)
        if isinstance(self.fit, LinearFit):
            if rng:
                index += laid_out(self.fit.sigma * rng.normal(size=shape[1:]), (1, *shape[1:]))
            return np.exp(index) if self.logged else index
        alpha, gamma = (
            np.broadcast_to(values[:, None], shape[:3]).ravel()
            for values in self._alpha_and_gamma(params, shape[-1])
        )
        # A path that is no longer finite stays NaN, and must not stop the others.
        diverged = ~np.isfinite(index).all(axis=-1, keepdims=True)
        np.copyto(index, 0, where=diverged)
        games = index.clip(-1e6, 1e6, out=index).reshape(-1, shape[-1])
        if rng is None:
            probability = mean_probabilities(games, alpha, gamma, self.fit.model.nodes)
        else:
            shock = np.broadcast_to(rng.normal(size=shape[1:3]), shape[:3]).ravel()
            probability = equilibrium(games + (gamma * shock)[:, None], alpha)
            threshold = ndtr(ndtri(threshold) + rng.normal(size=shape[1:]))
        acts = laid_out(probability.reshape(shape) > threshold, shape)
        np.copyto(acts, np.nan, where=diverged)
        return acts

    def _alpha_and_gamma(self, params: Floats, players: int) -> tuple[Floats, Floats]:
        """By draw, with alpha clipped to the range in which the equilibrium is unique."""
        named = dict(zip(self.fit.params.index, params.T, strict=True))
        alpha, gamma = (named.get(name, np.zeros(len(params))) for name in ("alpha", "gamma"))
        return alpha.clip(*alpha_bounds(players)), np.abs(gamma)

    def _index(self, params: Floats, state: State, shape: tuple[int, ...]) -> Floats:
        """The linear predictor, without the rivals' effect or the shock."""
        coef = np.asfortranarray(params[:, : self.means.shape[1]])[:, None, None]
        index, term = laid_out((coef * self.means).sum(axis=-1), shape), laid_out(0, shape)
        for j in self.plain_columns:
            index += np.multiply(coef[..., 1 + j], state[self.design.names[j]], out=term)
        if self.formula_columns:
            frame: dict[str, Any] = {
                name: np.broadcast_to(state[name], shape).transpose(IN_MEMORY).ravel()
                for name in self.state_inputs
                if name in self._formula_variables
            }
            for name, fixed in self.fixed_inputs.items():
                frame[name] = fixed.to_numpy().repeat(index.size // shape[-1])
            dtypes = {name: kind for name, kind in self.dtypes.items() if name in frame}
            table = pd.DataFrame(frame, copy=False)
            table = table.astype(dtypes) if dtypes else table  # which is slow even with none
            values = self.design.columns_for(table, self.formula_columns)
            for j, column in zip(self.formula_columns, values.T, strict=True):
                term.transpose(IN_MEMORY)[...] = column.reshape([shape[a] for a in IN_MEMORY])
                index += np.multiply(coef[..., 1 + j], term, out=term)
        return index

    @cached_property
    def _formula_variables(self) -> set[str]:
        terms = self.fit.model._equation.terms
        return {
            name for j in self.formula_columns for name in terms.variables_of(self.design.terms[j])
        }


def _fixed_value(name: str, values: pd.Series) -> Any:
    """The value at which a variable stays: its only one, or else its mean."""
    if values.nunique() == 1:
        return values.iloc[0]
    if values.dtype.kind == "f":
        return values.mean()
    raise DataError(
        f"{name!r} shares a term with a state variable, but it varies, and labels or whole numbers "
        "have no mean. Give market= if that fixes it, or make it a float if it is an amount."
    )
