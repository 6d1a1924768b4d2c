"""The forward-backward method against sums over every path."""

import itertools

import numpy as np
import pytest
from scipy import special, stats

from backsim_core.errors import JobError
from tests.core.exact import hidden_markov
from tests.core.models import NAN, one_state
from tests.core.support import assert_frequencies, outcome, prepared, result

METHOD = "forward_backward"


@pytest.mark.parametrize("seed", range(5))
def test_random_chains_agree_with_the_textbook_recursions(seed):
    rng = np.random.default_rng(seed)
    size = rng.integers(2, 7)
    chances = rng.random((size + 1, size)) * (rng.random((size + 1, size)) < 0.6) + np.eye(
        size + 1, size
    )
    chances[-1, 0] += 0.1
    chances /= chances.sum(axis=1, keepdims=True)
    y = np.where(rng.random(30) < 0.2, NAN, rng.poisson(2, 30))
    model = one_state(
        f"Categorical({chances[-1].tolist()})",
        "Categorical(P[x[t-1]])",
        "Poisson(1 + x)",
        head=f"constants:\n P = {chances[:-1].tolist()}",
    )
    likelihoods = np.nan_to_num(stats.poisson.pmf(y[:, None], 1 + np.arange(size)), nan=1.0)
    log_likelihood, *tables = hidden_markov(chances[-1], chances[:-1], likelihoods)
    for task, table in zip(("filter", "smooth"), tables, strict=True):
        found = result(task, model, {"y": y}, METHOD)
        state, mean = found["states"]["x"], table @ np.arange(size)
        assert found["log_likelihood"] == pytest.approx(log_likelihood, abs=1e-10)
        np.testing.assert_allclose(state["mean"], mean, atol=1e-12)
        np.testing.assert_allclose(
            np.square(state["sd"]), table @ np.arange(size) ** 2 - mean**2, atol=1e-12
        )
        assert state["quantiles"]["0.5"] == (table.cumsum(axis=1) < 0.5).sum(axis=1).tolist()
        for value, line in found["diagnostics"]["probabilities"]["x"].items():
            np.testing.assert_allclose(line, table[:, int(value)], atol=1e-12)


INTRICATE = """
inputs: u
parameters:
  high
initial(t=0):
  s ~ Bernoulli(0.4)
  level = 0
transition:
  flip ~ Bernoulli(logistic(u - s[t-2]))
  s = abs(s[t-1] - flip)
  level = high * s + u
observation:
  y ~ Normal(level - s[t-1], 1)
"""


def test_lags_stages_inputs_and_paths_agree_with_enumeration():
    u, y = np.array([0.5, -1, 1, 0]), np.array([1.2, NAN, 2.4, -0.3])
    paths = np.array(list(itertools.product([0, 1], repeat=5)))
    now, before, earlier = paths[:, 1:], paths[:, :-1], paths[:, [0, 0, 1, 2]]
    flips = stats.bernoulli.pmf(now != before, special.expit(u - earlier))
    seen = np.nan_to_num(stats.norm.pdf(y, 1.5 * now + u - before), nan=1.0)
    masses = stats.bernoulli.pmf(paths[:, 0], 0.4) * (flips * seen).prod(axis=1)
    method = {"name": METHOD, "trajectories": 50_000}
    found = outcome("smooth", INTRICATE, {"u": u, "y": y}, method, parameters={"high": 1.5})
    assert found.result["log_likelihood"] == pytest.approx(np.log(masses.sum()))
    masses /= masses.sum()
    np.testing.assert_allclose(found.result["states"]["level"]["mean"], masses @ (1.5 * now + u))
    assert list(found.result["diagnostics"]["probabilities"]) == ["s"]
    drawn = found.arrays["states/s"]
    np.testing.assert_allclose(found.arrays["states/level"], 1.5 * drawn + u)
    counts = np.bincount((drawn @ [8, 4, 2, 1]).astype(int), minlength=16)
    assert_frequencies(counts, masses.reshape(2, 16).sum(axis=0))


def test_a_bounded_population_is_finite():
    model = one_state("Binomial(12, 0.8)", "Binomial(x[t-1], 0.7)", "Binomial(x, 0.5)")
    y, counts = np.array([5, 3, 4, 0, 1]), np.arange(13)
    wanted = hidden_markov(
        stats.binom.pmf(counts, 12, 0.8),
        stats.binom.pmf(counts, counts[:, None], 0.7),
        stats.binom.pmf(y[:, None], counts, 0.5),
    )
    found = result("smooth", model, {"y": y}, METHOD)
    assert found["log_likelihood"] == pytest.approx(wanted[0])
    np.testing.assert_allclose(found["states"]["x"]["mean"], wanted[2] @ counts)


def test_a_state_too_unlikely_for_a_float_can_return():
    model = one_state("Bernoulli(0.5)", "Bernoulli(x[t-1])", "Normal(x, 0.01)")
    found = result("smooth", model, {"y": [0, 1, 1]}, METHOD)
    assert found["states"]["x"]["mean"] == [1, 1, 1]
    assert found["log_likelihood"] == pytest.approx(
        np.log(0.5) + stats.norm.logpdf([0, 1, 1], 1, 0.01).sum()
    )


def test_only_reachable_faults_are_errors():
    model = one_state(
        "Bernoulli(p)", "Bernoulli(x[t-1] * p)", "Normal(log(0.5 - x), 1)", "parameters:\n p"
    )
    found = result("filter", model, {"y": [0, 0]}, METHOD, parameters={"p": 0})
    assert found["log_likelihood"] == pytest.approx(2 * stats.norm.logpdf(np.log(0.5)))
    with pytest.raises(JobError, match=r"row 1.*log\(-0.5\)"):
        result("filter", model, {"y": [0, 0]}, METHOD, parameters={"p": 0.1})
    shrinking = one_state("Binomial(3, 0.5)", "Binomial(x[t-1], 0.5)", "Binomial(x, 1)")
    with pytest.raises(JobError, match=r"row 2 every possible state.*'y' = 2") as caught:
        result("filter", shrinking, {"y": [1, 2]}, METHOD)
    assert "particle" not in caught.value.message


@pytest.mark.parametrize(
    ("transition", "reason"),
    [
        ("x ~ Normal(x[t-1], 1)", "line 4.* draws a real number"),
        ("x ~ Poisson(1 + x[t-1])", "line 4.* no fixed upper limit"),
        ("x ~ Binomial(t, 0.5)", "no fixed upper limit"),
        ("x ~ Binomial(1e12, 0.5)", "possible outcomes"),
        ("e ~ Bernoulli(0.5)\n  x = x[t-1] + e", "new values"),
        ("e ~ Bernoulli(0.5)\n  x = 2 * x[t-1] + e", "joint values"),
        ("x = x[t-1] + dt", "line 4.* carries a parameter or data"),
    ],
)
def test_other_models_are_refused(transition, reason):
    model = one_state("Bernoulli(0.5)").replace("x ~ Normal(x[t-1], 1)", transition)
    with pytest.raises(JobError, match=reason):
        prepared("filter", model, {"y": [0.0]}, METHOD)
