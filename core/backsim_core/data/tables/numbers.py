"""Numbers as they are written, with either decimal mark, and the spellings of missing."""

import math
import re
from typing import Any

from backsim_core.data.censoring import split_sign

# Not "-": spreadsheets print zero that way too.
MISSING = frozenset(
    {"", ".", "..", "...", "--", "?", "na", "n/a", "n.a.", "#n/a", "#na", "#nv", "<na>", "\\n"}
    | {"nan", "-nan", "nat", "null", "(null)", "none", "missing"}
)
_TRUTH = {"true": 1, "false": 0}
_PLAIN_SIGNS = str.maketrans(
    {chr(0xFF00 + code): chr(0x20 + code) for code in range(0x0B, 0x1A)}  # full-width + to 9
    | dict.fromkeys("\u00a0\u2009\u202f", " ")
    | {"\u2212": "-", "\u2013": "-", "\u2019": "'", "d": "e", "D": "e"}  # D is Fortran's exponent
)
_INTEGER = re.compile(r"[+-]?[0-9]{1,18}")
_FRACTION = re.compile(r"-?[0-9]{1,18}\.[0-9]+")


def _pattern(mark: str, other: str) -> re.Pattern[str]:
    """Stricter than float(), which also takes "1_000" and "infinity"."""
    thousands = rf"[1-9]\d{{0,2}}(?P<gap>[{other} '])\d{{3}}(?:(?P=gap)\d{{3}})*"
    lakhs = rf"[1-9]\d?(?:[{other}]\d\d)+[{other}]\d{{3}}" if other == "," else "(?!)"
    fraction = r"\.\d*" if mark == "." else r",\d+"  # in "1, 2" the comma is a separator
    digits = rf"(?:\d+|{thousands}|{lakhs})(?:{fraction})?|[{mark}]\d+"
    return re.compile(rf"[+-]?(?:{digits})(?:[eE][+-]?\d+)?", re.ASCII)


_PATTERNS = {"point": _pattern(".", ","), "comma": _pattern(",", ".")}
_TO_PYTHON = {"point": str.maketrans("", "", ", '"), "comma": str.maketrans(",", ".", ". '")}


def number(text: str, decimal: str) -> int | float | None:
    """The finite number that `text` spells with this decimal mark, or None."""
    if _INTEGER.fullmatch(text):
        return int(text)
    if decimal == "point" and _FRACTION.fullmatch(text):  # with the above, nearly every cell
        return float(text)
    plain = text.translate(_PLAIN_SIGNS)
    if not _PATTERNS[decimal].fullmatch(plain):
        return _TRUTH.get(text.lower())
    value = float(plain.translate(_TO_PYTHON[decimal]))
    return value if math.isfinite(value) else None


def is_number(text: str) -> bool:
    """A censored one counts."""
    text = split_sign(text)[1]
    return number(text, "point") is not None or number(text, "comma") is not None


def marks_shown(cells: list[Any]) -> tuple[set[str], int | None]:
    """The decimal marks that some cell needs, and the first row whose value depends on the mark."""
    marks, doubtful = set(), None
    for row, cell in enumerate(cells):
        if not isinstance(cell, str) or not ("," in cell or "." in cell or not cell.isascii()):
            continue
        if "point" in marks and "," not in cell and (doubtful is not None or cell[-4:-3] != "."):
            continue  # nothing new can come of it, and most cells are like this
        by_point, by_comma = (number(split_sign(cell)[1], mark) for mark in ("point", "comma"))
        if (by_point is None) != (by_comma is None):
            marks.add("comma" if by_point is None else "point")
        elif by_point != by_comma and doubtful is None:
            doubtful = row
    return marks, doubtful
