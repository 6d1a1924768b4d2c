import csv
import gzip
import io
import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from backsim_core.errors import JobError
from backsim_core.jobs.tables import read_table

CLEAN = "year,depth\n1,26.28\n2,\n3,-4e-2\n"
COLUMNS = {"year": [1, 2, 3], "depth": [26.28, None, -0.04]}
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=150)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode(),
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-32"),
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.replace("\n", "\r").encode(),
        CLEAN.replace("\n", "\r\r\n").encode(),
        CLEAN.replace("\n", ",\n").encode(),
        CLEAN.replace(",", " , ").encode(),
        CLEAN.rstrip().encode(),
        b"\n \n" + CLEAN.encode() + b" \n",
        b'"","year","depth"\n"1",1,26.28\n"2",2,NA\n"3",3,-0.04\n',
    ],
)
def test_ways_of_saving_one_table_read_alike(content):
    table = read_table(content)
    assert (table.columns, table.rows, table.warnings) == (COLUMNS, 3, [])


@pytest.mark.parametrize("spelling", ["NA", "n/a", "NaN", "#N/A", "NULL", "None", ".", '""', " "])
def test_spellings_of_missing(spelling):
    assert read_table(f"a,b\n1,{spelling}\n".encode()).columns["b"] == [None]


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r", "\r\r\n"])
def test_a_blank_line_in_a_single_column_is_a_missing_row(ending):
    table = read_table("y\n\n1\n\n3\n\n \n".replace("\n", ending).encode())
    assert table.columns == {"y": [None, 1, None, 3]}
    assert [warning["code"] for warning in table.warnings] == ["empty_rows"]


def test_a_trailing_comma_does_not_make_a_second_column():
    assert read_table(b"y,\n1,\n\n3,\n").columns == {"y": [1, None, 3]}


def test_blank_lines_among_several_columns_are_skipped_with_a_warning():
    table = read_table(CLEAN.replace("\n", "\n\n").encode())
    assert table.columns == COLUMNS
    assert [warning["code"] for warning in table.warnings] == ["blank_lines"]


def test_a_row_of_empty_fields_keeps_its_place():
    assert read_table(b"a,b\n1,2\n,\n3,4\n").columns == {"a": [1, None, 3], "b": [2, None, 4]}
    assert read_table(b'a\n1\n""\n').columns == {"a": [1, None]}


@pytest.mark.parametrize("text", ["inf", "1e999", "1_000", "1,5", "-", "12 kg", "2020-01-31"])
def test_what_is_not_a_finite_number_stays_text(text):
    table = read_table(f'a\n1\n"{text}"\n'.encode())
    assert table.columns == {"a": [1, text]}
    assert "line 3" in table.warnings[0]["message"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"a,b\n", "no rows"),
        (b"1,26.28\n2,27.42\n", "no column names"),
        (b"2020-01-01,NA\n2020-01-02,1\n", "no column names"),
        (b"a;b\n1;2,5\n", "semicolons"),
        (b'"a";"b"\n1;2\n', "semicolons"),
        (b"a\tb\n1\t2\n", "tabs"),
        (b"a b\n1 2\n", "spaces"),
        (b"# by hand\na\n1\n", "comment"),
        (b"a\n1,5\n2,5\n", "line 2 has 2 field"),
        (b"a,b\n1,2\n3\n", "line 3 has 1 field"),
        (b"Title,\na,b\n1,2\n", "title"),
        (b"day,y\n2020-01-01,2\nTotal,2\n", "line 3 is a summary"),
        (b"a,a\n1,2\n", "two columns 'a'"),
        (b'a,b\n1,"2\n3,4\n', "line 2 has a misplaced quotation mark"),
        ("a,b\n1,é\n".encode("cp1252"), "line 2 is not UTF-8"),
        (CLEAN.encode("utf-16-le"), "UTF-16"),
        (gzip.compress(CLEAN.encode(), mtime=0), "gzip"),
        (b'{"a": [1, 2]}', "JSON"),
    ],
)
def test_what_cannot_be_read_for_certain_is_refused_with_its_cause(content, cause):
    with pytest.raises(JobError, match=cause):
        read_table(content)


@seeded
@given(st.data(), st.integers(1, 3), st.sampled_from(["\n", "\r\n", "\r"]))
def test_written_numbers_come_back_exactly(data, width, ending):
    cell = st.none() | st.integers(-(10**17), 10**17) | st.floats(-1e308, 1e308)
    rows = data.draw(st.lists(st.tuples(*[cell] * width), min_size=1, max_size=6))
    file = io.StringIO()
    csv.writer(file, lineterminator=ending).writerows(["abc"[:width], *rows])
    columns = read_table(file.getvalue().encode()).columns
    assert list(zip(*columns.values(), strict=True)) == rows


@seeded
@given(st.binary(max_size=30) | st.text('ab1.e,,\n\n\r" ;', max_size=30).map(str.encode))
def test_any_bytes_give_a_rectangular_table_or_a_job_error(content):
    try:
        table = read_table(content)
    except JobError as error:
        assert error.code == "invalid_data"
    else:
        assert {len(column) for column in table.columns.values()} == {table.rows}
        json.dumps(table.columns, allow_nan=False)
