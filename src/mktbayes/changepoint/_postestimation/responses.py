"""The changepoint model's hooks for the shared checks: its outcomes, and its own findings."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from mktbayes._utils.errors import DataError
from mktbayes.changepoint._data.observations import Observations
from mktbayes.changepoint._data.specification import Specification
from mktbayes.changepoint._postestimation.cross_checks import pre_trend
from mktbayes.changepoint._postestimation.errors import draw_shocks, noise_sd, replicate_outcomes
from mktbayes.changepoint._postestimation.predict import new_rows
from mktbayes.changepoint._postestimation.unit_draws import gather_draws
from mktbayes.results import Finding, Fit, Prediction, Request, Response, row_blocks

TREND_LEVEL = 0.01
UNITS_PER_PATH = 5  # with this many on average, a dose was probably given by group


def fitted_response(fit: Fit, request: Request) -> Response:
    """Replicates are given the observed doses, and have new errors and new shocks."""
    spec, obs = fit._labeller.spec, fit._labeller.obs
    chosen = np.flatnonzero(request.sample(len(obs.units))[obs.unit])

    def predictions() -> Iterator[Prediction]:
        draws, rng = gather_draws(fit, fit._labeller.coef), np.random.default_rng(request.seed)
        shocks, sd = draw_shocks(obs, draws, rng) if obs.group else None, noise_sd(draws)
        for part, mean, replicated in replicate_outcomes(obs, draws, shocks, chosen, rng):
            at = np.arange(part.start, part.stop)
            yield Prediction(at, mean.T, sd[:, obs.unit[chosen[at]]].T, replicated.T)

    return Response(
        "outcome",
        str(spec.response),
        obs.response[chosen],
        obs.position[chosen],
        obs.keys.iloc[chosen],
        predictions,
        series=obs.unit[chosen],
        period=np.unique(obs.period, return_inverse=True)[1][chosen],
        time=spec.time,
    )


def held_out_response(fit: Fit, request: Request) -> Response:
    """As `predict` with noise. The whole table is read, since it shows each unit's entry."""
    spec, obs = fit._labeller.spec, fit._labeller.obs
    table, outcome = fit.model._read(request.data, fit._missing), np.zeros(len(request.data))
    spec.response.screen(table, table.rows)
    outcome[table.rows] = spec.response.response(table, table.rows)
    rows = new_rows(spec, obs, request.data, fit._missing)
    position = rows.keys.index.to_numpy()
    chosen = np.flatnonzero((request.held_out & table.kept)[position])

    def predictions() -> Iterator[Prediction]:
        known, rng = gather_draws(fit, fit._labeller.coef), np.random.default_rng(request.seed)
        sources = [(known, 0)]
        if len(rows.new_moderators):
            sources += [(known.of_new_units(rows.new_moderators, spec.delays, rng), len(obs.units))]
        for draws, first in sources:
            units, sds = rows.unit[chosen] - first, noise_sd(draws)
            here = np.flatnonzero((units >= 0) & (units < draws.effect.shape[1]))
            for block in row_blocks(len(here), len(draws)):
                at, unit = chosen[here[block]], units[here[block]]
                mean, sd = draws.untreated(unit, rows.terms[at]), sds[:, unit].T
                mean = (mean + draws.treatment_effect(unit, rows.age[at], rows.dose[at])).T
                yield Prediction(here[block], mean, sd, rng.normal(mean, sd))

    position, keys = position[chosen], rows.keys.iloc[chosen]
    return Response(
        "outcome",
        str(spec.response),
        outcome[position],
        position,
        keys,
        predictions,
        time=spec.time,
    )


def own_findings(spec: Specification, obs: Observations) -> Iterator[Finding]:
    yield from _of_trend(spec, obs)
    paths = pd.DataFrame({"unit": obs.unit, "period": obs.period, "dose": obs.dose})
    paths = paths[paths["dose"] > 0]
    hashes = pd.util.hash_pandas_object(paths[["period", "dose"]], index=False)
    distinct = hashes.groupby(paths["unit"]).sum().nunique()
    if spec.group is None and len(obs.treated) >= UNITS_PER_PATH * distinct:
        yield Finding(
            "shared doses",
            "warn",
            f"The {len(obs.treated):,} treated units have only {distinct:,} different dose paths.",
            "If the dose was given by group, such as by state, pass group=. The intervals are "
            "otherwise too narrow.",
        )


def _of_trend(spec: Specification, obs: Observations) -> Iterator[Finding]:
    name = "trend before entry"
    try:
        found = pre_trend(spec, obs, 0.95)
    except DataError:
        found = pd.Series({"p_value": np.nan})
    if np.isnan(found["p_value"]):
        if not spec.instruments:  # which would identify the effect without parallel trends
            finding = "The table is too short before entry, or lacks units to compare, to test it."
            remedy = "Add earlier periods, or untreated units: a drift would pass for an effect."
            yield Finding(name, "warn", finding, remedy)
        return
    finding = (
        f"Before entry, treated units drifted from the others by {found['slope']:.3g} a period "
        f"(95% interval {found['low']:.3g} to {found['high']:.3g})."
    )
    if found["p_value"] > TREND_LEVEL:
        yield Finding(name, "pass", f"{finding} That could be chance.")
    else:
        remedy = (
            "A drift that went on would pass for an effect, so do not report a lasting one. The "
            "change at entry, which changepoints=0 gives, is less at risk. Trends by unit are no "
            "cure, and placebo() assumes that there is no such drift."
        )
        yield Finding(name, "warn", finding, remedy)
