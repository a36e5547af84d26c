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

Bits = NDArray[np.uint64]
CHUNK_ROWS = 2**14  # few enough to stay in the processor's cache


def fingerprint(frame: pd.DataFrame, labels_only: list[str]) -> dict[str, Any]:
    """Hash each column, and the rows as wholes. Hashes are summed, so order does not matter.

    The order of a categorical's levels counts too, except in the `labels_only` columns.
    """
    columns, row_hashes = {}, np.zeros(len(frame), np.uint64)
    for name in sorted(frame.columns):
        bits, total = _column_bits(frame[name]), 0
        for start in range(0, len(frame), CHUNK_ROWS):
            rows = slice(start, start + CHUNK_ROWS)
            hashes = _hash(bits[rows])
            row_hashes[rows] = _hash(row_hashes[rows] + hashes)
            total += int(hashes.sum())
        level_order = "" if name in labels_only else _hash_level_order(frame[name])
        columns[name] = f"{total % 2**64:016x}{level_order}"
    return {"rows": len(frame), "columns": columns, "whole": f"{row_hashes.sum():016x}"}


def _column_bits(column: pd.Series) -> Bits:
    """64 bits for each value, which are equal for equal values of different dtypes."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        values = column.to_numpy(float) + 0.0  # which turns -0 into 0
        if column.dtype.kind == "f" or np.abs(values).max() < 2**53:
            return np.where(np.isnan(values), np.nan, values).view(np.uint64)
    codes, labels = pd.factorize(column)
    return np.array([*map(_label_bits, labels), _label_bits(np.nan)], np.uint64)[codes]


def _label_bits(label: Any) -> int:
    """A number's bits as a double, if that holds it. For the rest, a hash of the text."""
    if isinstance(label, numbers.Real | Decimal | np.bool_) and not (
        isinstance(label, numbers.Integral) and abs(int(label)) >= 2**53
    ):
        return int(np.float64(float(label) + 0.0).view(np.uint64))
    text = pd.Timestamp(label).isoformat() if isinstance(label, datetime.date) else str(label)
    return int.from_bytes(hashlib.sha256(text.encode(errors="replace")).digest()[:8], "little")


def _hash_level_order(column: pd.Series) -> str:
    """A suffix for a categorical that is coded differently from its plain values, or "".

    The order of its levels chooses the base level, and numeric levels become categories.
    """
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return ""
    levels = column.cat.remove_unused_categories().cat.categories
    if levels.is_monotonic_increasing and levels.dtype.kind not in "biuf":
        return ""
    return f"-{_label_bits(str([*map(_label_bits, levels)])):016x}"


def _hash(bits: Bits) -> Bits:
    """SplitMix64's output function."""
    bits = bits + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in [(30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)]:
        bits ^= bits >> np.uint64(shift)
        bits *= np.uint64(factor)
    bits ^= bits >> np.uint64(31)
    return bits
