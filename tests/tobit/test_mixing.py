"""A wrong gradient or curvature leaves the posterior right, so only the mixing can show it."""

import numpy as np
import pytest

import mktbayes as mb
from mktbayes.tobit._sampler.sweep_plan import Effort
from support.fitting import bind, quick, tobit

KEYS = {"unit": "household", "alternative": "store", "time": "week"}


def effort(model, data):
    return bind(model, data).effort


def gain_over_gibbs(model, data, names, monkeypatch):
    def mean_ess():
        return quick(model, data, draws=3000, tune=300, chains=1).summary(names).ess_bulk.mean()

    chosen = mean_ess()
    monkeypatch.setattr(
        "mktbayes.tobit._sampler.sampler.choose_effort", lambda *_: Effort(False, 0, 8)
    )
    return chosen / mean_ess()


def test_moving_the_stores_doubles_the_effective_draws_of_their_rho(monkeypatch):
    names = [f"error_corr[outcome:{store}, selection:{store}]" for store in range(3)]
    assert gain_over_gibbs(tobit(), mb.tobit.simulate(seed=0)[0], names, monkeypatch) > 2


def test_over_relaxation_doubles_those_of_a_probits_correlations(monkeypatch):
    data = mb.tobit.simulate(seed=0, stores=5, weeks=10)[0]
    model = mb.MultivariateProbit("visit ~ price", **KEYS, random=None)
    assert gain_over_gibbs(model, data, "error_corr", monkeypatch) > 2


@pytest.mark.parametrize(
    ("options", "share", "relaxed"),
    [({}, 1, True), ({}, 0.9, False), ({"identification": "rescale"}, 1, False)],
)
def test_only_a_whole_probit_with_held_variances_is_over_relaxed(options, share, relaxed):
    data = mb.tobit.simulate(seed=0, households=10)[0].sample(frac=share, random_state=0)
    assert (
        effort(mb.MultivariateProbit("visit ~ price", **KEYS, **options), data).relaxed == relaxed
    )


def test_no_store_moves_where_patterns_are_many_and_few_move_in_a_large_panel(monkeypatch):
    assert effort(tobit(), mb.tobit.simulate(seed=0, stores=10, weeks=10)[0]).moved_stores == 0
    data, moved = mb.tobit.simulate(seed=0)[0], []
    for most in (10**6, 8000, 100):
        monkeypatch.setattr("mktbayes.tobit._sampler.sweep_plan.MOST_MOVED_OCCASIONS", most)
        moved.append(effort(tobit(), data).moved_stores)
    np.testing.assert_array_equal(moved, [3, 2, 1])
