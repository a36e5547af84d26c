"""The rows that set this checkout beside another commit, or beside itself without AVX-512.

The measurements use only what release 0.1.0 has, and each side has a process of its own.
"""

import io
import json
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from dataclasses import fields
from functools import partial
from itertools import product
from pathlib import Path

import measure
import numpy as np
import workloads
from harness import HERE, RESULTS, duration, line, on_one_thread, speed_up
from harness import measure as in_process

import mktbayes as mb

NARROW = "no-avx512"
TURNS = 9


def git(*arguments):
    return subprocess.check_output(["git", "-C", HERE.parent, *arguments])


def other_version(commit):
    """Its name, and the environment that selects it. By default, the last commit that differs."""
    if commit == NARROW:
        return "without AVX-512", {"MKTBAYES_NO_AVX512": "1"}
    commit = commit or ("HEAD" if git("status", "--porcelain", "src").strip() else "HEAD~1")
    name = git("rev-parse", "--short", f"{commit}^{{commit}}").decode().strip()
    target = RESULTS / "commits" / name
    if not target.exists():
        with tempfile.TemporaryDirectory(dir=RESULTS) as folder:
            source, built = Path(folder, "source"), Path(folder, "built")
            with tarfile.open(fileobj=io.BytesIO(git("archive", name))) as archive:
                archive.extractall(source, filter="data")
            if git("diff", "--name-only", name, "--", "src/_core", "setup.py").strip():
                print(f"Building {name}, once. That takes some minutes.", file=sys.stderr)
                pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps"]
                subprocess.run([*pip, "--target", built, source], check=True)
            else:  # the core is the one that is built already
                shutil.copytree(source / "src/mktbayes", built / "mktbayes")
                shutil.copytree(HERE.parent / "src/_core", built / "mktbayes/_core")
            target.parent.mkdir(exist_ok=True)
            built.rename(target)
    return name, {"PYTHONPATH": str(target)}


def timed(call):
    began = time.process_time()
    result = call()
    return time.process_time() - began, result


