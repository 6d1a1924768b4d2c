"""Read a CSV file into the columns that a job holds."""

import codecs
import csv
import io
import math
import re
from dataclasses import dataclass
from typing import Any, NamedTuple

from backsim_core.errors import JobError

Cell = int | float | str | None

# Not "-": spreadsheets print zero that way too.
_MISSING = frozenset(
    {"", ".", "?", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "nat", "null", "none", "missing"}
)
_TRUTH = {"true": 1, "false": 0}
# Stricter than int() and float(), which also take "1_000" and "infinity".
_INTEGER = re.compile(r"[+-]?[0-9]{1,18}")
_NUMBER = re.compile(r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
_TOTALS = re.compile(r"(?:(?:grand |sub)?totals?|sum|average):?", re.IGNORECASE)
_STARTS_AS_A_VALUE = re.compile(r"[+-]?\.?[0-9]")

# UTF-32 comes first because its little-endian mark starts with UTF-16's.
_MARKED_ENCODINGS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
_OTHER_FORMATS = {
    b"PK\x03\x04": "a spreadsheet or a zip archive",
    b"\xd0\xcf\x11\xe0": "a spreadsheet",
    b"\x1f\x8b": "a gzip archive",
    b"PAR1\x15": "a Parquet file",
}
_OTHER_SEPARATORS = {";": "semicolons", "\t": "tabs", "|": "vertical bars"}


@dataclass(frozen=True)
class Table:
    columns: dict[str, list[Any]]
    """Numbers, None for missing, and text as written: a job refuses text only where it reads it."""
    rows: int
    warnings: list[dict[str, str]]


class _Record(NamedTuple):
    line: int
    fields: list[str]
    """Empty for a blank line, unlike a line of empty fields."""


def read_table(content: bytes) -> Table:
    """Read comma-separated text whose first line names the columns, or raise `JobError`."""
    records = _split(_decode(content))
    header = next((record for record in records if record.fields), None)
    if header is None:
        raise _unreadable("the file is empty")
    _check_header(header)
    body, warnings = _rows([record for record in records if record.line > header.line], header)

    columns = {}
    for position, name in enumerate(header.fields):
        cells = [_cell(record.fields[position]) for record in body]
        if name:
            columns[name] = cells
            warnings += _stray_text(name, cells, body)
        elif position > 0 and any(cell is not None for cell in cells):
            # Only the first may be unnamed: R and pandas put their row labels there.
            raise _unreadable(
                f"column {position + 1} holds values but line {header.line} gives it no name; "
                "name it, or remove any title above the column names"
            )
    return Table(columns, len(body), warnings)


def _unreadable(reason: str) -> JobError:
    return JobError("invalid_data", f"Cannot read the data as CSV: {reason}.")


def _decode(content: bytes) -> str:
    for signature, kind in _OTHER_FORMATS.items():
        if content.startswith(signature):
            raise _unreadable(f"it is {kind}; save the table as CSV")
    encoding = next(
        (name for name, marks in _MARKED_ENCODINGS.items() if content.startswith(marks)), "utf-8"
    )
    try:
        text = content.decode(encoding).lstrip("\ufeff")
    except UnicodeDecodeError as error:
        line = len(content[: error.start + 1].splitlines())
        raise _unreadable(
            f"line {line} is not {encoding.upper()} text; save the file as UTF-8"
        ) from None
    if "\0" in text:
        raise _unreadable("it is binary, or UTF-16 with no byte-order mark; save it as UTF-8")
    if text.lstrip().startswith(("{", "[")):
        raise _unreadable("it looks like JSON; save the table as CSV")
    # Windows programs that translate line ends twice write CR CR LF, which is no missing row.
    return text.replace("\r\r\n", "\n")


def _split(text: str) -> list[_Record]:
    lines = io.StringIO(text, newline="").readlines()
    _check_separator(next((line for line in lines if line.strip()), ""))
    reader = csv.reader(lines, strict=True, skipinitialspace=True)
    records = []
    start = 0
    try:
        for fields in reader:
            stripped = [field.strip() for field in fields] if lines[start].strip() else []
            records.append(_Record(start + 1, stripped))
            start = reader.line_num
    except csv.Error as error:
        raise _unreadable(
            f"line {start + 1} has a misplaced quotation mark or an overlong field ({error})"
        ) from None
    return records


def _check_separator(first_line: str) -> None:
    for separator, plural in _OTHER_SEPARATORS.items():
        if separator in first_line.strip() and "," not in first_line:
            raise _unreadable(
                f"its columns are separated by {plural}; save it with commas between columns "
                "and points in decimals"
            )


def _check_header(header: _Record) -> None:
    line, names = header
    if re.match(r"#.|sep=", names[0]):
        raise _unreadable(f"line {line} is a comment; the first line must name the columns")
    if all(name.lower() in _MISSING or _STARTS_AS_A_VALUE.match(name) for name in names):
        raise _unreadable(f"line {line} holds no column names; start the file with a line of them")
    seen = set()
    for name in filter(None, names):
        if name in seen:
            raise _unreadable(f"line {line} names two columns {name[:60]!r}; rename one")
        seen.add(name)


def _rows(records: list[_Record], header: _Record) -> tuple[list[_Record], list[dict[str, str]]]:
    """Return the records that are rows, and a warning where a reading of them was a choice."""
    while records and not records[-1].fields:
        records.pop()
    if not records:
        raise _unreadable(f"there are no rows below the column names on line {header.line}")
    if not any(header.fields[1:]):
        # A lone column saves a missing value as a blank line, and dropping it would shift time.
        records = [_Record(line, fields or [""] * len(header.fields)) for line, fields in records]
    rows = [record for record in records if record.fields]
    _check_rows(rows, header)

    blank = [line for line, fields in records if not fields]
    empty = [line for line, fields in rows if not any(fields)]
    return rows, [
        {"code": code, "message": f"{what}: {len(lines)}, the first on line {lines[0]}."}
        for code, what, lines in [
            ("blank_lines", "Blank lines between rows were skipped", blank),
            ("empty_rows", "Empty rows were read as missing values", empty),
        ]
        if lines
    ]


def _check_rows(rows: list[_Record], header: _Record) -> None:
    width = len(header.fields)
    for line, fields in rows:
        if len(fields) < width or any(fields[width:]):
            raise _unreadable(
                f"line {line} has {len(fields)} field(s) but line {header.line} names {width} "
                "column(s); look for a title, a footer, a decimal comma or a lost comma"
            )
        if _TOTALS.fullmatch(fields[0]):
            raise _unreadable(f"line {line} is a summary ({fields[0]!r}), not data; remove it")
    first = rows[0].fields[0].split()
    if width == 1 and len(first) > 1 and all(_NUMBER.fullmatch(part) for part in first):
        raise _unreadable(f"line {rows[0].line} is separated by spaces; put commas between columns")


def _cell(field: str) -> Cell:
    if _INTEGER.fullmatch(field):
        return int(field)
    if _NUMBER.fullmatch(field):
        number = float(field)
        return number if math.isfinite(number) else field
    word = field.lower()
    return None if word in _MISSING else _TRUTH.get(word, field)


def _stray_text(name: str, cells: list[Cell], rows: list[_Record]) -> list[dict[str, str]]:
    """Text among numbers may mark a footer, which a job that skips the column would use."""
    texts = [index for index, cell in enumerate(cells) if isinstance(cell, str)]
    if not texts or len(texts) + cells.count(None) == len(cells):
        return []
    message = (
        f"Column {name[:60]!r} holds numbers, but line {rows[texts[0]].line} has the text "
        f"{str(cells[texts[0]])[:60]!r}."
    )
    return [{"code": "text_among_numbers", "message": message}]
