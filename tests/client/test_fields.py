"""What users hold in Python, and what they write in job files, becomes the job they meant."""

import json
from datetime import date
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import backsim
from backsim._fields import plain_job
from backsim._files import read_job

MODEL = """
initial:
  x ~ Normal(0, 1)
transition:
  x ~ Normal(x[t-1], 1)
observation:
  y ~ Normal(x, 1)
"""
Y = [1.0, None, 3.0]
DAYS = ["2020-01-01", "2020-01-02", "2020-01-04"]
MASKED = np.ma.array([1.0, 99.0, 3.0], mask=[False, True, False])
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=60)


def columns(data, **fields):
    job = plain_job({"model": MODEL, "data": data, **fields})
    return json.loads(json.dumps(job["data"], allow_nan=False))


@pytest.mark.parametrize(
    "values",
    [
        Y,
        (np.float32(1), float("nan"), Decimal(3)),
        list(MASKED),
        np.array([1, np.nan, 3], dtype=np.float32),
        np.array([1, np.nan, 3], dtype=np.longdouble),
        np.array([[1], [np.nan], [3]]),
        np.array([1, pd.NA, 3], dtype=object),
        MASKED,
        MASKED.astype(int),
        pd.Series(Y, index=[7, 8, 9]),
        pd.Series([1, None, 3], dtype="Int64"),
        pd.Series(Y, dtype="category"),
        pd.array(Y, dtype="Float64"),
        pl.Series(Y),
        pl.Series([1.0, float("nan"), 3.0]),
    ],
    ids=lambda values: type(values).__name__,
)
def test_every_kind_of_column_keeps_its_missing_value(values):
    assert columns({"y": values}) == columns(values) == {"y": Y}


@pytest.mark.parametrize(
    "table",
    [
        pd.DataFrame({"day": pd.to_datetime(DAYS), "y": Y}),
        pd.DataFrame({"y": Y}, index=pd.DatetimeIndex(DAYS, name="day")),
        pd.DataFrame({"y": Y}, index=pd.PeriodIndex(DAYS, freq="D", name="day")),
        pd.DataFrame({"site": "a", "day": DAYS, "y": Y}).set_index(["site", "day"]),
        pd.Series(Y, index=pd.DatetimeIndex(DAYS, name="day")),
        pl.DataFrame({"day": [date.fromisoformat(day) for day in DAYS], "y": Y}),
        {"day": np.array(DAYS, dtype="datetime64[ns]"), "y": Y},
        {"day": list(np.array(DAYS, dtype="datetime64[ns]")), "y": Y},
        np.rec.fromarrays([np.array(DAYS, "datetime64[D]"), MASKED.filled(np.nan)], names="day,y"),
        np.ma.array(
            [(day, row + 1) for row, day in enumerate(DAYS)],
            dtype=[("day", "U10"), ("y", float)],
            mask=[(False, False), (False, True), (False, False)],
        ),
    ],
    ids=lambda table: type(table).__name__,
)
def test_every_kind_of_table_gives_the_same_dated_columns(table):
    assert columns(table, time="day") == {"day": DAYS, "y": Y}


def test_times_of_day_zones_and_durations_survive():
    frame = pd.DataFrame(
        {
            "at": pd.to_datetime(["2020-01-01 00:00", "2020-01-01 06:30", None]),
            "zoned": pd.to_datetime(["2020-01-01"] * 2 + [None]).tz_localize("Europe/Oslo"),
            "since": pd.to_timedelta([0, 36, None], unit="h"),
        }
    )
    assert columns(frame, time="index") == {
        "at": ["2020-01-01T00:00:00", "2020-01-01T06:30:00", None],
        "zoned": ["2020-01-01T00:00:00+01:00"] * 2 + [None],
        "since": [0, 1.5, None],
        "index": [0, 1, 2],
    }


