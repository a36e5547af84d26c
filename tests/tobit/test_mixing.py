"""The optional steps improve the mixing, and are chosen for the right panels.

A wrong gradient or curvature in a proposal leaves the posterior right, so only the mixing shows it.
"""

import numpy as np
import pytest

import mktbayes as mb
from mktbayes.tobit._sampler.sweep_plan import SweepPlan
from support.fitting import KEYS, bind, quick, tobit


def sweep_plan(model, data):
    return bind(model, data).plan


def gain_over_gibbs(model, data, names, monkeypatch):
    """The effective sample size under the chosen plan, over that with Gibbs steps alone."""

    def mean_ess():
        return quick(model, data, draws=3000, tune=300, chains=1).summary(names).ess_bulk.mean()

    chosen = mean_ess()
    monkeypatch.setattr(
        "mktbayes.tobit._sampler.sampler.plan_sweep", lambda *_: SweepPlan(False, 0, 8)
    )
    return chosen / mean_ess()


def test_store_moves_double_the_effective_draws_of_visit_outcome_correlations(monkeypatch):
    names = [f"error_corr[outcome:{store}, selection:{store}]" for store in range(3)]
    assert gain_over_gibbs(tobit(), mb.tobit.simulate(seed=0)[0], names, monkeypatch) > 2


def test_over_relaxation_doubles_the_effective_draws_of_a_probits_correlations(monkeypatch):
    data = mb.tobit.simulate(seed=0, stores=5, weeks=10)[0]
    model = mb.MultivariateProbit("visit ~ price", **KEYS, random=None)
    assert gain_over_gibbs(model, data, "error_corr", monkeypatch) > 2


@pytest.mark.parametrize(
    ("options", "share", "overrelax"),
    [({}, 1, True), ({}, 0.9, False), ({"identification": "rescale"}, 1, False)],
)
def test_only_a_complete_probit_with_fixed_variances_is_over_relaxed(options, share, overrelax):
    data = mb.tobit.simulate(seed=0, households=10)[0].sample(frac=share, random_state=0)
    model = mb.MultivariateProbit("visit ~ price", **KEYS, **options)
    assert sweep_plan(model, data).overrelax == overrelax


def test_no_store_moves_where_patterns_are_many_and_few_move_in_a_large_panel(monkeypatch):
    assert sweep_plan(tobit(), mb.tobit.simulate(seed=0, stores=10, weeks=10)[0]).moved_stores == 0
    data, moved = mb.tobit.simulate(seed=0)[0], []
    for most in (10**6, 8000, 100):
        monkeypatch.setattr("mktbayes.tobit._sampler.sweep_plan.MAX_MOVED_OCCASIONS", most)
        moved.append(sweep_plan(tobit(), data).moved_stores)
    np.testing.assert_array_equal(moved, [3, 2, 1])
