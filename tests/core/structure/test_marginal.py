"""The Rao-Blackwellised filter and smoother against enumeration and the Kalman filter."""

from dataclasses import replace

import numpy as np
import pytest

from backsim_core.algorithms.smoothing import history
from backsim_core.engine.model_report import check_model
from backsim_core.errors import JobError
from backsim_core.limits import Limits
from tests.core.models import NAN, PLANE, PLANE_DATA, PLANE_EXACT, PLANE_Y, one_state
from tests.core.structure import switching
from tests.core.structure.test_kalman import TREND, moments, random_model
from tests.core.support import assert_mean, outcome, prepared, result

KNOWN = {"q": 1.2}


def two_states(first, second, observation="Normal(a + b, 1)"):
    starts = "initial:\n a ~ Normal(0, 1)\n b ~ Normal(0, 1)"
    return f"{starts}\ntransition:\n a {first}\n b {second}\nobservation:\n y ~ {observation}"


WALK_A, WALK_B = "~ Normal(a[t-1], 1)", "~ Normal(b[t-1], 1)"


@pytest.mark.parametrize(
    ("model", "linear"),
    [
        (switching.MODEL, ["z", "w"]),
        (two_states(WALK_A, "~ Normal(b[t-1], exp(a))"), ["b"]),
        (two_states("~ Normal(sin(a[t-1]) + b[t-1], 1)", WALK_B), ["b"]),
        (two_states(WALK_A, "~ Normal(a * b[t-1], 1)"), ["b"]),
        (two_states(WALK_A, WALK_B, "Normal(b * a + a^2, 1)"), ["b"]),
        (two_states(WALK_A, WALK_B, "Normal((a + b) * b, 1)"), ["a"]),
        (two_states(WALK_A, WALK_B, "Normal(a / b, 1)"), ["a"]),
        (two_states(WALK_A, WALK_B, "Poisson(exp(a))"), ["b"]),
        (two_states(WALK_A, WALK_B, "Normal(where(a[t-3] > 0, b, 0), 1)"), ["b"]),
        (two_states(WALK_A, WALK_B, "Normal((a + b) * (a - b), 1)"), []),
        (two_states("~ StudentT(4, b[t-1], 1)", WALK_B), []),
        (two_states("= a[t-1] + b[t-1]", WALK_B, "Normal(abs(a), 1)"), []),
        (two_states(WALK_A, "= exp(a)"), ["b"]),
        (one_state(transition="Normal(x[t-1]^2, 1)"), []),
    ],
)
def test_the_linear_part_is_found(model, linear):
    report = check_model(model, Limits())
    assert report.structure.linear_states == linear
    assert not report.structure.linear_gaussian and not report.structure.finite_states
    assert ("rb_particle_filter" in report.methods["filter"]) == bool(linear)
    assert "line" in report.obstacles["kalman"]


def test_the_report_names_exact_structure():
    assert check_model(PLANE, Limits()).structure.linear_gaussian
    report = check_model(one_state("Bernoulli(0.5)", "Bernoulli(0.1 + x[t-1] / 2)"), Limits())
    assert report.structure.finite_states and "forward_backward" in report.methods["smooth"]


@pytest.mark.parametrize("name", ["rb_particle_filter", "rb_ffbsi"])
def test_with_nothing_to_sample_they_are_the_kalman_methods(name):
    task = "smooth" if name == "rb_ffbsi" else "filter"
    options = {"name": name, "particles": 3} | ({"trajectories": 2} if task == "smooth" else {})
    noiseless = one_state(observation="Normal(x + 0.5 * x[t-1], 0)")
    for model, data in [
        *(random_model(np.random.default_rng(seed))[:2] for seed in (11, 14)),
        (TREND, {"y": [1000.3, 1000.9, NAN, 1002.1]}),
        (noiseless, {"y": [0.3, NAN, 1.0, 2.0]}),
    ]:
        found, exact = result(task, model, data, options), result(task, model, data, "kalman")
        assert found["log_likelihood"] == pytest.approx(exact["log_likelihood"], abs=1e-6)
        np.testing.assert_allclose(moments(found), moments(exact), rtol=1e-6, atol=1e-7)


def test_the_filter_agrees_with_enumeration():
    exact = [switching.smooth(KNOWN["q"], rows) for rows in range(1, 6)]
    method = {"name": "rb_particle_filter", "particles": 5000}
    runs = [
        result("filter", switching.MODEL, switching.DATA, method, seed, parameters=KNOWN)
        for seed in range(20)
    ]
    wanted = [[found.mean[-1] for found in exact], [found.sd[-1] for found in exact]]
    assert_mean([moments(run) for run in runs], wanted, slack=1e-3)
    assert runs[0]["diagnostics"]["marginalized"] == ["z", "w"]
    method |= {"particles": 3, "replicates": 4000, "summarize": False}
    found = outcome("filter", switching.MODEL, switching.DATA, method, parameters=KNOWN)
    assert_mean(np.exp(found.arrays["log_likelihood"] - exact[-1].log_likelihood), 1)


# Rounding its mean to an even finer grid makes p look nonlinear, and changes no answer.
MIXED = PLANE.replace("MvNormal([p, p + v]", "MvNormal([floor(1e12 * p) / 1e12, p + v]")


