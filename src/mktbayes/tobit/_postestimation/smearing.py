"""Factors that turn expected log spending into money without assuming log-normal errors.

This is Duan's smearing, with selection. In each draw, a store's factor is observed over predicted
revenue in its fitted rows. The predictions first allow each household its own variance there.

The factors are shrunk toward one by how plainly the store's residuals differ from the model's. So
where the errors are log-normal, they are one.
"""

from typing import Any, Literal, NamedTuple

import numpy as np
from scipy.special import ndtri

from mktbayes import _core
from mktbayes._utils.errors import silenced
from mktbayes._utils.threads import map_threads
from mktbayes._utils.types import Bools, Floats, Ints
from mktbayes.panel import first_fitted_at
from mktbayes.results import Fit
from mktbayes.tobit._data.observations import read_responses
from mktbayes.tobit._postestimation.batches import (
    batches,
    chunks,
    groups_of_rows,
    has_outcome_terms,
    in_whole_lanes,
)
from mktbayes.tobit._postestimation.coefficient_draws import CoefficientDraws, Smearing
from mktbayes.tobit._postestimation.outcome_transform import OutcomeTransform
from mktbayes.tobit._postestimation.rows import Rows, open_table, read_rows
from mktbayes.tobit._sampler.labeller import TobitLabeller

Retransform = Literal["auto", "smearing", "lognormal"]
DRAWS_FOR_RESIDUALS = 32
# The misfit is a sum of three squared z scores. Log-normal errors exceed this under 1% of the time.
# The factors begin there, and are taken in full from twice this.
MISFIT_BY_CHANCE = 12
# A household's variance counts a residual as at most three sds. A receipt of a few cents would
# otherwise multiply its expected spending.
MAX_SQUARE = 9
MAX_EXPONENT = 300  # keeps squares of spending finite


class Fitted(NamedTuple):
    """All the fitted rows, or their visits alone."""

    labeller: TobitLabeller
    rows: Rows
    visit: Bools  # in the order of `rows`
    outcome: Floats  # likewise, in natural logs


class Residuals(NamedTuple):
    """By visit: posterior means of what the model expects there, and of its residual's powers."""

    spend: Floats
    variance: Floats  # of the outcome
    square: Floats  # standardised
    cube: Floats  # standardised, less the skewness that selection gives


class Misfit(NamedTuple):
    """What a few draws tell, once for each fit."""

    weight: Floats  # by store: the share of its log factors that is kept
    own: Floats  # household x store: the log factor for its own variance. The last is a new one's
    error: Floats  # by store: the sampling error of its log factor


class Smearer:
    """Keeps a fit's factors, since they take a pass over all its visits."""

    def __init__(self) -> None:
        self._draws: tuple[object, object] = (None, None)  # that the rest were found from
        self._misfits: dict[OutcomeTransform, Misfit] = {}
        self._found: dict[tuple[OutcomeTransform, int], Smearing] = {}

    def find(
        self,
        fit: Fit,
        labeller: TobitLabeller,
        data: Any,
        transform: OutcomeTransform,
        max_draws: int,
        cores: int,
    ) -> Smearing | None:
        """None if all the factors are one. `data` has the fitted rows."""

        def read(only_visits: bool, count: int) -> tuple[Fitted, CoefficientDraws]:
            with silenced(), first_fitted_at(fit._first_version):  # `fit` has warned already
                fitted = _read_fitted(labeller, data, transform, only_visits)
            households = fitted.rows.households
            draws = CoefficientDraws(fit, labeller, households, transform, "exact", count, None)
            return fitted, draws

        if self._draws[0] is not fit.posterior or self._draws[1] is not fit.units:
            self._draws, self._misfits, self._found = (fit.posterior, fit.units), {}, {}
        if transform not in self._misfits:
            self._misfits[transform] = _find_misfit(*read(True, DRAWS_FOR_RESIDUALS), cores)
        misfit, key = self._misfits[transform], (transform, max_draws)
        if misfit.weight.any() and key not in self._found:
            self._found[key] = _find_factors(*read(False, max_draws), misfit, cores)
        return self._found.get(key)


def _read_fitted(
    labeller: TobitLabeller, data: Any, transform: OutcomeTransform, only_visits: bool
) -> Fitted:
    """Gives the visits alone, too, if other rows lack the outcome's terms."""
    table = open_table(labeller, data, "drop", labeller.response_columns)
    visit, outcome = read_responses(labeller.spec, table, [])
    if only_visits or not has_outcome_terms(labeller, table)[table.kept].all():
        table.kept &= visit
    rows = read_rows(labeller, table, data)
    return Fitted(labeller, rows, visit[rows.position], transform.log_base * outcome[rows.position])


