"""Elementary functions as inlined polynomials, since calls into libm do not vectorise.

Each is good to a few ulp unless it says otherwise, and exact at zero, infinity and NaN.
"""

import math
from fractions import Fraction

from backsim_core.numerics.simd import Vector, lane_by_lane, patched, polynomial, where

_LN2 = Fraction("0.693147180559945309417232121458176568075500134360255")
_HALF_PI = Fraction("1.570796326794896619231321691639751442098584699687552910487")
# Adding this rounds to a whole number, and leaves that number in the low bits.
_ROUNDER = 1.5 * 2.0**52
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
_ONE_BITS = 0x3FF0000000000000
_STIRLING_FROM = 10
_STIRLING_SERIES = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)


def _split(number: Fraction, count: int) -> list[float]:
    """Pieces that sum to `number`; all but the last are short, so their multiples are exact."""
    pieces: list[float] = []
    for index in range(1, count):
        pieces.append(math.floor(number * 2 ** (32 * index)) / 2 ** (32 * index))
        number -= Fraction(pieces[-1])
    return [*pieces, float(number)]


def _reduce(x: Vector, period: Fraction, pieces: int) -> tuple[Vector, Vector]:
    """Return k + _ROUNDER and r, where x = k * period + r and |r| <= period / 2."""
    rounded = x.times_plus(float(1 / period), _ROUNDER)
    multiple = rounded - _ROUNDER
    for piece in _split(period, pieces):
        x = multiple.times_plus(-piece, x)
    return rounded, x


def _power_of_two(rounded: Vector) -> Vector:
    return ((rounded.as_bits() + 1023) << 52).as_floats()


def _expm1_near_zero(x: Vector) -> Vector:
    return (x * x).times_plus(polynomial(x, [1 / math.factorial(k) for k in range(2, 14)]), x)


def exp_of_nonpositive(x: Vector) -> Vector:
    """For weights. Gives 0 below -700, which also keeps slow subnormal numbers out."""
    rounded, remainder = _reduce(x, _LN2, 2)
    scale = _power_of_two(rounded)
    return where(x < -700.0, 0.0, _expm1_near_zero(remainder).times_plus(scale, scale))


def exp(x: Vector) -> Vector:
    rounded, remainder = _reduce(x, _LN2, 2)
    scale = _power_of_two(rounded)
    usual = _expm1_near_zero(remainder).times_plus(scale, scale)
    return patched(usual, abs(x) > 700.0, lambda: lane_by_lane("exp", x))


def expm1(x: Vector) -> Vector:
    return where(abs(x) < 0.35, _expm1_near_zero(x), exp(x) - 1.0)


def log_of_normal(x: Vector) -> Vector:
    """For positive, finite numbers that are not subnormal."""
    offset = x.as_bits() + (_ONE_BITS - _SQRT_HALF_BITS)
    exponent = ((offset >> 52) | 0x4330000000000000).as_floats() - (2.0**52 + 1023)
    f = ((offset & (2**52 - 1)) + _SQRT_HALF_BITS).as_floats() - 1.0
    # log(1 + f) = 2 atanh(s), and 2s = f - s f.
    s = f / (f + 2.0)
    square = s * s
    series = polynomial(square, [2 / (2 * k + 3) for k in range(10)])
    high, low = _split(_LN2, 2)
    small_part = s.times_plus(square.times_plus(series, -f), exponent * low)
    return exponent.times_plus(high, f + small_part)


def log(x: Vector) -> Vector:
    subnormal = x < 2.0**-1022
    value = log_of_normal(where(subnormal, x * 2.0**54, x))
    value = value - where(subnormal, 54 * math.log(2), 0.0)
    edge = where(x.equals(0.0), -math.inf, where(x > 0.0, math.inf, math.nan))
    return where((x > 0.0) & (x < math.inf), value, edge)


def log1p(x: Vector) -> Vector:
    rounded = x + 1.0
    lost = (x - (rounded - 1.0)) / rounded
    return log(rounded) + where((x > -1.0) & (x < 2.0**53), lost, 0.0)


def tanh(x: Vector) -> Vector:
    grown = expm1(where(abs(x) > 20.0, 40.0, abs(x) * 2.0))
    return (grown / (grown + 2.0)).with_sign_of(x)


def _sin_cos_by_quadrant(quadrant: Vector, angle: Vector) -> tuple[Vector, Vector]:
    square = angle * angle
    odd = [(-1) ** k / math.factorial(2 * k + 1) for k in range(1, 9)]
    even = [(-1) ** k / math.factorial(2 * k) for k in range(1, 9)]
    sine = (angle * square).times_plus(polynomial(square, odd), angle)
    cosine = square.times_plus(polynomial(square, even), 1.0)
    turns = quadrant.as_bits()
    swapped = (turns & 1).nonzero()
    return (
        (where(swapped, cosine, sine).as_bits() ^ ((turns & 2) << 62)).as_floats(),
        (where(swapped, sine, cosine).as_bits() ^ (((turns + 1) & 2) << 62)).as_floats(),
    )


