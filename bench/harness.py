"""Starting each measurement in a process of its own, and the table's lines."""

import json
import os
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

HERE = Path(__file__).resolve().parent
RESULTS = HERE / "results"
SEEDS = (1, 2, 3)
COLUMNS = ("Workload", "mktbayes", "Beside", "Result")
ONE_THREAD = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1",
}


def on_one_thread(pinned=True, env=None):
    """Keywords for a subprocess, which keeps to one core if `pinned`."""
    pin = None
    if pinned and hasattr(os, "sched_setaffinity"):
        pin = partial(os.sched_setaffinity, 0, {max(os.sched_getaffinity(0))})
    return {"env": os.environ | ONE_THREAD | (env or {}), "preexec_fn": pin}


def call(*command, **options):
    """Runs a script, and reads the JSON on its last line."""
    done = subprocess.run(list(map(str, command)), capture_output=True, **on_one_thread(**options))
    if done.returncode:
        sys.exit(f"{command} failed:\n{done.stderr.decode()}")
    return json.loads(done.stdout.splitlines()[-1])


def measure(*arguments, script="measure.py", **options):
    return call(sys.executable, HERE / script, *arguments, **options)


def in_turns(*calls, turns, seconds=float):
    """Each call's quickest result. In rotation, short runs share the machine's slow spells."""
    rounds = [[call() for call in calls] for _ in range(turns)]
    return [min(own, key=seconds) for own in zip(*rounds, strict=True)]


def line(what, ours, beside="", result=""):
    return dict(zip(COLUMNS, (what, ours, beside, result), strict=True))


def speed_up(ratio):
    return f"{ratio:.{0 if ratio >= 10 else 1 if ratio >= 2.5 else 2}f}x"


def duration(seconds):
    unit, size = ("s", 1) if seconds >= 1 else ("ms", 1e3) if seconds >= 1e-3 else ("µs", 1e6)
    return f"{float(f'{seconds * size:.3g}'):g} {unit}"


def has_r(*packages):
    code = "; ".join(f"library({package})" for package in packages)
    command = ["Rscript", "-e", code]
    return shutil.which("Rscript") and not subprocess.run(command, capture_output=True).returncode
