"""The benchmark: mktbayes beside its peers, in one run. Use a quiet machine.

Writes bench/results/results.json and results.md. A peer that is not installed is skipped, and the
table says so. The Python peers come with the `bench` extra; the others need R with jsonlite, and
bayesm or rjags.

The row `quick` needs no peers, and compares short runs with those of another commit.

Run: python bench/run.py [row ...] [--against COMMIT] [--data FOLDER]
"""

import argparse
import importlib.metadata
import json
import platform
import re
from pathlib import Path

import jobs
import ratios
import scale
import versions
from harness import COLUMNS, RESULTS

from mktbayes._core import cpu

ROWS = {row.__name__: row for row in (*ratios.ROWS, *scale.ROWS, jobs.jobs)}
ROWS |= {"large": versions.large, "quick": versions.quick}


def processor():
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text() if info.exists() else "")
    return named[1] if named else platform.processor()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("rows", nargs="*", help=f"any of {', '.join(ROWS)}; by default all")
    parser.add_argument("--against", help=f"for quick and large: a commit, or {versions.NARROW}")
    parser.add_argument("--data", type=Path, default=Path("data"), help="for jobs")
    options = parser.parse_args()
    chosen = options.rows or list(ROWS)
    arguments = {"quick": [options.against], "large": [options.against], "jobs": [options.data]}
    if unknown := set(chosen) - set(ROWS):
        parser.error(f"no such row: {', '.join(sorted(unknown))}")
    RESULTS.mkdir(exist_ok=True)
    packages = {dist.name: dist.version for dist in importlib.metadata.distributions()}
    raw = {"processor": processor(), "python": platform.python_version(), "packages": packages}
    raw |= {"avx2": cpu.has_avx2(), "avx512": cpu.has_avx512()}
    table = ["| " + " | ".join(COLUMNS) + " |", "|---" * len(COLUMNS) + "|"]
    print(*table, sep="\n")
    for name in chosen:
        lines, raw[name] = ROWS[name](*arguments.get(name, []))
        for cells in lines:
            table.append("| " + " | ".join(cells.values()) + " |")
            print(table[-1], flush=True)
        (RESULTS / "results.json").write_text(json.dumps(raw, indent=1))
        (RESULTS / "results.md").write_text("\n".join(table) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
