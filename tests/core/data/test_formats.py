"""Workbooks, Parquet, JSON and archives, as the usual libraries write them."""

import bz2
import gzip
import io
import json
import lzma
import warnings
import zipfile
from datetime import date

import openpyxl
import pandas as pd
import polars as pl
import pytest

from backsim_core.data.tables import ReadOptions, TableLimits, TooLargeError, read_table
from backsim_core.errors import JobError

COLUMNS = {"day": ["2020-01-01", "2020-01-02", "2020-01-04"], "y": [1.234, None, 3], "n": [4, 5, 6]}
FRAME = pd.DataFrame(COLUMNS).assign(
    day=lambda frame: pd.to_datetime(frame["day"]).dt.as_unit("ns")
)
CSV = FRAME.to_csv(index=False).encode()


def written(write, **options):
    file = io.BytesIO()
    write(file, **options)
    return file.getvalue()


def zipped(**members):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return written(book.save)


FORMS = {
    "xlsx": lambda: written(FRAME.to_excel, index=False),
    "xlsx with an index": lambda: written(FRAME.to_excel),
    "xlsx away from the corner": lambda: written(
        FRAME.to_excel, index=False, startrow=2, startcol=1
    ),
    "xlsx in a zip": lambda: zipped(book=written(FRAME.to_excel)),
    "parquet": lambda: written(FRAME.to_parquet),
    "parquet with an index": lambda: written(FRAME.to_parquet, index=True),
    "parquet from polars": lambda: written(pl.DataFrame(COLUMNS).write_parquet),
    "json columns": lambda: json.dumps(COLUMNS).encode("utf-16"),
    "json in a fence": lambda: f"```json\n{json.dumps(COLUMNS)}\n```\n".encode(),
    "json of a job": lambda: json.dumps({"task": "filter", "data": COLUMNS}).encode(),
    "json lines": lambda: written(FRAME.to_json, orient="records", lines=True, date_format="iso"),
    **{
        f"json {orient}": lambda o=orient: written(FRAME.to_json, orient=o, date_format="iso")
        for orient in ("records", "columns", "index", "split")
    },
    "gzip": lambda: gzip.compress(CSV),
    "bzip2": lambda: bz2.compress(CSV),
    "xz": lambda: lzma.compress(CSV),
    "zip": lambda: zipped(**{"data.csv": CSV, "__MACOSX/._data.csv": b"\0"}),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_format_gives_the_same_columns(form):
    table = read_table(FORMS[form]())
    assert (table.columns, table.warnings) == (COLUMNS, [])


@pytest.mark.parametrize("form", FORMS)
def test_a_file_cut_short_is_refused(form):
    with pytest.raises(JobError):
        read_table(FORMS[form]()[:-14])


def test_a_sheet_as_people_lay_it_out():
    rows = [["Lake survey"], [], ["day", "y"], [date(2020, 1, 1), "1,5"], ["2 Jan 2020", "#N/A"]]
    content = workbook(
        Notes=[["Read on"]], Lake=[*rows, ["Total", "=SUM(B4:B5)"]], Other=[[1], [], [3]]
    )
    table = read_table(content)
    assert table.columns == {"day": ["2020-01-01", "2020-01-02"], "y": [1.5, None]}
    found = {warning["code"] for warning in table.warnings}
    assert found == {"several_sheets", "skipped_lines", "empty_formulas"}
    assert read_table(content, ReadOptions(sheet="other")).columns == {"column_1": [1, None, 3]}
    with pytest.raises(JobError, match="the sheets are 'Notes', 'Lake', 'Other'"):
        read_table(content, ReadOptions(sheet="Sea"))


@pytest.mark.parametrize("orient", ["columns", "index", "split", "records"])
def test_dates_that_pandas_wrote_as_milliseconds(orient):
    frame = FRAME if orient == "records" else FRAME.set_index("day")
    with warnings.catch_warnings(action="ignore"):  # pandas means to give up this default
        table = read_table(written(frame.to_json, orient=orient, date_format="epoch"))
    assert list(table.columns.values()) == list(COLUMNS.values())
    assert [warning["code"] for warning in table.warnings] == ["assumed_dates"]


def test_large_round_numbers_in_json_are_no_dates():
    columns = {"gdp": [1_577_000_000_000, 1_612_000_000_000, 1_650_000_000_000], "time": [0, 1, 2]}
    assert read_table(json.dumps(columns).encode()).columns == columns


@pytest.mark.parametrize("writer", ["to_csv", "to_excel", "to_json"])
def test_a_pandas_series_with_no_name(writer):
    content = written(getattr(pd.Series(COLUMNS["y"]), writer))
    assert read_table(content).columns == {"column_1": COLUMNS["y"]}


def test_years_that_parquet_holds_as_a_range():
    frame = pd.DataFrame({"n": [4, 5]}, index=pd.RangeIndex(1990, 1992, name="year"))
    assert read_table(written(frame.to_parquet)).columns == {"year": [1990, 1991], "n": [4, 5]}


def test_a_list_in_json_is_a_column_with_no_name():
    assert read_table(b"[1, null, NaN, 2.5]").columns == {"column_1": [1, None, None, 2.5]}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b'{"a": [1], "b": [1, 2]}', "differ in length"),
        (b'{"a": [1], "a": [2]}', "duplicate key"),
        (b'{"a": ["\\ud800"]}', "not valid"),
        (b'{"a": 1}', "neither"),
        (b"[[1, 2], [3]]", "row 2"),
        (b"[]", "no rows"),
        (zipped(a=CSV, b=CSV), "holds 2 files"),
        (gzip.compress(gzip.compress(CSV)), "inside an archive"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_no_table_is_refused_with_its_cause(content, cause):
    with pytest.raises(JobError, match=cause):
        read_table(content)


def parquet(**columns):
    return written(pd.DataFrame(columns).to_parquet, compression="zstd")


LONG = b"y\n" + b"1\n" * 100_000
SWELLING = {
    "gzip": (lambda: gzip.compress(LONG), "max_body_bytes"),
    "xz": (lambda: lzma.compress(LONG), "max_body_bytes"),
    "zip": (lambda: zipped(a=LONG), "max_body_bytes"),
    "gzip lines": (lambda: gzip.compress(LONG[:20_000]), "max_rows"),
    "gzip fields": (lambda: gzip.compress(b"a;b\n" + b"1;" * 9000), "max_body_values"),
    "xlsx": (lambda: workbook(a=[["word" * 5000 + str(k)] for k in range(9)]), "max_body_bytes"),
    "xlsx with a far cell": (lambda: workbook(a=[[1], {"XFD": 1}]), "max_body_values"),
    "xlsx rows": (lambda: workbook(a=[[1]] * 501), "max_rows"),
    "parquet rows": (lambda: parquet(y=[0] * 100_000), "max_rows"),
    "parquet of one text": (lambda: parquet(y=["word" * 1000] * 400), "max_body_bytes"),
    "sparse json": (lambda: json.dumps([{k: 1} for k in range(99)]).encode(), "max_body_values"),
}


@pytest.mark.parametrize("form", SWELLING)
def test_limits_hold_after_unpacking(form):
    make, limit = SWELLING[form]
    content, limits = make(), TableLimits(100_000, max_body_values=5000, max_rows=500)
    assert len(content) < limits.max_body_bytes / 5
    with pytest.raises(TooLargeError, match=limit):
        read_table(content, limits=limits)
