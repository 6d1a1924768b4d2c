"""Distributions of one whole number."""

import math
from collections.abc import Sequence
from itertools import accumulate

from backsim_core.ir.expressions import (
    Expr,
    Operand,
    lgamma,
    log,
    log1p,
    log_rising,
    logistic,
    maximum,
    minimum,
    total,
    where,
)
from backsim_core.model.distributions.continuous import Terms, gamma_draw, log_gamma_draw
from backsim_core.model.distributions.entry import (
    COUNT,
    NON_NEGATIVE,
    POSITIVE,
    PROBABILITY,
    TOLERANCE,
    Distribution,
    Form,
    Noise,
    Requirement,
    argument,
    times_log,
)


def sums_to_one(probabilities: Sequence[Expr], name: str = "probabilities") -> list[Requirement]:
    mass = total(probabilities)
    return [Requirement(abs(mass - 1) <= TOLERANCE, f"the sum of the {name} must be 1", mass)]


def _certain(*_: Expr) -> Terms:
    return []


def _poisson_density(k: Expr, mean: Expr) -> Terms:
    return [times_log(k, mean), -mean, -lgamma(k + 1)]


def _binomial_density(k: Expr, n: Expr, p: Expr) -> Terms:
    failures = where(n.equals(k), 0, (n - k) * log1p(-p))
    return [log_rising(n - k + 1, k), -lgamma(k + 1), times_log(k, p), failures]


def _negative_binomial_density(k: Expr, mean: Expr, size: Expr) -> Terms:
    ways = [log_rising(size, k), -lgamma(k + 1), -k * log(size)]
    return [*ways, times_log(k, mean), -(size + k) * log1p(mean * (1 / size))]


def _beta_binomial_draw(noise: Noise, n: Expr, a: Expr, b: Expr) -> Expr:
    chance = logistic(log_gamma_draw(noise, a) - log_gamma_draw(noise, b))
    return noise.variate("binomial", n, chance)


def beta_binomial_density(k: Expr, n: Expr, a: Expr, b: Expr) -> Terms:
    ways = [log_rising(n - k + 1, k), -lgamma(k + 1)]
    return [*ways, log_rising(a, k), log_rising(b, n - k), -log_rising(a + b, n)]


def categorical_draw(noise: Noise, probabilities: Sequence[Expr]) -> Expr:
    *thresholds, mass = accumulate(probabilities)
    point = noise.uniform() * mass
    return total(point >= threshold for threshold in thresholds)


def _categorical_density(k: Expr, probabilities: Sequence[Expr]) -> Terms:
    chosen = probabilities[0]
    for index, probability in enumerate(probabilities[1:], 1):
        chosen = where(k.equals(index), probability, chosen)
    return [log(chosen)]


def _at_least_half(mean: Expr) -> Expr:
    return where(mean > 0, maximum(mean, 0.5), 0)


def common_chance(n: Operand, p: Expr) -> Expr:
    """One at which half a success is expected, and half a failure, unless `p` is certain."""
    least = 0.5 / maximum(n, 1)
    return where((p > 0) & (p < 1), minimum(maximum(p, least), 1 - least), p)


def equal_chances(noise: Noise, probabilities: Sequence[Expr]) -> list[Sequence[Expr]]:
    possible = [probability > 0 for probability in probabilities]
    return [[is_possible / total(possible) for is_possible in possible]]


ALL = (
    Distribution(
        "Bernoulli",
        [argument("p", PROBABILITY)],
        lambda noise, p: noise.uniform() < p,
        lambda k, p: [log(where(k.equals(1), p, 1 - p))],
        _certain,
        limits=lambda p: (0.0, 1.0),
        widened=lambda noise, p: [common_chance(1, p)],
        discrete=True,
    ),
    Distribution(
        "Binomial",
        [argument("n", COUNT), argument("p", PROBABILITY)],
        lambda noise, n, p: noise.variate("binomial", n, p),
        _binomial_density,
        _certain,
        limits=lambda n, p: (0.0, n),
        widened=lambda noise, n, p: [n, common_chance(n, p)],
        discrete=True,
    ),
    Distribution(
        "BetaBinomial",
        [argument("n", COUNT), argument("a", POSITIVE), argument("b", POSITIVE)],
        _beta_binomial_draw,
        beta_binomial_density,
        _certain,
        limits=lambda n, a, b: (0.0, n),
        discrete=True,
    ),
    Distribution(
        "Poisson",
        [argument("mean", NON_NEGATIVE, Form("rate", NON_NEGATIVE))],
        lambda noise, mean: noise.variate("poisson", mean),
        _poisson_density,
        lambda k, mean: _poisson_density(k, k),
        limits=lambda mean: (0.0, math.inf),
        widened=lambda noise, mean: [_at_least_half(mean)],
        discrete=True,
    ),
    Distribution(
        "NegativeBinomial",
        [
            argument("mean", NON_NEGATIVE, ambiguous=True),
            argument("size", POSITIVE, ambiguous=True),
        ],
        lambda noise, mean, size: noise.variate("poisson", mean / size * gamma_draw(noise, size)),
        _negative_binomial_density,
        # It is a mixture of Poissons, so their bound holds.
        lambda k, mean, size: _poisson_density(k, k),
        limits=lambda mean, size: (0.0, math.inf),
        widened=lambda noise, mean, size: [_at_least_half(mean), maximum(size, 0.5)],
        discrete=True,
    ),
    Distribution(
        "Categorical",
        [argument("probabilities", PROBABILITY, dimensions=1)],
        categorical_draw,
        _categorical_density,
        _certain,
        limits=lambda probabilities: (0.0, len(probabilities) - 1),
        discrete=True,
        widened=equal_chances,
        requires=sums_to_one,
    ),
)
