"""The population's draw against dense algebra, on shapes too large for the joint test."""

import numpy as np
import pytest
from scipy import stats
from scipy.linalg import block_diag

import mktbayes as mb
from mktbayes.sampling import Chain, check_settings
from mktbayes.tobit._data.observations import read_observations
from support.fitting import bind, tobit
from support.tobit_joint import from_lanes


def dense_conditional(sampler, seen, state, unit_cov):
    """Precision and shift of the population, with each unit's rows as one normal vector."""
    coef, stores = sampler.coefficients, len(seen.stores)
    dummies = np.eye(stores)[seen.store]
    design = block_diag(
        np.hstack([dummies, seen.selection.values]),
        np.hstack([dummies[seen.visit], seen.outcome.values]),
    )
    design = design[:, coef.column] / coef.terms.spread
    utility = from_lanes(state["utility"], sampler.layout.occasion_at, seen.occasion[-1] + 1)
    outcome = stats.zscore(seen.response)
    response = np.r_[utility[seen.occasion, seen.store], outcome]
    occasion = np.r_[seen.occasion, seen.occasion[seen.visit]]
    equation = np.r_[seen.store, stores + seen.store[seen.visit]]
    unit = np.r_[seen.unit, seen.unit[seen.visit]] if coef.n_random else occasion
    traits = (seen.moderators.values - coef.moderators.centre) / coef.moderators.spread

    precision, shift = sampler.prior_precision.copy(), np.zeros(coef.n_population)
    for one in np.unique(unit):
        rows = np.flatnonzero(unit == one)
        random = design[rows, : coef.n_random]
        cov = state["errors"][np.ix_(equation[rows], equation[rows])]
        cov = cov * (occasion[rows, None] == occasion[rows])
        x = design[rows]
        if coef.n_random:
            cov += random @ unit_cov @ random.T
            x = np.hstack([x, *(trait * random for trait in traits[one])])
        weighted = np.linalg.solve(cov, x)
        precision += x.T @ weighted
        shift += weighted.T @ response[rows]
    return precision, shift


@pytest.mark.parametrize(
    ("households", "stores", "weeks", "terms", "share", "options"),
    [
        (13, 6, 30, 15, 1, {}),
        (70, 2, 26, 5, 0.97, {"random": ["x1", "x3"], "moderators": "C(household % 4)"}),
        (9, 14, 12, 1, 0.8, {"random": "intercepts"}),
        (60, 4, 2, 7, 1, {}),
        (30, 2, 60, 11, 0.99, {"random": None}),
    ],
)
@pytest.mark.parametrize("tabulated", [False, True])
def test_the_population_is_drawn_from_its_conditional(
    each_build, monkeypatch, tabulated, households, stores, weeks, terms, share, options
):
    monkeypatch.setattr("mktbayes.tobit._sampler.layout.tables_pay", lambda *_: tabulated)
    monkeypatch.setattr("mktbayes.tobit._sampler.cross_products.MOST_GROWTH", np.inf)
    rng = np.random.default_rng(1)
    data = mb.tobit.simulate(seed=0, households=households, stores=stores, weeks=weeks)[0]
    extra = {f"x{j}": rng.normal(1, 1 + j, len(data)) for j in range(terms)}
    data = data.assign(**extra).sample(frac=share, random_state=0)
    rhs = " + ".join(extra)
    # The outcome shares the x's, but has a term of its own and one that is only named alike.
    outcome, selection = "I(price**2) + center(price)", "center(price) + feature:C(store)"
    model = tobit(f"log(spend) ~ {rhs} + {outcome}", f"visit ~ {selection} + {rhs}", **options)
    seen = read_observations(model._specify(), model._read(data, "raise"))
    sampler = bind(model, data)
    chain = Chain(sampler, check_settings(1, 1000, 1, 1, 0, 0), 0)
    kernel, standardised = chain.open(1), []
    for _ in range(30):
        # With tables the draw is given the unseen errors too, so it has this law only in the long
        # run, and depends a little on the last.
        chain.advance(kernel, (4 if standardised else 60) * tabulated)
        unit_cov = block_diag(chain.state["intercepts"], chain.state["slopes"])
        chain.advance(kernel, 1)
        precision, shift = dense_conditional(sampler, seen, chain.state, unit_cov)
        gap = chain.state["population"] - np.linalg.solve(precision, shift)
        standardised.append(gap @ np.linalg.cholesky(precision))
    assert stats.kstest(np.ravel(standardised), "norm").pvalue > 1e-4
    assert np.abs(np.mean(standardised, axis=0)).max() * np.sqrt(30) < 4.5
