"""A text file as it was really saved gives the columns of a clean one, or names the doubt."""

import csv
import io
import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from backsim_core.data.tables import parse_options, read_table
from backsim_core.errors import JobError

CLEAN = "year,depth\n1871,1026.28\n1872,\n1873,-0.04\n1874,7\n"
COLUMNS = {"year": [1871, 1872, 1873, 1874], "depth": [1026.28, None, -0.04, 7]}
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
SPACED = CLEAN.replace(",\n", ",NA\n").replace(",", "   ")
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=150)


def read(content, **options):
    content = content.encode() if isinstance(content, str) else content
    return read_table(content, parse_options(options))


def codes(table):
    return [warning["code"] for warning in table.warnings]


def labelled(header, label):
    rows = CLEAN.splitlines()[1:]
    return "\n".join([header, *(f"{label(k)},{row}" for k, row in enumerate(rows))])


SAME = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-32")},
    **{name: CLEAN.encode(name) for name in ("utf-16-le", "utf-16-be")},
    **{repr(end): CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n")},
    "mixed line ends": CLEAN.replace("\n", "\r\n", 2),
    "no last line end": CLEAN.rstrip(),
    "blank lines around": f"\n \n{CLEAN} \n\n",
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators on rows": CLEAN.replace("\n", ",\n").replace(",\n", "\n", 1),
    "bare separators below": CLEAN + ",\n,\n",
    "padded": CLEAN.replace(",", " , "),
    "quoted": "\n".join('"' + line.replace(",", '","') + '"' for line in CLEAN.splitlines()),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "semicolons": CLEAN.replace(",", ";"),
    "spaces": SPACED,
    "spaces and a rule": SPACED.replace("\n", "\n----   -----\n", 1),
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "quoted decimal commas": 'year,depth\n1871,"1026,28"\n1872,\n1873,"-0,04"\n1874,7',
    "thousands commas": CLEAN.replace("1026.28", '"1,026.28"'),
    "thousands points": GERMAN.replace("1026", "1.026"),
    "thousands spaces": GERMAN.replace("1026", "1\u202f026"),
    "thousands apostrophes": CLEAN.replace("1026", "1'026"),
    "other signs": CLEAN.replace("-0.04", "\u22124D-2").replace(",7", ",\uff17"),
    "whole numbers with decimals": CLEAN.replace("1871", "1871.0"),
    "sep line": "sep=:\n" + CLEAN.replace(",", ":"),
    "comment block": '## Depths; "metres, mostly\n## 1,2\n##\n' + CLEAN.replace(",", ";"),
    "comment below": CLEAN + "# end\n",
    "code fence": f"```csv\n{CLEAN}```\n",
    "numpy.savetxt": "# " + SPACED,
    "numpy.savetxt with commas": "# " + CLEAN,
    "pandas index": labelled(",year,depth", str),
    "pandas index read back": labelled("Unnamed: 0,year,depth", str),
    "R write.csv": labelled('"","year","depth"', lambda k: f'"{k + 1}"'),
    "R write.table": labelled('"year","depth"', lambda k: f'"{k + 1}"')
    .replace(",\n", ",NA\n")
    .replace(",", " "),
}
SAME_WITH_A_WARNING = {
    "title": ("Depth of the lake\n\n" + CLEAN, "skipped_lines"),
    "padded title": ("Depth of the lake,\n,\n" + CLEAN, "skipped_lines"),
    "title with commas": ("Lake, north end, 1871\n" + GERMAN, "skipped_lines"),
    "export details": ("Station,12\nExported,2020-01-31\n\n" + CLEAN, "skipped_lines"),
    "group names": ("when,measured\n" + CLEAN, "skipped_lines"),
    "units": (CLEAN.replace("\n", "\n,(m)\n", 1), "skipped_lines"),
    "no units": (CLEAN.replace("\n", "\n,-\n", 1), "skipped_lines"),
    "bare units": (CLEAN.replace("\n", "\nyr,m\n", 1), "skipped_lines"),
    "footer": (CLEAN + "\nSource: the harbour office, 1875\nUnchecked\n", "skipped_lines"),
    "total": (CLEAN + "Total,1033.24\n", "skipped_lines"),
    "statistics": (CLEAN + "Total (all),1033.24\nMedian,7\nStd. dev.,590\n", "skipped_lines"),
    "total with no label": (CLEAN + ",1033.24\n", "skipped_lines"),
    "comment between rows": (CLEAN.replace("1873", "# new gauge\n1873"), "skipped_lines"),
    "blank lines": (CLEAN.replace("\n", "\n\n"), "blank_lines"),
    "empty row": (CLEAN.replace("1873", ",\n1873"), "blank_lines"),
}


