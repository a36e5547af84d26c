"""Every public docstring matches its signature, and its example runs."""

import doctest
import inspect
import re

import pytest

import mktbayes as mb


def public_entries():
    """By name: what the `__all__` lists hold, and the classes' methods and properties."""
    found = {}
    modules = [mb, *(part for name in mb.__all__ if inspect.ismodule(part := getattr(mb, name)))]
    for module in modules:
        for name in module.__all__:
            if callable(entry := getattr(module, name)):
                found.setdefault(entry, f"{module.__name__}.{name}")
    for owner, prefix in list(found.items()):
        for base in inspect.getmro(owner) if inspect.isclass(owner) else ():
            for name, member in vars(base).items() if "mktbayes" in base.__module__ else ():
                if isinstance(member, property):
                    member = member.fget
                member = getattr(member, "__func__", getattr(member, "func", member))
                if inspect.isfunction(member) and not name.startswith("_"):
                    found.setdefault(member, f"{prefix}.{name}")
    return {name.removeprefix("mktbayes."): entry for entry, name in found.items()}


ENTRIES = public_entries()
NEED_EXAMPLES = [
    name
    for name, entry in ENTRIES.items()
    if (hasattr(entry, "fit") and inspect.isclass(entry) and not issubclass(entry, Exception))
    or (inspect.isfunction(entry) and "." not in entry.__qualname__)
]


def sections(entry):
    parts = re.split(r"(?m)^(\w[\w ]*)\n-{3,}$", inspect.cleandoc(entry.__doc__ or ""))
    return {"Summary": parts[0]} | dict(zip(parts[1::2], parts[2::2], strict=True))


def names_in(section):
    heads = re.findall(r"(?m)^(\S[^:\n]*)", section)
    return [name.strip(" *") for head in heads for name in head.split(",")]


def is_property(name):
    owner, _, member = name.rpartition(".")
    return owner in ENTRIES and not callable(getattr(ENTRIES[owner], member))


@pytest.mark.parametrize("name", ENTRIES)
def test_a_docstring_describes_the_parameters_and_the_result(name):
    entry, found = ENTRIES[name], sections(ENTRIES[name])
    assert found["Summary"].strip()
    if is_property(name) or (inspect.isclass(entry) and issubclass(entry, Exception)):
        return
    signature = inspect.signature(entry)
    if inspect.isclass(entry) and "Parameters" not in found:
        assert names_in(found["Attributes"]), "a result, which users do not build, lists these"
        return
    wanted = [name for name in signature.parameters if name not in ("self", "cls")]
    assert sorted(names_in(found.get("Parameters", ""))) == sorted(wanted)
    if inspect.isfunction(entry) and signature.return_annotation is not None:
        assert found.get("Returns", "").strip()


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    "name", [n for n, entry in ENTRIES.items() if n in NEED_EXAMPLES or ">>>" in str(entry.__doc__)]
)
def test_an_example_runs_as_printed_and_without_a_warning(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(ENTRIES[name].__doc__, {}, name, None, None)
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS)
    failed, attempted = runner.run(example)
    assert attempted
    assert not failed
