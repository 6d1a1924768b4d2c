"""In `sample` and `fit`, a path on which the model is undefined just has no probability."""

import numpy as np
import pytest
from scipy import stats

from backsim_core.errors import JobError
from tests.core.models import one_state
from tests.core.support import result, warning_codes

Y, GRID = [0, 9, 0, 7], np.linspace(0.01, 19.99, 1000)
PRIOR = "parameters: s ~ Uniform(0.3, 3)"
IN_OBSERVATION = one_state("Normal(2, s)", "Normal(1 + 0.5 * x[t-1], s)", "Poisson(x)", PRIOR)
IN_TRANSITION = one_state(
    "Normal(2, s)", "Normal(1 + 0.5 * sqrt(x[t-1])^2, s)", "Poisson(abs(x))", PRIOR
)


def likelihood(s, last_may_be_negative):
    """By quadrature over the positive states."""
    step = GRID[1] - GRID[0]
    masses = stats.norm.pdf(GRID, 2, s) * step
    for row, value in enumerate(Y[:-1]):
        means = 1 + 0.5 * GRID[:, None]
        moves = stats.norm.pdf(GRID, means, s)
        if last_may_be_negative and row == len(Y) - 2:
            moves += stats.norm.pdf(-GRID, means, s)
        masses = masses * stats.poisson.pmf(value, GRID) @ moves * step
    return masses @ stats.poisson.pmf(Y[-1], GRID)


@pytest.fixture(scope="module", params=[IN_OBSERVATION, IN_TRANSITION], ids=["observed", "moved"])
def case(request):
    sds = np.linspace(0.345, 2.955, 30)
    masses = [likelihood(s, request.param is IN_TRANSITION) for s in sds]
    return request.param, np.average(sds, weights=masses)


@pytest.mark.parametrize(
    "method",
    [
        {"name": "pmmh", "particles": 3},
        {"name": "pmmh", "particles": 300},
        {"name": "pgas", "particles": 3},
        {"name": "pgbs", "particles": 3},
        {"name": "pgrbs", "particles": 3},
    ],
    ids=str,
)
def test_the_posterior_does_not_depend_on_the_particles(case, method):
    model, exact = case
    found = result("sample", model, {"y": Y}, method | {"chains": 2, "draws": 3000, "warmup": 300})
    assert abs(found["parameters"]["s"]["mean"] - exact) < 4 * found["parameters"]["s"]["mcse"]
    [message] = [w["message"] for w in found["warnings"] if w["code"] == "undefined_density"]
    assert ("`y ~ Poisson(x)`" if model is IN_OBSERVATION else "sqrt(-") in message
    assert "priors" not in message


@pytest.mark.parametrize("name", ["psaem", "gradient"])
def test_a_fit_goes_on_and_says_so(case, name):
    found = result("fit", case[0], {"y": Y}, {"name": name, "starts": 1, "tolerance": 0.3})
    assert "undefined_density" in warning_codes(found)
    exact = np.log(likelihood(found["parameters"]["s"]["estimate"], case[0] is IN_TRANSITION))
    assert abs(found["log_likelihood"] - exact) < 4 * found["log_likelihood_se"]


def test_a_filter_still_fails():
    with pytest.raises(JobError, match="mean must be zero or more"):
        result("filter", IN_OBSERVATION, {"y": Y}, parameters={"s": 2})


@pytest.mark.parametrize("name", ["pgas", "pmmh"])
@pytest.mark.parametrize(
    "model",
    [
        one_state(
            "Normal(0, 1)",
            "Normal(0.5 * x[t-1], 1)",
            "Binomial(n, logistic(x))",
            "parameters: n ~ Poisson(6)",
        ),
        one_state(
            "Binomial(n, 0.6)", "Binomial(n, 0.6)", "Binomial(x, 0.9)", "parameters: n ~ Poisson(6)"
        ),
        one_state(
            "Binomial(n, 0.6)",
            "Binomial(n - x[t-1], 0.6)",
            "Poisson(x + 1)",
            "parameters: n ~ Poisson(6)",
        ),
    ],
    ids=["observed", "latent", "remainder"],
)
def test_an_unknown_number_of_trials_is_no_fault(name, model):
    method = {"name": name, "particles": 30, "chains": 1, "warmup": 100, "draws": 500}
    assert "undefined_density" not in warning_codes(result("sample", model, {"y": Y}, method))
