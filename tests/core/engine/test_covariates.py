"""`now`, and inputs that are interpolated at it."""

import numpy as np
import pytest

from backsim_core import engine
from backsim_core.errors import JobError
from backsim_core.methods.request import JobRequest
from tests.core.support import prepared, result

TIMES = [1.0, 1.5, 4.0]
TABLE = {"when": [-1, 1.2, 3, 10], "u": [0, 5, -2, 4]}


def u(time):
    return np.interp(time, *TABLE.values())


def model(formula, substeps=1, first="0", seen="x"):
    return f"""
inputs: u
initial(t=0):
  x = {first}
transition(substeps={substeps}):
  x = x[t-1] + {formula}
observation:
  y ~ Normal({seen}, 1)
"""


def job(text, task="simulate", data=None, **fields):
    data = {"when": TIMES, "y": [0.5, 1, 2]} | (data or {})
    return prepared(task, text, data, **{"time": "when", "covariates": TABLE} | fields)


@pytest.mark.parametrize("substeps", [1, 3, 500])
@pytest.mark.parametrize("start_time", [None, -0.75])
def test_each_substep_reads_its_own_times_in_the_forecast_too(substeps, start_time):
    text = model("u + 10 * u[t-1] + now^2 - now[t-1]", substeps, first="u * now")
    found = job(text, start_time=start_time, horizon=2, future={"when": [6, 10]})
    assert bool(found.problem.model.substep) == (substeps == 500)
    edges = [start_time or 0.5, *TIMES, 6, 10]
    grid = np.linspace(edges[:-1], edges[1:], substeps + 1)
    moves = u(grid[1:]) + 10 * u(grid[:-1]) + grid[1:] ** 2 - grid[:-1]
    exact = u(edges[0]) * edges[0] + moves.sum(axis=0).cumsum()
    stored = engine.prepare(JobRequest.model_validate_json(found.request.model_dump_json()), None)
    assert stored.request == found.request
    ran = engine.run(stored).result
    means = ran["states"]["x"]["mean"] + ran["forecast"]["states"]["x"]["mean"]
    assert means == pytest.approx(exact)


@pytest.mark.parametrize(
    ("task", "method"),
    [("filter", "kalman"), ("filter", "particle_filter"), ("smooth", "pgas"), ("fit", "kalman_ml")],
)
def test_a_method_gives_what_it_does_on_a_joined_table(task, method):
    text = """
inputs: u
parameters:
  b
initial:
  x ~ Normal(u, 1)
transition:
  x ~ Normal(0.5 * x[t-1] + b * u[t-1], 1)
observation:
  y ~ Normal(x + u, 1)
"""
    data = {"when": TIMES, "y": [9, 7, 1]}
    fields = {"time": "when", "parameters": {} if task == "fit" else {"b": 0.3}}
    method = {"name": method} | ({"draws": 50, "warmup": 5} if method == "pgas" else {})
    joined = result(task, text, data | {"u": u(TIMES)}, method, **fields)
    apart = result(task, text, data, method, covariates=TABLE, **fields)
    assert apart["states"]["x"]["mean"] == pytest.approx(joined["states"]["x"]["mean"])


@pytest.mark.parametrize(
    ("times", "table"),
    [
        (["2020-01-02", "2020-01-04"], {"When": ["1 Jan 2020", "5 Jan 2020"], "U (mm)": [0, 4]}),
        (["2020-01-02", "2020-01-04"], {"when": [20200101, 20200103, 20200105], "u": [0, None, 4]}),
        ([20200102, 20200104], {"when": ["2020-01-01", "2020-01-05"], "u": [0, 4]}),
        ([202352, 202402], {"when": [202351, 202403], "u": [0, 4]}),
        ([202401, 202403], {"when": ["2023-12", "2024-04"], "u": [0, 4]}),
        ([1, 3], {"when": [1 + 1e-9, 3 - 1e-9], "u": [1, 3]}),
    ],
)
def test_the_two_tables_share_a_clock(times, table):
    found = job(model("u - x[t-1]"), data={"when": times}, covariates=table)
    assert engine.run(found).result["states"]["x"]["mean"] == pytest.approx([1, 3])


def test_an_exact_header_in_the_data_goes_before_a_likeness():
    found = job(model("u"), data={"u": [1, 1, 1]}, covariates={"when": [0, 9], "U": [5, 5]})
    assert engine.run(found).result["states"]["x"]["mean"] == [1, 2, 3]


SHORT = {"when": [1, 4], "u": [0, 1]}


def test_a_time_that_is_not_read_need_not_be_covered():
    found = job(model("where(t > 1, u[t-1], 0)"), covariates=SHORT)
    assert engine.run(found).result["states"]["x"]["mean"] == pytest.approx([0, 0, 1 / 6])


@pytest.mark.parametrize(
    ("text", "fields", "message"),
    [
        (model("u[t-1]"), {"covariates": SHORT}, r"row 1 \(when 1.0\) .* an earlier time"),
        (model("u", 2), {"covariates": SHORT}, "row 1 .* an earlier time .* 1 to 4"),
        (model("u[t-1]", 500), {"covariates": SHORT}, "row 1 .* an earlier time"),
        (model("u", 500), {"covariates": {"when": [0, 3.99], "u": [0, 1]}}, "row 3 .* a later"),
        (model("0", first="u"), {"covariates": SHORT}, "the step before row 1"),
        (model("u"), {"covariates": SHORT, "horizon": 1}, "row 4 .* a later time"),
        (model("0", seen="u"), {"covariates": SHORT, "horizon": 1}, "row 4 .* a later time"),
        (model("0") + "outputs:\n z = u", {"covariates": SHORT, "horizon": 1}, "row 4"),
        (model("u"), {"covariates": TABLE | {"u": [0, 1, 2, None]}}, "row 3 .* -1 to 3"),
        (model("u[t-2]"), {}, "only lag is"),
        (model("u"), {"covariates": {"when": [0, 9], "v": [0, 1]}}, "Neither the data nor"),
        (model("u"), {"time": None}, "needs 'time'"),
        (model("u"), {"covariates": {"day": [0, 9], "u": [0, 1]}}, "no column 'when'"),
        (model("u"), {"covariates": {"when": [9, 0], "u": [0, 1]}}, "In 'covariates'.*must rise"),
        (model("u"), {"covariates": {"when": [0, 9], "u": [0]}}, "differ in length"),
        (model("u"), {"covariates": {"when": [0, 9], "u": [0, "x"]}}, "not a finite number"),
        (model("u"), {"covariates": {"when": [0, 9], "u": [0, None]}}, "two values of 'u'"),
        (model("u"), {"covariates": {"when": ["2020-01", "2020-02"], "u": [0, 1]}}, "all numbers"),
        (model("u"), {"horizon": 1, "future": {"u": [1]}}, "not in 'future'"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_what_cannot_be_interpolated_is_refused_before_the_job_runs(text, fields, message):
    with pytest.raises(JobError, match=message):
        job(text, **fields)
