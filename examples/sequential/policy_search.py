"""Policy search as inference (Lindsten and Schön, 2013, section 4.1.2), with a fixed horizon.

The state moves by x' = A x + B u + noise, under the policy u = -gain_t x + exploration. An episode
earns exp(-sum(Q x^2 + R u^2) / 2). The expected reward is the integral of a target over episodes,
so EM raises it: smooth, then regress the actions on the states. A Riccati recursion gives the best
gains exactly.
"""

import numpy as np
from volatility import log_normal

from backsim import sequential

A, B, Q, R = 1.1, 0.8, 1.0, 0.5
NOISE, EXPLORATION, HORIZON = 1.0, 1.0, 6


class Episodes:
    """A value is a state and an action. The memory is the mean of the next state."""

    def __init__(self, gains):
        self.gains, self.steps = gains, len(gains)

    def start(self, count):
        return np.zeros(count)

    def propose(self, step, expected, rng):
        x = rng.normal(expected, NOISE)
        return np.column_stack([x, rng.normal(-self.gains[step] * x, EXPLORATION)])

    def log_proposal(self, step, expected, values):
        x, u = values.T
        return log_normal(x, expected, NOISE) + log_normal(u, -self.gains[step] * x, EXPLORATION)

    def extend(self, step, expected, values):
        x, u = values.T
        cost = (Q * x**2 + R * u**2) / 2
        return A * x + B * u, self.log_proposal(step, expected, values) - cost


def search(iterations, rng, particles=400):
    """The gains after each iteration of Monte Carlo EM, from a policy that does nothing."""
    gains = [np.zeros(HORIZON)]
    for _ in range(iterations):
        run = sequential.smc(Episodes(gains[-1]), particles=particles, rng=rng)
        x, u = sequential.backward_simulate(run, trajectories=particles, rng=rng).paths.T
        gains.append(-(x * u).sum(axis=1) / (x * x).sum(axis=1))
    return np.array(gains[1:])


def best_gains():
    """The reward to come is proportional to exp(-curvature x^2 / 2)."""
    gains, curvature = np.zeros(HORIZON), 0.0
    for step in reversed(range(HORIZON)):
        blurred = curvature / (1 + NOISE**2 * curvature)
        gains[step] = A * B * blurred / (R + B**2 * blurred)
        curvature = Q + A * blurred * (A - B * gains[step])
    return gains


def main():
    print("gains found:", search(60, np.random.default_rng(1))[10:].mean(axis=0).round(2))
    print("best gains: ", best_gains().round(2))


if __name__ == "__main__":
    main()
