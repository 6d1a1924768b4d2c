import re
import tracemalloc

import numpy as np
import pytest
from scipy import stats

from backsim_core.errors import JobError, ModelError
from tests.core.exact import Linear, hidden_markov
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
from tests.core.support import assert_mean, outcome, result, varve, warning_codes


def assert_unbiased(model, data, log_likelihood, **options):
    method = {"particles": 5, "replicates": 20_000, "summarize": False, **options}
    made = outcome("filter", model, data, method)
    assert_mean(np.exp(made.arrays["log_likelihood"] - log_likelihood), 1)
    return made.result


@pytest.mark.parametrize("threshold", [0, 0.5, 1])
def test_the_likelihood_is_unbiased_at_any_threshold(threshold):
    exact = AR_EXACT.smooth(AR_DATA["y"]).log_likelihood
    found = assert_unbiased(AR, AR_DATA, exact, ess_threshold=threshold)
    assert abs(found["log_likelihood"] - exact) < 4 * found["log_likelihood_se"] < 0.1
    rate = found["diagnostics"]["resampling_rate"]
    assert 0 < rate < 1 if threshold == 0.5 else rate == threshold
    assert sum(found["diagnostics"]["log_likelihood"]) == pytest.approx(found["log_likelihood"])
    assert "states" not in found


@pytest.mark.parametrize(
    ("model", "data", "linear", "y"),
    [
        (AR, AR_DATA, AR_EXACT, AR_DATA["y"]),
        (PLANE, PLANE_DATA, PLANE_EXACT, PLANE_Y),
        (AR, {"y": [1.0]}, AR_EXACT, [1.0]),
        (AR, {"y": [1.0, 0.3]}, AR_EXACT, [1.0, 0.3]),
        (AR, {"y": [NAN, NAN]}, AR_EXACT, [NAN, NAN]),
        (
            AR.replace("initial", "initial(t=0)"),
            {"y": [1.0, 0.3]},
            Linear(0.4, 1.4116, 0.8, 0.49, 1, 0.81),
            [1.0, 0.3],
        ),
    ],
    ids=[
        "leading and trailing gaps",
        "partly missing",
        "one row",
        "two rows",
        "nothing seen",
        "early start",
    ],
)
@pytest.mark.parametrize("replicates", [1, 3])
def test_matches_the_exact_filter(model, data, linear, y, replicates):
    method = {"particles": 20_000, "replicates": replicates}
    runs = [result("filter", model, data, method, seed) for seed in range(20)]
    mean, sd = linear.filter(y)
    assert_mean([run["log_likelihood"] for run in runs], linear.smooth(y).log_likelihood)
    for index, name in enumerate(runs[0]["states"]):
        states = [run["states"][name] for run in runs]
        assert_mean([state["mean"] for state in states], mean[:, index])
        assert_mean([state["sd"] for state in states], sd[:, index])
        for share in ("0.025", "0.5", "0.975"):
            exact = stats.norm(mean[:, index], sd[:, index]).ppf(float(share))
            assert_mean([state["quantiles"][share] for state in states], exact)


def test_varve_likelihood_matches_quadrature():
    model, data = varve()
    grid = np.linspace(-3, 3, 601)
    moves = stats.norm(0.95 * grid[:, None], 50**-0.5).pdf(grid) * 0.01
    seen = stats.gamma(6.25, scale=np.exp(grid) / 0.256).pdf(np.array(data["thickness"])[:, None])
    exact = hidden_markov(
        stats.norm(0, (50 * (1 - 0.95**2)) ** -0.5).pdf(grid) * 0.01, moves, seen
    )[0]
    method = {"particles": 5000, "replicates": 40, "summarize": False}
    made = outcome("filter", model, data, method, parameters={"phi": 0.95, "tau": 50})
    assert_mean(np.exp(made.arrays["log_likelihood"] - exact), 1)


