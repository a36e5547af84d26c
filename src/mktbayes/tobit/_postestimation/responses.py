"""The Tobit's hooks for the shared checks: its visits, its outcomes on a visit, its occasions."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import log_ndtr, ndtr

from mktbayes import _core
from mktbayes._utils.errors import silenced
from mktbayes._utils.threads import map_threads, slices
from mktbayes._utils.types import Bools, Floats, Ints
from mktbayes.kernels import truncated_normal
from mktbayes.panel import Missing, encode_key, first_fitted_at
from mktbayes.results import Fit, Points, Prediction, Request, Response, flat, normal_log_density
from mktbayes.tobit._data.observations import read_responses
from mktbayes.tobit._postestimation.batches import Batch, batches, chunks
from mktbayes.tobit._postestimation.coefficient_draws import CoefficientDraws
from mktbayes.tobit._postestimation.outcome_transform import OutcomeTransform
from mktbayes.tobit._postestimation.rows import Rows, open_table, read_rows
from mktbayes.tobit._sampler.labeller import TobitLabeller

ROWS_PER_TASK = 4000


class Observed:
    """A table's rows with their responses, which are on the scale of the formulas."""

    def __init__(self, fit: Fit, request: Request) -> None:
        labeller: TobitLabeller = fit._labeller
        self.fit, self.labeller, self.seed, spec = fit, labeller, request.seed, labeller.spec
        if request.data is None:
            with silenced(), first_fitted_at(fit._first_version):  # `fit` has warned already
                rows = self._read(fit._data, "drop", labeller.kept)
        else:
            rows = self._read(request.data, fit._missing, request.held_out)
            rows.table.report_drops()
        self.household, self.period = (
            encode_key(rows.table, key, rows.position).codes if key else np.zeros_like(rows.unit)
            for key in (spec.unit, spec.time)
        )
        if not (spec.unit or spec.time):
            self.household = np.arange(len(rows.unit))
        self.rows = rows
        self.chosen = request.sample(self.household.max() + 1)[self.household]

    def _read(self, data: Any, missing: Missing, wanted: Bools) -> Rows:
        table = open_table(self.labeller, data, missing, self.labeller.response_columns)
        self.visit, self.outcome = read_responses(self.labeller.spec, table, [])
        table.kept &= wanted
        return read_rows(self.labeller, table, data)

    def take(self, order: Ints) -> Rows:
        rows = self.rows
        picked = {name: getattr(rows, name)[order] for name in ("position", "unit", "store")}
        return replace(rows, **picked)

    def draws(self) -> CoefficientDraws:
        plain, households, fit = OutcomeTransform(False), self.rows.households, self.fit
        return CoefficientDraws(
            fit, self.labeller, households, plain, "exact", fit._n_draws, self.seed
        )

    def batches(self, draws: CoefficientDraws, rows: Rows, part: slice) -> Iterator[Batch]:
        return batches(self.labeller, draws, rows, self.visit, part)


def find_responses(fit: Fit, request: Request) -> list[Response]:
    seen = Observed(fit, request)
    spec, stores = seen.labeller.spec, len(seen.labeller.stores)
    order = np.lexsort([seen.period, seen.rows.store, seen.household])
    order = order[seen.chosen[order]]

    def response(name: str, label: object, order: Ints, values: Any, predict: Any) -> Response:
        rows = seen.take(order)

        def predictions() -> Iterator[Prediction]:
            draws = seen.draws()
            rng = draws.generator(2, len(name))
            for chunk in chunks(rows):
                for batch in seen.batches(draws, rows, chunk):
                    at = np.arange(batch.rows.start, batch.rows.stop)
                    observed = values[rows.position[at], None]
                    yield Prediction(at, *predict(draws, batch, rows.store[at], observed, rng))

        panel = spec.unit is not None and spec.time is not None
        return Response(
            name,
            str(label),
            1.0 * values[rows.position],
            rows.position,
            rows.table.key_frame(rows.position),
            predictions,
            series=seen.household[order] * stores + rows.store if panel else None,
            period=seen.period[order] if panel else None,
            time=spec.time if panel else None,
            split=spec.alternative,
            binary=name == "visit",
        )

    found = [response("visit", spec.selection.response, order, seen.visit, _predict_visits)]
    if spec.outcome:
        order = order[seen.visit[seen.rows.position[order]]]
        found.append(
            response("outcome", spec.outcome.response, order, seen.outcome, _predict_outcomes)
        )
    return found