@seeded
@given(st.lists(st.floats(), min_size=1), st.sampled_from([list, np.array, pd.Series, pl.Series]))
def test_floats_arrive_exactly_and_only_nan_is_missing(values, container):
    sent = columns({"y": container(values)})["y"]
    assert [cell is None for cell in sent] == list(np.isnan(values))
    np.testing.assert_array_equal(np.array(sent, dtype=float), values)


def test_numpy_values_work_in_every_field():
    job = plain_job(
        {
            "seed": np.uint64(2**63),
            "parameters": pd.Series({"a": 0.5}),
            "start": {"b": np.float32(0.25), "c": np.eye(2), "d": np.array(2.0)},
            "method": {"particles": np.int32(10), "summarize": np.False_},
            "time": None,
        }
    )
    assert json.dumps(job) == json.dumps(
        {
            "seed": 2**63,
            "parameters": {"a": 0.5},
            "start": {"b": 0.25, "c": [[1.0, 0.0], [0.0, 1.0]], "d": 2.0},
            "method": {"particles": 10, "summarize": False},
        }
    )


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"data": 3}, "not int"),
        ({"data": {"y": {1, 2}}}, "'y' must be a list"),
        ({"data": {"y": "123"}}, "'y' must be a list"),
        ({"data": np.ones((3, 2))}, r"shape is \(3, 2\)"),
        ({"data": [{"y": 1}, {"y": 2}]}, "list of rows"),
        ({"data": pd.DataFrame([[1, 2]], columns=["y", "y"])}, "two columns named 'y'"),
        ({"data": {"y": pd.Series(Y), "u": pd.Series(Y)[::-1]}}, "different indexes"),
        ({"data": Y, "model": MODEL + "  z ~ Normal(x, 1)"}, r"2 columns \(y, z\)"),
        ({"data": "absent.csv"}, "data file absent.csv: No such file"),
        ({"data": Y, "read": {"decimal": ","}}, "but none of 'data', 'future'"),
        ({"data": "a.csv", "read": {"sheets": "A"}}, "Did you mean 'sheet'"),
        ({"model": "model.txt"}, r"Path\('model.txt'\)"),
        ({"parameters": {"a": np.nan}}, "parameters.a is nan"),
        ({"method": {"name": print}}, "method.name is a builtin_function"),
    ],
)
def test_what_cannot_be_sent_is_refused_with_its_cause(fields, cause):
    with pytest.raises(backsim.InvalidJobError, match=cause):
        plain_job({"model": MODEL, **fields})


def test_doubts_about_a_csv_file_are_warnings(tmp_path):
    (tmp_path / "y.csv").write_text("y\n1\n\n3\n")
    with pytest.warns(backsim.DataWarning, match="line 3"):
        assert columns(tmp_path / "y.csv") == {"y": Y}


def test_the_readers_options_reach_the_data_and_the_future(tmp_path):
    (tmp_path / "past.csv").write_text("u;y\n1,234;-\n")
    (tmp_path / "next.csv").write_text("u\n2,345\n")
    (tmp_path / "job.yaml").write_text(
        "data: past.csv\nfuture: next.csv\nread: {decimal: comma, missing: '-'}"
    )
    job = plain_job(read_job(tmp_path / "job.yaml"))
    assert job == {"data": {"u": [1.234], "y": [None]}, "future": {"u": [2.345]}}
    assert backsim.read_data(tmp_path / "next.csv", decimal=".") == {"u": [2345]}
    with pytest.raises(backsim.InvalidJobError, match=r"next\.csv: .*option decimal"):
        backsim.read_data(tmp_path / "next.csv")


