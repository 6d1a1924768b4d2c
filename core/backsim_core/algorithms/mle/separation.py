"""Find sufficient statistics: write a log density as a sum of a(parameters) * b(states, data).

The rules hold only where the density is finite, so the caller must check that on a real path.
"""

import math
from collections.abc import Iterable

from backsim_core.ir.expressions import ONE, ZERO, Expr, apply, exp, in_order, log, where

Terms = dict[Expr, Expr]
"""The statistic that multiplies each function of the parameters."""
_MOST_TERMS = 300


def separated(root: Expr) -> Terms | None:
    """Without the term that is free of the parameters; None if no such form is found."""
    forms: dict[Expr, Terms | None] = {}
    for node in in_order([root]):
        if "parameter" not in node.kinds:
            forms[node] = {ONE: node}
        elif node.kinds == {"parameter"}:
            forms[node] = {node: ONE}
        else:
            found = _combined(node, forms)
            forms[node] = found if found is not None and len(found) <= _MOST_TERMS else None
    terms = forms[root]
    return None if terms is None else {a: b for a, b in terms.items() if a is not ONE}


def _combined(node: Expr, forms: dict[Expr, Terms | None]) -> Terms | None:
    if node.op == "where":
        return _branches(node, forms)
    left, right = forms[node.operands[0]], forms[node.operands[-1]]
    if left is None or right is None:
        return None
    match node.op:
        case "add":
            return _gathered([*left.items(), *right.items()])
        case "subtract":
            return _gathered([*left.items(), *((a, -b) for a, b in right.items())])
        case "negate":
            return {a: -b for a, b in left.items()}
        case "multiply" if len(left) * len(right) <= 10 * _MOST_TERMS:
            return _gathered((a * c, b * d) for a, b in left.items() for c, d in right.items())
        case "divide" if len(right) == 1:
            [(c, d)] = right.items()
            return _gathered((a / c, b / d) for a, b in left.items())
        case "exp" if all(a is ONE or not b.kinds for a, b in left.items()):
            exponent = sum((a * b for a, b in left.items() if a is not ONE), ZERO)
            return {exp(exponent): exp(left.get(ONE, ZERO))}
        case "log" if len(left) == 1:
            [(a, b)] = left.items()
            return {log(abs(a)): ONE, ONE: log(abs(b))}
        case "sqrt" | "abs" | "power" if len(left) == 1:
            [(a, b)], exponents = left.items(), node.operands[1:]
            if not any(exponent.kinds for exponent in exponents):
                return {apply(node.op, abs(a), *exponents): apply(node.op, abs(b), *exponents)}
    return None


def _branches(node: Expr, forms: dict[Expr, Terms | None]) -> Terms | None:
    test, taken, other = node.operands
    if not math.isfinite(other.number or 0):
        return forms[taken]
    first, second = forms[taken], forms[other]
    if "parameter" in test.kinds and test.op == "equal":
        return second
    if first is None or second is None:
        return None
    if "parameter" not in test.kinds:
        return {a: where(test, first.get(a, ZERO), second.get(a, ZERO)) for a in first | second}
    if test.kinds != {"parameter"}:
        return None
    return _gathered(
        [
            *((where(test, a, 0), b) for a, b in first.items()),
            *((where(test, 0, a), b) for a, b in second.items()),
        ]
    )


def _gathered(pairs: Iterable[tuple[Expr, Expr]]) -> Terms:
    terms: Terms = {}
    for a, b in pairs:
        if b is not ZERO:
            terms[a] = terms.get(a, ZERO) + b
    return terms or {ONE: ZERO}
