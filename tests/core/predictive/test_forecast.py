import numpy as np
import pytest
from scipy import stats

from backsim_core.data.times import continued
from backsim_core.errors import JobError
from tests.core.exact import Linear
from tests.core.models import (
    AR,
    AR_DATA,
    AR_EXACT,
    NAN,
    PLANE,
    PLANE_DATA,
    PLANE_EXACT,
    PLANE_Y,
    one_state,
)
from tests.core.support import AUTO, assert_mean, outcome, prepared, result

FUTURE = {"u": [1.0, -2.0, 0.5]}
# The same law as AR, in a form that is not recognised as linear.
DISGUISED = AR.replace("0.8 * x[t-1]", "max(0.8 * x[t-1], -1e9)")


@pytest.mark.parametrize("method", [AUTO, {"name": "particle_filter", "particles": 100}])
def test_a_linear_models_forecast_is_kalmans(method):
    linear = Linear(
        **{**vars(PLANE_EXACT), "push": [[0, u] for u in PLANE_DATA["u"] + FUTURE["u"]]}
    )
    exact = linear.smooth(np.vstack([PLANE_Y, np.full((3, 2), NAN)]))
    found = result("filter", PLANE, PLANE_DATA, method, horizon=3, future=FUTURE)["forecast"]
    assert found["time"] == [7, 8, 9]
    np.testing.assert_allclose(found["states"]["v"]["mean"], exact.mean[6:, 1], rtol=1e-9)
    np.testing.assert_allclose(found["states"]["p"]["sd"], exact.sd[6:, 0], rtol=1e-9)
    b = stats.norm(
        exact.mean[6:].sum(axis=1), np.sqrt([exact.cov[t, :, t].sum() + 2 for t in range(6, 9)])
    )
    np.testing.assert_allclose(
        found["observations"]["b"]["quantiles"]["0.975"], b.ppf(0.975), rtol=1e-9
    )


@pytest.mark.parametrize(
    ("task", "method"),
    [
        ("filter", {"name": "particle_filter"}),
        ("smooth", {"name": "ffbsi", "particles": 5000}),
        ("smooth", {"name": "pgas", "chains": 1, "warmup": 10, "draws": 300}),
    ],
)
def test_simulated_forecasts_match_it(task, method):
    exact = AR_EXACT.smooth(AR_DATA["y"] + [NAN] * 2)
    runs = [
        result(task, DISGUISED, AR_DATA, method, seed, horizon=2, checks=False)["forecast"]
        for seed in range(12)
    ]
    assert_mean([run["states"]["x"]["mean"] for run in runs], exact.mean[8:, 0])
    assert_mean([run["observations"]["y"]["sd"] for run in runs], np.hypot(exact.sd[8:, 0], 0.9))


def test_a_forecast_after_sampling_carries_the_parameters_uncertainty():
    model = one_state(
        transition="Normal(x[t-1] + drift, 0.5)", head="parameters: drift ~ Normal(0, 1)"
    )
    y = [0.3, 1.0, 2.4]
    exact = Linear([0, 0], np.eye(2), [[1, 1], [0, 1]], np.diag([0.25, 0]), [[1, 0]], 1).smooth(
        y + [NAN] * 5
    )
    method = {"name": "kalman_mh", "chains": 1, "warmup": 200, "draws": 800}
    runs = [
        result("sample", model, {"y": y}, method, seed, horizon=5, checks=False)["forecast"][
            "states"
        ]["x"]
        for seed in range(12)
    ]
    assert_mean([run["mean"] for run in runs], exact.mean[3:, 0])
    assert_mean([run["sd"] for run in runs], exact.sd[3:, 0])


def test_lags_and_earlier_observations_carry_into_the_forecast():
    model = "initial: x = 1\ntransition: x = x[t-1] + x[t-3]\n"
    model += "observation: y ~ Normal(x + where(t > 2, y[t-2], 0), 1e-9)"
    data = {"y": [1.0, 2.0, 4.0, 6.0]}
    for task, fields in (
        ("simulate", {}),
        ("filter", {}),
        ("smooth", {"method": {"name": "pg", "draws": 8, "warmup": 0}}),
    ):
        found = result(task, model, data, horizon=3, **fields)["forecast"]
        assert found["states"]["x"]["mean"] == pytest.approx([6, 9, 13])
        assert found["observations"]["y"]["mean"] == pytest.approx([10, 15, 23])


def test_inputs_are_never_extrapolated():
    with pytest.raises(
        JobError, match=r"'u' at row\(s\) 8, 10 to 11, which is 2, 4 to 5 of 'future'"
    ):
        prepared("filter", PLANE, PLANE_DATA, horizon=5, future={"u": [1, None, 1]})
    with pytest.raises(JobError, match=r"'u' at row\(s\) 7 to 8,"):
        prepared("filter", PLANE, PLANE_DATA, horizon=2)
    delayed = one_state(transition="Normal(u[t-1], 1)", head="inputs: u")
    assert result("filter", delayed, {"u": [0, 7], "y": [0, 0]}, AUTO, horizon=1)["forecast"][
        "states"
    ]["x"]["mean"] == [7]


def test_future_times_set_the_gaps():
    model = one_state(transition="Normal(x[t-1] + dt, 1)")
    found = result(
        "filter", model, {"s": [0, 1], "y": [NAN, NAN]}, time="s", horizon=2, future={"s": [5, 5.5]}
    )["forecast"]
    assert (found["time"], found["states"]["x"]["mean"]) == ([5, 5.5], pytest.approx([5, 5.5]))


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        ([1990, 1995], [2000, 2005]),
        ([0.1, 0.2, 0.3], [0.4, 0.5]),
        (["2023-11", "2023-12"], ["2024-01", "2024-02"]),
        (["2023-11-30", "2023-12-31"], ["2024-01-31", "2024-02-29"]),
        (["2023-04-01", "2023-07-01"], ["2023-10-01", "2024-01-01"]),
        (["2024-02-01", "2024-02-15", "2024-02-22"], ["2024-02-29", "2024-03-07"]),
        (["2024-01-01T22:00", "2024-01-01T23:00"], ["2024-01-02T00:00:00", "2024-01-02T01:00:00"]),
    ],
)
def test_time_labels_continue_the_datas(labels, expected):
    assert continued(labels, 2) == expected


def test_simulate_draws_each_paths_parameters_from_their_priors():
    model = "parameters:\n m ~ Normal(3, 1)\n k\n s ~ Uniform(0, k)\n"
    model += "initial: x = m\ntransition: x = x[t-1] + s"
    made = outcome(
        "simulate", model, None, {"trajectories": 5000}, steps=2, horizon=1, parameters={"k": 4}
    )
    m, s = made.arrays["parameters/m"], made.arrays["parameters/s"]
    assert_mean(np.transpose([m, m**2, s, s**2]), [3, 10, 2, 16 / 3])
    np.testing.assert_allclose(made.arrays["states/x"], np.transpose([m, m + s]))
    np.testing.assert_allclose(made.arrays["forecast/states/x"][:, 0], m + 2 * s)


def test_the_stored_draws_of_a_forecast_start_from_every_path():
    model = "initial: x ~ Laplace(0, 1)\ntransition: x = x[t-1]\nobservation: y ~ Normal(x, 1)"
    method = {"name": "pimh", "particles": 8, "chains": 1, "warmup": 0, "draws": 100}
    drawn = outcome("smooth", model, {"y": [0.5]}, method, horizon=1).arrays
    assert set(drawn["forecast/states/x"].flat) == set(drawn["states/x"].flat)
