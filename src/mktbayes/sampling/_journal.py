"""One chain's folder in a checkpoint. docs/formats.md describes its files."""

import os
import time
import zlib
from collections.abc import Iterator
from itertools import count
from pathlib import Path
from typing import Any

from mktbayes._io.files import PARTIAL, writing
from mktbayes._utils.errors import StorageError, StorageWarning, warn
from mktbayes._utils.types import Floats
from mktbayes.sampling._chain import Chain, State
from mktbayes.sampling._checksummed import (
    DamageError,
    raw_bytes,
    read_checksummed,
    write_checksummed,
)

KEPT = (
    "What was saved before is intact: put that right and run again, and the chains go on from it."
)
BYTES_A_READ = 1 << 22
Slots = dict[int, tuple[int, int]]  # by draw: its row in units.bin, and that row's checksum


class Journal:
    """Draws are written once. A state names the part of them that it vouches for."""

    def __init__(
        self, folder: Path, run: dict[str, Any], chain: Chain, every: float | None
    ) -> None:
        self.folder, self.run, self.chain, self.every = folder, run, chain, every
        self.draws_path, self.units_path = folder / "draws.bin", folder / "units.bin"
        self.checksum = 0  # of the draws on disk
        self.slots: Slots = {}
        self.earlier_slots: Slots = {}
        self.saved_sweeps = 0
        self.opened = time.monotonic()
        self.due = self.opened + (1 if every is None else every)

    def resume(self, most_draws: int) -> None:
        """Puts the chain in the newest state that is whole. Nothing is changed if none is."""
        faults, states = [], self._states()
        for place, path in enumerate(states):
            try:
                self._restore(path, most_draws)
            except DamageError as fault:
                faults.append(str(fault))
                continue
            if faults:
                warn(
                    f"{'; '.join(faults)}. Chain {self.chain.number} goes on from its state before "
                    f"that, at sweep {self.saved_sweeps:,}, and makes the same draws again.",
                    StorageWarning,
                )
            self._tidy(states[:place], states[place + 1 : place + 2])
            return
        if faults:
            raise StorageError(
                f"Chain {self.chain.number} has no whole checkpoint: "
                f"{'; '.join(dict.fromkeys(faults))}. Restore {self.folder} from a backup, or "
                "delete it to run that chain again from its start."
            )
        self._tidy([], [])

    def _states(self) -> list[Path]:
        return sorted(self.folder.glob(f"state-{'[0-9]' * 15}.bin"), reverse=True)

    def _restore(self, path: Path, most_draws: int) -> None:
        header, arrays = read_checksummed(path)
        chain, draws = self.chain, int(arrays["record.clock"][1])
        if (header["run"], header["chain"]) != (self.run, chain.number):
            raise StorageError(f"{path} belongs to another run or another chain. Move it away.")
        if draws > most_draws:
            raise StorageError(
                f"{self.folder} has {draws:,} draws already, so draws={most_draws} would lose "
                f"some. Pass draws={draws} or more, and select from the fit."
            )
        if _shapes(arrays) != _shapes(chain.arrays):
            raise StorageError(f"{path} does not fit this model and table: its arrays differ.")
        checksum = 0
        for part in _read(self.draws_path, 0, draws * chain.draws.strides[0]):
            checksum = zlib.crc32(part, checksum)
        if checksum != header["draws_checksum"]:
            raise DamageError(f"{self.draws_path} is corrupted")
        slots = _slots(header)
        for target, (slot, wanted) in zip(chain.record.unit_draws, slots.values(), strict=False):
            row = b"".join(_read(self.units_path, slot * target.nbytes, target.nbytes))
            if zlib.crc32(row) != wanted:
                raise DamageError(f"{self.units_path} is corrupted")
            raw_bytes(target)[:] = row
        chain.restore(arrays)
        self.checksum, self.slots, self.saved_sweeps = checksum, slots, chain.record.sweeps

    def _tidy(self, damaged: list[Path], earlier: list[Path]) -> None:
        for path in earlier:
            try:
                self.earlier_slots = _slots(read_checksummed(path)[0])
            except DamageError:
                damaged.append(path)
        with writing(self.folder, KEPT):
            for path in [*damaged, *self.folder.glob(f"*{PARTIAL}")]:
                path.unlink()
            self.units_path.touch()
            with self.draws_path.open("ab") as file:
                file.truncate(self.chain.first_held * self.chain.draws.strides[0])

    def after_turn(self) -> None:
        if time.monotonic() >= self.due:
            self.save()
        elif not self.chain.room:
            self._append()

    def save(self) -> None:
        record, began = self.chain.record, time.monotonic()
        if record.sweeps == self.saved_sweeps:
            return
        self._append()
        with writing(self.folder, KEPT):
            with self.draws_path.open("r+b") as file:
                os.fsync(file.fileno())
            slots = self._write_units()
            header = {"run": self.run, "chain": self.chain.number, "draws_checksum": self.checksum}
            header["units"] = [[draw, *where] for draw, where in slots.items()]
            write_checksummed(
                self.folder / f"state-{record.sweeps:015}.bin", header, self.chain.arrays
            )
            self.earlier_slots, self.slots, self.saved_sweeps = self.slots, slots, record.sweeps
            for path in self._states()[2:]:
                path.unlink()
        now = time.monotonic()
        # By default a kill loses a tenth of a young run or a minute of an old one, unless saving so
        # often would take over 1% of the time.
        usual = max(1, min((now - self.opened) / 10, 60), 100 * (now - began))
        self.due = now + (usual if self.every is None else self.every)

    def _append(self) -> None:
        chain, new = self.chain, raw_bytes(self.chain.held)
        with writing(self.draws_path, KEPT), self.draws_path.open("r+b") as file:
            file.seek(chain.first_held * chain.draws.strides[0])
            file.write(new)
        self.checksum, chain.first_held = zlib.crc32(new, self.checksum), chain.record.draws

    def _write_units(self) -> Slots:
        """New rows go where neither of the two kept states has one."""
        record = self.chain.record
        taken = {slot for slot, _ in [*self.slots.values(), *self.earlier_slots.values()]}
        free, slots = (slot for slot in count() if slot not in taken), {}
        with self.units_path.open("r+b") as file:
            for draw, row in zip(
                record.unit_draw_numbers.tolist(), record.unit_draws, strict=False
            ):
                slots[draw] = self.slots.get(draw) or (next(free), zlib.crc32(raw_bytes(row)))
                if draw not in self.slots:
                    file.seek(slots[draw][0] * row.nbytes)
                    file.write(raw_bytes(row))
            file.flush()
            os.fsync(file.fileno())
        return slots

    def read_draws(self, out: Floats) -> None:
        """The first of those that have left the chain's memory."""
        with self.draws_path.open("rb") as file:
            if file.readinto(raw_bytes(out)) != out.nbytes:
                raise StorageError(f"{self.draws_path} was cut short while the chain ran.")


def _shapes(arrays: State) -> dict[str, Any]:
    return {name: values.shape for name, values in arrays.items()}


def _slots(header: dict[str, Any]) -> Slots:
    return {draw: (slot, checksum) for draw, slot, checksum in header["units"]}


def _read(path: Path, start: int, size: int) -> Iterator[bytes]:
    if size and (not path.exists() or path.stat().st_size < start + size):
        raise DamageError(f"{path} is truncated or missing")
    if size:
        with path.open("rb") as file:
            file.seek(start)
            for done in range(0, size, BYTES_A_READ):
                yield file.read(min(BYTES_A_READ, size - done))
