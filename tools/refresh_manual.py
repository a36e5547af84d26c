"""Runs the manual's code, and writes what it prints and draws into the pages.

A page's `python` blocks run in order, in one namespace and in an empty folder. What a block prints,
with mktbayes' warnings, goes into a `text` block after it. Its figures go to the files that the
picture links after that name, so write those links first. A block that is meant to fail has the
line `<!-- raises -->` before it, and its error is shown.

Run: python tools/refresh_manual.py [page ...]
"""

import io
import os
import re
import sys
import textwrap
import warnings
from contextlib import chdir, redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import matplotlib.pyplot as plt
import pandas as pd

ROOT = Path(__file__).resolve().parents[1]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])
WIDTH = 100
DISPLAY = (
    "display.width", WIDTH, "display.max_columns", None, "display.max_colwidth", None,
    "display.precision", 3,
)  # fmt: skip
BLOCK = re.compile(
    r"(?P<source>(?P<raises><!-- raises -->\n)?```python\n(?P<code>.*?)```\n)"
    r"(?P<output>\n```text\n.*?```\n)?"
    r"(?P<pictures>(?:\n!\[[^\]]*\]\([^)]*\)\n)*)",
    re.DOTALL,
)


def blocks_of(page: Path) -> list[re.Match[str]]:
    return list(BLOCK.finditer(page.read_text(encoding="utf-8")))


def wrap(sentence: str) -> str:
    return textwrap.fill(sentence, WIDTH, break_on_hyphens=False, break_long_words=False)


def show(problem: BaseException, *_: object) -> None:
    """Prints an error or a warning of ours as Python would, less the file and the line."""
    if isinstance(problem, Warning) and not type(problem).__module__.startswith("mktbayes"):
        return
    for line in f"{type(problem).__name__}: {problem}".splitlines():
        print(wrap(line))


def run_block(block: re.Match[str], names: dict[str, object]) -> str:
    """What it prints."""
    with redirect_stdout(io.StringIO()) as printed, warnings.catch_warnings(action="always"):
        warnings.showwarning = show
        try:
            exec(block["code"], names)
        except (ValueError, TypeError) as error:
            if not block["raises"]:
                raise
            show(error)
        else:
            if block["raises"]:
                raise RuntimeError(f"This no longer raises an error:\n{block['code']}")
    lines = printed.getvalue().strip("\n").splitlines()
    return "\n".join(wrap(line) if line.startswith("<") else line.rstrip() for line in lines)


def save_figures(block: re.Match[str], folder: Path) -> None:
    links, figures = re.findall(r"\]\(([^)]*)\)", block["pictures"]), plt.get_fignums()
    if len(links) != len(figures):
        raise RuntimeError(
            f"This draws {len(figures)} figures, but {len(links)} links follow it:\n{block['code']}"
        )
    for link, number in zip(links, figures, strict=True):
        (folder / link).parent.mkdir(parents=True, exist_ok=True)
        plt.figure(number).savefig(folder / link, dpi=100, bbox_inches="tight")
    plt.close("all")


def run_page(page: Path, folder: Path) -> list[str]:
    """What each block prints. The pictures are saved as if the page were in `folder`."""
    names, outputs, blocks, folder = {}, [], blocks_of(page), folder.resolve()
    plt.switch_backend("agg")
    plt.close("all")
    terminal = patch.dict(os.environ, COLUMNS=str(WIDTH))
    with TemporaryDirectory() as empty, chdir(empty), pd.option_context(*DISPLAY), terminal:
        for block in blocks:
            outputs.append(run_block(block, names))
            save_figures(block, folder)
    return outputs


def with_outputs(text: str, outputs: list[str]) -> str:
    remaining = iter(outputs)

    def rewrite(block: re.Match[str]) -> str:
        output = next(remaining)
        return block["source"] + f"\n```text\n{output}\n```\n" * bool(output) + block["pictures"]

    return BLOCK.sub(rewrite, text)


def main() -> None:
    for page in [Path(name) for name in sys.argv[1:]] or filter(blocks_of, PAGES):
        print(page.name, flush=True)
        outputs = run_page(page, page.parent)
        page.write_text(with_outputs(page.read_text(encoding="utf-8"), outputs), encoding="utf-8")


if __name__ == "__main__":
    main()
