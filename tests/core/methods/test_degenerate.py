"""Models in which a state has no noise of its own, so the past reaches beyond the next row."""

import numpy as np
import pytest
from scipy import stats

from tests.core.exact import Linear, hidden_markov, moments
from tests.core.methods.test_gibbs import assert_moments, assert_smoothing_law, chains
from tests.core.models import NAN
from tests.core.support import result, warning_codes

Y = [0.8, NAN, 1.9, 1.1, -0.2, 0.4]
SEEN = "\nobservation: y ~ Normal(x, 0.8)"
ONES = np.ones((3, 3))
CASES = {
    "noiseless state": (
        "initial:\n x ~ Normal(0, 1)\n a ~ Normal(0, 1)\n"
        "transition:\n a ~ Normal(0.5 * a[t-1], 1)\n x = a[t-1] + 0.7 * x[t-1]",
        Linear([0, 0], np.eye(2), [[0.7, 1], [0, 0.5]], np.diag([0, 1]), [[1, 0]], 0.64),
    ),
    "long lag": (
        "initial: x ~ Normal(0, 1)\ntransition: x ~ Normal(0.9 * x[t-3], 0.6)",
        Linear(
            [0, 0, 0],
            ONES,
            [[0, 0, 0.9], [1, 0, 0], [0, 1, 0]],
            np.diag([0.36, 0, 0]),
            [[1, 0, 0]],
            0.64,
        ),
    ),
    "singular noise": (
        "initial: [x, v] ~ MvNormal([0, 0], cov=[[1, 0], [0, 1]])\n"
        "transition: [x, v] ~ MvNormal([x[t-1] + v[t-1], v[t-1]] / 2, cov=[[0.25, 0.5], [0.5, 1]])",
        Linear([0, 0], np.eye(2), [[0.5, 0.5], [0, 0.5]], [[0.25, 0.5], [0.5, 1]], [[1, 0]], 0.64),
    ),
    "substeps of shocks": (
        "initial: x ~ Normal(0, 1)\ntransition(substeps=2):\n"
        "e ~ Normal(0, 1)\n x = 0.9 * x[t-1] + e * sqrt(dt)",
        Linear(0, 1, 0.81, 0.905, 1, 0.64),
    ),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("name", ["pgas", "pgbs"])
def test_gibbs_kernels_are_invariant(case, name):
    model, linear = CASES[case]
    assert_smoothing_law(
        chains(model + SEEN, {"y": Y}, 3, 1200, {"name": name}, "smooth"), linear.smooth(Y)
    )


def test_a_parameter_inside_a_noiseless_recursion():
    model = "parameters: a ~ Uniform(-1, 1)\ninitial: x = 1\n"
    model += "transition:\n e ~ Normal(0, 0.7)\n x = a * x[t-1] + e"
    grid = np.linspace(-0.995, 0.995, 200)
    masses = np.exp([Linear(1, 0, a, 0.49, 1, 0.64).smooth(Y).log_likelihood for a in grid])
    assert_moments(chains(model + SEEN, {"y": Y}, 2, 1500)["parameters/a"], *moments(grid, masses))


def test_counts_in_substeps_match_enumeration():
    model = (
        "initial(t=0): x = 4\ntransition(substeps=2):\n k ~ Binomial(x[t-1], 0.2)\n x = x[t-1] - k"
    )
    model += "\nobservation: y ~ Poisson(x + 0.5)"
    counts, grid = np.array([4, 1, 2, 0]), np.arange(5)
    moves = stats.binom(grid[:, None], 0.64).pmf(grid)
    exact = hidden_markov(moves[4], moves, stats.poisson(grid + 0.5).pmf(counts[:, None]))[2]
    assert_moments(
        chains(model, {"y": counts}, 3, 1200, None, "smooth")["states/x"], *moments(grid, exact)
    )


def test_truncation_is_reported_and_a_fixed_one_warns():
    data, method = (
        {"y": np.sin(np.arange(200))},
        {"name": "pgas", "chains": 1, "warmup": 5, "draws": 20},
    )
    adaptive, fixed = (
        result("smooth", CASES["long lag"][0] + SEEN, data, method | more)
        for more in ({}, {"truncation": 2})
    )
    assert adaptive["method"]["truncation"] == "adaptive"
    assert 2.9 < adaptive["diagnostics"]["mean_truncation"] <= 3
    assert "approximation" in set(warning_codes(fixed)) - set(warning_codes(adaptive))
