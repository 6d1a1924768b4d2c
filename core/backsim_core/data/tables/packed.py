"""Archives, workbooks and Parquet, each held to the limits at its unpacked size."""

import bz2
import gzip
import io
import lzma
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import Any

from backsim_core.data.tables.reading import Grid, Reading, Record, shown, unreadable
from backsim_core.data.tables.records import is_value
from backsim_core.errors import JobError

ZIP, PARQUET = b"PK\x03\x04", b"PAR1\x15"
_STREAMS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_PANDAS_INDEX = "__index_level_0__"
_FORMULA_WITHOUT_VALUE = re.compile(rb"</f>(?:<v ?/>|<v></v>)?</c>")


def unpack(content: bytes, reading: Reading) -> bytes:
    """Take off one layer of compression. A workbook stays as it is."""
    for signature, opener in _STREAMS.items():
        if re.match(signature, content):
            with _damage_reported("archive"), opener(io.BytesIO(content)) as stream:
                return _read_within_limit(stream, reading)
    if not content.startswith(ZIP):
        return content
    with _damage_reported("archive"), zipfile.ZipFile(io.BytesIO(content)) as archive:
        names = [n for n in archive.namelist() if not re.search(r"/$|^__MACOSX/|\.DS_Store$", n)]
        if "xl/workbook.xml" in names:
            return content
        if "mimetype" in names or "xl/workbook.bin" in names:
            raise unreadable("it is an ods or xlsb workbook; save it as xlsx or CSV")
        if len(names) != 1:
            raise unreadable(f"the zip archive holds {len(names)} files; send the table alone")
        with archive.open(names[0]) as stream:
            return _read_within_limit(stream, reading)


def _read_within_limit(stream: Any, reading: Reading) -> bytes:
    content = bytearray()
    while piece := stream.read(2**20):
        content += piece
        reading.hold_bytes(len(content))
    return bytes(content)


@contextmanager
def _damage_reported(kind: str) -> Iterator[None]:
    try:
        yield
    except (JobError, MemoryError, ImportError):
        raise
    except Exception as error:  # these libraries raise errors of every kind for a broken file
        raise unreadable(f"the {kind} is damaged, cut short or locked ({shown(error)})") from None


def read_workbook(content: bytes, reading: Reading) -> list[Record]:
    import openpyxl

    with _damage_reported("workbook"), warnings.catch_warnings(action="ignore"):
        _check_parts(content, reading)
        book = openpyxl.load_workbook(
            io.BytesIO(content), read_only=True, data_only=True, keep_links=False
        )
        with closing(book):
            return _chosen_sheet(book.worksheets, reading)


def _check_parts(content: bytes, reading: Reading) -> None:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        # zipfile reads no further than the size that a part declares.
        reading.hold_bytes(sum(part.file_size for part in archive.infolist()))
        sheets = [name for name in archive.namelist() if name.startswith("xl/worksheets/")]
        if any(_FORMULA_WITHOUT_VALUE.search(archive.read(name)) for name in sheets):
            message = "Formulas with no stored value were read as missing. To store their values,"
            reading.warn("empty_formulas", f"{message} open the workbook and save it again.")


def _chosen_sheet(sheets: list[Any], reading: Reading) -> list[Record]:
    wanted = reading.options.sheet
    titles = ", ".join(shown(sheet.title) for sheet in sheets[:20])
    if wanted is not None:
        named = [sheet for sheet in sheets if sheet.title.casefold() == wanted.casefold()]
        if not named:
            raise unreadable(f"there is no sheet {shown(wanted)}; the sheets are {titles}")
        return _records(named[0], reading)
    visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
    for sheet in visible[:20]:
        records = _records(sheet, reading)
        # A cover sheet of notes often comes first.
        cells = (cell for record in records for cell in record.fields)
        if sheet is visible[-1] or any(map(is_value, cells)):
            if len(visible) > 1:
                message = f"Sheet {shown(sheet.title)} was read, of {titles}."
                reading.warn("several_sheets", f"{message} The option sheet chooses another.")
            return records
    return []


def _records(sheet: Any, reading: Reading) -> list[Record]:
    sheet.reset_dimensions()  # some programs declare them wrongly
    rows: list[list[Any]] = []
    values = characters = 0
    for row in sheet.iter_rows(values_only=True):
        cells = ["" if c is None else c.strip() if isinstance(c, str) else c for c in row]
        values += len(cells)
        characters += sum(len(cell) for cell in cells if isinstance(cell, str))
        reading.hold_lines(len(rows))
        reading.hold_values(values)
        reading.hold_bytes(characters)  # one stored text can fill every cell
        while cells and cells[-1] == "":
            cells.pop()
        rows.append(cells)
    width = max(map(len, rows), default=0)
    reading.hold_values(width * sum(map(bool, rows)))
    margin = min((next(k for k, c in enumerate(row) if c != "") for row in rows if row), default=0)
    return [
        Record(line, (row + [""] * (width - len(row)))[margin:] if row else [])
        for line, row in enumerate(rows, 1)
    ]


def read_parquet(content: bytes, reading: Reading) -> Grid:
    import pyarrow as arrow
    from pyarrow import parquet

    with _damage_reported("Parquet file"):
        about = parquet.read_metadata(arrow.BufferReader(content))
        groups = [about.row_group(k) for k in range(about.num_row_groups)]
        reading.hold_shape(sum(group.num_rows for group in groups), about.num_columns)
        chunks = (group.column(k) for group in groups for k in range(about.num_columns))
        reading.hold_bytes(sum(chunk.total_uncompressed_size for chunk in chunks))
        fields = list(about.schema.to_arrow_schema())
        names = [field.name for field in fields if _is_flat(field.type)]
        if left_out := [field.name for field in fields if not _is_flat(field.type)]:
            message = f"Column {shown(left_out[0])} and any others of lists or bytes were left out."
            reading.warn("skipped_columns", message)
        names.sort(key=lambda name: name != _PANDAS_INDEX)
        # As a dictionary, a text that fills every row is unpacked once.
        file = parquet.ParquetFile(arrow.BufferReader(content), read_dictionary=names)
        table = file.read(names, use_threads=False)
        columns = [[cell for part in c.chunks for cell in _cells(part)] for c in table.columns]
        names = ["" if name == _PANDAS_INDEX else name for name in table.column_names]
        # pandas stores an index of evenly spaced whole numbers, such as years, as its ends alone.
        for index in (file.schema_arrow.pandas_metadata or {}).get("index_columns", [])[:1]:
            if isinstance(index, dict) and columns:
                labels = range(index["start"], index["stop"], index["step"])
                if len(labels) == table.num_rows and (index["name"] or labels.start):
                    names, columns = [str(index["name"] or ""), *names], [list(labels), *columns]
    reading.hold_bytes(sum(len(c) for column in columns for c in column if isinstance(c, str)))
    return Grid(names, columns)


def _is_flat(kind: Any) -> bool:
    from pyarrow import types

    return not (types.is_nested(kind) or re.search("binary|extension", str(kind)))


def _cells(array: Any) -> list[Any]:
    import pyarrow as arrow

    if arrow.types.is_dictionary(array.type):
        words = _cells(array.dictionary)
        return [None if index is None else words[index] for index in array.indices.to_pylist()]
    # Python's times stop at microseconds.
    if arrow.types.is_timestamp(array.type):
        array = array.cast(arrow.timestamp("us", array.type.tz), safe=False)
    elif arrow.types.is_duration(array.type):
        array = array.cast(arrow.duration("us"), safe=False)
    return array.to_pylist()