@pytest.mark.parametrize("form", SAME)
def test_ways_of_saving_one_table_read_alike(form):
    table = read(SAME[form])
    assert (table.columns, table.rows, table.warnings) == (COLUMNS, 4, [])
    assert type(table.columns["year"][0]) is int


@pytest.mark.parametrize("form", SAME_WITH_A_WARNING)
def test_what_is_left_out_is_reported(form):
    content, code = SAME_WITH_A_WARNING[form]
    table = read(content)
    assert (table.columns, codes(table)) == (COLUMNS, [code])


@pytest.mark.parametrize(
    ("names", "encoding"),
    [
        (["Année", "Température (°C)"], "cp1252"),
        (["Год", "Температура воздуха"], "cp1251"),
        (["年", "最高気温の平均"], "cp932"),
    ],
)
def test_a_legacy_code_page_is_named_as_an_assumption(names, encoding):
    content = CLEAN.replace("year,depth", ",".join(names)).encode(encoding)
    assumed, told = read(content), read(content, encoding=encoding)
    assert list(assumed.columns) == list(told.columns) == names
    assert (codes(assumed), codes(told)) == (["assumed_encoding"], [])


@pytest.mark.parametrize("spelling", ["NA", "n/a", "NaN", "#N/A", "NULL", "None", ".", '""', " "])
def test_spellings_of_missing(spelling):
    assert read(f"a,b\n{spelling},1\n2,{spelling}\n").columns == {"a": [None, 2], "b": [1, None]}


def test_a_code_for_missing_is_pointed_out_and_can_be_named():
    content = "a,b\n1.5,-\n-999.0,3\n"
    assert codes(read(content)) == ["possible_missing_code", "text_among_numbers"]
    table = read(content, missing=[-999, "-"])
    assert (table.columns, table.warnings) == ({"a": [1.5, None], "b": [None, 3]}, [])


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize(("header", "name"), [("y\n", "y"), ("y,\n", "y"), ("", "column_1")])
def test_a_blank_line_in_a_single_column_is_a_missing_row(header, name, ending):
    table = read(f"{header}1\n\n2\n3\n\n \n".replace("\n", ending))
    assert (table.columns, codes(table)) == ({name: [1, None, 2, 3]}, ["empty_rows"])


