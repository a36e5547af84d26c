"""Text that may not be what it is taken for: numbers, dates, and labels spelt in two ways."""

import re
import unicodedata

import numpy as np
import pandas as pd

from mktbayes._utils.errors import DataError, DataWarning, warn
from mktbayes._utils.types import Bools

_MONEY = r"(?:[A-Z]{0,2}[$€£¥₹]|USD|EUR|GBP|CHF|JPY|kr)"
_UNIT = rf"%|{_MONEY}|[a-zA-Z]?[^\x00-\x7f\s]{{1,2}}"  # the last takes other scripts' currencies
_SIGN = "[-+\N{MINUS SIGN}]?"
_DIGITS = r"[.,]?\d[\d.,'\s]*(?:[eE][-+]?\d+)?"
NUMBER = re.compile(rf"\s*\(?{_SIGN}{_MONEY}?\s*{_SIGN}{_DIGITS}\s*(?:{_UNIT})?\)?\s*")
DATE = re.compile(r"\s*(\d{4}-\d\d-\d\d|\d\d?([/.-])\d\d?\2\d\d(\d\d)?)([T ].*)?")
MIDNIGHT = re.compile(r"^(\d{4}-\d\d-\d\d)[T ]00:00(:00(\.0+)?)?$")


def look_like_numbers(values: pd.Index) -> Bools:
    return np.array([bool(NUMBER.fullmatch(str(value))) for value in values], bool)


def how_to_convert(values: pd.Index) -> tuple[str, str]:
    """The oddest of these numbers, and what would read it."""
    texts = [str(value) for value in values]
    for pattern, advice in [
        (
            rf"{_MONEY}|[%()']|[^\x00-\x7f]|\d \d",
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


def tidy(label: str) -> str:
    """Without stray or invisible spaces, and with accents coded in one way."""
    return " ".join(re.sub("[\u200b\ufeff]", "", unicodedata.normalize("NFC", label)).split())


def folded(label: str) -> str:
    """What two spellings of one label share."""
    return MIDNIGHT.sub(r"\1", tidy(label)).casefold()


def check_spelling(name: str, column: pd.Series) -> None:
    """Labels that differ in case alone may be meant, as some keys are, so those only warn."""
    if column.dtype.kind in "biufmM":
        return
    seen: dict[str, str] = {}
    cased = None
    for label in (label for label in column.dropna().unique() if isinstance(label, str)):
        if not (key := folded(label)):
            raise DataError(
                f"{name!r} has a blank label. If it means missing, make it null: pyarrow reads it "
                "so with strings_can_be_null=True. If not, give it a name."
            )
        if (first := seen.setdefault(key, label)) != label:
            message = (
                f"{name!r} has both {first!r} and {label!r}, which would count as different "
                "labels. If they are one, make them alike, as with .str.strip().str.lower()"
            )
            if first.casefold() != label.casefold():
                raise DataError(
                    f'{message}, .str.normalize("NFC") for accents, or pandas.to_datetime.'
                )
            cased = cased or message
    if cased:
        warn(f"{cased}.", DataWarning)


def check_comparison(name: str, column: pd.Series, constant: object, ordered: bool) -> None:
    """These would be false in every row, or go by the alphabet, without a word."""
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
