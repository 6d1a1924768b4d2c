"""The Kalman method against joint normals, statsmodels and 60-digit arithmetic."""

import mpmath
import numpy as np
import pytest
from scipy import stats
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

from backsim_core.algorithms.kalman import kalman as kalman_pass
from backsim_core.algorithms.kalman.kalman import Kalman
from backsim_core.errors import JobError
from backsim_core.model.checker import check_text
from backsim_core.model.linear import not_linear_gaussian
from backsim_core.numerics.streams import new_stream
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
from tests.core.support import assert_mean, outcome, prepared, result


def moments(found):
    return [np.transpose([s[key] for s in found["states"].values()]) for key in ("mean", "sd")]


def assert_matches(model, data, exact, y, columns=slice(None), **fields):
    smoothed = exact.smooth(y)
    for task, wanted in (("filter", exact.filter(y)), ("smooth", (smoothed.mean, smoothed.sd))):
        found = result(task, model, data, "kalman", **fields)
        assert found["log_likelihood"] == pytest.approx(smoothed.log_likelihood, abs=1e-9)
        np.testing.assert_allclose(moments(found), np.array(wanted)[..., columns], atol=1e-7)


def test_missing_rows_inputs_and_partly_missing_vectors():
    assert_matches(AR, AR_DATA, AR_EXACT, AR_DATA["y"])
    assert_matches(PLANE, PLANE_DATA, PLANE_EXACT, PLANE_Y)
    state = result("smooth", AR, AR_DATA, "kalman")["states"]["x"]
    wanted = stats.norm.ppf(0.975, state["mean"], state["sd"])
    np.testing.assert_allclose(state["quantiles"]["0.975"], wanted)


Y = np.array([0.3, 1.1, NAN, -0.6, 0.8, 2.0, 1.4])
FORMS = {
    "long lag": (
        one_state(transition="Normal(0.5 * x[t-1] - 0.3 * x[t-2], 1)"),
        Linear([0, 0], np.ones((2, 2)), [[0.5, -0.3], [1, 0]], np.diag([1, 0]), [1, 0], 1),
    ),
    "reads the previous state": (
        one_state(observation="Normal(x - 0.4 * x[t-1], 1)"),
        Linear([0, 0], np.ones((2, 2)), [[1, 0], [1, 0]], np.diag([1, 0]), [1, -0.4], 1),
    ),
    "substeps": (
        one_state(transition="Normal(0.9 * x[t-1], sqrt(dt))").replace(
            "transition", "transition(substeps=20)"
        ),
        Linear(0, 1, 0.9**20, sum(0.81**k for k in range(20)) / 20, 1, 1),
    ),
    "starts early": (
        one_state(initial="Normal(2, 1)").replace("initial", "initial(t=0)"),
        Linear(2, 2, 1, 1, 1, 1),
    ),
    "no memory": (one_state(transition="Normal(0, 2)"), Linear(0, 1, 0, 4, 1, 1)),
    "no noise in the state": (
        one_state().replace("x ~ Normal(x[t-1], 1)", "x = -x[t-1] / 2"),
        Linear(0, 1, -0.5, 0, 1, 1),
    ),
    "known start": (one_state().replace("x ~ Normal(0, 1)", "x = 3"), Linear(3, 0, 1, 1, 1, 1)),
}


@pytest.mark.parametrize("name", FORMS)
def test_forms_of_the_language(name):
    assert_matches(FORMS[name][0], {"y": Y}, FORMS[name][1], Y, slice(1))


def test_earlier_observations_and_logarithms_are_data():
    y = np.array([0.5, 1.2, 0.7, 2.5])
    model = one_state(observation="LogNormal(x + where(t > 1, y[t-1]^2, 0), 1)")
    exact = Linear(0, 1, 1, 1, 1, 1).smooth(np.log(y) - np.append(0, y[:-1] ** 2))
    found = result("smooth", model, {"y": y}, "kalman")
    assert found["log_likelihood"] == pytest.approx(exact.log_likelihood - np.log(y).sum())
    np.testing.assert_allclose(moments(found), [exact.mean, exact.sd])