@pytest.mark.parametrize("threshold", [0, 1])
def test_particles_with_zero_likelihood_drop_out_and_cause_no_nan(threshold):
    # Only x > 1 survives the first row, and the others would take the root of a negative number.
    model = one_state("Normal(0, 1)", "Normal(sqrt(x[t-1] - 1), 1)", "Uniform(x - 100, x)")
    found = assert_unbiased(
        model,
        {"y": [1, NAN]},
        np.log(stats.norm.sf(1) / 100),
        particles=200,
        replicates=2000,
        ess_threshold=threshold,
        summarize=True,
    )
    assert found["states"]["x"]["quantiles"]["0.025"][0] > 1


def test_zero_likelihood_for_all_names_the_row_and_column():
    model = one_state(observation="Normal(x, 1)\n  z ~ Uniform(x - 1, x + 1)")
    data = {"year": [1990, 1991, 1992], "y": [0, 0, 0], "z": [0, 0, 500]}
    with pytest.raises(
        JobError, match=r"row 3 \(year 1992\).* to column 'z' = 500, under line 7"
    ) as caught:
        result("filter", model, data, time="year")
    assert caught.value.code == "zero_likelihood"


@pytest.mark.parametrize(
    ("model", "line", "message"),
    [
        (
            one_state(transition="Normal(log(x[t-1]), 1)"),
            4,
            r"row 2, log\(-[\d.e-]+\) is not a number in `x ~ Normal\(log",
        ),
        (
            one_state(observation="Normal(0, 1)\n  m = sqrt(x)\n  z ~ Normal(m + 1, 1)"),
            7,
            r"row 3, sqrt\(-.* in `m = sqrt\(x\)`",
        ),
        (one_state(transition="Normal(where(log(x[t-1]) > 0, 1, 0), 1)"), 4, r"row 2, log\(-"),
        (one_state(transition="Normal(max(x[t-1]^0.3, 0), 1)"), 4, r"row 2, \(-.*\) \^ \(0.3\)"),
        (one_state(transition="Normal([1, 2][x[t-1]], 1)"), 4, "row 2, an index is out of range"),
        (one_state(observation="Normal(0, x)"), 6, "row 1, sd must be zero or more, but is -"),
        (one_state(transition="Poisson(x[t-1])"), 4, "row 2, mean must be zero or more"),
        (
            "initial:\n x ~ Normal(0, 1)\n w = 0\n"
            "transition:\n x ~ Normal(0, 1)\n w = log(x)\nobservation: y ~ Normal(x, 1)",
            6,
            r"row 2, log\(-",
        ),
    ],
)
@pytest.mark.parametrize("task", ["filter", "smooth", "sample"])
def test_a_nan_is_reported_with_its_statement_and_row(task, model, line, message):
    data = {"y": [0, 0, 0], "z": [NAN, NAN, 0]}
    if task == "sample" and "index" not in message:  # some paths are defined, so it goes on
        warnings = result(task, model, data, {"chains": 1, "warmup": 0, "draws": 9})["warnings"]
        [found] = [each["message"] for each in warnings if each["code"] == "undefined_density"]
        assert re.search(f"line {line},.*{message}".replace("row 2", "row [23]"), found)
        return
    with pytest.raises(ModelError, match=message) as caught:
        result(task, model, data)
    assert (caught.value.code, caught.value.line) == ("not_a_number", line)


@pytest.mark.parametrize("task", ["simulate", "filter"])
def test_overflow_is_an_error_and_not_a_result(task):
    with pytest.raises(JobError, match=r"'x' grows past .* row 2"):
        result(task, one_state("Uniform(1, 2)", "Normal(exp(1000 * x[t-1]), 1)"), {"y": [1, NAN]})


def test_an_outlier_gives_a_warning_with_its_row():
    found = result("filter", AR, {"y": [0, 0, 40, 0]})
    assert warning_codes(found) == ["collapsed_weights", "surprising_data"]
    assert all("row 3" in warning["message"] for warning in found["warnings"])
    assert not result("filter", AR, AR_DATA)["warnings"]


def test_no_particle_history_is_kept():
    rows, particles = 2000, 20_000
    result("filter", AR, AR_DATA)
    tracemalloc.start()
    result("filter", AR, {"y": np.zeros(rows)}, {"particles": particles})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * rows * particles / 50
