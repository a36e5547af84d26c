"""Bridge sampling, Gelfand and Dey's estimator, and the harmonic mean."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_triangular
from scipy.optimize import brentq
from scipy.special import chdtri, expit, logsumexp

from mktbayes._utils.arguments import truth_value, whole_number
from mktbayes._utils.arrays import as_finite, as_floats
from mktbayes._utils.errors import ConvergenceWarning, warn
from mktbayes._utils.types import Floats
from mktbayes.evidence._evidence import Evidence
from mktbayes.results import ess, r_hat

LogDensity = Callable[[Floats], ArrayLike]

PROPOSALS_A_DRAW = 4
CORE = 0.8  # of the normal's mass, which Gelfand-Dey's density keeps
LEAST_DRAWS, MOST_ERROR, MOST_R_HAT, MOST_SHARE = 16, 0.2, 1.05, 0.05


class _Halves(NamedTuple):
    """Each chain's first half gives a normal, and its second half the estimate."""

    mean: Floats
    root: Floats
    distance: Floats  # chain x draw, squared and in that normal's units
    log_ratio: Floats  # of the density to the normal's
    doubts: list[str]

    def log_normal(self, distance: Floats) -> Floats:
        constant = len(self.mean) * math.log(2 * math.pi) / 2 + np.log(np.diag(self.root)).sum()
        return np.asarray(-distance / 2 - constant)


def bridge_sampling(
    draws: ArrayLike, log_density: LogDensity, *, vectorised: bool = True, seed: int = 0
) -> Evidence:
    """Meng and Wong's optimal bridge, between a posterior and a normal fitted to half its draws.

    Parameters
    ----------
    draws
        Chains x draws x parameters, or one chain's draws x parameters, in the order they were made.
        Free coordinates, such as the log of a variance, give the smallest error.
    log_density
        The log of prior times likelihood in those coordinates, with every constant and Jacobian.
        It takes points x parameters, and gives -inf outside the support.
    vectorised
        False if it takes one point at a time.
    seed
        For the draws from the normal.
    """
    evaluate = _evaluator(log_density, vectorised)
    halves, rng = _split(draws, evaluate), _generator(seed)
    own = halves.log_ratio
    white = rng.normal(size=(PROPOSALS_A_DRAW * own.size, len(halves.mean)))
    proposed = evaluate(halves.mean + white @ halves.root.T)
    proposed -= halves.log_normal(np.square(white).sum(axis=1))
    if not np.isfinite(proposed).any():
        raise ValueError("log_density is -inf wherever the draws' normal goes. Are some discrete?")
    odds = math.log(_effective(own) / len(proposed))

    def terms(value: float) -> tuple[Floats, Floats]:
        """For the proposals and for the draws. Their means are equal at the estimate."""
        return expit(proposed - value + odds) / math.exp(odds), expit(value - odds - own)

    def gap(value: float) -> float:
        new, old = terms(value)
        return float(new.mean() - old.mean())

    both = np.append(own, proposed[np.isfinite(proposed)])
    value = brentq(gap, both.min() - 50, both.max() + 50, xtol=1e-10, maxiter=2000)
    new, old = terms(value)
    se = math.hypot(_relative_error(new, new.size), _relative_error(old, _effective(old)))
    return _judged(value, se, "bridge", halves.doubts)


def gelfand_dey(
    draws: ArrayLike, log_density: LogDensity, *, vectorised: bool = True, seed: int = 0
) -> Evidence:
    """Gelfand and Dey's estimator, with the core of a normal fitted to the other half of the draws.

    The arguments are `bridge_sampling`'s. The part of that core which lies outside the support is
    measured by simulation, and allowed for.
    """
    evaluate = _evaluator(log_density, vectorised)
    halves, rng = _split(draws, evaluate), _generator(seed)
    reach = chdtri(len(halves.mean), 1 - CORE)
    if not (halves.distance < reach).any():
        raise ValueError("The chains' two halves do not overlap. Run them for longer.")
    white = rng.normal(size=(halves.distance.size, len(halves.mean)))
    white = white[np.square(white).sum(axis=1) < reach]
    supported = 1.0 * np.isfinite(evaluate(halves.mean + white @ halves.root.T))
    if not supported.any():
        raise ValueError("log_density is -inf wherever the draws' normal goes. Are some discrete?")
    logs = np.where(halves.distance < reach, -halves.log_ratio, -np.inf)
    weights = np.exp(logs - logs.max())
    value = math.log(CORE * supported.mean() / weights.mean()) - logs.max()
    se = math.hypot(
        _relative_error(weights, _effective(weights)), _relative_error(supported, len(white))
    )
    if weights.sum() < 1 / MOST_SHARE:
        halves.doubts.append(f"one draw has {1 / weights.sum():.0%} of the weight")
    return _judged(value, se, "gelfand_dey", halves.doubts)


