"""Read each column's cells as numbers, dates, missing values or text."""

import math
import re
from datetime import date, timedelta
from decimal import Decimal
from typing import Any

from backsim_core.data.censoring import censored_cell, split_sign
from backsim_core.data.tables.dates import (
    compact_dates,
    compact_months,
    dotted_months,
    read_dates,
    with_clocks,
)
from backsim_core.data.tables.numbers import MISSING, marks_shown, number
from backsim_core.data.tables.reading import Grid, Reading, ambiguous, shown

_MISSING_CODE = re.compile(r"-9{2,}(?:\.9+|\.0)?")


def read_cells(grid: Grid, reading: Reading) -> list[list[Any]]:
    missing = MISSING | {spelling.strip().lower() for spelling in reading.options.missing}
    columns = [dotted_months([_plain(cell, missing) for cell in cells]) for cells in grid.columns]
    evidence = [marks_shown(cells) for cells in columns]
    in_file = set().union(*(marks for marks, _ in evidence))
    codes = {number(text, "point") or number(text, "comma") for text in reading.options.missing}
    read = []
    for position, (name, cells) in enumerate(zip(grid.names, columns, strict=True)):
        marks, doubtful = evidence[position]
        if dates := read_dates(name, cells, reading.options.date_order):
            if dates.assumption:
                reading.warn("assumed_dates", f"In column {shown(name)}, {dates.assumption}.")
            labels = [str(c) if isinstance(c, date) else c for c in dates.labels]
            beside = columns[position + 1 : position + 2]
            if beside and (joined := with_clocks(labels, beside[0])):
                clocks = f"the times of day from {shown(grid.names[position + 1])}"
                reading.warn("assumed_dates", f"In column {shown(name)}, {clocks} were added.")
                labels = joined
            read.append(labels)
            continue
        decimal = reading.options.decimal or _decimal_mark(
            cells, marks or in_file, doubtful, reading
        )
        if decimal is None:
            assert doubtful is not None
            cell = split_sign(cells[doubtful])[1]
            raise ambiguous(
                f"{shown(cell)} in column {shown(name)}, {grid.place(doubtful)}, may be "
                f"{number(cell, 'point'):.12g} or {number(cell, 'comma'):.12g}. Set the option "
                "decimal to point or comma"
            )
        if doubtful is not None and not marks and not reading.options.decimal:
            _warn_of_grouping(name, split_sign(cells[doubtful])[1], decimal, reading)
        values = [_number_or_text(cell, decimal) for cell in cells]
        values = _whole([None if value in codes else value for value in values])
        _warn_of_doubts(name, values, grid, reading)
        read.append(compact_dates(values) or compact_months(values) or values)
    return read


def _plain(cell: Any, missing: frozenset[str]) -> Any:
    """Whatever a format holds, as None, a finite number, a date or text."""
    if isinstance(cell, str):
        return None if (text := cell.strip()).lower() in missing else text
    if cell is None or isinstance(cell, date):
        return cell
    if isinstance(cell, timedelta):
        return cell / timedelta(days=1)
    if isinstance(cell, int):
        return int(cell) if abs(cell) < 10**18 else str(cell)
    if isinstance(cell, float | Decimal):
        return None if math.isnan(cell) else float(cell) if math.isfinite(cell) else str(cell)
    return str(cell)


def _decimal_mark(
    cells: list[Any], marks: set[str], doubtful: int | None, reading: Reading
) -> str | None:
    """`marks` are those that the column needs, or else those that the file does."""
    if len(marks) == 1:
        return next(iter(marks))
    texts = [split_sign(cell)[1] for cell in cells if isinstance(cell, str)]
    if doubtful is None:
        return max(("point", "comma"), key=lambda m: sum(number(t, m) is not None for t in texts))
    if any("," in text for text in texts) or reading.separator == ";":
        return None
    # 1.234 is a fraction nearly everywhere, but not next to 987 where points group thousands.
    is_near_thousand = any(len(text) == 3 and text.isdigit() for text in texts)
    return None if is_near_thousand and reading.separator != "," and not marks else "point"


def _warn_of_grouping(name: str, cell: str, decimal: str, reading: Reading) -> None:
    """Only another column showed the mark, and it may hold versions or decimal years."""
    is_grouped = ("," if decimal == "point" else ".") in cell
    if is_grouped and (reading.separator, decimal) not in ((",", "point"), (";", "comma")):
        reading.warn(
            "assumed_decimal",
            f"In column {shown(name)}, {shown(cell)} was read as {number(cell, decimal):.12g}, "
            f"since another column has a decimal {decimal}. Set the option decimal if not.",
        )


def _number_or_text(cell: Any, decimal: str) -> Any:
    if isinstance(cell, str):
        if (value := number(cell, decimal)) is not None:
            return value
        sign, rest = split_sign(cell)
        limit = number(rest, decimal) if sign else None
        return cell if limit is None else f"{sign}{limit!r}".removesuffix(".0")
    return str(cell) if isinstance(cell, date) else cell


def _whole(values: list[Any]) -> list[Any]:
    """A year saved as 1871.0 should label its row as 1871."""
    if all(v.is_integer() and abs(v) < 2**53 for v in values if isinstance(v, float)):
        return [int(value) if isinstance(value, float) else value for value in values]
    return values


def _warn_of_doubts(name: str, values: list[Any], grid: Grid, reading: Reading) -> None:
    numbers = [value for value in values if isinstance(value, int | float)]
    if not numbers:
        return
    # Text may mark a row that is no data, which a job that skips this column would use.
    texts = (row for row, value in enumerate(values) if isinstance(value, str))
    row = next((row for row in texts if not censored_cell(values[row])), None)
    if row is not None:
        reading.warn(
            "text_among_numbers",
            f"Column {shown(name)} holds numbers, but {grid.place(row)} has the text "
            f"{shown(values[row])}. Correct it, or name it in the option missing.",
        )
    least = min(numbers)
    if _MISSING_CODE.fullmatch(str(least)) and all(v == least or v > least / 2 for v in numbers):
        reading.warn(
            "possible_missing_code",
            f"Column {shown(name)} holds {least}, first on {grid.place(values.index(least))}. If "
            "that stands for a missing value, name it in the option missing.",
        )
