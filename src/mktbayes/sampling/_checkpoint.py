"""A checkpoint folder: which run it belongs to, and who may write each chain."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from mktbayes._io.description import differences
from mktbayes._io.files import writing
from mktbayes._utils.errors import StorageError, StorageWarning, warn
from mktbayes.sampling._chain import Chain
from mktbayes.sampling._checksummed import DamageError, read_checksummed, write_checksummed
from mktbayes.sampling._journal import KEPT, Journal
from mktbayes.sampling._lock import locked
from mktbayes.sampling._settings import Settings

FIXED = ("seed", "tune", "thin", "unit_draws")


@dataclass(frozen=True)
class Checkpoint:
    folder: Path
    run: dict[str, Any]  # its identity, which each state repeats
    every: float | None

    @contextmanager
    def open(self, chain: Chain, most_draws: int) -> Iterator[Journal]:
        """Locks the chain's folder, and resumes the chain from it."""
        folder = self.folder / f"chain-{chain.number}"
        refusal = (
            f"Another fit is writing chain {chain.number} of {self.folder}, and holds its lock. "
            "Let it end, or give each job chain numbers of its own."
        )
        with ExitStack() as stack:
            with writing(folder, KEPT):
                folder.mkdir(exist_ok=True)
                stack.enter_context(locked(folder / "lock", 0.5, refusal))
            journal = Journal(folder, self.run, chain, self.every)
            journal.resume(most_draws)
            yield journal


def claim(
    folder: Path, subject: dict[str, Any], settings: Settings, seeded: bool, every: float | None
) -> tuple[Checkpoint, Settings]:
    """Start a checkpoint for this "model" and "data", or join it. An unset seed becomes its own."""
    path = folder / "run.txt"
    with writing(folder, "Nothing has been sampled yet."):
        folder.mkdir(parents=True, exist_ok=True)
        with locked(folder / "lock", 60, f"Another fit has held {folder / 'lock'} too long."):
            stored = _stored_run(path, _identity(subject, settings))
    if not seeded:
        settings = replace(settings, seed=stored["settings"]["seed"])
    if found := differences(stored, _identity(subject, settings)):
        raise StorageError(
            f"The checkpoint {folder} is from another run. There, {'; '.join(found)}. Run what "
            "made it, or give checkpoint= a new folder."
        )
    return Checkpoint(folder, stored, every), settings


def _stored_run(path: Path, new: dict[str, Any]) -> dict[str, Any]:
    """If the file is lost or damaged, a state's copy replaces it."""
    states = sorted(path.parent.glob("chain-*/state-*.bin"))
    for source in [path] * path.exists() + states:
        try:
            run: dict[str, Any] = read_checksummed(source)[0]["run"]
        except (DamageError, FileNotFoundError):
            continue
        if source != path:
            warn(f"{path} was missing or corrupted, and is restored from {source}.", StorageWarning)
            write_checksummed(path, {"run": run}, {})
        return run
    if states:
        raise StorageError(
            f"{path} and every saved state beside it are truncated or corrupted. Restore the "
            "folder from a backup, or give checkpoint= a new one."
        )
    write_checksummed(path, {"run": new}, {})
    return new


def _identity(subject: dict[str, Any], settings: Settings) -> dict[str, Any]:
    return subject | {"settings": {name: getattr(settings, name) for name in FIXED}}
