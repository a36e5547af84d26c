"""One family at two sizes, a tenfold apart, and on a second core, printed as JSON.

Each figure is the quickest of several turns, which the sizes and the cores take in rotation, so
that they share the machine's slow spells.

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
from harness import in_turns

import mktbayes as mb
from mktbayes.sampling import Chain, check_settings

TURNS = 7


def timed(*calls, turns=TURNS):
    return in_turns(*(partial(timeit.timeit, call, number=1) for call in calls), turns=turns)


def allocated(call):
    """The result, and the most bytes that the call held at once."""
    tracemalloc.start()
    result, peak = call(), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return result, peak


def sampled(model, tables, sweeps, threads=True, chains=True, alike=lambda small, large: small):
    """`sweeps` of the larger should take under a second."""

    def prepare(data):
        return model._prepare(model._read(data, "raise"))[0]

    def start(sampler, cores=1):
        chain = Chain(sampler, check_settings(1, 10**9, 1, 1, 0, 0), 0)
        return partial(chain.advance, chain.open(cores))

    def started(data):
        sampler = prepare(data)
        start(sampler)
        return sampler

    (small, few), (large, many) = (allocated(partial(started, data)) for data in tables)
    found = {"preparing": timed(*(partial(prepare, data) for data in tables), turns=2)}
    runs = [(start(alike(small, large)), 10 * sweeps), (start(large), sweeps)]
    runs += [(start(large, 2), sweeps)] * threads
    seconds = timed(*(partial(advance, count) for advance, count in runs))
    each = [spent / count for spent, (_, count) in zip(seconds, runs, strict=True)]
    found |= {"a sweep": each[:2], "memory": [few, many]}
    if threads:
        found["threads"] = each[1:]
    if chains:
        # Long enough that the wait for the last chain's last turn is a small part.
        pair = partial(measure.sweep_seconds, model, tables[0], draws=80 * sweeps, chains=2)
        found["chains"] = in_turns(partial(pair, cores=1), partial(pair, cores=2), turns=3)
    return found


def called(small, large):
    """Each is a function of the number of cores."""
    seconds = timed(partial(small, 1), partial(large, 1), partial(large, 2))
    memory = [allocated(partial(call, 1))[1] for call in (small, large)]
    return {"a call": seconds[:2], "memory": memory, "threads": seconds[1:]}


def tobit():
    """The smaller is made to move as few stores a sweep as the larger does."""
    (small, formulas), (large, _) = workloads.wide_tobit(200), workloads.wide_tobit(2000)
    model = mb.MultivariateTobit(*formulas, **measure.KEYS)
    return sampled(
        model, [small, large], 2, alike=lambda one, other: replace(one, effort=other.effort)
    )


def changepoint():
    tables = [workloads.changepoint(firms=firms)[0] for firms in (300, 3000)]
    return sampled(measure.changepoint_model(), tables, 40)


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
