"""The rows that set mktbayes beside a peer. Each returns its lines, and all that it measured."""

import importlib.util
import subprocess
import sys
from functools import partial
from operator import itemgetter

import numpy as np
import workloads
from harness import HERE, RESULTS, SEEDS, call, duration, has_r, in_turns, line, measure, speed_up


def truncated_normal():
    ns = measure("truncated_normal")
    ours, peer = f"{ns['ours']:.1f} ns", f"`scipy.special` inversion, {ns['peer']:.1f} ns"
    return [line("One-sided truncated normals", ours, peer, speed_up(ns["peer"] / ns["ours"]))], ns


def ess_rates(runs, labels, pick):
    """`labels` maps the peer's parameters to ours, and `pick` makes one ESS of theirs."""
    sizes = [
        pick([run["posterior"][label]["ess_bulk"] for label in labels.values()]) for run in runs
    ]
    return np.array(sizes) / [run["cpu_seconds"] for run in runs]


def against_peer(what, runs, labels, pick, name, peer):
    seconds, sweeps = np.array([run["cpu_seconds"] for run in runs]), runs[0]["sweeps"]
    rates = ess_rates(runs, labels, pick)
    sizes = rates * seconds
    ours = (
        f"{np.median(rates):,.0f} ESS/s ({min(rates):,.0f} to {max(rates):,.0f}). A sweep: "
        f"{duration(np.median(seconds) / sweeps)}, {np.median(sizes) / sweeps:.2f} ESS"
    )
    if peer is None:
        return [line(what, ours, f"{name} skipped: not installed")]
    rate = peer["ess_per_second" if pick is min else "median_ess_per_second"]
    result = speed_up(ratio := np.median(rates) / rate)
    if "warmup_seconds" in peer:
        share = 1 - peer["warmup_seconds"] / peer["cpu_seconds"]
        result += f"; {speed_up(ratio * share)} without its warm-up"
    if peer.get("max_rhat", 1) > 1.05:
        result += f". The peer did not converge: its R-hat is {peer['max_rhat']:.2f}"
    return [line(what, ours, f"{name}, {rate:.3g} ESS/s", result)]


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
    return [line(f"Its {len(z)} means less {whose}, in Monte Carlo errors", "", "", result)]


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


def peer_if(package, script, *arguments):
    if importlib.util.find_spec(package):
        return call(sys.executable, HERE / "peers" / script, *arguments)
    return None


def tobit():
    runs, path = [measure("tobit", seed) for seed in SEEDS], RESULTS / "tobit.csv"
    workloads.tobit()[0].to_csv(path, index=False)
    peers = {
        "NumPyro": peer_if("numpyro", "tobit_numpyro.py", path),
        "nutpie": peer_if("nutpie", "tobit_nutpie.py", path),
    }
    what, lines = "Tobit, 100 x 3 x 40 (slowest parameter)", []
    for name, peer in peers.items():
        lines += against_peer(what, runs, tobit_labels(), min, name, peer)
        lines += agreement(runs, tobit_labels(), peer, f"{name}'s")
        what = "The same"
    return lines, {"ours": runs, **peers}


