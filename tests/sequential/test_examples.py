"""The worked examples and the manual's code, each against an exact answer."""

import importlib
import itertools
import re
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, stats

from backsim import sequential
from tests.sequential.test_algorithms import assert_unbiased

REPOSITORY = Path(__file__).parents[2]


@pytest.fixture
def example(monkeypatch):
    monkeypatch.syspath_prepend(REPOSITORY / "examples" / "sequential")
    return importlib.import_module


def test_volatility_agrees_with_quadrature(example):
    volatility, rng = example("volatility"), np.random.default_rng(1)
    covariance, y = volatility.matern(np.array([0, 0.05, 0.12, 0.15])), np.array([0.1, 0.4, 3, -2])
    nodes, weights = np.polynomial.hermite_e.hermegauss(16)
    grid = np.array(list(itertools.product(range(16), repeat=4)))
    x = nodes[grid] @ np.linalg.cholesky(covariance).T
    mass = (weights[grid] / weights.sum() * stats.norm.pdf(y, 0, np.exp(x / 2))).prod(axis=1)
    estimates = []
    for _ in range(100):
        run = sequential.smc(volatility.Volatility(covariance, y), particles=100, rng=rng)
        paths = sequential.backward_simulate(run, trajectories=20, rng=rng).paths
        moments = np.r_[1, paths.mean(axis=0), paths[:, 0] @ paths / 20]
        estimates.append(np.exp(run.log_evidence) * moments)
    assert_unbiased(estimates, np.r_[mass.sum(), mass @ x, (mass * x[:, 0]) @ x])


def test_the_backward_pass_restores_the_volatility_paths_variety(example, capsys):
    example("volatility").main()
    forward, backward = map(int, re.findall(r"(\d+) distinct", capsys.readouterr().out))
    assert backward > 2 * forward


def test_the_random_field_agrees_with_enumeration(example):
    field = example("random_field")
    for sites in field.TREES:
        edges = field.COUPLING[np.ix_(sites, sites)] > 0
        assert edges.sum() == 2 * (len(sites) - 1)
        assert np.linalg.matrix_power(edges + np.eye(len(sites)), len(sites)).all()

    def statistics(spins):
        return np.column_stack([spins, ((spins @ field.COUPLING) * spins).sum(axis=1)])

    spins, probabilities = field.enumerated()
    draws = statistics(field.sample(620, np.random.default_rng(2))[20:])
    assert_unbiased(draws.reshape(30, 20, -1).mean(axis=1), probabilities @ statistics(spins))


def test_policy_search_finds_the_best_gains(example):
    policy = example("policy_search")

    def loss(gains):
        """Minus twice the log of the expected reward, as one Gaussian integral."""
        shocks = np.eye(2 * policy.HORIZON)
        x, u, precision = 0, 0, shocks
        for gain, noise, exploration in zip(gains, shocks[::2], shocks[1::2], strict=True):
            x = policy.A * x + policy.B * u + policy.NOISE * noise
            u = -gain * x + policy.EXPLORATION * exploration
            precision = precision + policy.Q * np.outer(x, x) + policy.R * np.outer(u, u)
        return np.linalg.slogdet(precision)[1]

    best = policy.best_gains()
    assert optimize.minimize(loss, np.zeros(policy.HORIZON)).x == pytest.approx(best, abs=1e-4)
    gains = policy.search(90, np.random.default_rng(3), particles=120)[10:]
    assert_unbiased(gains.reshape(10, 8, -1).mean(axis=1), best)


def test_the_manual():
    names, page = {}, (REPOSITORY / "docs" / "sequential.md").read_text()
    for block in re.findall(r"^```python\n(.*?)^```", page, re.DOTALL | re.MULTILINE):
        exec(block, names)
    y = names["target"].y
    lags = np.subtract.outer(range(len(y)), range(len(y)))
    loading = np.tril(0.5**lags)
    covariance = loading @ loading.T + np.eye(len(y))
    # Four standard errors: 0.1 for the evidence, and 0.06 for a mean of 200 paths.
    evidence = stats.multivariate_normal(cov=covariance).logpdf(y)
    assert names["run"].log_evidence == pytest.approx(evidence, abs=0.4)
    means = loading.T @ np.linalg.solve(covariance, y)
    assert names["smoothed"].paths.mean(axis=0) == pytest.approx(means, abs=0.24)
    assert all(name in page for name in sequential.__all__)