def test_the_future_takes_frames_and_arrays():
    def future(table, **fields):
        model = "inputs: u" + MODEL.replace("x[t-1]", "x[t-1] + u")
        return plain_job({"model": model, "future": table, **fields})["future"]

    assert future(np.array([1, np.nan, 3])) == {"u": Y}
    assert future(Y, columns={"u": "Pump"}) == {"Pump": Y}
    assert future(pd.DataFrame({"u": Y}), time="index") == {"u": Y}
    dated = pd.DataFrame({"u": Y}, index=pd.DatetimeIndex(DAYS, name="Day"))
    assert future(dated, time="day") == {"u": Y, "Day": DAYS}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_a_job_file_with_tabs_reads_as_a_clean_one(tmp_path, encoding, ending):
    model = MODEL.strip().replace("  ", "\t").replace("\n", "\n\t")
    text = f"task:\tfilter\t# now\nmethod:\n\tname: kalman\t\n\t\nmodel: |\n\t{model}\n"
    (tmp_path / "job.yaml").write_bytes(text.replace("\n", ending).encode(encoding))
    assert read_job(tmp_path / "job.yaml") == {
        "task": "filter",
        "method": {"name": "kalman"},
        "model": MODEL.lstrip().replace("  ", "    "),
    }


def test_yaml_numbers_and_names_mean_what_they_look_like(tmp_path):
    (tmp_path / "job.yaml").write_text(
        "parameters: {on: 1e-3, no: 5E2, n: 010}\n"
        "time: off\n"
        "data: {y: [1, null, .nan], off: [2020-01-01, 2020-01-02, 2020-01-04]}\n"
        "method: {summarize: false}\n"
    )
    assert plain_job(read_job(tmp_path / "job.yaml")) == {
        "parameters": {"on": 0.001, "no": 500.0, "n": 10},
        "time": "off",
        "data": {"y": [1, None, None], "off": DAYS},
        "method": {"summarize": False},
    }


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("job.yaml", "model: m.txt\r\ndata: ../y.csv\r\n"),
        ("job.json", '{\n\t"model": "m.txt",\n\t"data": "../y.csv"\n}'),
    ],
)
def test_paths_are_relative_to_the_job_file(tmp_path, name, text, encoding):
    folder = tmp_path / "jobs"
    folder.mkdir()
    (folder / name).write_bytes(text.encode(encoding))
    (folder / "m.txt").write_bytes(MODEL.encode(encoding))
    (tmp_path / "y.csv").write_text("y\n1\nNA\n3\n")
    assert plain_job(read_job(folder / name)) == {"model": MODEL, "data": {"y": Y}}


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("job.yaml", "", "must map fields"),
        ("job.yaml", "task: filter\nseed: 1\nseed: 2\n", 'line 3.*duplicate key "seed"'),
        ("job.yaml", "method:\n  name: a: b\n", "line 2, column 10"),
        ("job.yaml", "task: !!python/name:os.getcwd\n", "line 1"),
        ("job.yaml", "start: &a {x: *a}\n", "contains itself"),
        ("job.yaml", "model: absent.txt\n", "model file .*absent.txt"),
        ("job.json", '{"seed": 1, "seed": 2}', 'duplicate key "seed"'),
        ("job.json", '{"seed": 1,\n}', "line"),
    ],
)
def test_a_faulty_job_file_is_refused_with_its_cause(tmp_path, name, text, cause):
    (tmp_path / name).write_text(text)
    with pytest.raises(backsim.InvalidJobError, match=cause):
        plain_job(read_job(tmp_path / name))


def test_any_job_file_gives_json_or_a_refusal(tmp_path_factory):
    path = Path(tmp_path_factory.mktemp("jobs"), "job.yaml")
    pieces = ["data: ", "model: ", "y: ", "\n", " ", "[", "]", "{", "}", ",", "1", ".inf", "~", "?"]
    pieces += ["2020-13-01", "&a ", "*a", "!!set ", "!!int ", "!!bool ", '"\\0"', "- ", "|"]

    @settings(seeded, max_examples=300)
    @given(st.sampled_from(["data: ", "model: ", "start: "]), st.lists(st.sampled_from(pieces)))
    def check(field, value):
        path.write_text(field + "".join(value))
        try:
            json.dumps(plain_job(read_job(path)), allow_nan=False)
        except backsim.InvalidJobError as error:
            assert error.message

    check()
