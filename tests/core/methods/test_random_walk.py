"""The Metropolis proposal alone, on targets whose moments are known."""

import math

import numpy as np
import pytest
from scipy import special

from backsim_core.algorithms.mcmc.box_cox import BoxCox
from backsim_core.algorithms.mcmc.random_walk import RandomWalk
from backsim_core.numerics.streams import new_stream
from tests.core.support import assert_mean


def chain(log_density, size, seed, warmup=1000, draws=1500):
    walk, stream, point = RandomWalk(size, warmup), new_stream(seed), np.full(size, -0.4)
    points = []
    for iteration, uniform in enumerate(np.random.default_rng(seed).random(warmup + draws)):
        proposed, correction = walk.propose(stream, iteration, point)
        chance = math.exp(min(0, log_density(proposed) - log_density(point) + correction))
        point = proposed if uniform < chance else point
        if iteration < warmup:
            walk.learn(iteration, point, chance)
        points.append(point)
    return np.array(points[warmup:])


def test_skewed_axes_keep_their_distribution():
    # The logarithm of a gamma draw, and minus that of another.
    shapes, signs = np.array([0.5, 2.0]), np.array([1, -1])

    def log_density(point):
        return (shapes * signs * point - np.exp(signs * point)).sum()

    drawn = np.array([chain(log_density, 2, seed) for seed in range(16)]) * signs
    assert_mean(drawn.mean(axis=1), special.digamma(shapes))
    assert_mean(np.exp(drawn).mean(axis=1), shapes)


def test_every_chain_crosses_between_two_sds_that_trade_off():
    def log_density(point):
        return point.sum() - 0.5 * ((np.exp(2 * point).sum() - 1) / 0.1) ** 2

    for seed in range(6):
        first, second = chain(log_density, 2, seed).T
        assert 0.35 < np.mean(first > second) < 0.65


def test_box_cox_undoes_a_logarithm_and_leaves_normal_draws_alone():
    normal = np.random.default_rng(1).normal(4, 1, size=(20_000, 2))
    points = np.column_stack([np.log(np.abs(normal[:, 0])), normal[:, 1]])
    box_cox = BoxCox.fitted(points, len(points))
    assert box_cox.power == pytest.approx([1, 0], abs=0.2)
    np.testing.assert_allclose(box_cox.invert(box_cox.apply(points[0])), points[0])
    assert box_cox.invert(np.array([-50.0, 0.0])) is None
