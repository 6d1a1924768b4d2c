"""Find the line that names the columns."""

import re

from backsim_core.data.tables.dates import is_date
from backsim_core.data.tables.reading import Reading, Record, unreadable
from backsim_core.data.tables.records import (
    SAMPLE_FIELDS,
    SAMPLE_ROWS,
    Shape,
    filled,
    is_failed_row,
    is_plain_row,
    is_remark,
    is_text,
    is_value,
    trimmed,
)

_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[/%°²³µ^].*|-|units?|count|yyyy.*|(?:year|day|hour|second)s|yr|min|deg ?[cf]?"
    r"|[kcm]?[mglsvwa]|pp[mb]|[hk]?pa|hz|usd|eur|gbp|",
    re.IGNORECASE,
)


def find_header(records: list[Record], shape: Shape, reading: Reading) -> tuple[Record | None, int]:
    """Return the header, if there is one, and the index of the first record after it."""
    given = reading.options.header_line
    opening = next((k for k, r in enumerate(records) if filled(r) and not is_remark(r)), 0)
    if given == 0:
        return None, opening
    if given is not None:
        index = next((k for k, r in enumerate(records) if r.line == given and filled(r)), None)
        if index is None:
            raise unreadable(f"the option header_line is {given}, but that line holds no names")
        return _uncommented(records[index], shape), _after_units(records, index)

    if _heads_an_index(records[opening:]):
        return records[opening], opening + 1

    plain = (k for k, r in enumerate(records[: 4 * SAMPLE_ROWS]) if is_plain_row(r, shape))
    first = next((k for k in plain if not is_remark(records[k])), opening + 1)
    worded = [
        k
        for k, record in enumerate(records[:first])
        if any(map(is_text, record.fields)) and not is_remark(record)
    ]
    # "inf" or "5%, 95%" may name columns, but not below other names.
    while worded and is_failed_row(last := records[worded[-1]]):
        texts = set(filter(is_text, last.fields))
        if not worded[1:] and (len(texts) > 1 or str(texts.pop()).isalpha()):
            break
        worded.pop()
    full = [k for k in worded if _could_name(records[k], shape)]
    if len(full) > 1 and _is_units(records[full[-1]]) and full[-2] == full[-1] - 1:
        full.pop()
    if full:
        return records[full[-1]], _after_units(records, full[-1])
    if opening and is_remark(records[opening - 1]):  # as numpy.savetxt writes it
        names = _uncommented(records[opening - 1], shape)
        is_sentence = shape.width == 1 and " " in "".join(map(str, names.fields))
        if not worded and len(names.fields) == shape.width and not is_sentence:
            return names, opening
    return (records[worded[-1]], worded[-1] + 1) if worded else (None, opening)


def column_names(
    header: Record | None, rows: list[Record], shape: Shape, reading: Reading
) -> list[str]:
    if header is None:
        names = [f"column_{k + 1}" for k in range(max(len(trimmed(r.fields)) for r in rows))]
        if _counts_columns(rows[0]):
            message = f"Line {rows[0].line} was read as data. If it holds the numbers that pandas"
            remedy = "gives to unnamed columns, set the option header_line to"
            reading.warn("possible_header", f"{message} {remedy} {rows[0].line}.")
        if len(names) > 1:
            message = f"No line names the columns, so they are column_1 to {names[-1]}."
            reading.warn("no_header", f"{message} A job's 'columns' can map them to its model.")
        return names or ["column_1"]
    if _counts_columns(header):
        return [f"column_{int(field) + 1}" if field != "" else "" for field in header.fields]
    names = [" ".join(str(field).split()).rstrip(",;") for field in header.fields]
    if len(names) == shape.width - 1 and any(len(trimmed(r.fields)) > len(names) for r in rows):
        if all(row.starts_quoted for row in rows) and header.starts_quoted:
            return ["", *names]
        counts = [str(row.fields[0]) for row in rows] == [str(k + 1) for k in range(len(rows))]
        # After a comma, the extra field may be a number's decimals.
        if counts and reading.separator != ",":
            message = f"Line {header.line} has one name too few, so the first field of each row"
            reading.warn("row_labels", f"{message} was taken for its label, as R writes it.")
            return ["", *names]
    return names


def _counts_columns(record: Record) -> bool:
    """pandas heads unnamed columns 0, 1, 2, ..., after an empty field if it writes its index."""
    fields = list(map(str, record.fields))
    numbers = fields[1:] if fields[:1] == [""] else fields
    return bool(numbers) and numbers == [str(k) for k in range(len(numbers))]


def _heads_an_index(records: list[Record]) -> bool:
    """`,0` may also be a row that lacks a value; but then no row numbers or dates are below it."""
    top, *below = records[:SAMPLE_ROWS]
    if not _counts_columns(top) or top.fields[0] != "":
        return False
    labels = [record.fields[0] for record in below if record.fields]
    return list(map(str, labels)) == [str(k) for k in range(len(labels))] or all(
        map(is_date, labels)
    )


def _could_name(record: Record, shape: Shape) -> bool:
    names = record.fields
    if any(map(is_value, names[:SAMPLE_FIELDS])):
        return False
    if len(names) == shape.width - 1 and len(names) > 1:  # R leaves out the row labels' name
        return all(names)
    return all(k < len(names) and names[k] != "" for k in shape.valued if k > 0)


def _is_units(record: Record) -> bool:
    if is_failed_row(record) and set(filled(record)) != {"-"}:
        return False
    return any(map(is_text, record.fields)) and all(
        _UNIT.fullmatch(str(field)[:40]) and not is_value(field) for field in record.fields
    )


def _after_units(records: list[Record], header: int) -> int:
    below = records[header + 1 : header + 2]
    # In a single column, "-" may be a value.
    return header + 1 + any(_is_units(r) and r.fields != ["-"] for r in below)


def _uncommented(record: Record, shape: Shape) -> Record:
    if not is_remark(record):
        return record
    first, *rest = record.fields
    first = first.lstrip("#%/ ")
    # Between spaces, the mark was a field of its own.
    return Record(record.line, rest if not first and len(rest) == shape.width else [first, *rest])