def sampled(model, data, sweeps):
    """CPU seconds, and the median effective sample size, which a short run shows best."""

    def run(seed):
        options = measure.ONE_CHAIN | {"draws": sweeps * 3 // 4, "tune": sweeps // 4, "seed": seed}
        seconds, fit = timed(partial(model.fit, data, **options))
        return {"seconds": seconds, "ess": fit.summary()["ess_bulk"].median()}

    return run


def called(call):
    return lambda _seed: {"seconds": measure.best_seconds(call, 3)}


def short_runs():
    """By name, a function of a seed. Each takes a second or two."""
    known = {entry.name for entry in fields(mb.ChangepointSEM)}
    paper = {"levels": "random", "errors": "iid"} if "levels" in known else {}
    changepoints, shelves = measure.changepoint_model(**paper), measure.error_correction_model()
    columns = {"quantity": "units", "price": "price", "cost": "cost"}
    pricing = mb.MonopolyPricing(**columns, supply="common_shocks")
    tobit, panel = mb.MultivariateTobit(*measure.FORMULAS, **measure.KEYS), workloads.tobit()[0]
    fit = tobit.fit(panel, draws=500, tune=100, **measure.ONE_CHAIN)
    wide = workloads.error_correction(categories=16, brands=8, weeks=100)[0]
    means = np.random.default_rng(0).normal(size=2_000_000)
    return {
        "Tobit": sampled(tobit, panel, 600),
        "Its `predict`": called(partial(fit.predict, cores=1)),
        "Changepoints, the paper's model": sampled(changepoints, workloads.changepoint()[0], 6000),
        "Error correction": sampled(shelves, workloads.error_correction()[0], 800),
        "The same, 16 markets of 8 brands": sampled(shelves, wide, 160),
        "Pricing with common shocks": sampled(pricing, mb.supply.simulate(seed=0)[0], 20_000),
        "Two million truncated normals": called(
            partial(mb.kernels.truncated_normal, means, 1, 0, np.inf, rng=1)
        ),
        "Strategic probit": called(measure.strategic_fit(10)),
        "HAC sum": called(measure.hac_sum(5000, 1)),
        "HAC sum, ragged": called(measure.hac_sum(5000, 0.7)),
    }


def serve():
    """Lists the short runs, and then makes each that it is asked for, until its input ends."""
    runs = short_runs()
    print(json.dumps(list(runs)), flush=True)
    for name, seed in map(json.loads, sys.stdin):
        print(json.dumps(runs[name](seed)), flush=True)


def large_tobit(tune=200, draws=600):
    """Preparing ends at the first report of progress, less the sweeps that are done by then."""
    (data, formulas), seen = workloads.wide_tobit(), []
    model, began = mb.MultivariateTobit(*formulas, **measure.KEYS), time.process_time()
    options = {"progress": lambda report: seen.append((time.process_time() - began, report.done))}
    fit = model.fit(data, draws=draws, tune=tune, **measure.ONE_CHAIN | options)
    sweep = (seen[-1][0] - seen[0][0]) / (seen[-1][1] - seen[0][1])
    found = {
        "Tobit, 2,000 x 6 x 200, 15 + 15 slopes: preparing": {
            "seconds": seen[0][0] - sweep * seen[0][1]
        }
    }
    sizes = fit.summary()["ess_bulk"] / draws
    found["A sweep"] = {"seconds": sweep, "ess": sizes.median(), "least_ess": sizes.min()}
    peak = measure.peak_gigabytes()
    # The cost does not depend on the draws being new, so they are repeated to make 1,000.
    chosen = np.resize(fit.units["draw"].to_numpy(), 1000)
    fit.posterior, fit.units = (
        part.sel(draw=chosen).assign_coords(draw=np.arange(1000))
        for part in (fit.posterior, fit.units)
    )
    halves = data.query("week <= 100"), data.query("week > 100")
    for name, call in [("predict", fit.predict), ("decompose", partial(fit.decompose, *halves))]:
        found[f"`{name}`, from 1,000 draws"] = {"seconds": timed(partial(call, cores=1))[0]}
    found["A sweep"]["gigabytes"] = peak
    return found


def side_by_side(other, turns):
    """A line has each side's median, and the median and range of the turns' ratios."""
    lines = []
    for name, first in turns[0][0].items():
        ours, theirs = (
            {key: np.array([turn[side][name][key] for turn in turns]) for key in first}
            for side in (0, 1)
        )
        ratios = theirs["seconds"] / ours["seconds"]
        result = speed_up(np.median(ratios))
        result += f" ({min(ratios):.2f} to {max(ratios):.2f})" * (len(turns) > 1)
        for key, which in [("ess", "median"), ("least_ess", "least")]:
            if key in first:
                gain = np.median(ratios * ours[key] / theirs[key])
                result += f"; {speed_up(gain)} by the {which} ESS/s"
        cells = [
            duration(np.median(side["seconds"]))
            + "".join(f", in {size:.2f} GB" for size in side.get("gigabytes", []))
            for side in (ours, theirs)
        ]
        lines.append(line(name, cells[0], f"{other}, {cells[1]}", result))
    return lines, turns


def quick(against=None):
    """The two take turns at each run, so that they share the machine's slow spells."""
    other, env = other_version(against)
    start = partial(subprocess.Popen, [sys.executable, __file__, "serve"], text=True)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}

    def ask(server, *request):
        print(json.dumps(request), file=server.stdin, flush=True)
        return json.loads(server.stdout.readline())

    with (
        start(**pipes, **on_one_thread()) as ours,
        start(**pipes, **on_one_thread(env=env)) as theirs,
    ):
        names, _ = (json.loads(server.stdout.readline()) for server in (ours, theirs))
        turns = [({}, {}) for _ in range(TURNS)]
        for name, (seed, turn) in product(names, enumerate(turns, 1)):
            turn[0][name], turn[1][name] = ask(ours, name, seed), ask(theirs, name, seed)
    return side_by_side(other, turns)


def large(against=None):
    other, env = other_version(against)
    run = partial(in_process, "large_tobit", script="versions.py")
    return side_by_side(other, [(run(), run(env=env))])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1] == "serve":
        serve()
    else:
        print(json.dumps(large_tobit()))
