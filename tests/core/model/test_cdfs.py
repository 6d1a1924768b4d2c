"""Tails and their derivatives against mpmath, out to where probabilities underflow."""

import mpmath as mp
import numpy as np
import pytest

from backsim_core.ir.derivatives import derivatives
from backsim_core.ir.expressions import evaluate, leaf
from backsim_core.model.distributions import DISTRIBUTIONS
from backsim_core.model.distributions.tails import HIGHEST, LOWEST
from tests.core.support import kernel_values


def beta(a, b, x):
    return mp.betainc(a, b, 0, x, regularized=True)


def beta_tails(a, b, x):
    return beta(a, b, x), beta(b, a, 1 - x)


def gamma_tails(a, x):
    return mp.gammainc(a, 0, x, regularized=True), mp.gammainc(a, x, regularized=True)


def symmetric(lower):
    return lambda x, *given: [
        lower(side * (x - given[-2]) / given[-1], *given[:-2]) for side in (1, -1)
    ]


def student(z, df):
    beyond = beta(df / 2, 0.5, df / (df + z * z)) / 2
    return beyond if z < 0 else 1 - beyond


def hazard(total):
    return -mp.expm1(-total), mp.exp(-total)


def truncated_normal(x, mean, sd, low, high):
    a, z, b = (mp.ncdf((mean - end) / sd) for end in (low, x, high))
    return (a - z) / (a - b), (z - b) / (a - b)


def beta_binomial(k, n, a, b):
    masses = [mp.binomial(n, j) * mp.beta(a + j, b + n - j) for j in range(int(n) + 1)]
    return [mp.fsum(part) / mp.beta(a, b) for part in (masses[: int(k) + 1], masses[int(k) + 1 :])]


EXACT = {
    "BetaBinomial": beta_binomial,
    "Normal": symmetric(mp.ncdf),
    "StudentT": symmetric(student),
    "Laplace": symmetric(lambda z: mp.exp(z) / 2 if z < 0 else 1 - mp.exp(-z) / 2),
    "Cauchy": symmetric(lambda z: mp.atan2(1, -z) / mp.pi),
    "LogNormal": lambda x, *given: symmetric(mp.ncdf)(mp.log(x), *given),
    "HalfNormal": lambda x, sd: [f(x / sd / mp.sqrt(2)) for f in (mp.erf, mp.erfc)],
    "TruncatedNormal": truncated_normal,
    "Uniform": lambda x, low, high: [gap / (high - low) for gap in (x - low, high - x)],
    "Beta": lambda x, a, b: beta_tails(a, b, x),
    "Gamma": lambda x, shape, rate: gamma_tails(shape, x * rate),
    "InverseGamma": lambda x, shape, scale: gamma_tails(shape, scale / x)[::-1],
    "Exponential": lambda x, rate: hazard(x * rate),
    "Weibull": lambda x, shape, scale: hazard((x / scale) ** shape),
    "Bernoulli": lambda k, p: (1 - p, p),
    "Binomial": lambda k, n, p: beta_tails(k + 1, n - k, p)[::-1],
    "Poisson": lambda k, mean: gamma_tails(k + 1, mean)[::-1],
    "NegativeBinomial": lambda k, mean, size: beta_tails(size, k + 1, size / (size + mean)),
}
CASES = [
    ("Normal", (1, 2), [-500, -3, 1, 2.5, 120]),
    ("StudentT", (3.5, 1, 2), [-1e140, -40, 0.9, 1, 1 + 1e-7, 1.01, 7, 1e90]),
    ("StudentT", (900, 0, 1), [-300, -41, 0.5, 45]),
    ("Laplace", (1, 0.5), [-900, 0.7, 2, 800]),
    ("Cauchy", (1, 2), [-1e100, -3, 2, 1e20]),
    ("LogNormal", (0.3, 0.5), [1e-20, 1, 1e15]),
    ("HalfNormal", (2,), [1e-100, 1, 150]),
    ("TruncatedNormal", (0, 1, 40, 90), [40 + 1e-9, 40.01, 70]),
    ("Uniform", (-1, 3), [-0.999, 2]),
    ("Beta", (200, 350.5), [1e-5, 0.01, 0.35, 0.9, 0.9995]),
    ("Gamma", (6.25, 2), [1e-100, 0.01, 3, 250, 5000]),
    ("Gamma", (0.01, 1), [1e-100, 1, 2000]),
    ("Gamma", (20_000, 1), [9000, 15_500, 20_100, 25_000, 40_000]),
    ("InverseGamma", (3, 2), [1e-3, 1, 1e100]),
    ("Exponential", (4,), [1e-100, 0.2, 900]),
    ("Weibull", (7, 2), [1e-90, 1.9, 9]),
    ("Bernoulli", (0.3,), [0]),
    ("Binomial", (2000, 0.4), [0, 100, 790, 1700, 1999]),
    ("Binomial", (400, 1e-9), [0, 3, 200]),
    ("BetaBinomial", (12, 0.3, 2), [0, 5, 6, 11]),
    ("BetaBinomial", (100, 2, 1e9), [0, 10, 90]),
    ("Poisson", (3,), [0, 2, 30, 900]),
    ("Poisson", (2500,), [0, 2, 1000, 2450, 4500]),
    ("NegativeBinomial", (12, 3), [0, 10, 9000]),
    ("NegativeBinomial", (4000, 900), [2, 3900]),
]
each_case = pytest.mark.parametrize(("name", "given", "points"), CASES, ids=str)