ESTIMATORS = {"bridge": bridge_sampling, "gelfand_dey": gelfand_dey}


def newton_raftery(log_likelihoods: ArrayLike) -> Evidence:
    """The harmonic mean of the likelihood over posterior draws. It always warns, and has no error.

    Given the outputs' likelihood alone, it is equation 19 of Otter, Gilbride and Allenby.
    """
    values = as_floats("log_likelihoods", log_likelihoods).ravel()
    if not len(as_finite("log_likelihoods", values, None)):
        raise ValueError("log_likelihoods is empty")
    doubt = "the harmonic mean is too high by an unknown amount, and has no error"
    value = math.log(len(values)) - logsumexp(-values)
    return _judged(value, math.nan, "newton_raftery", [doubt], "Use bridge sampling.")


def _generator(seed: int) -> np.random.Generator:
    """Apart from default_rng(seed), whose numbers may have made the draws."""
    return np.random.default_rng([whole_number("seed", seed, least=0), *b"evidence"])


def _evaluator(log_density: LogDensity, vectorised: bool) -> Callable[[Floats], Floats]:
    truth_value("vectorised", vectorised)

    def evaluate(points: Floats) -> Floats:
        found = log_density(points.copy()) if vectorised else list(map(log_density, points.copy()))
        values = np.array(found, dtype=float)
        if values.shape != (len(points),):
            raise ValueError(
                f"log_density gave shape {values.shape} for {len(points)} points. It must give one "
                "value for each row; if it takes a single point, pass vectorised=False."
            )
        if not (values < np.inf).all():
            at = (values < np.inf).argmin()
            raise ValueError(
                f"log_density is {values[at]} at {points[at]}. Outside the support it must be -inf."
            )
        return values

    return evaluate


def _split(draws: ArrayLike, evaluate: Callable[[Floats], Floats]) -> _Halves:
    points = as_floats("draws", draws)
    points = (
        points[None, :, None] if points.ndim == 1 else points[None] if points.ndim == 2 else points
    )
    points = as_finite("draws", points, None, None, None)
    chains, count, size = points.shape
    if not size or count < LEAST_DRAWS or chains * count < 4 * size:
        raise ValueError(
            f"draws has {chains} chains of {count} draws of {size} parameters, which is too few."
        )
    first, second = (half.reshape(-1, size) for half in np.split(points, [count // 2], axis=1))
    mean = first.mean(axis=0)
    upper = np.linalg.qr((first - mean) / math.sqrt(len(first) - 1))[1]
    tied = np.abs(np.diag(upper)) <= 1e-10 * np.abs(first).max(axis=0)
    if tied.any():
        raise ValueError(
            f"Parameter {tied.argmax()} of draws is constant, or follows from those before it. "
            "Give the free parameters alone."
        )
    root, values = upper.T * np.sign(np.diag(upper)), evaluate(second).reshape(chains, -1)
    if not np.isfinite(values).all():
        raise ValueError("log_density is -inf at some of the draws, so they are not from it.")
    white = solve_triangular(root, (second - mean).T, lower=True)
    distance = np.square(white).sum(axis=0).reshape(chains, -1)
    worst = max(r_hat(points[..., i]) for i in range(size))
    doubts = [f"the chains disagree (R-hat {worst:.2f})"] * (worst > MOST_R_HAT)
    halves = _Halves(mean, root, distance, values, doubts)
    return halves._replace(log_ratio=values - halves.log_normal(distance))


def _effective(values: Floats) -> float:
    """How many independent draws chain x draw is worth to its mean."""
    found = ess(values / (values.std() or 1), "mean")
    return min(found, values.size) if math.isfinite(found) else values.size


def _relative_error(values: Floats, count: float) -> float:
    return float(values.std() / values.mean() / math.sqrt(count)) if values.any() else math.inf


def _judged(
    value: float,
    se: float,
    method: str,
    doubts: list[str],
    remedy: str = "Run longer chains, and look for several modes.",
) -> Evidence:
    doubts = doubts + [f"its error is {se:.2f}, and may be more"] * (se > MOST_ERROR)
    if doubts:
        warn(f"This evidence cannot be trusted: {'; '.join(doubts)}. {remedy}", ConvergenceWarning)
    return Evidence(float(value), se, method, tuple(doubts))
