"""One unit's posterior over its delay."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mktbayes import _core
from mktbayes._utils.arguments import whole_number
from mktbayes._utils.arrays import as_finite

MOST_AGE = 10_000_000  # the result has a value for each age


def changepoint_probabilities(
    residual: ArrayLike,
    dose: ArrayLike,
    age: ArrayLike,
    *,
    mean: ArrayLike,
    cov: ArrayLike,
    error_sd: float,
    terms: ArrayLike | None = None,
    changepoint: int = 1,
    other_times: ArrayLike = (),
) -> NDArray[np.float64]:
    """One unit's posterior probability of each delay, with its coefficients integrated out.

    The model is `residual = terms @ coef + dose * effect[stage] + N(0, error_sd^2)`. Stage k
    starts at the age that is the sum of the first k delays, each `ceil(max(response time, 0))`.
    The coefficients, the effects and the response times are jointly normal a priori.

    Parameters
    ----------
    residual, dose, age
        A value for each of the unit's rows, in any order. The residual is the outcome less all
        terms but the unit's own. The age is a whole number of periods since entry. It is
        negative before entry, where the dose must be zero.
    mean, cov
        The prior of the terms' coefficients, then the stages' effects, then the response times.
    error_sd
        The standard deviation of the residual's noise.
    terms
        Rows by terms. By default an intercept alone.
    changepoint, other_times
        With several changepoints: which one's delay is wanted, counting from 1, and the response
        times of the others, on which the result is conditional.

    Returns
    -------
    numpy.ndarray
        The probabilities of a delay of 0, 1, 2 and so on. The last takes every delay that puts the
        changepoint past the unit's last row, so with one changepoint there are `max(age) + 2`.

    Raises
    ------
    ValueError
        For a wrong shape, a value that is not finite or out of range, or a `cov` that is not
        symmetric and positive definite.

    Examples
    --------
    The effect is expected to change from -0.4 to 1, and the residuals jump two periods after entry.

    >>> import mktbayes as mb
    >>> import numpy as np
    >>> mb.kernels.changepoint_probabilities(
    ...     residual=[0.1, -0.5, -0.3, 1.2, 0.9],
    ...     dose=[0, 1, 1, 1, 1],
    ...     age=[-1, 0, 1, 2, 3],
    ...     mean=[0, -0.4, 1, 2],
    ...     cov=np.diag([0.01, 0.16, 0.16, 2.25]),
    ...     error_sd=0.5,
    ... ).round(2)
    array([0.  , 0.04, 0.93, 0.02, 0.01])
    """
    residual = as_finite("residual", residual, None)
    rows = len(residual)
    dose, age = as_finite("dose", dose, rows), as_finite("age", age, rows)
    terms = np.ones((rows, 1)) if terms is None else as_finite("terms", terms, rows, None)
    others = as_finite("other_times", other_times, None)
    _check_history(dose, age)
    k = whole_number("changepoint", changepoint, least=1) - 1
    if k > len(others):
        raise ValueError(
            f"changepoint {changepoint} needs the earlier response times in other_times"
        )
    linear = terms.shape[1] + len(others) + 2
    mean = as_finite("mean (terms, effects, response times)", mean, linear + len(others) + 1)
    precision = _invert(as_finite("cov", cov, len(mean), len(mean)))
    if not as_finite("error_sd", error_sd) > 0:
        raise ValueError(f"error_sd must be positive, not {error_sd}")

    # The kernel merges delays that no row tells apart. Give it a row for every age, empty if need
    # be, so that each delay has its own probability.
    entered, ages = age >= 0, int(age.max(initial=-1)) + 1
    columns = np.column_stack([terms, dose, residual])
    running = np.zeros((ages + 1, columns.shape[1]))
    np.add.at(running, age[entered].astype(int) + 1, (dose[:, None] * columns)[entered])
    running, totals = running.cumsum(axis=0), terms.T @ columns
    with np.errstate(over="ignore"):
        error_precision = np.float64(error_sd) ** -2
    mass = _core.changepoint.weigh_delays(
        age=_in_every_lane(np.append(np.arange(ages), np.inf)),
        dose_sums=_in_every_lane(running[:, :-1]),
        term_sums=_in_every_lane(totals[:, :-1]),
        residual_sums=_in_every_lane(np.append(totals[:, -1], running[:, -1])),
        mean=_in_every_lane(mean),
        values=_in_every_lane(np.append(mean[:linear], np.insert(others, k, 0))),
        precision=precision,
        error_precision=error_precision,
        k=k,
    )
    if mass is None:
        raise ValueError("The numbers are too extreme to weigh the delays. Rescale them.")
    return np.asarray(mass / np.sum(mass), dtype=np.float64)


def _in_every_lane(values: NDArray[np.float64]) -> NDArray[np.float64]:
    return np.ascontiguousarray(np.repeat(values[..., None], _core.LANES, -1))


def _check_history(dose: NDArray[np.float64], age: NDArray[np.float64]) -> None:
    for wrong, problem in [
        (dose < 0, "dose must not be negative"),
        (
            (age != np.round(age)) | (age > MOST_AGE),
            f"age must be a whole number up to {MOST_AGE:,}",
        ),
        ((dose > 0) & (age < 0), "dose must be zero before entry, where age is negative"),
    ]:
        if wrong.any():
            at = wrong.argmax()
            raise ValueError(f"{problem}: index {at} has dose {dose[at]:g} and age {age[at]:g}")


def _invert(cov: NDArray[np.float64]) -> NDArray[np.float64]:
    """Works on the correlations, so that the checks do not depend on units of measure."""
    variance = np.diag(cov)
    if (variance > 0).all():
        scale = np.outer(np.sqrt(variance), np.sqrt(variance))
        corr = cov / scale
        if np.allclose(corr, corr.T, atol=1e-6) and np.linalg.eigvalsh(corr)[0] > 1e-14:
            return np.ascontiguousarray(np.linalg.inv((corr + corr.T) / 2) / scale)
    raise ValueError("cov must be symmetric and positive definite")
