"""Text that may not be what it is taken for: numbers, dates, and labels spelt in two ways."""

import re
import unicodedata

import numpy as np
import pandas as pd

from mktbayes._errors import DataError, DataWarning, warn
from mktbayes._types import Bools

_MONEY = r"(?:[A-Z]{0,2}[$€£¥₹]|USD|EUR|GBP|CHF|JPY|kr)"
_SIGN = "[-+\N{MINUS SIGN}]?"
_DIGITS = r"[.,]?\d[\d.,'\s]*(?:[eE][-+]?\d+)?"
NUMBER = re.compile(rf"\s*\(?{_SIGN}{_MONEY}?\s*{_SIGN}{_DIGITS}\s*(?:%|{_MONEY})?\)?\s*")
DATE = re.compile(r"\s*(\d{4}-\d\d-\d\d|\d\d?([/.-])\d\d?\2\d\d(\d\d)?)([T ].*)?")


def look_like_numbers(values: pd.Index) -> Bools:
    return np.array([bool(NUMBER.fullmatch(str(value))) for value in values], bool)


def how_to_convert(values: pd.Index) -> tuple[str, str]:
    """The oddest of these numbers, and what would read it."""
    texts = [str(value) for value in values]
    for pattern, advice in [
        (rf"{_MONEY}|[%()']", "Remove the symbols with .str.replace, and then convert"),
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


def check_spelling(name: str, column: pd.Series) -> None:
    """Labels that differ in case alone may be meant, as some keys are, so those only warn."""
    if column.dtype.kind in "biufmM":
        return
    seen: dict[str, str] = {}
    cased = None
    for label in column.dropna().unique():
        if (
            isinstance(label, str)
            and (first := seen.setdefault(tidy(label).casefold(), label)) != label
        ):
            message = (
                f"{name!r} has both {first!r} and {label!r}, which would count as different "
                "labels. If they are one, make them alike, as with .str.strip().str.lower()"
            )
            if (tidy(first), tidy(label)) != (first, label):
                raise DataError(f'{message} and, for accents, .str.normalize("NFC").')
            cased = cased or message
    if cased:
        warn(f"{cased}.", DataWarning)
