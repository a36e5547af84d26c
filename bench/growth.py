"""One family at two sizes, a tenfold apart, and on a second core, printed as JSON.

Each comparison is the turn with the median ratio. Within a turn its two sides run back to back and
for about as long, so that they share the machine's slow spells.

Run: python bench/growth.py NAME
"""

import json
import sys
import timeit
import tracemalloc
import warnings
from dataclasses import replace
from functools import partial

import measure
import workloads

import mktbayes as mb
from mktbayes.sampling import Chain, check_settings

TURNS = 9


def median_turn(one, other, turns=TURNS):
    """Each gives its seconds. The quickest of each would favour the side that needs less luck."""
    pairs = [(one(), other()) for _ in range(turns)]
    return sorted(pairs, key=lambda pair: pair[1] / pair[0])[turns // 2]


def timer(call, *arguments, repeats=1, parts=1):
    """Gives the seconds for each of a call's `parts`."""
    return lambda: timeit.timeit(partial(call, *arguments), number=repeats) / (repeats * parts)


def allocated(call):
    """The result, and the most bytes that the call held at once."""
    tracemalloc.start()
    result, peak = call(), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return result, peak


def sampled(model, tables, sweeps, threads=True, chains=True, alike=lambda small, large: small):
    """`sweeps` of the larger should take about a second."""

    def prepare(data):
        return model._prepare(model._read(data, "raise"))[0]

    def start(sampler, cores=1):
        chain = Chain(sampler, check_settings(1, 10**9, 1, 1, 0, 0), 0)
        return partial(chain.advance, chain.open(cores))

    def sweep(sampler, count, cores=1):
        return timer(start(sampler, cores), count, parts=count)

    def started(data):
        sampler = prepare(data)
        start(sampler)
        return sampler

    (small, few), (large, many) = (allocated(partial(started, data)) for data in tables)
    preparing = median_turn(timer(prepare, tables[0], repeats=10), timer(prepare, tables[1]), 3)
    each = median_turn(sweep(alike(small, large), 10 * sweeps), sweep(large, sweeps))
    found = {"preparing": preparing, "a sweep": each, "memory": [few, many]}
    if threads:
        found["threads"] = median_turn(sweep(large, sweeps), sweep(large, sweeps, cores=2))
    if chains:
        # Long enough that the wait for the last chain's last turn is a small part.
        pair = partial(measure.sweep_seconds, model, tables[0], draws=80 * sweeps, chains=2)
        found["chains"] = median_turn(partial(pair, cores=1), partial(pair, cores=2), 5)
    return found


def called(small, large):
    """Each is a function of the number of cores."""
    return {
        "a call": median_turn(timer(small, 1, repeats=10), timer(large, 1)),
        "memory": [allocated(partial(call, 1))[1] for call in (small, large)],
        "threads": median_turn(timer(large, 1), timer(large, 2)),
    }


def tobit():
    """The smaller is made to take its Hamiltonian move as the larger does: once in five sweeps."""
    (small, formulas), (large, _) = workloads.wide_tobit(200), workloads.wide_tobit(2000)
    model = mb.MultivariateTobit(*formulas, **measure.KEYS)
    return sampled(model, [small, large], 5, alike=lambda one, other: replace(one, plan=other.plan))


def changepoint():
    tables = [workloads.changepoint(firms=firms)[0] for firms in (300, 3000)]
    return sampled(measure.changepoint_model(levels="random", errors="iid"), tables, 40)


def error_correction():
    tables = [workloads.error_correction(categories=markets)[0] for markets in (25, 250)]
    return sampled(measure.error_correction_model(), tables, 40)


def error_correction_weeks():
    tables = [workloads.error_correction(weeks=weeks)[0] for weeks in (400, 4000)]
    return sampled(measure.error_correction_model(), tables, 50, threads=False, chains=False)


def pricing():
    story = "common_shocks"
    tables = [mb.supply.simulate(seed=0, supply=story, rows=rows)[0] for rows in (52, 520)]
    model = mb.MonopolyPricing(quantity="units", price="price", cost="cost", supply=story)
    return sampled(model, tables, 1000, threads=False)


def cobb_douglas():
    story = {"model": "cobb_douglas", "supply": "random_effects"}
    tables = [mb.supply.simulate(seed=0, rows=rows, **story)[0] for rows in (21, 210)]
    model = mb.CobbDouglas(
        output="customers", inputs=["promo", "branches"], supply="random_effects"
    )
    return sampled(model, tables, 150, threads=False)


def strategic():
    return called(*(measure.strategic_fit(stores) for stores in (100, 1000)))


def hac():
    return called(*(measure.hac_sum(sites, 1) for sites in (5000, 50_000)))


if __name__ == "__main__":
    warnings.simplefilter("ignore", mb.ConvergenceWarning)
    print(json.dumps(globals()[sys.argv[1]]()))
