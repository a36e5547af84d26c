"""One measurement of mktbayes, printed as JSON. bench/run.py starts each in a new process.

Run: python bench/measure.py NAME [arguments]
"""

import json
import resource
import sys
import tempfile
import time
import timeit
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path

import arviz_stats.base  # noqa: F401  (imported off the clock, as the peers' libraries are)
import numpy as np
import pandas as pd
import workloads
from harness import in_turns
from scipy.special import ndtr, ndtri

import mktbayes as mb

KEYS = {"unit": "household", "alternative": "store", "time": "week"}
FORMULAS = ("log(spend) ~ price", "I(spend > 0) ~ price + feature")
SWEEPS, WARM_UP = 20_000, 1000
ONE_CHAIN = {"chains": 1, "cores": 1, "seed": 1, "progress": False}


def truncated_normal(n=2_000_000):
    """Nanoseconds a draw, ours and the fastest peer's: inversion by scipy.special."""
    rng = np.random.default_rng(0)
    mean, sign = rng.normal(size=n), rng.choice([-1.0, 1.0], n)
    lower, upper = np.where(sign > 0, 0, -np.inf), np.where(sign > 0, np.inf, 0)
    contenders = {
        "ours": lambda: mb.kernels.truncated_normal(mean, 1, lower, upper, rng=rng),
        "peer": lambda: mean - sign * ndtri(rng.random(n) * ndtr(sign * mean)),
    }
    timers = (timeit.Timer(draw, timer=time.process_time) for draw in contenders.values())
    seconds = in_turns(*(partial(timer.timeit, 1) for timer in timers), turns=15)
    return {name: spent * 1e9 / n for name, spent in zip(contenders, seconds, strict=True)}


def one_chain(model, data, seed, sweeps=SWEEPS):
    """The whole of `fit` is on the clock: checks, warm-up, labelling and diagnostics."""
    began = time.process_time()
    fit = model.fit(
        data,
        draws=sweeps - WARM_UP,
        tune=WARM_UP,
        chains=1,
        cores=1,
        seed=int(seed),
        progress=False,
    )
    seconds = time.process_time() - began
    table = fit.summary()[["mean", "sd", "mcse", "ess_bulk"]]
    return {"cpu_seconds": seconds, "sweeps": sweeps, "posterior": table.to_dict("index")}


def tobit(seed):
    return one_chain(mb.MultivariateTobit(*FORMULAS, **KEYS), workloads.tobit()[0], seed)


def million_sweeps():
    """Resident megabytes, early and late in a checkpointed run that keeps every sweep."""
    model, data = mb.MultivariateTobit(*FORMULAS, **KEYS), workloads.tobit(households=8)[0]
    seen = []

    def note(progress):
        pages = int(Path("/proc/self/statm").read_text().split()[1])
        seen.append((progress.done, pages * resource.getpagesize() / 1e6))

    with tempfile.TemporaryDirectory() as folder:
        model.fit(data, draws=10**6, tune=0, checkpoint=folder, **ONE_CHAIN | {"progress": note})
        on_disk = Path(folder, "chain-0/draws.bin").stat().st_size / 1e6
    early = next(size for done, size in seen if done > 10**5)
    return {"early": early, "late": max(size for _, size in seen), "on_disk": on_disk}


def checkpoint_cost(households, draws):
    """The share of a fit's wall time that is spent on its checkpoint, at the default pace.

    Two runs differ by more than that on a shared machine, so the calls themselves are timed.
    """
    # Private, so not at the top: versions.py runs this file against other commits.
    from mktbayes.sampling._checkpoint.journal import Journal
    from mktbayes.sampling._run import _ChainPool

    data, formulas = workloads.wide_tobit(int(households))
    spent = []

    def timed(call):
        def wrapped(*arguments):
            began = time.perf_counter()
            result = call(*arguments)
            spent.append(time.perf_counter() - began)
            return result

        return wrapped

    for owner, name in [(Journal, "resume"), (Journal, "after_time_slice"), (_ChainPool, "finish")]:
        setattr(owner, name, timed(getattr(owner, name)))
    model, began = mb.MultivariateTobit(*formulas, **KEYS), time.perf_counter()
    type(model)._model_and_data = timed(type(model)._model_and_data)
    with tempfile.TemporaryDirectory(dir=Path(__file__).parent) as folder:
        model.fit(data, draws=int(draws), tune=0, checkpoint=folder, **ONE_CHAIN)
    seconds = time.perf_counter() - began
    return {"seconds": seconds, "share": sum(spent) / seconds, "hashing": spent[0] / seconds}


