"""The times of a job's rows: calendar codes, dates and `start_time`."""

import pytest

from backsim_core import engine
from backsim_core.data.clocks import clock_of
from backsim_core.errors import JobError
from backsim_core.methods.request import JobRequest
from backsim_core.model.model import column
from tests.core.support import prepared

WALK = """
initial(t=0):
  x = 0
transition:
  x ~ Normal(x[t-1], sqrt(dt))
observation:
  y ~ Normal(x, 1)
"""


def job(times, model=WALK, **fields):
    data = {"when": times, "y": [0.0] * len(times)}
    return prepared("filter", model, data, "kalman", time="when", **fields)


def gaps(found):
    problem = found.problem
    line = problem.model.columns_read.index(column("dt"))
    return list(problem.series.table[line, 1 : problem.series.steps])


@pytest.mark.parametrize(
    ("labels", "expected", "later"),
    [
        ([20231230, 20231231, 20240101], [1, 1], [20240102, 20240103]),
        ([20240226.0, 20240227.0, 20240228.0], [1, 1], [20240229, 20240301]),
        ([20231031, 20231130, 20231231], [30, 31], [20240131, 20240229]),
        ([202351, 202352, 202401, 202403], [1, 1, 2], [202404, 202405]),
        ([202052, 202053, 202101], [1, 1], [202102, 202103]),
        ([202349, 202350, 202351], [1, 1], [202352, 202401]),
        ([202051, 202052, 202053], [1, 1], [202101, 202102]),
        ([202311, 202312, 202401], [1, 1], [202402, 202403]),
        ([202307, 202310, 202401], [3, 3], [202404, 202407]),
        # These only look like codes.
        ([202310, 202311, 202312], [1, 1], [202313, 202314]),
        ([202352, 202353, 202354], [1, 1], [202355, 202356]),
        ([180001, 190001, 200001], [10000, 10000], [210001, 220001]),
        ([20231231, 20231232], [1], [20231233, 20231234]),
    ],
)
def test_calendar_codes_step_by_one_across_new_year(labels, expected, later):
    found = job(labels, horizon=2)
    assert gaps(found)[1:] == expected
    assert list(found.ahead.labels) == labels + later


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (["1970-01-03T12:00"], 2.5),
        (["1970-01-02T06:00+06:00"], 1),
        (["1969-12"], -31),
        ([19700201], 31),
        ([197102, 197201], 13),
        ([197014], 13),
    ],
)
def test_times_count_from_1970(labels, expected):
    assert clock_of(labels).times("when", labels)[0] == expected


@pytest.mark.parametrize(
    ("labels", "start_time", "expected"),
    [
        ([3, 5], None, 2),
        ([3, 5], -0.5, 3.5),
        (["2020-03-01", "2020-03-02"], "2020-02-28T12:00", 1.5),
        (["2020-03-01", "2020-03-02"], "28 Feb 2020", 2),
        (["2020-03-01", "2020-03-02"], 20200228, 2),
        ([20240101, 20240102], 20231230, 2),
        ([202401, 202402], 202351, 2),
        ([202401, 202402], 202311, 2),
    ],
)
def test_start_time_sets_the_first_gap(labels, start_time, expected):
    found = job(labels, start_time=start_time)
    stored = engine.prepare(JobRequest.model_validate_json(found.request.model_dump_json()), None)
    assert gaps(found)[0] == gaps(stored)[0] == expected


@pytest.mark.parametrize(
    ("labels", "fields", "message"),
    [
        ([3, 5], {"start_time": 3}, "not before row 1"),
        ([3, 5], {"start_time": "2020-01-01"}, "in the same way"),
        (["2020-03-01", "2020-03-02"], {"start_time": 0}, "in the same way"),
        (["2020-03-01", "2020-03-02"], {"start_time": "2020-02-01T00:00Z"}, "in the same way"),
        ([3, 5], {"start_time": True}, "start_time: give a finite number"),
        ([3, 5], {"start_time": 0, "model": WALK.replace("(t=0)", "")}, "describes row 1"),
        ([202352, 202401], {"horizon": 1, "future": {"when": [202460]}}, "holds 202460 at row 3"),
    ],
)
def test_times_that_cannot_be_compared_are_refused(labels, fields, message):
    with pytest.raises(JobError, match=message):
        job(labels, **fields)


def test_a_first_gap_that_the_model_ignores_is_warned_of():
    model = WALK.replace("sqrt(dt)", "1")
    assert not job([3, 4], model, start_time=2).warnings
    assert [warning.code for warning in job([3, 4], model, start_time=0).warnings] == [
        "uneven_time"
    ]