def tails_of(name, count):
    x, *arguments = leaves = [leaf("current", k) for k in range(count + 1)]
    between = DISTRIBUTIONS[name].log_between
    return [between(LOWEST, x, arguments), between(x, HIGHEST, arguments)], leaves


def exact_log(name, side, *numbers):
    return mp.log(EXACT[name](*map(mp.mpf, numbers))[side])


def by_numpy(roots, leaves, columns):
    found = evaluate(roots, dict(zip(leaves, columns, strict=True)))
    return [found[root] + 0 * columns[0] for root in roots]


@each_case
def test_both_tails_compiled_and_in_numpy(name, given, points):
    tails, leaves = tails_of(name, len(given))
    columns = np.array(np.broadcast_arrays(points, *given), dtype=float)
    with mp.workdps(150):
        exact = [[float(exact_log(name, side, x, *given)) for x in points] for side in (0, 1)]
    for values in (kernel_values, by_numpy):
        np.testing.assert_allclose(values(tails, leaves, columns), exact, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize(
    ("name", "numbers", "moving"),
    [
        ("StudentT", (-4, 3.5, 1, 2), range(4)),
        ("StudentT", (1, 3.5, 1, 2), [0]),
        ("Gamma", (3, 6.25, 2), range(3)),
        ("Gamma", (700, 0.3, 2), range(3)),
        ("Beta", (0.8, 2, 5), range(3)),
        ("Weibull", (1.5, 3, 2), range(3)),
        ("Poisson", (2, 1500), [1]),
        ("BetaBinomial", (3, 20, 2, 5), [2, 3]),
        ("Binomial", (3, 20, 0.3), [2]),
        ("NegativeBinomial", (4, 12, 3), [1, 2]),
    ],
    ids=str,
)
def test_first_and_second_derivatives(name, numbers, moving):
    tails, leaves = tails_of(name, len(numbers) - 1)
    for side, index in ((side, index) for side in (0, 1) for index in moving):
        [first] = derivatives([tails[side]], leaves[index])
        found = by_numpy([first, *derivatives([first], leaves[index])], leaves, numbers)

        def along(x, side=side, index=index):
            return exact_log(name, side, *numbers[:index], x, *numbers[index + 1 :])

        with mp.workdps(30):
            exact = [float(mp.diff(along, numbers[index], order)) for order in (1, 2)]
        np.testing.assert_allclose(found, exact, rtol=2e-5, atol=1e-7)


def test_a_binomial_of_very_many_rare_trials_is_a_poisson():
    tails, leaves = tails_of("Binomial", 2)
    points = [0, 5, 1400, 1500, 4000]
    found = kernel_values(tails, leaves, np.broadcast_arrays(points, 1.5e18, 1e-15))
    exact = [[float(exact_log("Poisson", side, k, 1500)) for k in points] for side in (0, 1)]
    np.testing.assert_allclose(found, exact, rtol=1e-9, atol=1e-12)