def scotch(seed, path):
    data = pd.read_csv(path).reset_index().melt("index", var_name="brand", value_name="bought")
    return one_chain(
        mb.MultivariateProbit("bought ~ 1", unit="index", alternative="brand"), data, seed
    )


def changepoint_model(**options):
    return mb.ChangepointSEM(
        "y ~ C(year)", treatment="x", instruments="loose * relation", unit="firm", time="year",
        **options,
    )  # fmt: skip


def changepoint(seed, variant="paper"):
    """The peers fit the paper's model. "peers" gives it their priors too."""
    model = changepoint_model(
        **{} if variant == "default" else {"levels": "random", "errors": "iid"}
    )
    if variant == "peers":
        scales = {"error_scales": [0.15, 0.5], "between_scales": [0.1, 0.4, 0.4, 1]}
        model = replace(model, priors=replace(mb.changepoint.Priors.paper(), **scales))
    return one_chain(model, workloads.changepoint()[0], seed, 5 * SWEEPS)


def error_correction_model(**options):
    return mb.HierarchicalECM(
        sales="sales",
        instruments=["promo", "regular"],
        market="category",
        brand="brand",
        time="week",
        own="depth",
        cross="victim(depth) + attacker(depth)",
        **options,
    )


def error_correction(seed, initial):
    return one_chain(error_correction_model(initial=initial), workloads.error_correction()[0], seed)


def error_correction_paper():
    """Horváth and Fok's run of 200,000 sweeps, with feature and display."""
    model = error_correction_model(controls=["feature", "display"])
    data, began = workloads.error_correction(controls=True)[0], time.process_time()
    fit = model.fit(data, draws=10_000, tune=100_000, thin=10, **ONE_CHAIN)
    seconds, ess = time.process_time() - began, fit.summary()["ess_bulk"].min()
    return {"seconds": seconds, "gigabytes": peak_gigabytes(), "least_ess": ess}


def best_seconds(call, repeat=7):
    return min(timeit.repeat(call, timer=time.process_time, number=1, repeat=repeat))


def strategic_fit(stores):
    """From the table to both kinds of standard error, from one start, as the peer has."""
    data, formula = workloads.strategic(stores=stores)[0], " + ".join(f"x{j}" for j in range(15))
    model = mb.StrategicProbit(f"ad ~ {formula}", player="brand", market="store", time="week")

    def fit(cores=1):
        own = model.fit(data, starts=1, cores=cores)
        return own.llf, own.bse, own.with_cov("hessian").bse

    return fit


def strategic():
    fit = strategic_fit(10)
    return {"seconds": best_seconds(fit), "log_likelihood": fit()[0]}


def hac_sum(sites, share):
    """With `share` under one, that share of a larger panel, shuffled. Sites are equally dense."""
    side = 1000 * (sites / 5000 / share) ** 0.5
    data = workloads.scores(sites=round(sites / share), side=side)[0]
    data = data if share == 1 else data.sample(frac=share, random_state=0)
    scores, coords = (np.ascontiguousarray(data.filter(regex=r)) for r in (r"^s\d", "east|north"))
    options = {"cutoff": 50, "kernel": "bartlett", "time": data["period"].to_numpy(), "lags": 4}
    return lambda cores=1: mb.kernels.spatial_hac(scores, coords=coords, cores=cores, **options)


def hac(share):
    call = hac_sum(5000, float(share))
    return {"seconds": best_seconds(call), "trace": call().trace()}


def pricing_comparison():
    """CPU seconds for four default fits, the three posteriors given prices alone, and the table."""
    data, began, fits = (
        mb.supply.simulate(seed=0, supply="common_shocks")[0],
        time.process_time(),
        {},
    )
    for story in (None, "random_costs", "common_shocks", "varying_elasticity"):
        model = mb.MonopolyPricing(quantity="units", price="price", cost="cost", supply=story)
        fits[story] = model.fit(data, seed=1, progress=False)
    return {"best": mb.compare(fits).index[0], "seconds": time.process_time() - began}


def peak_gigabytes():
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


def sweep_seconds(model, data, **options):
    """Wall time for a sweep of every chain, once the chains are under way."""
    seen = []
    model.fit(data, seed=1, progress=seen.append, **{"tune": 0} | options)
    seen = [report for report in seen if min(report.sweeps.values()) >= report.tune]
    first, last = seen[len(seen) // 10], seen[-1]
    return (last.seconds - first.seconds) / (last.done - first.done) * len(last.sweeps)


if __name__ == "__main__":
    warnings.simplefilter("ignore", mb.ConvergenceWarning)
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