def product(rng, coefficient, name):
    """One of several ways to write a coefficient times a name."""
    c = coefficient
    return rng.choice(
        [
            f"{c} * {name}",
            f"{name} / (1 / {c})" if "u" not in c and float(c[1:-1]) else f"{name} * {c}",
            f"-(-{name} * {c})",
            f"({c} + 2) * ({name} + 1) - 2 * {name} - {c} - 2",
            f"where(t > 3, {c} * {name}, 1) + where(t > 3, -1, {name} * ({c} - 1) + {name}) + "
            "where(t > 3, 1, -1)",
            f"[{c}, 1] @ [{name}, 0]",
            f"log(exp({c} * {name}))",
        ]
    )


def random_model(rng):
    """Text, data and the same model in statsmodels. The noise of the states is often singular."""
    n, p, rows = rng.integers(1, 11), rng.integers(1, 4), 15
    k, u = rng.integers(1, n + 1), rng.normal(size=rows)

    def matrix(*shape):
        return (rng.normal(size=shape) * (rng.random(shape) < 0.7) / shape[-1] ** 0.5).round(2)

    A, drift, C, B, push, root = (matrix(*s) for s in [(n, n), (n,), (p, n), (n, k), (n,), (p, p)])
    R, names, seen = root @ root.T + np.eye(p), [f"x{i}" for i in range(n)], list("abc"[:p])
    means = [
        " + ".join(
            product(
                rng, f"({A[i, j]} + {drift[i]} * u)" if i == j else f"({A[i, j]})", f"x{j}[t-1]"
            )
            for j in range(n)
        )
        + f" + {push[i]} * u"
        for i in range(n)
    ]
    if rng.random() < 0.5:
        moves = [f"[{', '.join(names)}] ~ MvNormal([{', '.join(means)}], cov={(B @ B.T).tolist()})"]
    else:
        moves = [
            f"e{j} ~ Normal({j}, {rng.choice(['2', 'var=4', 'precision=0.25'])})" for j in range(k)
        ]
        shocks = ", ".join(f"(e{j} - {j}) / 2" for j in range(k))
        moves += [f"x{i} = {means[i]} + {B[i].tolist()} @ [{shocks}]" for i in range(n)]
    lines = [
        "inputs: u\ninitial:",
        *(f"  x{i} ~ Normal({i}, 2)" for i in range(n)),
        "transition:",
        *(f"  {move}" for move in moves),
        "observation:",
        f"  [{', '.join(seen)}] ~ MvNormal({C.tolist()} @ [{', '.join(names)}], cov={R.tolist()})",
    ]
    y = np.where(rng.random((rows, p)) < 0.25, NAN, rng.normal(size=(rows, p)))
    rival = KalmanSmoother(p, n, k, tolerance=0)
    rival.bind(y)
    rival["design"], rival["obs_cov"], rival["selection"], rival["state_cov"] = C, R, B, np.eye(k)
    rival["transition"] = A[..., None] + np.diag(drift)[..., None] * np.roll(u, -1)
    rival["state_intercept"] = np.outer(push, np.roll(u, -1))
    rival.initialize_known(np.arange(n, dtype=float), 4 * np.eye(n))
    return "\n".join(lines), {"u": u, **dict(zip(seen, y.T, strict=True))}, rival.smooth()


