import itertools

import mpmath
import numpy as np
import pytest

from backsim_core.ir.expressions import apply
from backsim_core.ir.operations import OPERATIONS
from tests.core.support import compiled_values

RANDOM = np.random.default_rng(1)
ANY_SIZE = np.exp(RANDOM.uniform(-740, 709, 20000))
MODEST = np.concatenate([RANDOM.normal(size=20000) * 10.0**k for k in (-9, -1, 0, 1, 2)])
SPECIAL = [0.0, -0.0, 1.0, -1.0, 2.0, -2.5, 3.0, 5e-324, 1e308, -1e308, np.inf, -np.inf, np.nan]
ARITY = dict.fromkeys(
    [
        "add",
        "subtract",
        "multiply",
        "divide",
        "power",
        "less",
        "less_equal",
        "equal",
        "and",
        "min",
        "max",
        "atan2",
    ],
    2,
) | {"where": 3}


def compiled(op, *columns):
    return compiled_values(lambda *operands: apply(op, *operands), *columns)


@pytest.mark.parametrize(
    ("op", "columns"),
    [
        ("exp", [np.append(MODEST, RANDOM.uniform(-750, 709, 20000))]),
        ("expm1", [MODEST]),
        ("log", [np.append(ANY_SIZE, 1 + MODEST[:40000])]),
        ("log1p", [np.append(ANY_SIZE, MODEST[:40000])]),
        ("tanh", [MODEST]),
        *[
            (op, [np.concatenate([MODEST, MODEST * 1e4, np.arange(1000) * np.pi / 2])])
            for op in ("sin", "cos", "tan")
        ],
        ("atan2", [MODEST, RANDOM.permutation(MODEST)]),
    ],
)
def test_within_a_few_ulp(op, columns):
    exact = OPERATIONS[op](*(column.astype(np.longdouble) for column in columns))
    ulp = np.abs(compiled(op, *columns) - exact) / np.spacing(np.abs(exact).astype(float))
    assert ulp.max() <= 5


# Only cdfs use these, with valid arguments, and the tests of cdfs hold them to mpmath.
TAILS = {"log_gamma_tail", "log_beta_tail", "log_beta_binomial_sum"}


@pytest.mark.parametrize("op", sorted(set(OPERATIONS) - {"log_rising", "lgamma"} - TAILS))
def test_compiled_and_numpy_forms_agree_on_special_values(op):
    columns = np.transpose(list(itertools.product(SPECIAL, repeat=ARITY.get(op, 1))))
    with np.errstate(all="ignore"):
        expected = OPERATIONS[op](*columns)
    np.testing.assert_allclose(compiled(op, *columns), expected, rtol=1e-14, atol=1e-320)


def test_power():
    base, exponent = np.exp(RANDOM.normal(size=5000) * 3), RANDOM.normal(size=5000) * 3
    np.testing.assert_allclose(compiled("power", base, exponent), base**exponent, rtol=3e-14)
    assert compiled("power", [2, -2, 10, 0], [3, 3, 15, 0]).tolist() == [8, -8, 1e15, 1]


def test_lgamma():
    x = np.concatenate([ANY_SIZE[:500], RANDOM.uniform(-20, 30, 1000)])
    exact = [float(mpmath.loggamma(value).real) for value in x]
    np.testing.assert_allclose(compiled("lgamma", x), exact, rtol=1e-14, atol=2e-14)
    np.testing.assert_equal(
        compiled("lgamma", [1, 2, 0, np.inf, np.nan]), [0, 0, np.inf, np.inf, np.nan]
    )


def test_log_rising_does_not_cancel():
    x, steps = np.transpose(
        list(itertools.product([1e-8, 0.3, 9.9, 10, 1e4, 1e18], [0, 0.5, 7, 1e6]))
    )
    with mpmath.workdps(60):
        exact = [
            float(mpmath.loggamma(mpmath.mpf(a) + k) - mpmath.loggamma(a))
            for a, k in zip(x, steps, strict=True)
        ]
    np.testing.assert_allclose(compiled("log_rising", x, steps), exact, rtol=1e-13, atol=1e-14)
