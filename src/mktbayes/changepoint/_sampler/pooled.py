"""Pooled least-squares fits, which give the priors their scales and the chains their starts."""

import math
from typing import NamedTuple

import numpy as np

from mktbayes._utils.types import Floats, Ints

LEAST_SD = 1e-3  # of standardised data, for a nearly perfect fit
LEAST_DF = 10  # residual degrees of freedom


class Pooled(NamedTuple):
    """On the sampler's standardised scale."""

    coef: Floats  # the terms', and then one effect of the dose
    first_stage: Floats
    error_sd: Floats  # the outcome's within units, and the dose's if it has an equation
    term_sd: Floats  # how much the random terms' coefficients, and then the effect, could vary

    def linear_sd(self, stages: int) -> Floats:
        """`term_sd`, with the effect's repeated for each stage."""
        return np.append(self.term_sd[:-1], np.repeat(self.term_sd[-1], stages))


def first_rows(unit: Ints) -> Ints:
    """Of each unit, for rows that are sorted by unit."""
    return np.flatnonzero(np.diff(unit, prepend=-1))


def within_units(values: Floats, unit: Ints) -> Floats:
    """`values` (row x column) less each unit's means. Rows are sorted by unit."""
    means = np.add.reduceat(values, first_rows(unit)) / np.bincount(unit)[:, None]
    return np.asarray(values - means[unit])


def least_squares(gram: Floats, columns: Ints, response: int) -> tuple[Floats, float]:
    """The coefficients and the residual sum of squares, from cross-products."""
    coef = np.linalg.lstsq(gram[np.ix_(columns, columns)], gram[columns, response], 1e-12)[0]
    return coef, max(0.0, float(gram[response, response] - coef @ gram[columns, response]))


def fit_pooled(design: Floats, unit: Ints, n_terms: int, n_random: int) -> Pooled:
    """`design` is that of `Coefficients.design`."""
    dose = design.shape[1] - 2
    gram, within = design.T @ design / len(design), within_units(design, unit)
    regressors = np.append(np.arange(n_terms), dose)
    coef, variance = least_squares(gram, regressors, -1)
    total_sd = max(np.sqrt(variance), LEAST_SD)
    within_sd = _residual_sd(within, unit, regressors) or total_sd
    # The dosed rows' residuals also hold the effect's variation by stage and by unit, so the
    # undosed rows alone may estimate the error's sd better.
    undosed = design[:, dose] == 0
    undosed_unit = np.unique(unit[undosed], return_inverse=True)[1]
    undosed_sd = undosed.any() and _residual_sd(
        within_units(design[undosed], undosed_unit), undosed_unit, regressors
    )
    first_stage, variance = least_squares(gram, np.arange(n_terms, dose), dose)
    error_sd = [min(within_sd, undosed_sd or np.inf), max(np.sqrt(variance), LEAST_SD)]

    # A coefficient that varied by this much would account for all of the residual by itself.
    regressor_sd = within[:, np.append(np.arange(1, n_random), dose)].std(axis=0)
    term_sd = np.where(regressor_sd > 0.1, within_sd / np.maximum(regressor_sd, 0.1), total_sd)
    return Pooled(
        coef, first_stage, np.array(error_sd[: 1 + (dose > n_terms)]), np.append(total_sd, term_sd)
    )


def _residual_sd(within: Floats, unit: Ints, regressors: Ints) -> float | None:
    """The outcome's residual sd within units, or None if there are too few rows to tell."""
    gram = within.T @ within
    df = len(unit) - (unit[-1] + 1) - (np.diag(gram)[regressors] > 1e-12).sum()
    if df < LEAST_DF:
        return None
    return max(math.sqrt(least_squares(gram, regressors, -1)[1] / df), LEAST_SD)
