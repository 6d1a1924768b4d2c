"""Models in which a state has no noise of its own, so the past reaches beyond the next row."""

import numpy as np
import pytest
from scipy import stats

from tests.core.exact import Linear, hidden_markov, moments
from tests.core.methods.test_gibbs import assert_moments, assert_smoothing_law, chains
from tests.core.models import NAN
from tests.core.support import assert_mean, outcome, result, warning_codes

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


@pytest.mark.parametrize("case", CASES)
def test_backward_simulation_is_exact_and_no_mere_genealogy(case):
    model, linear = CASES[case]
    method = {"name": "ffbsi", "particles": 2000, "trajectories": 16 * 60, "replicates": 16}
    made = outcome("smooth", model + SEEN, {"y": Y}, method)
    by_replicate = {name: paths.reshape(16, 60, -1) for name, paths in made.arrays.items()}
    assert_smoothing_law(by_replicate, linear.smooth(Y))
    assert made.result["method"]["truncation"] == "adaptive"
    long = result(
        "smooth",
        model + SEEN,
        {"y": np.zeros(60)},
        {"name": "ffbsi", "particles": 200, "trajectories": 60},
    )
    lineages = result(
        "smooth",
        model + SEEN,
        {"y": np.zeros(60)},
        {"name": "genealogy", "particles": 200, "trajectories": 60},
    )
    assert (
        long["diagnostics"]["distinct_particles"][0]
        > lineages["diagnostics"]["distinct_particles"][0]
    )


def test_losing_a_few_far_out_parents_is_not_forgetting():
    model = "initial(t=0): x ~ LogNormal(0, 4)\n"
    model += "transition:\n e ~ Normal(0, 0.05)\n x = x[t-1] + e\nobservation: y ~ Normal(x, 1)"
    y, rows = np.array([1.5, 3, 2.5, 3.5, 2, 3, 3]), np.arange(1, 8)
    starts, cov = np.linspace(1e-3, 6, 600), 0.05**2 * np.minimum.outer(rows, rows)
    seen = stats.multivariate_normal(y, cov + np.eye(7)).pdf(np.outer(starts, np.ones(7)))
    gain = np.linalg.solve(cov + np.eye(7), cov[0])
    firsts = starts + (y - starts[:, None]) @ gain
    exact = np.average(firsts, weights=seen * stats.lognorm(4).pdf(starts))
    method = {"name": "ffbsi", "particles": 2000, "trajectories": 16 * 20, "replicates": 16}
    paths = outcome("smooth", model, {"y": y}, method, checks=False).arrays["states/x"]
    assert_mean(paths[:, 0].reshape(16, 20).mean(axis=1), exact)


def test_a_past_that_is_never_forgotten_warns():
    model = "initial: x ~ Normal(0, 30)\ntransition: x = x[t-1]" + SEEN
    found = result(
        "smooth",
        model,
        {"y": np.zeros(50)},
        {"name": "ffbsi", "particles": 100, "trajectories": 50},
    )
    assert "collapsed_paths" in warning_codes(found)


def test_a_null_week_ends_its_count_and_an_absent_week_does_not():
    model = "initial(t=0): new = 0\ntransition(substeps=7):\n reset new\n new = new[t-1] + dt"
    model += "\nobservation: cases ~ Poisson(new)"
    null = result("filter", model, {"day": [7, 14, 21, 28], "cases": [7, 7, NAN, 7]}, time="day")
    absent = result("filter", model, {"day": [7, 14, 28], "cases": [7, 7, 7]}, time="day")
    assert null["states"]["new"]["mean"] == pytest.approx([7, 7, 7, 7])
    assert absent["states"]["new"]["mean"] == pytest.approx([7, 7, 14])
