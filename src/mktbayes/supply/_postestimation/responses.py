"""The distribution of a row's response, for predictions and for the shared checks.

A firm's choice tells something of a row's latent shock, elasticity or intercept. The checks
condition on it, as the likelihood does. A prediction takes the choice as set from outside.
"""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mktbayes._utils.types import Floats, Ints
from mktbayes.results import Prediction, Response, row_blocks
from mktbayes.supply._sampler.layout import Layout
from mktbayes.supply._sampler.sampler import demand_log_likelihood

Parameters = Mapping[str, Floats]  # the user's, with draws along the first axis
NODES, LOG_RANGE = 200, 9  # of the grid over log(-1 - elasticity), below its highest value


def pricing_moments(
    draws: Parameters, values: Floats, chosen: bool, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """row x draw: log quantity's mean and sd. `chosen` says whether the firm set the prices."""
    log_price, elasticity, variance = values[:, 1:2], draws["elasticity"], draws["demand_variance"]
    mean = draws["intercept"] + (values[:, 3:] @ draws["coef"].T if "coef" in draws else 0)
    margin = values[:, 2:3] - draws.get("log_cost", 0)
    if "shock_variance" in draws and chosen:
        share = draws["shock_variance"] / (draws["shock_variance"] + draws["supply_variance"])
        mean = mean + share * (margin - np.log(elasticity / (1 + elasticity)))
        variance = variance + share * draws["supply_variance"]
    elif "shock_variance" in draws:
        variance = variance + draws["shock_variance"]
    elif "elasticity_variance" in draws and chosen:
        elasticity = np.array([_draw_elasticity(draws, row, rng) for row in margin])
    elif "elasticity_variance" in draws:
        variance = variance + draws["elasticity_variance"] * log_price**2
    mean = mean + elasticity * log_price
    return mean, np.broadcast_to(np.sqrt(variance), mean.shape)


def _draw_elasticity(draws: Parameters, margin: Floats, rng: np.random.Generator) -> Floats:
    """A row's own, given its margin, from a grid."""
    mean, variance = draws["elasticity"], draws["elasticity_variance"]
    highest = np.log(np.maximum(-1 - mean, 0) + 6 * np.sqrt(variance))
    excess = np.exp(highest - np.linspace(0, LOG_RANGE, NODES)[:, None])
    logs = np.log(excess) - (1 + excess + mean) ** 2 / variance / 2
    logs -= (margin - np.log1p(1 / excess)) ** 2 / draws["supply_variance"] / 2
    cumulative = np.exp(logs - logs.max(axis=0)).cumsum(axis=0)
    node = (cumulative < rng.random(len(mean)) * cumulative[-1]).sum(axis=0)
    return np.asarray(-1 - excess[node, np.arange(len(mean))])


def production_moments(
    draws: Parameters, values: Floats, chosen: bool, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """row x draw: output's mean and sd, given a draw of any random intercept."""
    exponent, intercept = draws["exponent"], draws["log_intercept"]
    log_inputs, log_prices = np.hsplit(values[:, 1:], [exponent.shape[1]])
    log_output = intercept + log_inputs @ exponent.T
    if "log_intercept_sd" in draws:
        precision, shift = draws["log_intercept_sd"] ** -2.0, np.zeros(1)
        if chosen:  # each first-order condition measures the intercept, with an error
            weights = np.linalg.inv(draws["allocation_cov"]).sum(axis=2)
            errors = log_output[..., None] - log_inputs[:, None]
            if "log_multiplier" in draws:
                errors -= log_prices[:, None] + draws["log_multiplier"][:, None]
            else:
                errors -= draws["log_shadow_price"]
            precision = precision + weights.sum(axis=1)
            shift = -((errors + np.log(exponent)) * weights).sum(axis=2) / precision
        log_output = log_output + shift + rng.standard_normal(log_output.shape) / np.sqrt(precision)
    return np.exp(log_output), np.broadcast_to(draws["error_sd"], log_output.shape)


def row_likelihoods(layout: Layout, values: Floats, points: Floats, cores: int) -> Floats:
    """row x draw: ln p(y | x), with the row's latent variable integrated out."""
    logs = [demand_log_likelihood(layout, row[None], points, cores).ravel() for row in values]
    return np.array(logs)


def make_response(
    model: Any,
    layout: Layout,
    draws: Parameters,
    points: Floats,
    values: Floats,
    position: Ints,
    seed: int,
) -> Response:
    def predictions() -> Iterator[Prediction]:
        rng = np.random.default_rng(seed)
        for block in row_blocks(len(values), points[..., 0].size * values.shape[1]):
            mean, sd = model._moments(draws, values[block], True, rng)
            density = partial(row_likelihoods, layout, values[block], points, 1)
            rows = np.arange(block.start, block.stop)
            yield Prediction(rows, mean, sd, mean + sd * rng.standard_normal(mean.shape), density)

    name, label, level = model._response_names
    keys = pd.DataFrame(index=position)
    return Response(name, label, values[:, 0], position, keys, predictions, level=level)
