"""A fitted equation as a function of the game's state, with all else at each player's mean."""

import itertools
import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from mktbayes._utils.errors import DataError, IdentificationWarning, warn
from mktbayes._utils.types import Floats
from mktbayes.kernels import alpha_range, equilibrium
from mktbayes.panel import column_names, with_constant
from mktbayes.strategic._estimation.likelihood import mean_chances
from mktbayes.strategic._estimation.search import INSIDE
from mktbayes.strategic._fit import StrategicFit
from mktbayes.strategic._linear import LinearFit

State = Mapping[str, Floats]  # each is scenario x draw x path x player, or broadcasts to that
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


class Rule:
    """`moving` names the state variables, and `players` labels a state's last axis."""

    def __init__(
        self,
        role: str,
        fit: StrategicFit | LinearFit,
        moving: Collection[str],
        players: pd.Index,
        market: Any,
    ) -> None:
        self.role, self.fit, self.design = role, fit, fit._design
        self.sets, self.logged = response_of(role, fit)
        terms = fit.model._equation.terms
        self.reads = [name for name in terms.variables if name in moving]
        self.held = [name for name in terms.variables if name not in moving]
        table, rows = fit._sample.table(terms.variables), fit._sample.rows
        player = players.get_indexer(pd.Index(table.take(fit.model.player, rows)))
        if market is not None:
            player[(table.take(fit.model.market, rows) != market).to_numpy()] = -1
        for number in np.setdiff1d(np.arange(len(players)), player):
            raise DataError(
                f"The {role} rule has no rows for {fit.model.player}={players[number]}."
            )
        members = [np.flatnonzero(player == number) for number in range(len(players))]

        kinds = {name: table.take(name, rows).dtype.name for name in self.reads}
        self.kinds = {name: kind for name, kind in kinds.items() if kind in ("bool", "category")}
        numbers = {name: table.take(name, rows).astype(float) for name in self.reads}
        self.ranges = {name: (values.min(), values.max()) for name, values in numbers.items()}

        inputs = [terms.variables_of(term) for term in self.design.terms]
        changing = [j for j, names in enumerate(inputs) if set(names) & set(moving)]
        self.bare = [j for j in changing if {self.design.names[j]} == set(inputs[j])]
        self.coded = [j for j in changing if j not in self.bare]
        self.means = with_constant(np.array([self.design.values[m].mean(axis=0) for m in members]))
        self.means[:, 1 + np.array(changing, int)] = 0
        self.partners = {
            name: pd.Series([_typical(name, table.take(name, rows[own])) for own in members])
            for name in {name for j in self.coded for name in inputs[j]} - set(moving)
        }

    def warn_of_copies(self, moving: Collection[str]) -> None:
        """A column such as log_price was made from one that moves, but would stay at its mean."""
        sample = self.fit._sample
        present = [name for name in moving if name in column_names(sample.data)]
        table = sample.table([*self.held, *present])
        for name, source in itertools.product(self.held, present):
            held, made_from = (table.columns[own].iloc[sample.rows] for own in (name, source))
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
        """The estimates, and then draws from their normal approximation."""
        fit = self.fit
        fixed = fit.params.index[fit.bse.isna() & (fit.params != 0)]
        if draws and len(fixed):
            warn(
                f"The {self.role} rule has no standard error for {', '.join(map(str, fixed))}, so "
                "the intervals leave that uncertainty out.",
                IdentificationWarning,
            )
        values, vectors = np.linalg.eigh(fit._covariance.matrix)
        root = fit._to_user @ vectors * np.sqrt(values.clip(0))
        noise = np.vstack([np.zeros(len(values)), rng.normal(size=(draws, len(values)))])
        return np.asarray(fit.params.to_numpy() + noise @ root.T)

    def act(
        self,
        params: Floats,
        state: State,
        shape: tuple[int, ...],
        threshold: Floats | float,
        rng: np.random.Generator | None,
    ) -> Floats:
        """This week's values. Scenarios share their random numbers, if there are any."""
        index = self._index(params, state, shape)
        if isinstance(self.fit, LinearFit):
            index += self.fit.sigma * rng.normal(size=shape[1:]) if rng else 0
            return np.exp(index) if self.logged else index
        alpha, gamma = (
            np.broadcast_to(values[:, None], shape[:3]).ravel()
            for values in self._shared(params, shape[-1])
        )
        # A path that has left the finite numbers stays lost, and must not stop the others.
        lost = ~np.isfinite(index).all(axis=-1, keepdims=True)
        games = np.where(lost, 0, index).clip(-1e6, 1e6).reshape(-1, shape[-1])
        if rng is None:
            chance = mean_chances(games, alpha, gamma, self.fit.model.nodes)
        else:
            shock = np.broadcast_to(rng.normal(size=shape[1:3]), shape[:3]).ravel()
            chance = equilibrium(games + (gamma * shock)[:, None], alpha)
            threshold = ndtr(ndtri(threshold) + rng.normal(size=shape[1:]))
        return np.where(lost, np.nan, chance.reshape(shape) > threshold)

    def _shared(self, params: Floats, players: int) -> tuple[Floats, Floats]:
        named = dict(zip(self.fit.params.index, params.T, strict=True))
        alpha, gamma = (named.get(name, np.zeros(len(params))) for name in ("alpha", "gamma"))
        return alpha.clip(*INSIDE * np.array(alpha_range(players))), np.abs(gamma)

    def _index(self, params: Floats, state: State, shape: tuple[int, ...]) -> Floats:
        coef = params[:, None, None, : self.means.shape[1]]
        index: Floats = np.zeros(shape) + (coef * self.means).sum(axis=-1)
        for j in self.bare:
            index += coef[..., 1 + j] * state[self.design.names[j]]
        if self.coded:
            frame = {name: np.broadcast_to(state[name], shape).ravel() for name in self.reads}
            player = np.arange(index.size) % shape[-1]
            frame |= {name: own.to_numpy()[player] for name, own in self.partners.items()}
            values = self.design.columns_for(pd.DataFrame(frame).astype(self.kinds), self.coded)
            for j, column in zip(self.coded, values.T, strict=True):
                index += coef[..., 1 + j] * column.reshape(shape)
        return index


def _typical(name: str, values: pd.Series) -> Any:
    if values.nunique() == 1:
        return values.iloc[0]
    if values.dtype.kind == "f":
        return values.mean()
    raise DataError(
        f"{name!r} shares a term with a state variable, but it varies, and labels or whole numbers "
        "have no mean. Give market= if that fixes it, or make it a float if it is an amount."
    )
