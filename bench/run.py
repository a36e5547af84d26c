"""The benchmark: mktbayes beside its peers, in one run. Use a quiet machine.

Writes bench/results/results.json and results.md. A peer that is not installed is skipped, and the
table says so. The Python peers come with the `bench` extra; the others need R with jsonlite, and
bayesm or rjags.

Run: python bench/run.py [row ...]
"""

import argparse
import importlib.metadata
import importlib.util
import json
import os
import platform
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import workloads

from mktbayes._core import cpu

HERE = Path(__file__).resolve().parent
RESULTS = HERE / "results"
SEEDS = (1, 2, 3)
ONE_THREAD = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1",
}


def call(*command, pinned=True):
    """Runs a script, on one core if `pinned`, and reads the JSON on its last line."""
    pin = None
    if pinned and hasattr(os, "sched_setaffinity"):
        pin = partial(os.sched_setaffinity, 0, {max(os.sched_getaffinity(0))})
    done = subprocess.run(
        list(map(str, command)), env=os.environ | ONE_THREAD, preexec_fn=pin, capture_output=True
    )
    if done.returncode:
        sys.exit(f"{command} failed:\n{done.stderr.decode()}")
    return json.loads(done.stdout.splitlines()[-1])


measure = partial(call, sys.executable, HERE / "measure.py")


def line(what, ours, peer, result, target):
    return {"Workload": what, "mktbayes": ours, "Beside": peer, "Result": result, "Floor": target}


def truncated_normal():
    ns = measure("truncated_normal")
    ours, peer = f"{ns['ours']:.1f} ns", f"`scipy.special` inversion, {ns['peer']:.1f} ns"
    ratio = f"{ns['peer'] / ns['ours']:.1f}x"
    return [line("One-sided truncated normals", ours, peer, ratio, "3.5x")], ns


def against_peer(what, runs, labels, pick, name, peer, floor):
    """`labels` maps the peer's parameters to ours, and `pick` makes one ESS of theirs."""
    rates = [
        pick([run["posterior"][label]["ess_bulk"] for label in labels.values()])
        / run["cpu_seconds"]
        for run in runs
    ]
    ours = f"{np.median(rates):.1f} ESS/s ({min(rates):.1f} to {max(rates):.1f})"
    if peer is None:
        return [line(what, ours, f"{name} skipped: not installed", "", floor)]
    rate = peer["ess_per_second" if pick is min else "median_ess_per_second"]
    ratio = f"{np.median(rates) / rate:.0f}x"
    return [line(what, ours, f"{name}, {rate:.2f} ESS/s", ratio, floor)]


def agreement(runs, labels, peer, whose="the peer's"):
    if peer is None:
        return []
    z = []
    for theirs, label in labels.items():
        mean, _, error = peer["posterior"][theirs]
        mine = [run["posterior"][label] for run in runs]
        own_error = np.linalg.norm([row["mcse"] for row in mine]) / len(mine)
        z.append((np.mean([row["mean"] for row in mine]) - mean) / np.hypot(error, own_error))
    result = f"root mean square {np.sqrt(np.mean(np.square(z))):.1f}, most {np.abs(z).max():.1f}"
    return [line(f"Its {len(z)} means less {whose}, in Monte Carlo errors", "", "", result, "")]


def has_r(*packages):
    code = "; ".join(f"library({package})" for package in packages)
    command = ["Rscript", "-e", code]
    return shutil.which("Rscript") and not subprocess.run(command, capture_output=True).returncode


def tobit_labels():
    halves = {"spend": "outcome", "visit": "selection"}
    errors = [(theirs, ours, s) for theirs, ours in halves.items() for s in range(3)]
    labels = {
        "spend_price": "outcome_coef[price]",
        "visit_price": "selection_coef[price]",
        "visit_feature": "selection_coef[feature]",
    }
    for i, (theirs, ours, s) in enumerate(errors):
        labels[f"intercept_{theirs}{s}"] = f"{ours}_intercept[{s}]"
        for other, our_other, t in errors[i + 1 :]:
            labels[f"corr_{theirs}{s}_{other}{t}"] = f"error_corr[{ours}:{s}, {our_other}:{t}]"
    return labels


