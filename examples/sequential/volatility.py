"""Log-volatility with a Gaussian-process prior (Lindsten and Schön, 2013, Example 4.2).

x is a Gaussian process with a Matérn 3/2 kernel, and y_t ~ Normal(0, variance exp(x_t)). Each x_t
depends on all earlier ones, so the memory is the whole past. The data are simulated.
"""

import numpy as np

from backsim import sequential


def log_normal(value, mean, sd):
    return -0.5 * ((value - mean) / sd) ** 2 - np.log(sd * np.sqrt(2 * np.pi))


def matern(inputs, length_scale=0.1):
    distance = np.sqrt(3) * np.abs(inputs[:, None] - inputs) / length_scale
    return (1 + distance) * np.exp(-distance)


class Volatility:
    def __init__(self, covariance, y):
        self.y, self.steps = y, len(y)
        # Row t of the inverse Cholesky factor turns x_0..t into a standard normal.
        whitening = np.linalg.inv(np.linalg.cholesky(covariance))
        self.sd = 1 / np.diag(whitening)
        self.regression = -whitening * self.sd[:, None]

    def mean(self, step, past):
        return past @ self.regression[step, :step]

    def start(self, count):
        return np.empty((count, 0))

    def propose(self, step, past, rng):
        return rng.normal(self.mean(step, past), self.sd[step])

    def log_proposal(self, step, past, x):
        return log_normal(x, self.mean(step, past), self.sd[step])

    def extend(self, step, past, x):
        fit = log_normal(self.y[step], 0, np.exp(x / 2))
        return np.column_stack([past, x]), self.log_proposal(step, past, x) + fit


def simulate(steps, rng):
    """The covariance at evenly spaced inputs, a log-volatility, and its observations."""
    covariance = matern(np.linspace(0, 1, steps))
    x = np.linalg.cholesky(covariance) @ rng.normal(size=steps)
    return covariance, x, rng.normal(0, np.exp(x / 2))


def main():
    rng = np.random.default_rng(1)
    covariance, truth, y = simulate(100, rng)
    run = sequential.smc(Volatility(covariance, y), particles=200, rng=rng)
    smoothed = sequential.backward_simulate(run, trajectories=50, truncation="adaptive", rng=rng)
    forward = np.array([run.draw(rng) for _ in smoothed.paths])
    for name, paths in (("forward only", forward), ("with a backward pass", smoothed.paths)):
        error = np.sqrt(np.mean((paths.mean(axis=0) - truth) ** 2))
        print(f"{name}: error {error:.2f}, {len(set(paths[:, 0]))} distinct values at the start")
    print(f"later steps weighed, on average: {smoothed.depths.mean():.1f}")


if __name__ == "__main__":
    main()