def scotch():
    what, path = "Scotch, 21 brands (median correlation)", RESULTS / "scotch.csv"
    if not has_r("jsonlite", "bayesm"):
        return [line(what, "", "skipped: bayesm, which has the data, is not installed")], {}
    export = "library(bayesm); data(Scotch); write.csv(Scotch, row.names=FALSE)"
    path.write_bytes(subprocess.check_output(["Rscript", "-e", export]))
    runs = [measure("scotch", seed, path) for seed in SEEDS]
    peer = call("Rscript", HERE / "peers/mvprobit_bayesm.R")
    labels = {
        pair: "error_corr[selection:{}, selection:{}]".format(*sorted(pair.split(":")))
        for pair in peer["posterior"]
    }
    lines = against_peer(what, runs, labels, np.median, "bayesm", peer)
    return lines + agreement(runs, labels, peer), {"ours": runs, "peer": peer}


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
    path, peers = RESULTS / "changepoint.csv", {}
    workloads.changepoint()[0].to_csv(path, index=False)
    runs = [measure("changepoint", seed) for seed in SEEDS]
    alike = [measure("changepoint", seed, "peers") for seed in SEEDS]
    peers["NumPyro"] = peer_if("numpyro", "changepoint_numpyro.py", path)
    peers["nutpie"], peers["JAGS"] = peer_if("nutpie", "changepoint_nutpie.py", path), None
    if has_r("jsonlite", "rjags"):
        peers["JAGS"] = call("Rscript", HERE / "peers/changepoint_jags.R", path)
    what, lines = "Changepoints, the paper's model, 30 firms x 12 years (slowest parameter)", []
    for name, peer in peers.items():
        lines += against_peer(what, runs, CHANGEPOINT_LABELS, min, name, peer)
        lines += agreement(alike, CHANGEPOINT_LABELS, peer, f"{name}'s, with its priors")
        what = "The same"
    default = [measure("changepoint", seed, "default") for seed in SEEDS]
    paper = {"ess_per_second": np.median(ess_rates(runs, CHANGEPOINT_LABELS, min))}
    what = "The same, with correlated levels and robust errors"
    lines += against_peer(what, default, CHANGEPOINT_LABELS, min, "The paper's model", paper)
    return lines, {"ours": runs, "ours_with_their_priors": alike, "default": default, **peers}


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
    path, labels = RESULTS / "error_correction.csv", error_correction_labels()
    runs = [measure("error_correction", seed, "conditional") for seed in SEEDS]
    exact = [measure("error_correction", seed, "exact") for seed in SEEDS]
    workloads.error_correction()[0].to_csv(path, index=False)
    peer = peer_if("nutpie", "error_correction_nutpie.py", path)
    what = "Error correction, 25 x 4 x 400, given the first week (slowest parameter)"
    return [
        *against_peer(what, runs, labels, min, "nutpie", peer),
        *agreement(runs, labels, peer),
        *against_peer(
            "With the first week's exact distribution", exact, labels, min, "nutpie", peer
        ),
    ], {"ours": runs, "exact": exact, "peer": peer}


def quickest(*calls):
    return in_turns(*calls, turns=5, seconds=itemgetter("seconds"))


def strategic():
    what, path = "Strategic probit, 10 x 101 x 3, 16 terms: fit and errors", RESULTS / "game.csv"
    calls = [partial(measure, "strategic")]

    def peer():
        run = call(sys.executable, HERE / "peers/strategic_jax.py", path)
        return run | {"seconds": run["cpu_seconds"]}

    if importlib.util.find_spec("jax") and importlib.util.find_spec("statsmodels"):
        workloads.strategic()[0].to_csv(path, index=False)
        calls.append(peer)
    ours, *peers = quickest(*calls)
    cells = ["JAX skipped: not installed"]
    for run in peers:
        np.testing.assert_allclose(ours["log_likelihood"], run["log_likelihood"], rtol=1e-10)
        cells = (
            f"JAX, {duration(run['seconds'])}",
            speed_up(run["seconds"] / ours["seconds"]),
        )
    return [line(what, duration(ours["seconds"]), *cells)], {"ours": ours, "peers": peers}


def hac():
    calls = [partial(measure, "hac", kept) for kept in (1, 0.7)]
    path, lines = RESULTS / "scores.csv", []
    if importlib.util.find_spec("statsmodels"):
        workloads.scores()[0].to_csv(path, index=False)
        calls.append(lambda: call(sys.executable, HERE / "peers/hac_scipy.py", path)["panel"])
    balanced, ragged, *peers = quickest(*calls)
    for what, run in [
        ("HAC sum, 5,000 sites x 20 periods x 10 scores", balanced),
        ("As many rows, shuffled, with 30% of the panel absent", ragged),
    ]:
        cells = ["SciPy's peer skipped: statsmodels is not installed"]
        for peer in peers:
            np.testing.assert_allclose(balanced["trace"], peer["trace"], rtol=1e-10)
            beside = f"SciPy, balanced, {duration(peer['seconds'])}"
            cells = beside, speed_up(peer["seconds"] / run["seconds"])
        lines.append(line(what, duration(run["seconds"]), *cells))
    return lines, {"balanced": balanced, "ragged": ragged, "peers": peers}


ROWS = truncated_normal, tobit, scotch, changepoint, error_correction, strategic, hac