def _find_misfit(visits: Fitted, draws: CoefficientDraws, cores: int) -> Misfit:
    labeller, rows = visits.labeller, visits.rows
    residuals, unit = _find_residuals(visits, draws, cores), rows.households.fit_index[rows.unit]
    weight, error = np.zeros((2, len(labeller.stores)))
    own = np.zeros((max(len(labeller.units), 1) + 1, len(labeller.stores)))
    for store in np.unique(rows.store):
        at = np.flatnonzero(rows.store == store)
        predicted, variance, square, cube = (values[at] for values in residuals)
        spend = np.exp(visits.outcome[at].clip(max=MAX_EXPONENT))
        units, unit_of_row = np.unique(unit[at], return_inverse=True)
        excess, spread_z = _shrink_variances(square, unit_of_row)
        log_own = excess * np.bincount(unit_of_row, variance) / np.bincount(unit_of_row) / 2
        adjusted = predicted * np.exp(log_own[unit_of_row])
        own[:, store] = np.log(adjusted.sum() / predicted.sum())  # for those without a visit
        own[units, store] = log_own

        ratio_z = np.log(spend.sum() / predicted.sum()) * predicted.sum()
        ratio_z /= np.sqrt(predicted**2 @ np.expm1(variance.clip(max=MAX_EXPONENT)))
        skew_z = cube.sum() / np.sqrt(6 * len(at))
        misfit = ratio_z**2 + skew_z**2 + spread_z**2
        weight[store] = np.clip(misfit / MISFIT_BY_CHANCE - 1, 0, 1)
        error[store] = np.linalg.norm(spend / spend.sum() - adjusted / adjusted.sum())
    return Misfit(weight, own, error)


def _find_residuals(visits: Fitted, draws: CoefficientDraws, cores: int) -> Residuals:
    out = np.empty((4, len(visits.outcome)))

    def fill(chunk: slice) -> None:
        complete = visits.rows.table.kept
        for at, _, utility, outcome in batches(
            visits.labeller, draws, visits.rows, complete, chunk
        ):
            # Given a visit, the selection error is a truncated normal (Heckman, 1979).
            store = visits.rows.store[at]
            cov, sd = draws.error_cov[store], draws.error_sd[store]
            mills = OutcomeTransform(False).expectations(utility, 0 * cov, np.ones_like(cov))[1]
            shift, excess = cov * mills, mills + utility
            variance = sd * sd - shift * cov * excess
            third_moment = shift * cov * cov * (excess * (excess + mills) - 1)
            residual = visits.outcome[at, None] - outcome - shift
            square = residual**2 / variance
            # The residuals' own mean and variance take up part of any cube's variation.
            cube = ((square - 3) * residual - third_moment / variance) / np.sqrt(variance)
            spend = draws.expectations(utility, outcome, store)[1] + draws.transform.offset
            out[:, at] = [values.mean(axis=1) for values in (spend, variance, square, cube)]

    map_threads(fill, chunks(visits.rows), cores)
    return Residuals(*out)


def _shrink_variances(square: Floats, unit: Ints) -> tuple[Floats, float]:
    """Each unit's mean square less that of all, shrunken; and the z score of their spread.

    Both come from a one-way analysis of variance of the squares (Bühlmann's credibility).
    """
    square, count = square.clip(max=MAX_SQUARE), np.bincount(unit)
    units, rows = len(count), len(unit)
    means = np.bincount(unit, square) / count
    if units < 2 or rows < units + 2:
        return np.zeros(units), 0
    between = count @ (means - square.mean()) ** 2 / (units - 1)
    within = ((square - means[unit]) ** 2).sum() / (rows - units)
    if not between > within > 0:
        return np.zeros(units), 0
    variance = (between - within) * (units - 1) / (rows - count @ count / rows)
    # The F ratio's variance, with the kurtosis that squares have.
    chance = (2 + 12 * np.mean(1 / count)) / (units - 1) + 14 / (rows - units)
    credibility = count * variance / (count * variance + within)
    return credibility * (means - square.mean()), (between / within - 1) / np.sqrt(chance)


def _find_factors(fitted: Fitted, draws: CoefficientDraws, misfit: Misfit, cores: int) -> Smearing:
    stores, only_visits, used = len(misfit.weight), bool(fitted.visit.all()), misfit.weight > 0
    rows = fitted.rows.where(used[fitted.rows.store])
    own = np.exp(misfit.own[rows.households.fit_index[rows.unit], rows.store])

    def total(chunk: slice) -> Floats:
        sums = in_whole_lanes(np.zeros((stores, draws.n_draws)))
        for group in groups_of_rows(fitted.labeller, draws, rows, rows.table.kept, chunk):
            _core.tobit_expectations.add_revenues(group, own[group.rows], only_visits, sums)
        return sums[:, : draws.n_draws]

    predicted = np.sum(map_threads(total, chunks(rows), cores), axis=0)
    spent = np.exp(fitted.outcome[fitted.visit].clip(max=MAX_EXPONENT))
    observed = np.bincount(fitted.rows.store[fitted.visit], spent, stores)
    log_factor = np.zeros_like(predicted)
    log_factor[used] = np.log(observed[used, None] / predicted[used])
    # The ratio makes every draw match the observed total, which is itself a sample's. So its
    # sampling error is put back, as evenly spread normal quantiles in a fixed random order.
    quantiles = np.tile(ndtri((np.arange(draws.n_draws) + 0.5) / draws.n_draws), (stores, 1))
    noise = misfit.error[:, None] * np.random.default_rng(0).permuted(quantiles, axis=1)
    log_factor += noise - np.log(np.exp(noise).mean(axis=1, keepdims=True))
    return Smearing(misfit.weight[:, None] * log_factor, misfit.weight * misfit.own)