def tobit():
    runs, peer = [measure("tobit", seed) for seed in SEEDS], None
    if importlib.util.find_spec("numpyro"):
        workloads.tobit()[0].to_csv(RESULTS / "tobit.csv", index=False)
        peer = call(sys.executable, HERE / "peers/tobit_numpyro.py", RESULTS / "tobit.csv")
    what = "Tobit, 100 x 3 x 40 (slowest parameter)"
    lines = against_peer(what, runs, tobit_labels(), min, "NumPyro", peer, "15x")
    return lines + agreement(runs, tobit_labels(), peer), {"ours": runs, "peer": peer}


def scotch():
    what, path = "Scotch, 21 brands (median correlation)", RESULTS / "scotch.csv"
    if not has_r("jsonlite", "bayesm"):
        return [
            line(what, "", "skipped: bayesm, which has the data, is not installed", "", "25x")
        ], {}
    export = "library(bayesm); data(Scotch); write.csv(Scotch, row.names=FALSE)"
    path.write_bytes(subprocess.check_output(["Rscript", "-e", export]))
    runs = [measure("scotch", seed, path) for seed in SEEDS]
    peer = call("Rscript", HERE / "peers/mvprobit_bayesm.R")
    labels = {
        pair: "error_corr[selection:{}, selection:{}]".format(*sorted(pair.split(":")))
        for pair in peer["posterior"]
    }
    lines = against_peer(what, runs, labels, np.median, "bayesm", peer, "25x")
    return lines + agreement(runs, labels, peer), {"ours": runs, "peer": peer}


def wide_panel():
    # 300 draws fill the store of household draws, after which memory no longer grows with it.
    one, tenth = measure("wide_panel", 2000, 1, 300), measure("wide_panel", 200, 1, 1000)
    two = measure("wide_panel", 2000, 2, 300, pinned=False)
    seconds = f"{one['seconds']:.3f} s"
    return [
        line("Tobit, 2,000 x 6 x 200, 15 + 15 slopes: a sweep", seconds, "", "", "0.25 s"),
        line("Its peak memory, with the table", f"{one['gigabytes']:.2f} GB", "", "", "3 GB"),
        line("Its growth", seconds, f"200 households, {tenth['seconds']:.4f} s",
             f"{one['seconds'] / tenth['seconds']:.1f} times the time", "linear"),
        line("Its one chain on two cores", f"{two['seconds']:.3f} s", f"one core, {seconds}",
             f"{one['seconds'] / two['seconds']:.2f}x", "1.6x"),
    ], {"one": one, "tenth": tenth, "two": two}  # fmt: skip


def tobit_prediction():
    run = measure("tobit_prediction")
    held = f"the table and the fit, {run['held_gigabytes']:.2f} GB"
    return [
        line(
            f"`{name}` on the large panel, from 1,000 draws",
            f"{run[name][0]:.0f} s, {run[name][1]:.2f} GB more",
            held,
            "",
            "2 GB",
        )
        for name in ("predict", "decompose")
    ], run


def checkpoints():
    long = measure("million_sweeps")
    lines = [
        line(
            "A million sweeps with a checkpoint, all kept: memory",
            f"{long['late']:.0f} MB at most",
            f"{long['early']:.0f} MB after a tenth",
            f"{long['on_disk']:.0f} MB on disk",
            "flat",
        )
    ]
    costs = {
        size: measure("checkpoint_cost", size, draws) for size, draws in [(20, 5000), (2000, 200)]
    }
    for size, run in costs.items():
        what = f"Checkpoints' share of a fit, {size:,} x 6 x 200"
        lines.append(line(what, f"{run['share']:.1%}", f"of {run['seconds']:.0f} s", "", "3%"))
    return lines, {"long": long, "costs": costs}


def two_chains():
    one, two = measure("two_chains", pinned=False)
    ours, beside = f"{two * 1e6:.0f} µs a sweep", f"one core, {one * 1e6:.0f} µs"
    return [line("Two small chains on two cores", ours, beside, f"{one / two:.2f}x", "1.8x")], [
        one,
        two,
    ]


CHANGEPOINT_LABELS = {
    "Pi[1]": "coef[Intercept]",
    "Pi[2]": "effect[0, Intercept]",
    "Pi[3]": "effect[1, Intercept]",
    "Pi[4]": "response_time[1, Intercept]",
    "d[1]": "first_stage[Intercept]",
    "d[2]": "first_stage[loose]",
    "d[3]": "first_stage[relation]",
    "d[4]": "first_stage[loose:relation]",
    "rho": "rho",
}