def test_a_sampled_state_informs_the_linear_one():
    assert check_model(MIXED, Limits()).structure.linear_states == ["v"]
    method = {"name": "rb_particle_filter", "particles": 5000}
    runs = [result("filter", MIXED, PLANE_DATA, method, seed) for seed in range(20)]
    mean, sd = PLANE_EXACT.filter(PLANE_Y)
    assert_mean([moments(run) for run in runs], [mean, sd], slack=1e-3)
    upper = [run["states"]["v"]["quantiles"]["0.975"] for run in runs]
    assert_mean(upper, (mean + 1.96 * sd)[:, 1], slack=5e-3)
    assert_mean([run["log_likelihood"] for run in runs], PLANE_EXACT.smooth(PLANE_Y).log_likelihood)


def assert_path_law(paths, exact, slack=0.0):
    """`paths` is by independent run, draw, row and state."""
    gaps = paths - exact.mean
    assert_mean(gaps.mean(axis=1), 0, slack)
    assert_mean(np.einsum("cmti,cmrj->ctirj", gaps, gaps) / gaps.shape[1], exact.cov, slack)


@pytest.mark.parametrize("backward", ["mh", "exhaustive"])
@pytest.mark.parametrize("case", ["switching", "mixed"])
def test_the_smoother_has_the_exact_joint_law(case, backward):
    model, data, known, exact = {
        "switching": (switching.MODEL, switching.DATA, KNOWN, switching.smooth(KNOWN["q"])),
        "mixed": (MIXED, PLANE_DATA, {}, PLANE_EXACT.smooth(PLANE_Y)),
    }[case]
    method = {"name": "rb_ffbsi", "particles": 2000, "trajectories": 200, "backward": backward}
    runs = [outcome("smooth", model, data, method, seed, parameters=known) for seed in range(24)]
    paths = [np.stack(list(run.arrays.values()), axis=-1) for run in runs]
    assert_path_law(np.array(paths), exact, slack=3e-3)
    assert_mean([moments(run.result) for run in runs], [exact.mean, exact.sd], slack=3e-3)


def test_a_sampled_state_may_start_at_a_known_value():
    model = MIXED.replace("[[1, 0.4], [0.4, 2]]", "[[0, 0], [0, 2]]")
    exact = replace(PLANE_EXACT, P=np.diag([0, 2])).smooth(PLANE_Y)
    method = {"name": "rb_ffbsi", "particles": 2000, "trajectories": 100}
    runs = [result("smooth", model, PLANE_DATA, method, seed) for seed in range(12)]
    assert_mean([moments(run)[0] for run in runs], exact.mean)


def test_a_replayed_history_changes_nothing(monkeypatch):
    method = {"name": "rb_ffbsi", "particles": 50, "trajectories": 20}
    data = {name: np.tile(column, 4) for name, column in switching.DATA.items()}
    whole = outcome("smooth", switching.MODEL, data, method, parameters=KNOWN)
    monkeypatch.setattr(history, "_WHOLE_HISTORY_BYTES", 0)
    replayed = outcome("smooth", switching.MODEL, data, method, parameters=KNOWN)
    np.testing.assert_equal(replayed.arrays, whole.arrays)


def test_marginalising_lowers_the_variance():
    def variance(name):
        method = {"name": name, "particles": 100, "trajectories": 50}
        runs = [result("smooth", MIXED, PLANE_DATA, method, seed) for seed in range(40)]
        return np.var([run["states"]["v"]["mean"] for run in runs], axis=0).mean()

    assert variance("rb_ffbsi") < variance("ffbsi") / 2


@pytest.mark.parametrize(
    ("model", "name", "reason"),
    [
        (one_state(observation="Poisson(exp(x))"), "rb_ffbsi", "needs a state that is linear"),
        (two_states("= a[t-1] / 2", WALK_B, "Normal(b, exp(a))"), "rb_ffbsi", "line 5.*no noise"),
        (two_states("~ Normal(a[t-1], 0)", WALK_B, "Normal(b, exp(a))"), "rb_ffbsi", "no noise"),
        (two_states("= b[t-1]", WALK_B, "Normal(a, 0)"), "rb_ffbsi", "line 8.*no noise"),
        (one_state(transition="Normal(x[t-150], 1)"), "rb_ffbsi", "too large"),
    ],
)
def test_refusals(model, name, reason):
    with pytest.raises(JobError, match=reason):
        prepared("smooth", model, {"y": [1]}, name)


@pytest.mark.parametrize(
    ("model", "code", "reason"),
    [
        (two_states(WALK_A, "~ Normal(b[t-1], a)"), "not_a_number", "line 6.*row 2.*zero or more"),
        (two_states("~ Normal(log(a[t-1]), 1)", WALK_B), "not_a_number", r"line 5.*log\(-"),
        (two_states("~ Laplace(0, 1)", "= b[t-1]", "Normal(b, 0)"), "no_density", "row 2"),
        (two_states(WALK_A, WALK_B, "Uniform(a + 99, a + 100)"), "zero_likelihood", "row 1"),
    ],
)
def test_failures_name_their_cause(model, code, reason):
    with pytest.raises(JobError, match=reason) as caught:
        result("filter", model, {"y": [1, 2]}, "rb_particle_filter")
    assert caught.value.code == code