@pytest.mark.parametrize("seed", range(16))
def test_random_models_in_any_form_agree_with_statsmodels(seed):
    model, data, rival = random_model(np.random.default_rng(seed))
    for task, mean, cov in (
        ("filter", rival.filtered_state, rival.filtered_state_cov),
        ("smooth", rival.smoothed_state, rival.smoothed_state_cov),
    ):
        found = result(task, model, data, "kalman")
        np.testing.assert_allclose(found["diagnostics"]["log_likelihood"], rival.llf_obs, atol=1e-7)
        np.testing.assert_allclose(moments(found)[0], mean.T, atol=1e-7)
        np.testing.assert_allclose(moments(found)[1] ** 2, np.diagonal(cov), atol=1e-7)


BENDS = ["{}^2", "abs({})", "{0} * {0}", "1 / {}", "max({}, -1e9)", "where({} > 1e9, 1, 0)"]
BENDS += ["floor({})", "sin({})", "{}^1.000001", "({} > 0)", "2^{}"]


@pytest.mark.parametrize("seed", range(len(BENDS)))
def test_nearly_linear_models_are_refused_by_line(seed):
    rng = np.random.default_rng(seed)
    lines = random_model(rng)[0].split("\n")
    line = rng.choice([k for k, text in enumerate(lines) if "* u" in text])
    bend = BENDS[seed].format("x0[t-1]")
    lines[line] = lines[line].replace("* u", f"* u + 1e-14 * {bend}")
    reason = not_linear_gaussian(check_text("\n".join(lines)))
    assert f"line {line + 1}" in reason and "not linear" in reason


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (one_state(observation="StudentT(1e9, x, 1)"), "line 6.* is not Normal"),
        (one_state(observation="Normal(x, 1 + 1e-9 * x)"), "spread of .*line 6"),
        (one_state(initial="LogNormal(0, 1)"), "line 2.* is not Normal"),
    ],
)
def test_a_refusal_names_the_statement(model, reason):
    with pytest.raises(JobError, match=reason) as caught:
        prepared("filter", model, AR_DATA, "kalman")
    assert caught.value.code == "method_not_applicable"


def test_paths_have_the_exact_joint_distribution():
    arrays = outcome("smooth", PLANE, PLANE_DATA, {"name": "kalman", "trajectories": 20_001}).arrays
    exact = PLANE_EXACT.smooth(PLANE_Y)
    gaps = (np.stack([arrays["states/p"], arrays["states/v"]], -1) - exact.mean).reshape(20_001, -1)
    assert_mean(gaps, 0)
    assert_mean(gaps[:, :, None] * gaps[:, None], exact.cov.reshape(12, 12))


TREND = """
initial:
  level ~ Normal(0, var=1e12)
  slope ~ Normal(0, var=1e12)
transition:
  slope ~ Normal(slope[t-1], 0.01)
  level = level[t-1] + slope[t-1]
observation:
  y ~ Normal(level + 0.5 * slope, 0.001)
"""


def test_a_vague_prior_costs_no_accuracy():
    y = [1000.3, 1000.9, 1001.52, 1002.1, 1002.73]
    with mpmath.workdps(60):
        # Loadings on the two starting values and the four shocks.
        level, slope, rows = mpmath.zeros(1, 6), mpmath.zeros(1, 6), []
        level[0] = slope[1] = 10**6
        for row in range(5):
            if row:
                level, slope = level + slope, slope.copy()
                slope[row + 1] = mpmath.mpf("0.01")
            rows.append((level, slope))
        design = mpmath.matrix([list(a + b / 2) for a, b in rows])
        cov, seen = design * design.T + mpmath.eye(5) / 10**6, mpmath.matrix(y)
        gain, misfit = design.T * cov**-1, (seen.T * cov**-1 * seen)[0]
        left = mpmath.eye(6) - gain * design
        means = [[float((x * gain * seen)[0]) for x in row] for row in rows]
        sds = [[float((x * left * x.T)[0] ** 0.5) for x in row] for row in rows]
        wanted = -float(misfit + mpmath.log(mpmath.det(2 * mpmath.pi * cov))) / 2
    found = result("smooth", TREND, {"y": y}, "kalman")
    assert found["log_likelihood"] == pytest.approx(wanted, abs=1e-8)
    np.testing.assert_allclose(moments(found)[0], means, rtol=0, atol=1e-9)
    np.testing.assert_allclose(moments(found)[1], sds, rtol=1e-7)


