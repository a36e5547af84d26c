"""A checkpoint folder: which run it belongs to, and who may write each chain."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from mktbayes._io.description import differences
from mktbayes._io.files import writing
from mktbayes._io.migration import FORMAT_VERSION
from mktbayes._utils.errors import StorageError, StorageWarning, warn
from mktbayes.sampling._chain import Chain
from mktbayes.sampling._checkpoint.checksummed import (
    DamageError,
    read_checksummed,
    write_checksummed,
)
from mktbayes.sampling._checkpoint.journal import INTACT, Journal
from mktbayes.sampling._checkpoint.lock import locked
from mktbayes.sampling._settings import Settings

IDENTIFYING_SETTINGS = ("seed", "tune", "thin", "unit_draws")


@dataclass(frozen=True)
class Checkpoint:
    folder: Path
    run: dict[str, Any]  # the model, data, settings and first version; each state has a copy
    save_every: float | None  # seconds, or None for the default schedule

    @contextmanager
    def open(self, chain: Chain, max_draws: int) -> Iterator[Journal]:
        """Lock the chain's folder, and resume the chain from it."""
        folder = self.folder / f"chain-{chain.number}"
        busy_message = (
            f"Another fit is writing chain {chain.number} of {self.folder}, and holds its lock. "
            "Let it end, or give each job chain numbers of its own."
        )
        with ExitStack() as stack:
            with writing(folder, INTACT):
                folder.mkdir(exist_ok=True)
                stack.enter_context(locked(folder / "lock", 0.5, busy_message))
            journal = Journal(folder, self.run, chain, self.save_every)
            journal.resume(max_draws)
            yield journal


def first_version(folder: Path) -> int:
    """The format version at which the folder's run was begun, or this release's if it has none.

    It writes nothing, and needs no lock, since files are moved into place whole.
    """
    with suppress(OSError):  # `open_checkpoint` reports what is wrong with the folder
        if found := _read_run(folder / "run.txt"):
            return int(found[0]["first_version"])
    return FORMAT_VERSION


def open_checkpoint(
    folder: Path,
    model_and_data: dict[str, Any],
    settings: Settings,
    seeded: bool,
    save_every: float | None,
) -> tuple[Checkpoint, Settings]:
    """Create the checkpoint, or check that the existing one is of the same run.

    Returns it with the settings to use, which take the checkpoint's seed unless `seeded`.
    """
    path = folder / "run.txt"
    with writing(folder, "Nothing has been sampled yet."):
        folder.mkdir(parents=True, exist_ok=True)
        with locked(folder / "lock", 60, f"Another fit has held {folder / 'lock'} too long."):
            stored = _stored_run(path, _identity(model_and_data, settings))
    if not seeded:
        settings = replace(settings, seed=stored["settings"]["seed"])
    if found := differences(stored, _identity(model_and_data, settings)):
        raise StorageError(
            f"The checkpoint {folder} is from another run. There, {'; '.join(found)}. Run what "
            "made it, or give checkpoint= a new folder."
        )
    return Checkpoint(folder, stored, save_every), settings


def _stored_run(path: Path, new: dict[str, Any]) -> dict[str, Any]:
    """The identity of the folder's run, which is `new` if the folder has none yet.

    If the file at `path` is lost or damaged, it is restored from the copy in a state file.
    """
    if found := _read_run(path):
        run, source = found
        if source != path:
            warn(f"{path} was missing or corrupted, and is restored from {source}.", StorageWarning)
            write_checksummed(path, {"run": run}, {})
        return run
    if _state_paths(path.parent):
        raise StorageError(
            f"{path} and every saved state beside it are truncated or corrupted. Restore the "
            "folder from a backup, or give checkpoint= a new one."
        )
    run = new | {"first_version": FORMAT_VERSION}
    write_checksummed(path, {"run": run}, {})
    return run


def _read_run(path: Path) -> tuple[dict[str, Any], Path] | None:
    """The run's identity and its source: `path`, or else the first whole state beside it."""
    for source in [path, *_state_paths(path.parent)]:
        with suppress(DamageError, FileNotFoundError):
            return read_checksummed(source)[0]["run"], source
    return None


def _state_paths(folder: Path) -> list[Path]:
    return sorted(folder.glob("chain-*/state-*.bin"))


def _identity(model_and_data: dict[str, Any], settings: Settings) -> dict[str, Any]:
    return model_and_data | {
        "settings": {name: getattr(settings, name) for name in IDENTIFYING_SETTINGS}
    }