def sin_cos_of_turns(turns: Vector) -> tuple[Vector, Vector]:
    """Sine and cosine of 2 pi `turns`, for `turns` of modest size."""
    quadrant = turns.times_plus(4.0, _ROUNDER)
    remainder = turns.times_plus(4.0, _ROUNDER - quadrant)
    return _sin_cos_by_quadrant(quadrant, remainder * float(_HALF_PI))


def _circular(name: str, x: Vector) -> Vector:
    sine, cosine = _sin_cos_by_quadrant(*_reduce(x, _HALF_PI, 3))
    usual = sine if name == "sin" else cosine if name == "cos" else sine / cosine
    return patched(usual, abs(x) > 1e6, lambda: lane_by_lane(name, x))


def sin(x: Vector) -> Vector:
    return _circular("sin", x)


def cos(x: Vector) -> Vector:
    return _circular("cos", x)


def tan(x: Vector) -> Vector:
    return _circular("tan", x)


def atan2(y: Vector, x: Vector) -> Vector:
    steep = abs(y) > abs(x)
    small, large = where(steep, abs(x), abs(y)), where(steep, abs(y), abs(x))
    turned = small > large * math.tan(math.pi / 8)
    ratio = where(turned, small - large, small) / where(turned, small + large, large)
    square = ratio * ratio
    series = polynomial(square, [(-1) ** k / (2 * k + 1) for k in range(1, 21)])
    angle = (ratio * square).times_plus(series, ratio) + where(turned, math.pi / 4, 0.0)
    angle = where(steep, math.pi / 2 - angle, angle)
    angle = where(x < 0.0, math.pi - angle, angle).with_sign_of(y)
    return patched(angle, large.equals(0.0) | (large > 1e300), lambda: lane_by_lane("atan2", y, x))


def power(base: Vector, exponent: Vector) -> Vector:
    """Good to about |log(result)| ulp. Whole exponents go to libm, so that 2^3 is exactly 8."""
    usual = exp(exponent * log(base))
    rare = exponent.equals(exponent.floor()) | usual.is_nan()
    exact = patched(usual, rare, lambda: lane_by_lane("pow", base, exponent))
    return where(base.is_nan() | exponent.is_nan(), math.nan, exact)


def _raised_for_stirling(x: Vector) -> tuple[Vector, Vector]:
    """Return a shift k and p with gamma(x + k) = p gamma(x), and x + k large enough."""
    small = x < _STIRLING_FROM
    product = x
    for step in range(1, _STIRLING_FROM):
        product = product * (x + step)
    return where(small, _STIRLING_FROM, 0.0), where(small, product, 1.0)


def _stirling_remainder(x: Vector) -> Vector:
    inverse = 1.0 / x
    return inverse * polynomial(inverse * inverse, _STIRLING_SERIES)


def lgamma(x: Vector) -> Vector:
    """Between 0 and 10 the error is absolute, near 1e-14, which suits log densities."""
    shift, product = _raised_for_stirling(x)
    z = x + shift
    value = (z - 0.5) * log_of_normal(z) - z + 0.5 * math.log(2 * math.pi)
    value = value + _stirling_remainder(z) - log_of_normal(product)
    value = where(x.equals(1.0) | x.equals(2.0), 0.0, value)
    return patched(value, ~((x > 1e-300) & (x < 1e300)), lambda: lane_by_lane("lgamma", x))


def log_rising(x: Vector, steps: Vector) -> Vector:
    """lgamma(x + steps) - lgamma(x) for positive arguments, with no cancellation at large x."""
    low_shift, low_product = _raised_for_stirling(x)
    high_shift, high_product = _raised_for_stirling(x + steps)
    low, gap = x + low_shift, steps + (high_shift - low_shift)
    high = low + gap
    value = (low - 0.5) * log1p(gap / low) + gap * (log(high) - 1.0)
    remainders = _stirling_remainder(high) - _stirling_remainder(low)
    return value + remainders + log(low_product / high_product)


def _polygamma(x: Vector, order: int) -> Vector:
    """Stirling's series differentiated, at x + 10, less the steps between. NaN unless x > 0."""
    inverse = 1.0 / (x + _STIRLING_FROM)
    series = [term * (2 * k + 1) * (2 * k + 2) ** order for k, term in enumerate(_STIRLING_SERIES)]
    tail = (inverse * inverse) * polynomial(inverse * inverse, series)
    if order:
        value = inverse * (1.0 + 0.5 * inverse + tail)
    else:
        value = log(x + _STIRLING_FROM) - 0.5 * inverse - tail
    for step in reversed(range(_STIRLING_FROM)):
        inverse = 1.0 / (x + step)
        value = value + inverse * inverse if order else value - inverse
    return where(x > 0.0, value, math.nan)


def digamma(x: Vector) -> Vector:
    return _polygamma(x, 0)


def trigamma(x: Vector) -> Vector:
    return _polygamma(x, 1)
