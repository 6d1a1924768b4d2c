"""Models with known smoothing distributions, each with a feature that a smoother could miss."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from tests.core.exact import Linear, hidden_markov
from tests.core.models import (
    AR,
    AR_DATA,
    AR_EXACT,
    PLANE,
    PLANE_DATA,
    PLANE_EXACT,
    PLANE_Y,
    one_state,
)


class Case(NamedTuple):
    model: str
    data: dict
    mean: np.ndarray
    """By row and state."""
    cov: np.ndarray
    """By row, state, row and state."""

    @property
    def variance(self):
        return np.einsum("titi->ti", self.cov)


def _linear(model, data, exact, states=1, skip=0):
    cov = exact.cov[skip:, :states, skip:, :states]
    return Case(model, data, exact.mean[skip:, :states], cov)


def _two_regimes():
    y, chain = np.array([0.2, 1.4, np.nan, 0.9, -0.3]), np.array([[0.85, 0.15], [0.3, 0.7]])
    paths = np.indices([2] * len(y)).reshape(len(y), -1).T
    likelihoods = np.nan_to_num(stats.norm.pdf(y[:, None], [0, 1], 0.6), nan=1.0)
    masses = np.where(paths[:, 0], 0.3, 0.7) * chain[paths[:, :-1], paths[:, 1:]].prod(axis=1)
    masses *= likelihoods[np.arange(len(y)), paths].prod(axis=1)
    mean = hidden_markov([0.7, 0.3], chain, likelihoods)[2][:, 1:]
    cov = np.cov(paths.T, aweights=masses, ddof=0)[:, None, :, None]
    model = one_state(
        "Bernoulli(0.3)", "Bernoulli(where(x[t-1] == 1, 0.7, 0.15))", "Normal(x, 0.6)"
    )
    return Case(model, {"y": y}, mean, cov)


_Y = AR_DATA["y"]
_STEP = "x ~ Normal(0.8 * x[t-1], 0.7)"
STAGED = AR.replace(_STEP, "half ~ Normal(0.8 * x[t-1], var=0.2)\n  x ~ Normal(half, var=0.29)")
_COMPUTED = AR.replace(_STEP, "half ~ Normal(0.4 * x[t-1], 0.35)\n  x = 2 * half")
_SUBSTEPS = AR.replace("transition:", "transition(substeps=2):")
_EARLY = AR.replace("initial:", "initial(t=0):")
# The observation reads the previous state, which the exact model carries as a second state.
_CHANGE = one_state("Normal(0, 1)", "Normal(0.8 * x[t-1], 0.7)", "Normal(x - x[t-1] / 2, 0.6)")
_CHANGE_EXACT = Linear(
    [0, 0], np.ones((2, 2)), [[0.8, 0], [1, 0]], [[0.49, 0], [0, 0]], [[1, -0.5]], 0.36
)
CASES = {
    "gaps": _linear(AR, AR_DATA, AR_EXACT.smooth(_Y)),
    "staged draws": _linear(STAGED, AR_DATA, AR_EXACT.smooth(_Y)),
    "computed state": _linear(_COMPUTED, AR_DATA, AR_EXACT.smooth(_Y)),
    "substeps": _linear(_SUBSTEPS, AR_DATA, Linear(0.5, 1.44, 0.64, 0.8036, 1.0, 0.81).smooth(_Y)),
    "early start": _linear(_EARLY, {"y": _Y[1:]}, AR_EXACT.smooth(_Y), skip=1),
    "observed change": _linear(_CHANGE, {"y": _Y[1:]}, _CHANGE_EXACT.smooth(_Y[1:])),
    "two states": _linear(PLANE, PLANE_DATA, PLANE_EXACT.smooth(PLANE_Y), states=2),
    "discrete": _two_regimes(),
    "one row": _linear(AR, {"y": [1.0]}, AR_EXACT.smooth([1.0])),
    "two rows": _linear(AR, {"y": [1.0, -1.0]}, AR_EXACT.smooth([1.0, -1.0])),
}
NO_DENSITY = AR.replace(_STEP, "shock ~ Normal(0, 0.7)\n  x = 0.8 * x[t-1] + shock")
"""The same process as AR."""
