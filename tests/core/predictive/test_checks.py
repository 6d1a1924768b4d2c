import numpy as np
import pytest
from scipy import stats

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
from tests.core.predictive.test_forecast import DISGUISED
from tests.core.support import AUTO, FALSE_ALARM, assert_mean, outcome, result


def predictive():
    y = AR_DATA["y"]
    steps = [AR_EXACT.smooth([*y[:row], NAN]) for row in range(len(y))]
    return stats.norm([s.mean[-1, 0] for s in steps], [np.hypot(s.sd[-1, 0], 0.9) for s in steps])


def test_a_linear_models_predictions_are_exact():
    found, exact = result("filter", AR, AR_DATA)["predictions"]["y"], predictive()
    np.testing.assert_allclose([found["mean"], found["sd"]], [exact.mean(), exact.std()])
    np.testing.assert_allclose(np.array(found["pit"], dtype=float), exact.cdf(AR_DATA["y"]))


def test_sampled_predictions_match_them():
    runs = [
        result("filter", DISGUISED, AR_DATA, {"particles": 50}, seed)["predictions"]["y"]
        for seed in range(20)
    ]
    exact, seen = predictive(), ~np.isnan(AR_DATA["y"])
    assert_mean([run["mean"] for run in runs], exact.mean())
    assert_mean([run["sd"] for run in runs], exact.std())
    assert_mean(
        np.array([run["pit"] for run in runs], dtype=float)[:, seen], exact.cdf(AR_DATA["y"])[seen]
    )


def test_the_pit_of_counts_is_uniform_under_the_right_model_only():
    model = one_state(transition="Normal(0.7 * x[t-1], 0.5)", observation="Poisson(exp(x))")
    data = {"y": outcome("simulate", model, steps=1500).arrays["observations/y"][0]}
    right, wrong = (
        result("filter", text, data, {"particles": 50})["predictions"]["y"]["pit"]
        for text in (
            model,
            model.replace("Poisson(exp(x))", "NegativeBinomial(mean=exp(x), size=0.3)"),
        )
    )
    assert (
        stats.kstest(wrong, "uniform").pvalue < FALSE_ALARM < stats.kstest(right, "uniform").pvalue
    )


def test_fitted_values_and_missing_ones_given_the_rest_of_their_row():
    exact = PLANE_EXACT.smooth(PLANE_Y)
    runs = [result("smooth", PLANE, PLANE_DATA, AUTO, seed)["observations"] for seed in range(20)]
    a, b = exact.mean[:, 0], exact.mean.sum(axis=1)
    # The errors of a and b are correlated, so a seen b says something of a missing a.
    imputed = np.where(np.isnan(PLANE_Y[:, 0]), a - 0.3 * np.nan_to_num(PLANE_Y[:, 1] - b), a)
    assert_mean([run["a"]["mean"] for run in runs], imputed)
    assert_mean([run["a"]["sd"][0] for run in runs], np.hypot(exact.sd[0, 0], 1))


def test_a_missing_count_is_what_the_seen_counts_leave():
    model = one_state().replace(
        "y ~ Normal(x, 1)", "[a, b] ~ Multinomial(10, [logistic(x), 1 - logistic(x)])"
    )
    found = result("smooth", model, {"a": [3, 8], "b": [7, NAN]}, {"particles": 200})[
        "observations"
    ]["b"]
    assert (found["mean"][1], found["sd"][1]) == (2, 0)


def test_a_row_that_lacks_an_input_is_null():
    model = one_state(observation="Normal(x + u, 1)", head="inputs: u")
    found = result("smooth", model, {"u": [0, NAN, 0], "y": [1, NAN, 1]})
    for group in ("observations", "predictions"):
        assert [value is None for value in found[group]["y"]["mean"]] == [False, True, False]


@pytest.mark.parametrize("fields", [{"checks": False}, {"method": {"summarize": False}}])
def test_checks_can_be_left_out(fields):
    assert "predictions" not in result("filter", AR, AR_DATA, **fields)


def test_the_pit_of_an_angle_is_the_same_in_any_turn():
    model, angles = one_state(observation="VonMises(0, 2)"), np.array([-1, 0.5, 2])
    found = result("filter", model, {"y": angles + 2 * np.pi * np.array([1, 0, -3])})
    # The PIT is a share of 2,000 draws, so its sd is at most 0.011.
    assert found["predictions"]["y"]["pit"] == pytest.approx(
        stats.vonmises(2).cdf(angles), abs=0.05
    )