def changepoint():
    path, peers = RESULTS / "changepoint.csv", {"NumPyro": None, "JAGS": None}
    workloads.changepoint()[0].to_csv(path, index=False)
    runs = [measure("changepoint", seed) for seed in SEEDS]
    alike = [measure("changepoint", seed, "peers") for seed in SEEDS]
    if importlib.util.find_spec("numpyro"):
        peers["NumPyro"] = call(sys.executable, HERE / "peers/changepoint_numpyro.py", path)
    if has_r("jsonlite", "rjags"):
        peers["JAGS"] = call("Rscript", HERE / "peers/changepoint_jags.R", path)
    what, lines = "Changepoints, 30 firms x 12 years (slowest parameter)", []
    for (name, peer), floor in zip(peers.items(), ["10x", ""], strict=True):
        lines += against_peer(what, runs, CHANGEPOINT_LABELS, min, name, peer, floor)
        lines += agreement(alike, CHANGEPOINT_LABELS, peer, f"{name}'s, with its priors")
        what = "The same"
    return lines, {"ours": runs, "ours_with_their_priors": alike, **peers}


def changepoint_growth():
    large, tenth = measure("changepoint_growth", 3000), measure("changepoint_growth", 300)
    one, two = measure("changepoint_cores", 3000, pinned=False)
    return [
        line("Changepoints, 3,000 firms: a fit of 4,000 sweeps",
             f"{large['seconds']:.2f} s, {large['gigabytes']:.2f} GB",
             f"300 firms, {tenth['seconds']:.2f} s, {tenth['gigabytes']:.2f} GB",
             f"{large['seconds'] / tenth['seconds']:.1f} times the time", "linear"),
        line("Its one chain on two cores", f"{two * 1e3:.2f} ms a sweep",
             f"one core, {one * 1e3:.2f} ms", f"{one / two:.2f}x", ""),
    ], {"large": large, "tenth": tenth, "one": one, "two": two}  # fmt: skip


def error_correction_labels():
    terms = {
        "own": {"intercept": "Intercept", "depth": "depth"},
        "cross": {"intercept": "Intercept"} | {r: f"{r}(depth)" for r in ("victim", "attacker")},
    }
    return {
        f"{effect}_{level}_{instrument}_{theirs}": f"{level}_{horizon}[{instrument}, {ours}]"
        for effect, horizon in [("A", "immediate"), ("B", "long_run")]
        for level in terms
        for instrument in ("promo", "regular")
        for theirs, ours in terms[level].items()
    }


def error_correction():
    path, labels, peer = RESULTS / "error_correction.csv", error_correction_labels(), None
    runs = [measure("error_correction", seed, "conditional") for seed in SEEDS]
    exact = [measure("error_correction", seed, "exact") for seed in SEEDS]
    if importlib.util.find_spec("nutpie"):
        workloads.error_correction()[0].to_csv(path, index=False)
        peer = call(sys.executable, HERE / "peers/error_correction_nutpie.py", path)
    what = "Error correction, 25 x 4 x 400, given the first week (slowest parameter)"
    return [
        *against_peer(what, runs, labels, min, "nutpie", peer, "5x"),
        *agreement(runs, labels, peer),
        *against_peer("With the first week's exact law", exact, labels, min, "nutpie", peer, ""),
    ], {"ours": runs, "exact": exact, "peer": peer}


def error_correction_growth():
    base, long = (measure("error_correction_growth", weeks) for weeks in (400, 4000))
    paper = measure("error_correction_paper")

    def cost(run):
        return f"{run['seconds']:.0f} s, {run['gigabytes']:.2f} GB"

    return [
        line("Error correction, 25 x 4 x 4,000: a fit of 20,000 sweeps", cost(long),
             f"400 weeks, {cost(base)}", f"{long['seconds'] / base['seconds']:.2f} times the time",
             "1.4 times"),
        line("Horváth and Fok's run: 25 x 4 x 400, two controls, 200,000 sweeps", cost(paper), "",
             f"least ESS {paper['least_ess']:,.0f} of 10,000", ""),
    ], {"base": base, "long": long, "paper": paper}  # fmt: skip


def in_ms(seconds):
    return f"{seconds * 1e3:,.0f} ms" if seconds > 0.1 else f"{seconds * 1e3:.1f} ms"


def in_turns(*calls):
    """Each call's quickest of five turns. Such short runs must share the machine's slow spells."""
    turns = [[call() for call in calls] for _ in range(5)]
    return [min(runs, key=lambda run: run["seconds"]) for runs in zip(*turns, strict=True)]