@pytest.mark.parametrize(
    ("content", "columns"),
    [
        ("y\n\n1\n", {"y": [None, 1]}),
        ('y\n1\n""\n', {"y": [1, None]}),
        ("y,\n1,\n,\n3,\n", {"y": [1, None, 3]}),
        ("NA\n1.5\n", {"column_1": [None, 1.5]}),
        ("# depths of a lake\n1.5\n2\n", {"column_1": [1.5, 2]}),
        ("y\n----\n1\n----\n3\n----\n(3 rows)\n", {"y": [1, "----", 3]}),
        ("a,b\nx,y\nz,w\n", {"a": ["x", "z"], "b": ["y", "w"]}),
        ("y\n1,5\n2,25\n", {"y": [1.5, 2.25]}),
        ("1,5\n2\n2,25\n", {"column_1": [1.5, 2, 2.25]}),
        ("Flow rate\n987\n1 234\n", {"Flow rate": [987, 1234]}),
        ("a,b\n1,5\n2,25\n", {"a": [1, 2], "b": [5, 25]}),
        ("a, b\n1, 2.332\n2, 1.887\n", {"a": [1, 2], "b": [2.332, 1.887]}),
        ("Title\na, b\n1, 2.332\n2, 1.887\n", {"a": [1, 2], "b": [2.332, 1.887]}),
        ("site no,y\nWell 12345,1\n", {"site no": ["Well 12345"], "y": [1]}),
        ("site,y\nA,1\nMax,2\nB,3\nMedian,2\n", {"site": ["A", "Max", "B"], "y": [1, 2, 3]}),
        ("5%,95%\n1.5,2\n", {"5%": [1.5], "95%": [2]}),
        (",0\n0,5\n1,7\n", {"column_1": [5, 7]}),
        ("inf\n1\n2\n", {"inf": [1, 2]}),
        ("Title\nt,inf\n1,2\n", {"t": [1], "inf": [2]}),
        ("<0.5\n1\n2\n", {"column_1": ["<0.5", 1, 2]}),
        ("y\n1\n#####\n3\n", {"y": [1, "#####", 3]}),
        (",0\n5,1\n7,0\n", {"column_1": [None, 5, 7], "column_2": [0, 1, 0]}),
        ("n\n200001\n200002\n200003\n", {"n": [200001, 200002, 200003]}),
        ("y\n10.2019\n11.2020\n", {"y": [10.2019, 11.202]}),
        ("a b\n1,5 2,5\n", {"a": [1.5], "b": [2.5]}),
        ("a b\n1 234\n2 345\n", {"a": [1, 2], "b": [234, 345]}),
        ("a,b\n1,2\n,\n4,1\n3,4\n", {"a": [1, None, 4, 3], "b": [2, None, 1, 4]}),
        ("1.5,2\n3.5,4\n", {"column_1": [1.5, 3.5], "column_2": [2, 4]}),
        ("id,y\n#1,5\n#2,6\n", {"id": ["#1", "#2"], "y": [5, 6]}),
        (",y\n1871,5\n1872,6\n", {"index": [1871, 1872], "y": [5, 6]}),
        ('y,note\n1,"a;b\nc"\n2,d;e\n', {"y": [1, 2], "note": ["a;b\nc", "d;e"]}),
        ("at y (m)\n2020-01-31 06:00 5\n", {"at": ["2020-01-31T06:00:00"], "y (m)": [5]}),
        ("a\tb\n1.234\t2.345\n", {"a": [1.234], "b": [2.345]}),
        ("a;b\n1,234;2,5\n", {"a": [1.234], "b": [2.5]}),
        ('a,b\n"1,234",2.5\n', {"a": [1234], "b": [2.5]}),
    ],
)
def test_forms_that_look_alike_are_told_apart(content, columns):
    assert read(content).columns == columns


@pytest.mark.parametrize("row", [0, 1, 2])
@pytest.mark.parametrize("text", ["inf", "1e999", "1_000", "-", "12 kg", "about 12", "#DIV/0!"])
def test_text_among_numbers_keeps_its_row_and_is_reported(text, row):
    cells = [1.5, 2.5, 3.5]
    cells[row] = text
    table = read("t,a\n" + "".join(f"{t},{cell}\n" for t, cell in enumerate(cells)))
    assert table.columns["a"] == cells
    assert f"line {row + 2} has the text {text!r}" in table.warnings[0]["message"]


@pytest.mark.parametrize("row", [0, 1, 3])
@pytest.mark.parametrize("names", ["y", "ab"])
@pytest.mark.parametrize("text", ["inf", "-Infinity", "#DIV/0!", "5%"])
def test_a_row_of_failed_numbers_is_no_header_or_footer(text, names, row):
    cells = [1.5, 2.5, 3.5, 4.5]
    cells[row] = text
    lines = [",".join(names), *(",".join([str(cell)] * len(names)) for cell in cells)]
    table = read("\n".join(lines))
    assert table.columns == dict.fromkeys(names, cells)
    assert set(codes(table)) == {"text_among_numbers"}


@pytest.mark.parametrize("names", ["y", "ab"])
@pytest.mark.parametrize("text", ["-", "n.d.", "not yet measured", "#####", "m"])
def test_a_named_spelling_of_missing_keeps_the_first_and_last_rows(text, names):
    lines = [",".join(names), *(",".join([cell] * len(names)) for cell in (text, "1.5", text))]
    table = read("\n".join(lines), missing=text)
    assert (table.columns, table.warnings) == ({name: [None, 1.5, None] for name in names}, [])


def test_the_numbers_that_pandas_gives_to_unnamed_columns_are_not_data():
    assert read(",0\n0,1.5\n1,\n2,3\n").columns == {"column_1": [1.5, None, 3]}
    dated = {"index": ["2020-03-04"], "column_1": [1.5], "column_2": [2]}
    assert read(",0,1\n2020-03-04,1.5,2\n").columns == dated
    # With no index beside it, the 0 may be a value.
    assert codes(read("0\n1.5\n3\n")) == ["possible_header"]
    assert read("0\n1.5\n3\n", header_line=1).columns == {"column_1": [1.5, 3]}


