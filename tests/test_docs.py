"""The manual's code runs, its links resolve, and its reference is complete."""

import re
from inspect import ismodule
from operator import attrgetter
from pathlib import Path

import pytest

import mktbayes as mb

ROOT = Path(__file__).parents[1]
PAGES = [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]
SLOW = {"changepoint.md"}  # left to `make validate`


def code_of(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.S))


@pytest.mark.filterwarnings("error::mktbayes.ConvergenceWarning")
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.long] * (page.name in SLOW))
        for page in sorted(filter(code_of, PAGES))
    ],
    ids=lambda page: page.name,
)
def test_a_pages_code_runs_and_converges(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(code_of(page), names)
    assert len(names) > 1


def test_the_reference_has_every_public_name():
    listed = re.findall(r"::: mktbayes\.(\S+)", (ROOT / "docs/api.md").read_text(encoding="utf-8"))
    top = [getattr(mb, name) for name in mb.__all__]
    inner = [getattr(part, name) for part in top if ismodule(part) for name in part.__all__]
    assert {attrgetter(name)(mb) for name in listed} == set(filter(callable, top + inner))


@pytest.mark.parametrize("page", sorted(PAGES), ids=lambda page: page.name)
def test_a_pages_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
