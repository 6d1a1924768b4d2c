"""The work in `cuthbert`: its offline filter under `jax.jit`, compiled before the clock starts.

Only the likelihood leaves the compiled function, so XLA need keep no history.
"""

import time

import jax
import jax.numpy as jnp
from answering import answer
from jax import random
from jax.scipy import stats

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


MODELS = {"varve": varve}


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
