"""A fingerprint of a table that depends on neither the order of its rows nor its library.

Checkpoints store it, so its values must never change.
"""

import datetime
import hashlib
import numbers
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Words = NDArray[np.uint64]
CACHED_ROWS = 2**14


def fingerprint(frame: pd.DataFrame, labels_only: list[str]) -> dict[str, Any]:
    """Sums of hashes: one for each column, and one over whole rows."""
    columns, whole = {}, np.zeros(len(frame), np.uint64)
    for name in sorted(frame.columns):
        words, total = _words(frame[name]), 0
        for start in range(0, len(frame), CACHED_ROWS):
            rows = slice(start, start + CACHED_ROWS)
            mixed = _mix(words[rows])
            whole[rows] = _mix(whole[rows] + mixed)
            total += int(mixed.sum())
        coding = "" if name in labels_only else _coding(frame[name])
        columns[name] = f"{total % 2**64:016x}{coding}"
    return {"rows": len(frame), "columns": columns, "whole": f"{whole.sum():016x}"}


def _words(column: pd.Series) -> Words:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        values = column.to_numpy(float) + 0.0  # which turns -0 into 0
        if column.dtype.kind == "f" or np.abs(values).max() < 2**53:
            return np.where(np.isnan(values), np.nan, values).view(np.uint64)
    codes, labels = pd.factorize(column)
    return np.array([*map(_word, labels), _word(np.nan)], np.uint64)[codes]


def _word(label: Any) -> int:
    if isinstance(label, numbers.Real | Decimal | np.bool_) and not (
        isinstance(label, numbers.Integral) and abs(int(label)) >= 2**53
    ):
        return int(np.float64(float(label) + 0.0).view(np.uint64))
    text = pd.Timestamp(label).isoformat() if isinstance(label, datetime.date) else str(label)
    return int.from_bytes(hashlib.sha256(text.encode(errors="replace")).digest()[:8], "little")


def _coding(column: pd.Series) -> str:
    """A categorical's own order picks the base level, and makes labels of numbers."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return ""
    levels = column.cat.remove_unused_categories().cat.categories
    if levels.is_monotonic_increasing and levels.dtype.kind not in "biuf":
        return ""
    return f"-{_word(str([*map(_word, levels)])):016x}"


def _mix(words: Words) -> Words:
    """SplitMix64's output function."""
    words = words + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in [(30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)]:
        words ^= words >> np.uint64(shift)
        words *= np.uint64(factor)
    words ^= words >> np.uint64(31)
    return words
