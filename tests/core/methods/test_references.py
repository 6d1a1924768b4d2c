"""The compiled loops against a few lines of NumPy, on the same random numbers."""

import math

import numpy as np
import pytest
from scipy import special, stats

from backsim_core.algorithms.mcmc.particle_gibbs import Ancestry, ConditionalSmc
from backsim_core.algorithms.smc.forward_pass import FilterSettings, ForwardPass
from backsim_core.algorithms.smoothing.ffbsi import RejectionSampler
from backsim_core.algorithms.smoothing.history import Progress
from backsim_core.numerics.arrays import workspace
from backsim_core.numerics.streams import fill_normal, fill_uniform, new_stream
from backsim_core.protocol.budget import Budget
from tests.core.models import one_state
from tests.core.support import prepared

MODEL = one_state("Normal(0, 2)", "Normal(2 * sin(x[t-1]), 0.7)", "StudentT(4, x, 0.5)")
Y = 2 * np.cos(np.arange(12) ** 2)


def propagate(previous, normals):
    return 2 * normals if previous is None else 2 * np.sin(previous) + 0.7 * normals


def log_f(x, previous):
    return stats.norm.logpdf(x, 2 * np.sin(previous), 0.7)


def log_g(y, x):
    return stats.t.logpdf(y, 4, x, 0.5)


def pick(log_weights, uniforms):
    return np.cumsum(special.softmax(log_weights)).searchsorted(uniforms)


def particle_filter(random, count):
    """Lindsten and Schön (2013, Algorithm 1), with systematic resampling at every step."""
    xs, log_ws, previous = [], [], None
    for y in Y:
        if xs:
            previous = xs[-1][pick(log_ws[-1], (np.arange(count) + random.uniform()) / count)]
        xs.append(propagate(previous, random.normals(count)))
        log_ws.append(log_g(y, xs[-1]))
    return np.array(xs), np.array(log_ws)


def backward_sampler(random, xs, log_ws, count):
    """Their Algorithm 4."""
    paths = np.empty((len(xs), count))
    paths[-1] = xs[-1][pick(log_ws[-1], random.uniforms(count))]
    for t in reversed(range(len(xs) - 1)):
        for j in reversed(range(count)):
            paths[t, j] = xs[t][pick(log_ws[t] + log_f(paths[t + 1, j], xs[t]), random.uniform())]
    return paths


def conditional_sweep(random, reference, count, samples_ancestors):
    """Their Algorithms 16 and 19. Particle 0 is the reference."""
    paths, log_w, previous = np.empty((0, count)), None, None
    for y, fixed in zip(Y, reference, strict=True):
        if len(paths):
            ancestors = pick(log_w, random.uniforms(count))
            ancestors[0] = 0
            if samples_ancestors:
                ancestors[0] = pick(log_w + log_f(fixed, paths[-1]), random.uniform())
            paths = paths[:, ancestors]
            previous = paths[-1]
        x = np.append(fixed, propagate(previous, random.normals(count))[1:])
        paths, log_w = np.vstack([paths, x]), log_g(y, x)
    return paths[:, pick(log_w, random.uniform())]


class Replay:
    """The numbers that the compiled loops take from a stream, which come in vectors of eight."""

    def __init__(self, seed):
        self.stream = new_stream(seed)

    def normals(self, count):
        fill_normal(self.stream, out := workspace(count), count)
        return out[:count]

    def uniforms(self, count):
        fill_uniform(self.stream, out := workspace(count), count)
        return out[:count]

    def uniform(self):
        return self.uniforms(8)[-1]


@pytest.fixture(scope="module")
def problem():
    return prepared("filter", MODEL, {"y": Y}).problem


def new_pass(problem, count):
    return ForwardPass(problem, FilterSettings(count, ess_threshold=1.0), history=len(Y))


@pytest.mark.parametrize("count", [1, 2, 13, 200])
def test_the_filter(problem, count):
    forward = new_pass(problem, count)
    list(forward.run(new_stream(count)))
    xs, log_ws = particle_filter(Replay(count), count)
    np.testing.assert_allclose(forward.cloud.particles[:, 0, :count], xs, atol=1e-9)
    expected = (special.logsumexp(log_ws, axis=1) - math.log(count)).sum()
    assert forward.log_likelihood == pytest.approx(expected)


@pytest.mark.parametrize("count", [2, 13, 200])
def test_the_backward_sampler(problem, count):
    sampler = RejectionSampler(new_pass(problem, count), 11, most_trials=0)
    sampler.run(new_stream(count), new_stream(0), Progress(lambda share: None, 0))
    expected = backward_sampler(Replay(0), *particle_filter(Replay(count), count), 11)
    np.testing.assert_allclose(sampler.output()["paths"][:, 0], expected, atol=1e-9)


@pytest.mark.parametrize("ancestry", [Ancestry.LINEAGE, Ancestry.ANCESTOR_SAMPLING])
@pytest.mark.parametrize("count", [2, 3, 200])
def test_the_conditional_sweep(problem, count, ancestry):
    kernel = ConditionalSmc(problem, count, ancestry=ancestry)
    stream, random, expected = new_stream(count), Replay(count), np.full(len(Y), 9.0)
    kernel.reference[0, : len(Y)] = expected
    for _ in range(10):
        kernel.run(stream, Budget(math.inf), kernel.reference)
        expected = conditional_sweep(random, expected, count, ancestry is not Ancestry.LINEAGE)
        np.testing.assert_allclose(kernel.reference[0, : len(Y)], expected, atol=1e-9)
    assert (expected != 9).any()