def test_thousands_that_only_another_column_shows_are_named_as_an_assumption():
    content = "t;y\n2020.25;1,234\n2020.5;2,345\n"
    assert codes(read(content)) == ["assumed_decimal"]
    assert codes(read('t,y\n2020.25,"1,234"\n')) == codes(read("t;y\n2020,25;1.234\n")) == []


@pytest.mark.parametrize("separator", [",", " "])
def test_a_date_and_a_time_of_day_in_two_columns_make_one_time(separator):
    content = "date,time,y\n13/03/2020,6:00,1\n13/03/2020,18:30,2\n".replace(",", separator)
    table = read(content)
    assert table.columns["date"] == ["2020-03-13T06:00:00", "2020-03-13T18:30:00"]
    assert (table.columns["y"], codes(table)) == ([1, 2], ["assumed_dates"])


DAYS = ["2020-03-04", "2020-03-13"]
MONTHS = ["2020-01", "2020-04"]


@pytest.mark.parametrize(
    ("cells", "labels"),
    [
        *[(pair, DAYS) for pair in ["2020/3/4|2020/3/13", "2020.03.04|2020.03.13"]],
        *[(pair, DAYS) for pair in ["04/03/2020|13/03/2020", "3/4/2020|3/13/2020"]],
        *[(pair, DAYS) for pair in ["4.3.2020|13.3.2020", "04-03-20|13-03-20"]],
        *[(pair, DAYS) for pair in ["4 March 2020|13 March 2020", "04-Mar-20|13-Mar-20"]],
        *[(pair, DAYS) for pair in ["04MAR2020|13MAR2020", "4. März 2020|13. März 2020"]],
        ("Wed, March 4th, 2020|Fri, March 13th, 2020", DAYS),
        ("2020-03-04 00:00:00|2020-03-13 00:00:00", DAYS),
        ("20200304|20200313|20200401", [*DAYS, "2020-04-01"]),
        *[(pair, MONTHS) for pair in ["2020-01|2020-04", "Jan 2020|Apr 2020", "1/2020|4/2020"]],
        *[(pair, MONTHS) for pair in ["2020M01|2020M04", "2020Q1|2020Q2", "Q1 2020|Q2 2020"]],
        ("01.2020|04.2020", MONTHS),
        ("201910|202001|202004", ["2019-10", *MONTHS]),
        ("2020-W01|2020-W02", ["2019-12-30", "2020-01-06"]),
        ("3/13/2020 12:05 AM|3/13/2020 1:00 PM", ["2020-03-13T00:05:00", "2020-03-13T13:00:00"]),
        ("2020-03-04T06:00Z", ["2020-03-04T06:00:00+00:00"]),
        ("2020-03-04 06:00:00.5+0100", ["2020-03-04T06:00:00.500000+01:00"]),
    ],
)
def test_spellings_of_dates(cells, labels):
    content = "day,y\n" + "".join(f'"{cell}",1\n' for cell in cells.split("|"))
    assert read(content).columns["day"] == labels


@pytest.mark.parametrize(
    ("content", "option", "readings"),
    [
        (
            "d,y\n03/04/2020,1\n03/05/2020,2\n",
            "date_order",
            {"dmy": ["2020-04-03", "2020-05-03"], "mdy": ["2020-03-04", "2020-03-05"]},
        ),
        (
            "d,y\n2020-01-01,1\n03/04/2020,2\n",
            "date_order",
            {"dmy": ["2020-01-01", "2020-04-03"], "mdy": ["2020-01-01", "2020-03-04"]},
        ),
        (
            "d,y\n20-03-13,1\n20-03-14,2\n",
            "date_order",
            {"ymd": ["2020-03-13", "2020-03-14"], "dmy": ["2013-03-20", "2014-03-20"]},
        ),
        ('d,y\n"1,234",1\n', "decimal", {"point": [1234], "comma": [1.234]}),
        ("d\n1,234\n987\n", "decimal", {".": [1234, 987], ",": [1.234, 987]}),
        ("d;y\n1.234;1\n", "decimal", {"point": [1.234], "comma": [1234]}),
        ("d\ty\n1.234\t1\n987\t2\n", "decimal", {"point": [1.234, 987], "comma": [1234, 987]}),
        ("d;y\n03.2020;1,234\n", "decimal", {"comma": ["2020-03"]}),
        ("lat,lon\n52.5,13.4\n\nd,y\n1,2.5\n2,3.5\n", "header_line", {4: [1, 2]}),
        ("1,5\n2,5\n", "decimal", {"comma": [1.5, 2.5]}),
        ("1,5\n2,5\n", "separator", {"comma": [1, 2]}),
    ],
)
def test_what_is_ambiguous_names_the_option_that_settles_it(content, option, readings):
    with pytest.raises(JobError, match=f"option {option}") as refusal:
        read(content)
    assert refusal.value.code == "ambiguous_data"
    for value, column in readings.items():
        assert next(iter(read(content, **{option: value}).columns.values())) == column


