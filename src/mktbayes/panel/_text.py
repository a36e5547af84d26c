"""Checks on text columns: numbers and dates held as text, and labels spelt in two ways."""

import re
import unicodedata

import numpy as np
import pandas as pd

from mktbayes._utils.errors import DataError, DataWarning, warn
from mktbayes._utils.types import Bools

_CURRENCY = r"(?:[A-Z]{0,2}[$€£¥₹]|USD|EUR|GBP|CHF|JPY|kr)"
_UNIT = rf"%|{_CURRENCY}|[a-zA-Z]?[^\x00-\x7f\s]{{1,2}}"  # the last matches the likes of "zł"
_SIGN = "[-+\N{MINUS SIGN}]?"
_DIGITS = r"[.,]?\d[\d.,'\s]*(?:[eE][-+]?\d+)?"
NUMBER = re.compile(rf"\s*\(?{_SIGN}{_CURRENCY}?\s*{_SIGN}{_DIGITS}\s*(?:{_UNIT})?\)?\s*")
DATE = re.compile(r"\s*(\d{4}-\d\d-\d\d|\d\d?([/.-])\d\d?\2\d\d(\d\d)?)([T ].*)?")
MIDNIGHT = re.compile(r"^(\d{4}-\d\d-\d\d)[T ]00:00(:00(\.0+)?)?$")


def look_like_numbers(values: pd.Index) -> Bools:
    """Whether each value reads as a number, allowing for separators, currencies and percents."""
    return np.array([bool(NUMBER.fullmatch(str(value))) for value in values], bool)


def how_to_convert(values: pd.Index) -> tuple[str, str]:
    """An example of the hardest format among these numbers, and advice on converting it."""
    texts = [str(value) for value in values]
    for pattern, advice in [
        (
            rf"{_CURRENCY}|[%()']|[^\x00-\x7f]|\d \d",
            "Replace the symbols with .str.replace, and then convert",
        ),
        (
            ",",
            'If the comma is the decimal mark, read the file with decimal=",", and if it parts '
            'thousands, with thousands=",". Or replace it, and convert',
        ),
    ]:
        for text in filter(re.compile(pattern).search, texts):
            return text, f"{advice} them with pandas.to_numeric"
    return texts[0], "Convert them with pandas.to_numeric"


def _normalised(label: str) -> str:
    """The label without stray or invisible spaces, and with its accents in Unicode's NFC."""
    return " ".join(re.sub("[\u200b\ufeff]", "", unicodedata.normalize("NFC", label)).split())


def folded(label: str) -> str:
    """A form that ignores case, stray spaces, how accents are coded, and a time of midnight."""
    return MIDNIGHT.sub(r"\1", _normalised(label)).casefold()


def check_spelling(name: str, column: pd.Series) -> None:
    """Refuse blank labels, and labels that look like two spellings of one.

    Labels that differ in case alone may really be distinct, so those only give a warning.
    """
    if column.dtype.kind in "biufmM":
        return
    first_spelling: dict[str, str] = {}
    case_problem = None
    for label in (label for label in column.dropna().unique() if isinstance(label, str)):
        if not (key := folded(label)):
            raise DataError(
                f"{name!r} has a blank label. If it means missing, make it null: pyarrow reads it "
                "so with strings_can_be_null=True. If not, give it a name."
            )
        if (first := first_spelling.setdefault(key, label)) != label:
            message = (
                f"{name!r} has both {first!r} and {label!r}, which would count as different "
                "labels. If they are one, make them alike, as with .str.strip().str.lower()"
            )
            if first.casefold() != label.casefold():
                raise DataError(
                    f'{message}, .str.normalize("NFC") for accents, or pandas.to_datetime.'
                )
            case_problem = case_problem or message
    if case_problem:
        warn(f"{case_problem}.", DataWarning)


def check_comparison(name: str, column: pd.Series, constant: object, ordered: bool) -> None:
    """Refuse a comparison with a constant that would silently go wrong.

    That is one between text and numbers, an ordering of dates held as text, which would be
    alphabetical, or a constant that is spelt differently from the column's label.
    """
    values = column.dropna().unique() if column.dtype.kind not in "biufmM" else ()
    texts = [value for value in values if isinstance(value, str)]
    if not isinstance(constant, str):
        if texts and isinstance(constant, int | float):
            raise DataError(
                f"{name!r} holds text, such as {texts[0]!r}, but is compared with the number "
                f"{constant}. Convert it with pandas.to_numeric."
            )
    elif column.dtype.kind in "biuf":
        raise DataError(
            f"{name!r} holds numbers or truth values, but is compared with {constant!r}."
        )
    elif ordered and any(DATE.fullmatch(text) and not text[:4].isdigit() for text in texts):
        raise DataError(
            f"{name!r} holds dates as text, which would be ordered by the alphabet. Convert them "
            "with pandas.to_datetime and its format= or dayfirst=."
        )
    elif constant not in texts and (alike := [t for t in texts if folded(t) == folded(constant)]):
        raise DataError(
            f"{name!r} has {alike[0]!r}, but is compared with {constant!r}. Make them alike."
        )
