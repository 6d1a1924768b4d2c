"""The usual ways to write a table in JSON."""

import json
import re
from datetime import datetime, timedelta
from typing import Any

from backsim_core.data.tables.reading import Grid, Reading, shown, unreadable
from backsim_core.data.tables.records import is_value

_COMMENTS = re.compile(r"\A(?:(?:#|//|```).*\n)*+")
_START = re.compile(r'\s*(?:\{\s*["}]|\[\s*(?:[\[\]{"]|null|NaN|-?\d[-+.\deE]*\s*[,\]]))')
_STAMP = re.compile(r"-?[0-9]{1,13}")
_TIME_NAME = re.compile(
    r"^(?:index|date|day|time|datetime|timestamp|)$|_(?:at|time)$", re.IGNORECASE
)


def is_json(text: str) -> bool:
    """A title or a unit in brackets can start a text table too."""
    return bool(_START.match(_bare(text)))


def _bare(text: str) -> str:
    """Without comments above it, or the fence that it was copied in."""
    return _COMMENTS.sub("", text.strip(), count=1).removesuffix("```").strip()


def read_json(text: str, reading: Reading) -> Grid:
    reading.hold_values(sum(map(text.count, ",[{")))
    grid = _grid(_parse(_bare(text)), reading)
    columns = [_with_stamps_read(*each, reading) for each in zip(*grid[:2], strict=True)]
    return Grid(grid.names, columns)


def _with_stamps_read(name: str, cells: list[Any], reading: Reading) -> list[Any]:
    """Unless told otherwise, pandas writes dates as milliseconds since 1970."""
    if not all(type(cell) in (int, str) and _STAMP.fullmatch(str(cell)) for cell in cells):
        return cells
    stamps = list(map(int, cells))
    # Sums of money are as large and as round, but they are not whole hours.
    is_time = _TIME_NAME.search(name) or (stamps[2:] and not any(s % 3_600_000 for s in stamps))
    if not is_time or max(map(abs, stamps), default=0) < 10**11:
        return cells
    message = f"In column {shown(name or 'index')}, numbers were read as milliseconds since 1970."
    reading.warn("assumed_dates", message)
    return [datetime(1970, 1, 1) + timedelta(milliseconds=stamp) for stamp in stamps]


def _grid(document: Any, reading: Reading) -> Grid:
    if isinstance(document, dict) and isinstance(document.get("data"), dict | list):
        inner = document["data"]
        if isinstance(inner, dict) and all(isinstance(part, list) for part in inner.values()):
            document = inner
        elif isinstance(inner, list) and inner and isinstance(inner[0], dict | list):
            grid, index = _from_rows(inner, document.get("columns"), reading), document.get("index")
            if isinstance(index, list) and grid.columns and len(index) == len(grid.columns[0]):
                return Grid(["", *grid.names], [index, *grid.columns])
            return grid
    if isinstance(document, list):
        return _from_rows(document, None, reading)
    parts = list(document.values()) if isinstance(document, dict) else []
    if parts and all(isinstance(part, dict) for part in parts):
        return _from_labelled(document, reading)
    is_flat = not any(isinstance(part, dict | list) for part in parts)
    if parts and is_flat and all(map(is_value, document)):  # a pandas series
        return Grid(["", "column_1"], [list(document), parts])
    columns = (
        {name: part for name, part in document.items() if isinstance(part, list)} if parts else {}
    )
    if not columns:
        raise unreadable("the JSON is neither a list of rows nor an object of columns")
    if len({len(cells) for cells in columns.values()}) > 1:
        lengths = ", ".join(f"{shown(n)} has {len(c)}" for n, c in list(columns.items())[:10])
        raise unreadable(f"the columns differ in length: {lengths}")
    return Grid(list(columns), list(columns.values()))


def _parse(text: str) -> Any:
    """One document, or a list of them if there is one on each line."""
    decoder = json.JSONDecoder(object_pairs_hook=without_repeats)
    documents, position, gap = [], 0, re.compile(r"\s*")
    try:
        while position < len(text):
            document, position = decoder.raw_decode(text, position)
            documents.append(document)
            position += len(gap.match(text, position)[0])  # type: ignore[index]
        if re.search(r"\\u[dD]", text):  # half a surrogate pair cannot be written out again
            json.dumps(documents, ensure_ascii=False).encode()
    except (ValueError, RecursionError) as error:
        raise unreadable(f"it starts as JSON but is not valid: {str(error)[:200]}") from None
    return documents[0] if len(documents) == 1 else documents


def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    mapping = dict(pairs)
    if len(mapping) < len(pairs):
        seen: set[str] = set()
        for key, _ in pairs:
            if key in seen:
                raise ValueError(f"found duplicate key {json.dumps(key[:60])}")
            seen.add(key)
    return mapping


def _from_rows(rows: list[Any], names: Any, reading: Reading) -> Grid:
    if not any(isinstance(row, dict | list) for row in rows):
        return Grid(["column_1"], [rows])
    if all(isinstance(row, dict) for row in rows):
        names = list(dict.fromkeys(name for row in rows for name in row))
        reading.hold_shape(len(rows), len(names))
        return Grid(names, [[row.get(name) for row in rows] for name in names])
    if not isinstance(names, list) and isinstance(rows[0], list):
        if all(isinstance(name, str) for name in rows[0]):
            names, *rows = rows
        else:
            names = [f"column_{k + 1}" for k in range(len(rows[0]))]
    for number, row in enumerate(rows, 1):
        if not isinstance(row, list) or not isinstance(names, list) or len(row) != len(names):
            raise unreadable(f"row {number} of the JSON does not have one value for each column")
    return Grid(list(map(str, names)), [[row[k] for row in rows] for k in range(len(names))])


def _from_labelled(document: dict[str, dict[str, Any]], reading: Reading) -> Grid:
    """pandas writes {column: {row label: value}} by default, and the transpose on request."""
    if all(map(is_value, document)):
        grid = _from_rows(list(document.values()), None, reading)
        return Grid(["", *grid.names], [list(document), *grid.columns])
    labels = list(dict.fromkeys(label for cells in document.values() for label in cells))
    reading.hold_shape(len(labels), len(document))
    columns = [[cells.get(label) for label in labels] for cells in document.values()]
    return Grid(["", *document], [labels, *columns])
