"""Running the fitted rules forward together, and the paper's experiments on them."""

from collections.abc import Mapping, Sequence
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from mktbayes._utils.arguments import check_between, truth_value, whole_number
from mktbayes._utils.errors import IdentificationWarning, warn
from mktbayes._utils.types import Bools, Floats
from mktbayes.results import central_interval
from mktbayes.strategic import _plots
from mktbayes.strategic._data.states import Shares
from mktbayes.strategic._estimation.linear_rule import LinearFit
from mktbayes.strategic._fit import StrategicFit
from mktbayes.strategic._postestimation.system import System

DIVERGENCE = 1e6  # a draw has diverged if a mean is this many times its size at the estimates
MIN_WEEKS_FOR_TREND = 40  # with fewer, a trend cannot be told from a cycle


class Dynamics:
    """The fitted rules, run forward in one market as in section 6.3 of Pinkse and Slade.

    The columns that the rules set, and what `state_variables` makes of them, are updated each week.
    Every other term stays at each player's mean, and so do the non-players.

    Parameters
    ----------
    ad, display
        Fits of `StrategicProbit`.
    price, demand
        Fits of `LinearRule`, each for a column or its log.
    data, shares
        What `state_variables` was given, with its result added. By default, the ad rule's table,
        and the shares of the demand's column or equal ones, whichever made the rival price.
    market
        Take the means over this market alone.

    Attributes
    ----------
    players
        Their labels.
    held
        The variables that stay at their means.

    References
    ----------
    Pinkse, J. and Slade, M. (2006). "Semi-Structural Models of Advertising Competition".

    Examples
    --------
    >>> import mktbayes as mb
    >>> data, truth = mb.strategic.simulate(seed=1)
    >>> keys = {"player": "brand", "market": "store", "time": "week"}
    >>> model = mb.StrategicProbit("ad ~ lag_ad + lag_rival_ad + weeks_since_ad + cost", **keys)
    >>> dynamics = mb.strategic.Dynamics(model.fit(data, starts=1))
    >>> dynamics
    <Dynamics: 3 players set ad; held at means: cost>

    A firm that lowers its threshold advertises more often:

    >>> table = dynamics.experiment(0.3, firm=0, draws=0)
    >>> bool(table.query("moved_by == 'one' and player == 0")["change"].item() > 0)
    True
    """

    def __init__(
        self,
        ad: StrategicFit,
        *,
        display: StrategicFit | None = None,
        price: LinearFit | None = None,
        demand: LinearFit | None = None,
        data: Any = None,
        shares: Shares = None,
        market: Any = None,
    ) -> None:
        given = {"ad": ad, "display": display, "price": price, "demand": demand}
        fits: dict[str, Any] = {r: fit for r, fit in given.items() if fit is not None or r == "ad"}
        for role, fit in fits.items():
            probit = role in ("ad", "display")
            if not isinstance(fit, StrategicFit if probit else LinearFit):
                kind = "StrategicProbit" if probit else "LinearRule"
                raise TypeError(f"{role} must be what {kind}.fit returns, not {fit!r}")
            if isinstance(fit, StrategicFit) and fit.model.rivals == "realised":
                raise ValueError(
                    f'The {role} rule has rivals="realised", which no player can follow.'
                )
            if fit.model.time is None or fit._sample.keys != ad._sample.keys:
                raise ValueError("The rules must all have the same player, market and time.")
        self._system = System(fits, ad._sample.data if data is None else data, shares, market)
        self.players = self._system.players
        self.held = sorted({name for rule in self._system.rules for name in rule.held})
        if not self._system.initial_lags:
            warn(
                "No rule has a lag that state_variables would make, such as "
                f"lag_{self._system.names['ad']}, so nothing carries from one week to the next.",
                IdentificationWarning,
            )

    def run(
        self,
        threshold: float | Mapping[Any, float] = 0.5,
        *,
        weeks: int = 52,
        random: bool = False,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Simulate one path at the estimates.

        Parameters
        ----------
        threshold
            A player advertises when its probability is above this. A mapping gives some players
            their own, and leaves the rest at 0.5.
        weeks
            How many, from the state of the table's latest game.
        random
            Whether to draw every rule's errors. At a threshold of 0.5 firms then act as fitted.
        seed
            Of the random numbers.

        Returns
        -------
        pandas.DataFrame
            A row for each week and player. The columns are the model's time and player, and then
            those that the rules set.
        """
        by_player = np.full(len(self.players), 0.5)
        given = (
            threshold if isinstance(threshold, Mapping) else dict.fromkeys(self.players, threshold)
        )
        for label, value in given.items():
            check_between("threshold", value, 0, 1)
            by_player[self._player_number(label)] = value
        weeks = whole_number("weeks", weeks, least=1)
        path = self._system.run(
            by_player[None], 0, 1, weeks, truth_value("random", random), _rng(seed)
        )
        values = np.stack(list(path), axis=1).reshape(len(self._system.names), -1)
        _check_finite(values)
        keys = [range(1, weeks + 1), self.players]
        index = pd.MultiIndex.from_product(keys, names=self._system.keys[1:])
        return pd.DataFrame(values.T, index, list(self._system.names.values())).reset_index()

    def experiment(
        self,
        thresholds: float | Sequence[float] = (0.4, 0.3),
        *,
        firm: Any = None,
        base: float = 0.5,
        random: bool = False,
        weeks: int = 300,
        burn_in: int = 50,
        draws: int = 200,
        paths: int = 20,
        prob: float = 0.95,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Long-run means when one firm, or all of them, move their threshold from `base`.

        Parameters
        ----------
        thresholds, base
            The thresholds to move to, and the one to move from. A player advertises when its
            probability is above its threshold.
        random, seed
            As for `run`. The seed is also that of the parameters' draws.
        firm
            The one that moves alone. By default the first player.
        weeks, burn_in
            How many weeks to average, and how many to discard first.
        draws, prob
            Draws of the parameters, from each rule's covariance, and the intervals' probability.
        paths
            With `random`, how many to average for each draw. The intervals include their noise.

        Returns
        -------
        pandas.DataFrame
            A row for each `moved_by` ("none", "one" or "all"), `threshold`, `player` and `outcome`,
            with the `firm`. `estimate` is the long-run mean, and `low` and `high` its central
            interval. `change`, `change_low` and `change_high` are for the difference from the base.

            The same six columns with `market_` before them give that outcome for the whole market,
            and so repeat for each player. Its sales are the total, and its price is weighted by
            each week's sales, both with the non-players. Ads and displays are the players' mean.
        """
        levels = np.ravel(thresholds).tolist()
        for level in (base, *levels):
            check_between("a threshold", level, 0, 1)
        check_between("prob", prob, 0, 1)
        weeks, burn_in = whole_number("weeks", weeks, 1), whole_number("burn_in", burn_in, 0)
        draws, paths = whole_number("draws", draws, 0), whole_number("paths", paths, 1)
        mover = 0 if firm is None else self._player_number(firm)
        movers = {"none": False, "one": np.arange(len(self.players)) == mover, "all": True}
        cases = [("none", base), *((who, level) for who in ("one", "all") for level in levels)]
        by_case = [np.where(movers[who], np.full(len(self.players), x), base) for who, x in cases]
        paths = paths if truth_value("random", random) else 1
        path = self._system.run(
            np.array(by_case), draws, paths, burn_in + weeks, random, _rng(seed)
        )
        with np.errstate(all="ignore"):
            weekly = map(self._system.with_revenue, islice(path, burn_in, None))
            series = np.array([[outcome.mean(axis=2) for outcome in week] for week in weekly])
            means = series.mean(axis=0).transpose(2, 1, 3, 0)
            means = means[self._not_diverged(means[..., :-1])]
            market = self._system.market_outcomes(means)[:, :, None]
        self._warn_of_trend(series[:, :-1, :, 0])
        means = means[..., :-1]
        of_market = _estimates_and_changes(np.broadcast_to(market, means.shape), prob)
        columns = _estimates_and_changes(means, prob)
        columns |= {f"market_{name}": values for name, values in of_market.items()}
        keys = [
            (*c, p, o) for c in cases for p in self.players for o in self._system.names.values()
        ]
        table = pd.DataFrame(keys, columns=["moved_by", "threshold", "player", "outcome"])
        table = table.assign(**{name: values.ravel() for name, values in columns.items()})
        table.insert(1, "firm", self.players[mover])
        return table

    def plot_path(
        self, path: pd.DataFrame | None = None, *, ax: Any = None
    ) -> "np.ndarray[Any, Any]":
        """Plot a simulated path, with a panel for each outcome.

        Parameters
        ----------
        path
            A result of `run`. By default, that of `run()`.
        ax
            Matplotlib Axes to draw on, one for each outcome. By default, those of a new figure.

        Returns
        -------
        numpy.ndarray
            The Axes, one for each outcome.
        """
        return _plots.path(self.run() if path is None else path, ax)

    def plot_experiment(
        self,
        table: pd.DataFrame | None = None,
        *,
        player: Any = None,
        whole_market: bool = False,
        ax: Any = None,
    ) -> "np.ndarray[Any, Any]":
        """Plot the change in one player's long-run means against the threshold, with intervals.

        Parameters
        ----------
        table
            A result of `experiment`. By default, that of `experiment()`.
        player
            Whose outcomes to show. By default, the table's `firm`.
        whole_market
            Whether to show the market's instead.
        ax
            Matplotlib Axes to draw on, one for each outcome. By default, those of a new figure.

        Returns
        -------
        numpy.ndarray
            The Axes, one for each outcome.
        """
        table = self.experiment() if table is None else table
        player = (
            table["firm"].iloc[0] if player is None else self.players[self._player_number(player)]
        )
        rows, market = table[table["player"] == player], truth_value("whole_market", whole_market)
        return _plots.experiment(rows, self._system.keys[2], market, ax)

    def __repr__(self) -> str:
        order = ", ".join(rule.response for rule in self._system.rules)
        held = ", ".join(self.held) or "nothing"
        return f"<Dynamics: {len(self.players)} players set {order}; held at means: {held}>"

    def _player_number(self, label: Any) -> int:
        if label not in list(self.players):
            raise ValueError(f"There is no player {label!r}, only {self.players.tolist()}.")
        return list(self.players).index(label)

    def _warn_of_trend(self, series: Floats) -> None:
        """Warn if the two halves of a series, week x outcome x case x player, differ by an sd."""
        if len(series) >= MIN_WEEKS_FOR_TREND:
            early, late = np.array_split(series, 2)
            shift = np.abs(early.mean(axis=0) - late.mean(axis=0))
            trending = (shift > series.std(axis=0)) & (shift > 1e-3 * np.abs(series).mean(axis=0))
            if trending.any():
                name = list(self._system.names.values())[np.argwhere(trending)[0, 0]]
                warn(
                    f"The simulated {name} is still trending, so its mean is not the long run's. "
                    "Raise burn_in, and check that the coefficients on its lags sum to under one.",
                    IdentificationWarning,
                )

    def _not_diverged(self, means: Floats) -> Bools:
        """Mark the draws that do not diverge. `means` is draw x case x player x outcome."""
        _check_finite(means[0])
        if not means[0, 0, :, 0].any():
            warn(
                "At the base threshold nobody advertises in the long run, because no probability "
                "reaches it. Pass random=True, or a lower base.",
                IdentificationWarning,
            )
        size = np.abs(means[0]).max(axis=(0, 1)).clip(1)
        kept = (np.abs(means) < DIVERGENCE * size).all(axis=(1, 2, 3))
        if not kept.all():
            warn(
                f"Under {(~kept).sum()} of {len(kept) - 1} draws of the parameters the game runs "
                "away. The intervals leave those out, and so are too narrow.",
                IdentificationWarning,
            )
        return np.asarray(kept)


def _estimates_and_changes(means: Floats, prob: float) -> dict[str, Floats]:
    """`means` is draw x case x player x outcome. The first draw and the first case are the base."""
    columns: dict[str, Floats] = {}
    for name, values in [("estimate", means), ("change", means - means[:, :1])]:
        ends = np.full((2, *values.shape[1:]), np.nan)
        if len(values) > 1:
            ends = np.array(central_interval(np.moveaxis(values[1:], 0, -1), prob))
        prefix = "change_" * (name == "change")
        columns |= {name: values[0], f"{prefix}low": ends[0], f"{prefix}high": ends[1]}
    return columns


def _rng(seed: int) -> np.random.Generator:
    return np.random.default_rng(whole_number("seed", seed, least=0))


def _check_finite(values: Floats) -> None:
    if not (np.abs(values) < 1e30).all():
        raise ValueError(
            "At the estimates the game runs away, or takes the log of a price that has fallen "
            "below zero. Check the rules' coefficients on lags, or fit log(price)."
        )
