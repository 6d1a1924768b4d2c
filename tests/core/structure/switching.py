"""A switching model whose exact answers are sums, over all regimes, of joint normals."""

import itertools

import numpy as np
from scipy import special, stats

from tests.core.exact import Gaussian
from tests.core.models import NAN

MODEL = """
parameters:
  q ~ Uniform(0.2, 2)
initial:
  s ~ Bernoulli(0.3)
  z ~ Normal(0, 1)
  w ~ Normal(1, 2)
transition:
  s ~ Bernoulli(where(s[t-1] == 1, 0.7, 0.15))
  z ~ Normal((0.9 - s[t-1]) * z[t-1] + s, q * (0.3 + s))
  w = 0.6 * w[t-1] + z[t-1]
observation:
  y ~ Normal(w + s * z - 0.3 * w[t-1], 0.5)
  c ~ Poisson(1 + s)
"""
DATA = {"y": np.array([0.4, 1.9, NAN, 3.5, 0.2]), "c": np.array([1, NAN, 2, 0, 1])}
NAMES = ("s", "z", "w")


def _given_regimes(s, q, y):
    """Each value is a row: its mean, then its loadings on independent normals."""
    unit = np.eye(len(s) + 2)
    z, w = [unit[1]], [unit[0] + 2 * unit[2]]
    for t in range(1, len(s)):
        w.append(0.6 * w[-1] + z[-1])
        z.append((0.9 - s[t - 1]) * z[-1] + s[t] * unit[0] + q * (0.3 + s[t]) * unit[t + 2])
    rows = np.flatnonzero(~np.isnan(y))
    seen = np.array([w[t] + s[t] * z[t] - 0.3 * w[max(t - 1, 0)] for t in rows])
    states = np.stack([np.outer(s, unit[0]), z, w], axis=1).reshape(-1, len(unit))
    spread = seen[:, 1:] @ seen[:, 1:].T + 0.25 * np.eye(len(rows))
    across, residual = states[:, 1:] @ seen[:, 1:].T, y[rows] - seen[:, 0]
    gain = np.linalg.solve(spread, across.T).T
    misfit = residual @ np.linalg.solve(spread, residual) + np.linalg.slogdet(2 * np.pi * spread)[1]
    return (
        -misfit / 2,
        states[:, 0] + gain @ residual,
        states[:, 1:] @ states[:, 1:].T - gain @ across.T,
    )


def smooth(q, rows=5):
    s = np.array(list(itertools.product([0, 1], repeat=rows)))
    parts = zip(*(_given_regimes(path, q, DATA["y"][:rows]) for path in s), strict=True)
    log_masses, means, covs = map(np.array, parts)
    chances = np.hstack([np.full((len(s), 1), 0.3), np.where(s[:, :-1], 0.7, 0.15)])
    log_masses += stats.bernoulli.logpmf(s, chances).sum(axis=1)
    log_masses += np.nansum(stats.poisson.logpmf(DATA["c"][:rows], 1 + s), axis=1)
    masses = special.softmax(log_masses)
    gaps = means - masses @ means
    cov = np.tensordot(masses, covs + gaps[:, :, None] * gaps[:, None], 1)
    mean = (masses @ means).reshape(rows, 3)
    return Gaussian(special.logsumexp(log_masses), mean, cov.reshape(rows, 3, rows, 3))
