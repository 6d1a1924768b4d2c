"""The work in `cuthbert`: its offline filter under `jax.jit`, compiled before the clock starts.

Only the likelihood leaves the compiled function, so XLA need keep no history.
"""

import time

import jax
import jax.numpy as jnp
from answering import answer
from jax import random
from jax.scipy import special, stats

jax.config.update("jax_enable_x64", True)

import cuthbert  # noqa: E402
from cuthbert.smc import particle_filter  # noqa: E402
from cuthbertlib.resampling import systematic  # noqa: E402


def varve(data, phi, tau):
    """cuthbert starts one step before the first row, which a stationary start makes the same."""
    return (
        lambda key: random.normal(key) / jnp.sqrt((1 - phi**2) * tau),
        lambda key, x, y: phi * x + random.normal(key) / jnp.sqrt(tau),
        # Written out, which spares the logarithms that the library's Gamma density would take.
        lambda _, x, y: (
            stats.gamma.logpdf(y, 6.25, scale=1 / 0.256) - 6.25 * x - 0.256 * y * (jnp.exp(-x) - 1)
        ),
        jnp.array(data["thickness"]),
    )


def tracking(data, q):
    """examples/tracking. The first row does not move, since the start is given at that row."""
    move = jnp.kron(jnp.eye(3), jnp.array([[1.0, 1], [0, 1]]))
    root = jnp.linalg.cholesky(jnp.kron(jnp.eye(3), q * jnp.array([[1 / 3, 1 / 2], [1 / 2, 1]])))
    mean, sd = jnp.array([-300.0, 0, 60, -4, 100, 0]), jnp.array([5.0, 2] * 3)

    def propagate(key, x, row):
        return jnp.where(row["is_first"], x, move @ x + root @ random.normal(key, (6,)))

    def weigh(_, x, row):
        east, north, up = x[::2]
        ground, concentration = jnp.sqrt(east**2 + north**2), 0.004**-2
        return (
            concentration * (jnp.cos(row["bearing"] - jnp.arctan2(north, east)) - 1)
            - jnp.log(2 * jnp.pi * special.i0e(concentration))
            + stats.norm.logpdf(row["elevation"], jnp.arctan2(up, ground), 0.004)
            + stats.norm.logpdf(row["range"], jnp.sqrt(ground**2 + up**2), 0.5)
        )

    rows = {name: jnp.array(data[name]) for name in ("bearing", "elevation", "range")}
    rows["is_first"] = jnp.arange(len(data["range"])) == 0
    return lambda key: mean + sd * random.normal(key, (6,)), propagate, weigh, rows


def outbreak(data, R0, reported):
    """examples/sir. A state is the susceptible, the infectious and the week's new cases."""

    def day(x, keys):
        infected = random.binomial(keys[0], x[0], 1 - jnp.exp(-R0 * 0.2 * x[1] / 10_000))
        recovered = random.binomial(keys[1], x[1], 1 - jnp.exp(-0.2))
        return x + jnp.array([-infected, infected - recovered, infected]), None

    return (
        lambda key: jnp.array([9990.0, 10, 0]),
        lambda key, x, y: jax.lax.scan(day, x.at[2].set(0), random.split(key, (7, 2)))[0],
        lambda _, x, y: stats.nbinom.logpmf(y, 20, 20 / (20.1 + reported * x[2])),
        jnp.array(data["cases"], dtype=float),
    )


MODELS = {"varve": varve, "tracking": tracking, "sir": outbreak}


def likelihood(model, data, parameters, count, replicates):
    *functions, y = MODELS[model](data, **parameters)
    bootstrap = particle_filter.build_filter(*functions, count, systematic.resampling)

    def estimate(key):
        first, later = random.split(key)
        states = cuthbert.filter(bootstrap, y, bootstrap.init_prepare(key=first), key=later)
        return states.log_normalizing_constant[-1]

    keys = list(random.split(random.key(1), replicates))
    compiled = jax.jit(estimate).lower(keys[0]).compile()
    # The resampling calls back into Numba, which compiles on its first use.
    jax.block_until_ready(systematic.resampling(keys[0], jnp.zeros(2), jnp.zeros(2), 2))
    started = time.perf_counter()
    estimates = [float(compiled(key)) for key in keys]
    return {"seconds": time.perf_counter() - started, "estimates": estimates}


if __name__ == "__main__":
    answer(["cuthbert", "jax"], likelihood)