def _predict_visits(
    _: CoefficientDraws, batch: Batch, store: Ints, visit: Bools, rng: np.random.Generator
) -> tuple[Any, ...]:
    probability = ndtr(batch.mean_utility)
    replicated = 1.0 * (rng.random(probability.shape) < probability)
    return probability, 1.0, replicated, lambda: log_ndtr((2 * visit - 1) * batch.mean_utility)


def _predict_outcomes(
    draws: CoefficientDraws, batch: Batch, store: Ints, outcome: Floats, rng: np.random.Generator
) -> tuple[Any, ...]:
    """Given a visit, the selection error is a truncated normal (Heckman, 1979)."""
    utility, mean = batch.mean_utility, batch.mean_outcome
    cov, sd = draws.error_cov[store], draws.error_sd[store]
    mills = draws.transform.expectations(utility, 0 * mean, np.ones_like(mean))[1]
    rest = np.sqrt((sd**2 - cov**2).clip(0))
    selection_error = truncated_normal(0, 1, -utility, np.inf, rng=rng)

    def log_density() -> Floats:
        given_outcome = (utility + cov * (outcome - mean) / sd**2) * sd / rest
        selection = log_ndtr(given_outcome) - log_ndtr(utility)
        return np.asarray(normal_log_density(outcome - mean, sd) + selection)

    return (
        mean + cov * mills,
        np.sqrt((sd**2 - cov**2 * mills * (mills + utility)).clip(rest**2)),
        mean + cov * selection_error + rest * rng.standard_normal(mean.shape),
        log_density,
    )


def find_occasions(fit: Fit, cores: int) -> Points:
    seen = Observed(fit, Request(fit.seed))
    spec, order = seen.labeller.spec, np.lexsort([seen.rows.store, seen.period, seen.household])
    rows = seen.take(order)
    occasion = (seen.household * (seen.period.max() + 1) + seen.period)[order]
    first = np.append(np.flatnonzero(np.diff(occasion, prepend=-1)), len(order))
    visit, outcome = seen.visit[rows.position], seen.outcome[rows.position]
    keys = rows.table.key_frame(rows.position[first[:-1]])
    keys = keys.drop(columns=spec.alternative or [])

    def log_likelihood() -> Floats:
        draws = seen.draws()
        sd = np.vstack([draws.error_sd] * bool(spec.outcome) + [np.ones_like(draws.error_sd)]).T
        cov = flat(fit.posterior["error_corr"]) * sd[:, :, None] * sd[:, None]
        out, points = np.empty((len(keys), draws.n_draws)), _quasi_random(len(draws.error_sd))

        def fill(occasions: slice) -> None:
            start, end = occasions.start, occasions.stop
            part = slice(first[start], first[end])
            found = [(b.mean_utility, b.mean_outcome) for b in seen.batches(draws, rows, part)]
            utility, mean = np.concatenate(found, axis=1)
            _core.tobit_likelihood.fill_log_likelihoods(
                first[start : end + 1] - first[start],
                rows.store[part].astype(np.int64),
                np.where(visit[part], 1.0, -1.0),
                utility,
                outcome[part, None] - mean,
                np.ascontiguousarray(cov),
                points,
                out[start:end],
            )

        map_threads(fill, slices(len(keys), ROWS_PER_TASK * len(keys) // len(order)), cores)
        return out

    index = pd.MultiIndex.from_frame(keys) if keys.shape[1] > 1 else keys.index
    index = pd.Index(keys.iloc[:, 0]) if keys.shape[1] == 1 else index
    marks = np.column_stack([1 + rows.store, visit * (1 + rows.store), np.abs(outcome)])
    what = "an occasion's visits" + " and outcomes" * bool(spec.outcome)
    return Points(
        "occasions", "occasion", what, index, np.add.reduceat(marks, first[:-1]), log_likelihood
    )


def _quasi_random(stores: int) -> Floats:
    """store x point: Sobol's points, each in the middle of its cell."""
    from scipy.stats import qmc  # a slow import

    count = _core.tobit_likelihood.POINTS
    return _core.cache_aligned_copy(qmc.Sobol(stores, scramble=False).random(count).T + 0.5 / count)