def test_no_observation_noise_is_exact_while_the_states_have_some():
    model = one_state(observation="Normal(x + 0.5 * x[t-1], 0)")
    exact = Linear([0, 0], np.ones((2, 2)), [[1, 0], [1, 0]], np.diag([1, 0]), [1, 0.5], 0)
    found, wanted = result("smooth", model, {"y": Y}, "kalman"), exact.smooth(Y)
    assert found["log_likelihood"] == pytest.approx(wanted.log_likelihood)
    np.testing.assert_allclose(moments(found)[0][:, 0], wanted.mean[:, 0])
    np.testing.assert_allclose(
        moments(found)[1][:, 0] ** 2, np.diag(wanted.cov[:, 0, :, 0]), atol=1e-12
    )


@pytest.mark.parametrize("task", ["filter", "smooth"])
def test_an_observation_that_is_already_certain_is_an_error(task):
    model = TREND.replace("0.01", "0").replace("0.5 * slope, 0.001", "0.3 * slope, 0")
    with pytest.raises(JobError, match=r"row 3.*no density") as caught:
        result(task, model, {"y": [1.1, 2.3, 3.5]}, "kalman")
    assert caught.value.code == "no_density"


def test_overflow_is_an_error():
    with pytest.raises(JobError) as caught:
        result(
            "filter", one_state(transition="Normal(1e90 * x[t-1], 1)"), {"y": [NAN] * 9}, "kalman"
        )
    assert caught.value.code == "overflow"


def test_an_undefined_state_is_named_though_nothing_reads_it():
    model = one_state(head="inputs: u").replace("transition:", "  z = 0\ntransition:\n  z = log(u)")
    with pytest.raises(JobError, match=r"row 2, log\(-1\) is not a number"):
        result("filter", model, {"y": [NAN, NAN], "u": [1, -1]}, "kalman")


def test_the_filter_serves_many_parameter_values():
    model = one_state(transition="Normal(a * x[t-1], b)", head="parameters:\n a\n b")
    job = prepared("filter", model, {"y": Y}, "kalman", parameters={"a": 1, "b": 1})
    kalman = Kalman(job.problem)
    kalman.parameters[:2, 0] = 0.5, -1
    assert np.isnan(kalman.log_likelihood())
    assert "sd must be zero or more" in kalman.failure().message
    kalman.parameters[:2, 0] = 0.5, 2
    assert kalman.log_likelihood() == pytest.approx(
        Linear(0, 1, 0.5, 4, 1, 1).smooth(Y).log_likelihood
    )


def test_joint_moments_and_last_draws_across_pieces(monkeypatch):
    monkeypatch.setattr(kalman_pass, "_NUMBERS_AT_ONCE", 100)
    problem, exact = (
        prepared("smooth", PLANE, PLANE_DATA, "kalman").problem,
        PLANE_EXACT.smooth(PLANE_Y),
    )
    kalman = Kalman(problem, all_slots=True)
    kalman.filter()
    variables, means, roots = kalman.joint_moments()
    assert [node.op for node in variables] == ["current"] * 2 + ["previous"] * 2
    np.testing.assert_allclose(means[1:], np.hstack([exact.mean[1:], exact.mean[:-1]]))
    np.testing.assert_allclose((roots @ roots.mT)[1:, 2:, :2], exact.lag_one)
    np.testing.assert_allclose(kalman.filtered().means, PLANE_EXACT.filter(PLANE_Y)[0])
    gaps = kalman.draw_last(new_stream(1), 20_000).T - exact.mean[-1]
    assert_mean(gaps[:, :, None] * gaps[:, None], exact.cov[-1, :, -1])
