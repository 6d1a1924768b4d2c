"""Exact answers that share no code with the product."""

from dataclasses import dataclass

import numpy as np
from scipy import stats


@dataclass
class Gaussian:
    log_likelihood: float
    mean: np.ndarray
    """By row and state."""
    cov: np.ndarray
    """By row, state, row and state."""

    @property
    def sd(self):
        return np.sqrt(np.einsum("tiri,tr->ti", self.cov, np.eye(len(self.mean))))

    @property
    def lag_one(self):
        """Cov(x[t], x[t+1]), by row, state and state."""
        return np.array([self.cov[t, :, t + 1] for t in range(len(self.mean) - 1)])


@dataclass
class Linear:
    """x[1] ~ N(m, P); x[t] = A x[t-1] + push[t] + N(0, Q); y[t] = C x[t] + N(0, R)."""

    m: object
    P: object
    A: object
    Q: object
    C: object
    R: object
    push: object = None

    def prior(self, rows):
        A, Q = np.atleast_2d(self.A), np.atleast_2d(self.Q)
        size = len(A)
        mean, cov = np.zeros((rows, size)), np.zeros((rows, size, rows, size))
        mean[0], cov[0, :, 0] = self.m, self.P
        for t in range(1, rows):
            mean[t] = A @ mean[t - 1] + (0 if self.push is None else self.push[t])
            for r in range(t):
                cov[t, :, r] = A @ cov[t - 1, :, r]
                cov[r, :, t] = cov[t, :, r].T
            cov[t, :, t] = A @ cov[t - 1, :, t - 1] @ A.T + Q
        return mean, cov

    def smooth(self, y):
        """Condition the joint normal of all rows on the observed entries, with no recursion."""
        y = np.array(y, dtype=float).reshape(len(y), -1)
        mean, cov = self.prior(len(y))
        seen = ~np.isnan(y.ravel())
        if not seen.any():
            return Gaussian(0.0, mean, cov)
        flat = cov.reshape(mean.size, mean.size)
        design = np.kron(np.eye(len(y)), np.atleast_2d(self.C))[seen]
        noise = np.kron(np.eye(len(y)), np.atleast_2d(self.R))[np.ix_(seen, seen)]
        spread, residual = design @ flat @ design.T + noise, y.ravel()[seen] - design @ mean.ravel()
        gain = np.linalg.solve(spread, design @ flat).T
        return Gaussian(
            stats.multivariate_normal(cov=spread).logpdf(residual),
            mean + (gain @ residual).reshape(mean.shape),
            (flat - gain @ design @ flat).reshape(cov.shape),
        )

    def filter(self, y):
        """Means and sds by row and state."""
        steps = [self.smooth(y[: t + 1]) for t in range(len(y))]
        return np.array([s.mean[-1] for s in steps]), np.array([s.sd[-1] for s in steps])


def hidden_markov(initial, transition, likelihoods):
    """The log-likelihood, and the filtered and smoothed probabilities by row and value."""
    filtered, log_likelihood, predicted = [], 0.0, np.asarray(initial)
    for row in likelihoods:
        joint = predicted * row
        log_likelihood += np.log(joint.sum())
        filtered.append(joint / joint.sum())
        predicted = filtered[-1] @ transition
    smoothed = [filtered[-1]]
    for earlier in filtered[-2::-1]:
        predicted = earlier @ transition
        ratio = np.divide(
            smoothed[-1], predicted, out=np.zeros_like(predicted), where=predicted > 0
        )
        smoothed.append(earlier * (transition @ ratio))
    return log_likelihood, np.array(filtered), np.array(smoothed[::-1])


def moments(grid, masses):
    """The mean and second moment of the last axis."""
    masses = masses / masses.sum(axis=-1, keepdims=True)
    return masses @ grid, masses @ grid**2
