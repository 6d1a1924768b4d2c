"""Cells such as "<5", which give a limit for a value in place of the value."""

import math
import re
from collections.abc import Sequence
from typing import Any

RELATIONS = {"<": -2.0, "<=": -1.0, ">=": 1.0, ">": 2.0}
"""As a line of the data holds them. An ordinary value has 0."""
_SIGNS = {"\u2264": "<=", "\u2265": ">="}
_SIGN = re.compile(r"\s*([<>]=?|[\u2264\u2265])(.+)")
_NUMBER = re.compile(r"[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?", re.ASCII)


def split_sign(text: str) -> tuple[str, str]:
    """One of `RELATIONS`, or nothing; and the rest of the text."""
    found = _SIGN.fullmatch(text)
    return (_SIGNS.get(found[1], found[1]), found[2].strip()) if found else ("", text)


def censored_cell(cell: Any) -> tuple[float, float] | None:
    """Its limit and its relation, if it is one."""
    if not isinstance(cell, str):
        return None
    sign, rest = split_sign(cell)
    is_censored = sign and _NUMBER.fullmatch(rest) and math.isfinite(float(rest))
    return (float(rest), RELATIONS[sign]) if is_censored else None


def first_censored_row(cells: Sequence[Any]) -> int | None:
    """Counted from 0."""
    rows = (row for row, cell in enumerate(cells) if isinstance(cell, str) and censored_cell(cell))
    return next(rows, None)


def limits_and_relations(cells: Sequence[Any]) -> tuple[list[Any], list[float]]:
    pairs = [censored_cell(cell) or (_uncensored(cell), 0.0) for cell in cells]
    return [limit for limit, _ in pairs], [relation for _, relation in pairs]


def _uncensored(cell: Any) -> Any:
    """One censored cell makes pandas and NumPy hold the whole column as text."""
    is_number = isinstance(cell, str) and (cell == "nan" or _NUMBER.fullmatch(cell.strip()))
    return float(cell) if is_number else cell
