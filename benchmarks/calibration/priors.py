"""A prior for a parameter, from every distribution that suits its range."""

import math

from .design import Knob, Maker


def prior_for(make: Maker, knob: Knob, allows_vague: bool) -> str:
    """The value that makes the data is always a plausible one."""
    if knob.prior:
        return knob.prior
    vague = allows_vague and make.is_extreme and make.maybe(0.7)
    if knob.kind == "real":
        return _real(make, knob.value, knob.spread * (make.between(30, 1e4) if vague else 1))
    if knob.kind == "positive":
        return _vague(make, knob.value) if vague else _positive(make, knob.value, allows_vague)
    if knob.kind == "chance":
        return _chance(make, knob.value, vague)
    if knob.kind == "whole":
        return _whole(make, knob.value)
    return make.pick("Uniform(-0.95, 0.95)", "TruncatedNormal(0.3, 0.6, -0.95, 0.95)")


def _real(make: Maker, value: float, sd: float) -> str:
    centre, far = f"{value + round(make.random.normal(0, 0.5), 1) * sd:.12g}", 4 * sd
    return make.pick(
        f"Normal({centre}, {sd:g})",
        f"Normal({centre}, precision={sd**-2:.3g})",
        f"StudentT(4, {centre}, {sd:g})",
        f"Laplace({centre}, {sd:g})",
        f"Cauchy({centre}, {sd:g})",
        f"Uniform({value - far:.12g}, {value + far:.12g})",
    )


def _positive(make: Maker, value: float, reaches_zero: bool) -> str:
    options = [
        f"LogNormal({math.log(value):.3g}, 0.4)",
        f"Gamma(shape=8, rate={8 / value:.3g})",
        f"InverseGamma(5, {5 * value:.3g})",
        f"Uniform({value / 3:.3g}, {3 * value:.3g})",
        f"TruncatedNormal({value:g}, {value:g}, low={value / 3:.3g})",
    ]
    if reaches_zero:
        options += [
            f"HalfNormal({2 * value:g})",
            f"Exponential(rate={1 / value:.3g})",
            f"Gamma(shape=2, scale={value:g})",
        ]
    return make.pick(*options)


def _vague(make: Maker, value: float) -> str:
    small = make.pick(0.01, 0.1)
    return make.pick(
        f"Gamma(shape={small}, rate={small / value:.3g})",
        f"InverseGamma({small}, {small * value:.3g})",
        f"LogNormal({math.log(value):.3g}, {make.pick(3, 10)})",
        f"HalfNormal({1000 * value:g})",
        f"Exponential(scale={100 * value:g})",
        f"Uniform(0, {1000 * value:g})",
    )


def _chance(make: Maker, value: float, vague: bool) -> str:
    if vague:
        return make.pick("Beta(0.5, 0.5)", "Beta(0.1, 0.1)", "Beta(0.05, 1)", "Uniform(0, 1)")
    weight = 3 / min(value, 1 - value)
    near = f"Beta({weight * value:.3g}, {weight * (1 - value):.3g})"
    return make.pick(near, near, f"Uniform({value / 4:.3g}, {min(4 * value, (3 + value) / 4):.6g})")


def _whole(make: Maker, value: int) -> str:
    return make.pick(
        f"Poisson({value})",
        f"Binomial({2 * value}, 0.5)",
        f"NegativeBinomial(mean={value}, size=6)",
    )
