import json
from xml.etree import ElementTree

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import backsim
from backsim_core.protocol.result import JobResult

LEVELS = ("0.025", "0.5", "0.975")


def result_with(**fields):
    document = {
        "task": "sample",
        "seed": 7,
        "version": backsim.__version__,
        "method": {"name": "pgas", "chains": 4},
        "time": [1],
        "diagnostics": {},
        "warnings": [],
        "timing": {"compile_seconds": 0.1, "compute_seconds": 2.0},
        **fields,
    }
    return backsim.Result(JobResult(**document).model_dump(exclude_none=True), {})


def posterior(mean, sd, **diagnostics):
    quantiles = dict(zip(LEVELS, [mean - 2 * sd, mean, mean + 2 * sd], strict=True))
    return {"mean": mean, "sd": sd, "quantiles": quantiles, **diagnostics}


def test_a_posterior_is_a_table_followed_by_its_warnings():
    result = result_with(
        parameters={
            "phi": posterior(0.950123, 0.01701, mcse=0.000412, ess_bulk=1702.4, r_hat=1.00213),
            "stuck": posterior(3.0, 0.0),
        },
        warnings=[{"code": "low_ess", "message": "Take more draws."}],
    )
    assert result.summary().splitlines() == [
        "Task: sample, 1 row, seed 7, 2.00 s of computing",
        "Method: pgas, chains=4",
        "",
        "Parameters",
        "           mean      sd    2.5%     50%   97.5%     mcse  ess_bulk  r_hat",
        "  phi    0.9501  0.0170  0.9161  0.9501  0.9841  0.00041      1702  1.002",
        "  stuck       3       0       3       3       3        -         -      -",
        "",
        "Warning (low_ess): Take more draws.",
    ]


def test_a_long_series_is_shown_at_rows_from_first_to_last():
    level = [float(row) for row in range(101)]
    states = {"x": {"mean": level, "sd": [1.0] * 101, "quantiles": dict.fromkeys(LEVELS, level)}}
    result = result_with(task="filter", time=list(range(1900, 2001)), states=states)
    title, _, *rows = result.summary().splitlines()[-7:]
    assert title == "Filtered states (5 of 101 rows)"
    assert [row.split()[1:3] for row in rows] == [
        [str(1900 + row), f"{row}.00"] for row in (0, 25, 50, 75, 100)
    ]
    assert isinstance(result.states["x"]["quantiles"]["0.5"], np.ndarray)
    assert json.loads(json.dumps(result.to_dict()))["states"] == states


def test_a_single_trajectory_is_shown_as_its_values():
    path = {"mean": [0.25], "sd": [0.0], "quantiles": {level: [0.25] for level in LEVELS}}
    fields = {"method": {"trajectories": 1, "name": "simulate"}, "observations": {"y": path}}
    result = result_with(task="simulate", parameters={"a": posterior(0.5, 0.0)}, **fields)
    lines = result.summary().splitlines()
    assert lines[3:6] == ["Parameters", "     value", "  a    0.5"]
    assert lines[-3:] == ["Simulated observations", "     time  value", "  y     1   0.25"]


def test_estimates_checks_and_forecasts_have_their_tables():
    one = {"mean": [1.0], "sd": [1.0], "quantiles": {level: [1.0] for level in LEVELS}}
    blank = {"mean": [None], "sd": [None], "quantiles": {level: [None] for level in LEVELS}}
    result = result_with(
        task="fit",
        method={"name": "kalman_ml", "reason": "It is <b>linear</b>."},
        parameters={"a": {"estimate": 1.23456, "se": 0.1}, "b": {"estimate": 2.0}},
        states={"x": one | {"mcse": [0.0123]}},
        observations={"y": one, "z": blank},
        predictions={"y": one | {"pit": [0.5, 0.9, 0.99, 0.1, None]}},
        forecast={"time": [2], "states": {"x": one}, "observations": {"y": one}},
    )
    lines = [" ".join(line.split()) for line in result.summary().splitlines()]
    for line in ["It is <b>linear</b>.", "a 1.235 0.100", "b 2 -", "Fitted observations"]:
        assert line in lines
    assert "x 1 1.00 1.00 1.00 1.00 1.00 0.012" in lines
    assert "z 1 - - - - -" in lines
    assert "y 4 25% 75%" in lines
    assert [line[:3] for line in lines[-4:]] == ["For", "tim", "x 2", "y 2"]
    assert np.isnan(result.observations["z"]["mean"][0])
    assert np.isnan(result.predictions["y"]["pit"][-1])
    assert result.forecast["time"] == [2]

    page = ElementTree.fromstring(result._repr_html_().replace("<br>", "<br/>"))
    assert "It is <b>linear</b>." in "".join(page.itertext())
    assert [cell.text for cell in page.find("table/tbody/tr")] == ["a", "1.235", "0.100"]


@settings(derandomize=True, deadline=None, database=None)
@given(st.floats(-1e6, 1e6), st.floats(1e-3, 1e3), st.integers(-30, 30))
def test_a_mean_is_printed_far_more_finely_than_its_spread(mean, sd, exponent):
    mean, sd = mean * 10.0**exponent, sd * 10.0**exponent
    row = result_with(parameters={"a": posterior(mean, sd)}).summary().splitlines()[-1]
    assert float(row.split()[1]) == pytest.approx(mean, abs=sd / 100, rel=0)
    assert max(map(len, row.split())) < 20