@pytest.mark.parametrize("day", ["03.04.2020", "30/04/20"])
def test_a_convention_for_dates_is_named_as_an_assumption(day):
    assert codes(read(f"d,y\n{day},1\n")) == ["assumed_dates"]


def test_rows_that_run_backwards_are_pointed_out_and_can_be_sorted():
    content = "Date,y\n13/03/2020,2\n04/03/2020,1\n"
    assert "sort_by" in read(content).warnings[0]["message"]
    assert read(content, sort_by="date").columns == {"Date": DAYS, "y": [1, 2]}


def test_the_header_can_be_named_by_its_line():
    content = "a,b\nlow,high\n1,2\n"
    assert read(content, header_line=1).columns == {"a": ["low", 1], "b": ["high", 2]}
    assert read("x;1\ny;2\n", header_line=0).columns == {"column_1": ["x", "y"], "column_2": [1, 2]}
    assert read("1;2\n3;4\n", header_line=1).columns == {"1": [3], "2": [4]}


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        (b"", {}, "empty"),
        (b"a,b\n", {}, "no rows"),
        (b"a,b\n1,2\n3\n4,5\n", {}, "line 3 has 1 field"),
        (b"a,b\n1,2\n3,4\n5", {}, "line 4 has 1 field"),
        (b"a,b\n1,2,5\n2,3,5\n", {}, "line 2 has 3 field"),
        (b"day,y\n1,2\nTotal,2\n2,3\n", {}, "line 3 is a summary"),
        (b"a,a\n1,2\n", {}, "two columns are named 'a'"),
        (b'a,b\n1,"2\n3,4\n', {}, "line 2 has a misplaced quotation mark"),
        (b"d,y\n13/03/2020,1\n03/14/2020,2\n", {}, "not all in one order"),
        (b"<!DOCTYPE html><p>Sign in", {}, "web page"),
        (b"\xd0\xcf\x11\xe0", {}, "xls workbook"),
        (bytes(range(200)), {}, "not text"),
        (b"a\n\xe9\n", {"encoding": "utf-8"}, "line 2 is not utf-8"),
        (CLEAN, {"encoding": "hex"}, "option encoding: name a code page"),
        (CLEAN, {"decimals": ","}, "Did you mean 'decimal'"),
        (CLEAN, {"header_line": 40}, "header_line is 40"),
        (CLEAN, {"sort_by": "depth"}, "in every row of 'depth'"),
    ],
)
def test_what_cannot_be_read_is_refused_with_its_cause(content, options, cause):
    with pytest.raises(JobError, match=cause):
        read(content, **options)


@seeded
@given(st.data(), st.integers(1, 3), st.sampled_from(["\n", "\r\n", "\r"]))
def test_written_numbers_come_back_exactly(data, width, ending):
    cell = st.none() | st.integers(-(10**17), 10**17) | st.floats(-1e308, 1e308)
    rows = data.draw(st.lists(st.tuples(*[cell] * width), min_size=1, max_size=6))
    rows = [row for row in rows if width == 1 or row != (None,) * width] or [(1,) * width]
    file = io.StringIO()
    csv.writer(file, lineterminator=ending).writerows(["abc"[:width], *rows])
    columns = read_table(file.getvalue().encode()).columns
    assert list(zip(*columns.values(), strict=True)) == rows


@settings(seeded, max_examples=600)
@given(
    st.binary(max_size=30) | st.text('ab12.e,,\n\n\n\r" ;\t#-[]{}:', max_size=30).map(str.encode)
)
def test_any_bytes_give_a_rectangular_table_or_a_job_error(content):
    try:
        table = read_table(content)
    except JobError as error:
        assert error.code in ("invalid_data", "ambiguous_data")
    else:
        assert {len(column) for column in table.columns.values()} == {table.rows}
        json.dumps(table.columns, allow_nan=False)