def strategic():
    what, path = "Strategic probit, 10 x 101 x 3, 16 terms: fit and errors", RESULTS / "game.csv"
    calls = [partial(measure, "strategic", stores) for stores in (10, 100)]

    def peer():
        run = call(sys.executable, HERE / "peers/strategic_jax.py", path)
        return run | {"seconds": run["cpu_seconds"]}

    if importlib.util.find_spec("jax") and importlib.util.find_spec("statsmodels"):
        workloads.strategic()[0].to_csv(path, index=False)
        calls.append(peer)
    ours, large, *peers = in_turns(*calls)
    beside, ratio = "JAX skipped: not installed", ""
    for run in peers:
        np.testing.assert_allclose(ours["log_likelihood"], run["log_likelihood"], rtol=1e-10)
        beside, ratio = f"JAX, {in_ms(run['seconds'])}", f"{run['seconds'] / ours['seconds']:.1f}x"
    growth = f"{large['seconds'] / ours['seconds']:.1f} times the time"
    return [
        line(what, in_ms(ours["seconds"]), beside, ratio, "4x"),
        line("The same, 100 stores", in_ms(large["seconds"]), "", growth, "linear"),
    ], {"ours": ours, "large": large, "peers": peers}


def hac():
    calls = [partial(measure, "hac", *size) for size in [(5000, 1), (5000, 0.7), (50_000, 1)]]
    path, lines = RESULTS / "scores.csv", []
    if importlib.util.find_spec("statsmodels"):
        workloads.scores()[0].to_csv(path, index=False)
        calls.append(lambda: call(sys.executable, HERE / "peers/hac_scipy.py", path)["panel"])
    balanced, ragged, large, *peers = in_turns(*calls)
    for what, run in [
        ("HAC sum, 5,000 sites x 20 periods x 10 scores", balanced),
        ("As many rows, shuffled, with 30% of the panel absent", ragged),
    ]:
        beside, ratio = "SciPy's peer skipped: statsmodels is not installed", ""
        for peer in peers:
            np.testing.assert_allclose(balanced["trace"], peer["trace"], rtol=1e-10)
            beside = f"SciPy, balanced, {in_ms(peer['seconds'])}"
            ratio = f"{peer['seconds'] / run['seconds']:.1f}x"
        lines.append(line(what, in_ms(run["seconds"]), beside, ratio, "1x"))
    time, memory = (large[key] / balanced[key] for key in ("seconds", "megabytes"))
    lines.append(
        line("A million rows", f"{in_ms(large['seconds'])}, {large['megabytes']:.0f} MB",
             f"100,000 rows, {balanced['megabytes']:.0f} MB",
             f"{time:.1f} times the time, {memory:.1f} the memory", "linear")
    )  # fmt: skip
    return lines, {"balanced": balanced, "ragged": ragged, "large": large, "peers": peers}


def pricing_comparison():
    run = measure("pricing_comparison")
    what = "Four pricing stories on 52 weeks: default fits and `compare`"
    return [line(what, f"{run['seconds']:.0f} s", "", "", "under a minute")], run


ROWS = {
    row.__name__: row
    for row in (
        truncated_normal,
        *(tobit, scotch, wide_panel, tobit_prediction, checkpoints, two_chains),
        *(changepoint, changepoint_growth),
        *(error_correction, error_correction_growth),
        *(strategic, hac, pricing_comparison),
    )
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("rows", nargs="*", help=f"any of {', '.join(ROWS)}; by default all")
    chosen = parser.parse_args().rows or list(ROWS)
    if unknown := set(chosen) - set(ROWS):
        parser.error(f"no such row: {', '.join(sorted(unknown))}")
    RESULTS.mkdir(exist_ok=True)
    packages = {dist.name: dist.version for dist in importlib.metadata.distributions()}
    raw = {"machine": platform.machine(), "python": platform.python_version(), "packages": packages}
    raw |= {"avx2": cpu.has_avx2(), "openmp": cpu.has_openmp()}
    table = ["| " + " | ".join(line(*[""] * 5)) + " |", "|---" * 5 + "|"]
    print(*table, sep="\n")
    for name in chosen:
        lines, raw[name] = ROWS[name]()
        for cells in lines:
            table.append("| " + " | ".join(cells.values()) + " |")
            print(table[-1], flush=True)
        (RESULTS / "results.json").write_text(json.dumps(raw, indent=1))
        (RESULTS / "results.md").write_text("\n".join(table) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
