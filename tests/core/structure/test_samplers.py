"""Samplers that use structure must leave the exact posterior invariant, even with 2 particles."""

from functools import cache

import numpy as np
import pytest
from scipy import special, stats

from backsim_core.errors import JobError
from tests.core.exact import Gaussian, Linear
from tests.core.exact import moments as moments_of
from tests.core.models import NAN, PLANE_DATA, PLANE_EXACT, PLANE_Y, one_state
from tests.core.structure import switching
from tests.core.structure.test_kalman import moments
from tests.core.structure.test_marginal import MIXED, assert_path_law
from tests.core.support import assert_mean, outcome, prepared

CHAINS = 12
NODES, WEIGHTS = np.polynomial.legendre.leggauss(24)
GRID = 1.1 + 0.9 * NODES
"""Over the prior Uniform(0.2, 2)."""


def run(model, data, method, task="sample", draws=500):
    size = {"chains": CHAINS, "warmup": 100, "draws": draws, "trajectories": CHAINS * draws}
    found = outcome(task, model, data, size | method)
    states = [array for name, array in found.arrays.items() if name.startswith("states/")]
    return found, np.stack(states, axis=-1)


def assert_posterior(found, paths, smoothers):
    """`smoothers` holds the exact answer at each point of the grid."""
    masses = special.softmax([exact.log_likelihood for exact in smoothers] + np.log(WEIGHTS))
    means = np.array([exact.mean for exact in smoothers])
    mean, q = np.tensordot(masses, means, 1), found.arrays["parameters/q"]
    gaps = means - mean
    covs = [exact.cov for exact in smoothers] + np.einsum("gti,grj->gtirj", gaps, gaps)
    exact = Gaussian(0, mean, np.tensordot(masses, covs, 1))
    assert_mean(np.stack([q, q**2], -1).mean(axis=1), [masses @ GRID, masses @ GRID**2])
    assert_path_law(paths, exact)
    together = (q[..., None, None] * (paths - mean) ** 2).mean(axis=1)
    assert_mean(together, np.einsum("g,gtiti->ti", masses * GRID, covs))
    np.testing.assert_allclose(moments(found.result), [mean, exact.sd], atol=0.15 * exact.sd.max())


HEAD = "parameters:\n q ~ Uniform(0.2, 2)\ninitial:\n a ~ Normal(0, 1)\n b ~ Normal(0, 1)\n"
LINEAR = {
    "staged, with a noiseless state": (
        "e ~ Normal(0, q)\n a = 0.5 * a[t-1] + e\n b = q * a[t-1] / 2",
        lambda q: ([[0.5, 0], [q / 2, 0]], np.diag([q * q, 0])),
    ),
    "singular noise": (
        "[a, b] ~ MvNormal([a[t-1], b[t-1]] / 2, cov=q^2 * [[1, 2], [2, 4]])",
        lambda q: (np.eye(2) / 2, q * q * np.array([[1, 2], [2, 4]])),
    ),
}


@pytest.mark.parametrize("name", ["kalman_mh", "kalman_gibbs"])
@pytest.mark.parametrize("case", LINEAR)
def test_the_kalman_samplers(case, name):
    transition, matrices = LINEAR[case]
    model, y = (
        f"{HEAD}transition:\n {transition}\nobservation:\n y ~ Normal(a + b, 0.7)",
        [1, NAN, 3, -1],
    )
    exact = [Linear([0, 0], np.eye(2), *matrices(q), [1, 1], 0.49).smooth(y) for q in GRID]
    assert_posterior(*run(model, {"y": y}, {"name": name}), exact)


@cache
def switching_smoothers():
    return [switching.smooth(q) for q in GRID]


@pytest.mark.parametrize(
    "method",
    [{"name": "pgas", "particles": 2}, {"name": "pmmh", "particles": 3}],
    ids=str,
)
def test_marginalised_samplers(method):
    drawn = run(switching.MODEL, switching.DATA, method | {"marginalize": True})
    assert_posterior(*drawn, switching_smoothers())


def test_ancestor_sampling_where_the_sampled_state_reads_the_linear_one():
    method = {"name": "pgas", "particles": 2, "marginalize": True}
    assert_path_law(run(MIXED, PLANE_DATA, method, "smooth")[1], PLANE_EXACT.smooth(PLANE_Y))


@pytest.mark.parametrize(
    "method",
    [
        {
            "name": "pgas",
            "particles": 2,
            "marginalize": True,
            "chains": 1,
            "warmup": 50,
            "draws": 200,
        },
        {"name": "rb_ffbsi", "particles": 1000, "trajectories": 100},
    ],
    ids=["pgas", "rb_ffbsi"],
)
def test_parents_are_weighed_by_the_far_future(method):
    """Only the last row is seen, and it tells how many jumps there were."""
    model = (
        "initial:\n s = 0\n z ~ Normal(0, 0.2)\ntransition:\n s ~ Bernoulli(0.5)\n"
        " z ~ Normal(z[t-1] + s, 0.2)\nobservation:\n y ~ Normal(z, 0.2)"
    )
    jumps, data = np.arange(7), {"y": [*[NAN] * 6, 4.4]}
    masses = stats.binom.pmf(jumps, 6, 0.5) * stats.norm.pdf(4.4, jumps, 0.2 * np.sqrt(8))
    runs = [outcome("smooth", model, data, method, seed).arrays["states/s"] for seed in range(16)]
    counts = np.sum(runs, axis=-1).reshape(16, -1)
    assert_mean(counts.mean(axis=1), moments_of(jumps, masses)[0])


def test_marginalize_is_refused_where_it_cannot_apply():
    with pytest.raises(JobError, match="pmmh cannot run with 'marginalize'"):
        model = one_state(observation="Poisson(exp(x))")
        prepared("sample", model, {"y": [1]}, {"name": "pmmh", "marginalize": True})
    with pytest.raises(JobError, match="Leave 'proposal' out"):
        method = {"name": "pgas", "marginalize": True, "proposal": "linearized"}
        prepared("sample", switching.MODEL, switching.DATA, method)
