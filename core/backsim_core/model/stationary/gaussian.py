"""The stationary distribution of x = c + A x[t-1] + B e, for standard normal shocks e.

Its mean solves m = c + A m, and its covariance the discrete Lyapunov equation P = A P A' + B B'.
Both are written out as expressions, so every method gets an ordinary normal start.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from itertools import combinations_with_replacement, count, product

import numpy as np

from backsim_core.ir.derivatives import degrees
from backsim_core.ir.expressions import ONE, ZERO, Expr, every, is_nan, leaf, minimum, total, where
from backsim_core.model.distributions import DISTRIBUTIONS
from backsim_core.model.distributions.joint import cholesky
from backsim_core.model.equations import Affine, affine_forms
from backsim_core.model.linear import is_gaussian, means, scales
from backsim_core.model.model import Draw
from backsim_core.model.stationary.groups import Group, components, requiring
from backsim_core.model.stationary.solving import fixed_point

Dynamics = dict[int, dict[int, Expr]]
"""The entries of A that are not zero, by slot and previous slot."""
_UNIT_ROOT = 1e12
"""If shocks of variance 1 give every state more than this, a root is 1 but for rounding."""


def not_gaussian(group: Group) -> str | None:
    variables = _variables(group)
    for draw in group.draws:
        if not is_gaussian(draw):
            return f"{draw.site} is not Normal or MvNormal"
        if any(degrees(scales(draw), variables)):
            return f"the spread of {draw.site} depends on a state"
        if max(degrees(means(draw), variables)) > 1:
            return f"the mean of {draw.site} is not linear in the states"
    if max(degrees(group.values, variables)) > 1:
        return "a state that '=' sets is not linear in the states"
    return None


def gaussian_start(group: Group) -> Draw:
    forms = dict(zip(group.slots, _one_row(group), strict=True))
    dynamics = {
        slot: {node.key: factor for node, factor in form.items() if node.op == "previous"}
        for slot, form in forms.items()
    }

    def noise(i: int, j: int) -> Expr:
        shared = [node for node in forms[i] if node.op == "shock" and node in forms[j]]
        return total(forms[i][node] * forms[j][node] for node in shared)

    exists = every(
        _is_stable(part, dynamics) for part in components(dynamics, dynamics.__getitem__)
    )
    centre = fixed_point(dynamics, {slot: form.get(ONE, ZERO) for slot, form in forms.items()})
    # Harmless stand-ins leave it to the one requirement to say what is wrong.
    mean = [ZERO if centre[slot] is ZERO else where(exists, centre[slot], 0) for slot in forms]
    cov = [
        [where(exists, entry, float(i == j)) for j, entry in enumerate(row)]
        for i, row in enumerate(_lyapunov(group.slots, dynamics, noise))
    ]
    values = [leaf("current", slot) for slot in group.slots]
    if len(values) == 1:
        normal = DISTRIBUTIONS["Normal"]
        [variance] = [form for form in normal.arguments[1].forms if form.name == "var"]
        given = [(normal.arguments[0].forms[0], mean[0]), (variance, cov[0][0])]
        return Draw(group.site, requiring(normal, exists), given, values)
    normal = DISTRIBUTIONS["MvNormal"]
    pairs = zip(normal.arguments, (mean, cov), strict=True)
    arrays = [(own.forms[0], np.array(value, dtype=object)) for own, value in pairs]
    return Draw(group.site, requiring(normal, exists), arrays, values)


def _variables(group: Group) -> set[Expr]:
    drawn = {value for draw in group.draws for value in draw.values}
    return drawn | {leaf("previous", slot) for slot in group.slots}


def _one_row(group: Group) -> list[Affine]:
    """Each slot in terms of the previous ones and the row's shocks, through all its substeps."""
    roots = [*(mean for draw in group.draws for mean in means(draw)), *group.values]
    forms, serials = affine_forms(roots, _variables(group)), count()
    drawn: dict[Expr, Affine] = {}

    def expanded(node: Expr) -> Affine:
        merged: Affine = {}
        for variable, factor in forms.get(node, {ONE: node}).items():
            for source, inner in drawn.get(variable, {variable: ONE}).items():
                merged[source] = merged.get(source, ZERO) + factor * inner
        return {source: factor for source, factor in merged.items() if factor.number != 0}

    for draw in group.draws:
        spread = draw.arguments[1]
        root = cholesky(spread)[0] if draw.distribution.joint else [[spread]]
        shocks = [leaf("shock", next(serials)) for _ in draw.values]
        for value, mean, row in zip(draw.values, means(draw), root, strict=True):
            drawn[value] = expanded(mean) | dict(zip(shocks, row, strict=False))
    return [expanded(value) for value in group.values]


def _lyapunov(
    slots: Sequence[int], dynamics: Dynamics, noise: Callable[[int, int], Expr]
) -> list[list[Expr]]:
    """Entries of the dynamics outside `slots` are left out."""
    rows = {i: [(k, a) for k, a in dynamics[i].items() if k in slots] for i in slots}
    terms: dict[tuple[int, int], dict[tuple[int, int], Expr]] = {}
    for i, j in combinations_with_replacement(sorted(slots), 2):
        own = terms[i, j] = {}
        for (k, a), (m, b) in product(rows[i], rows[j]):
            pair = min(k, m), max(k, m)
            own[pair] = own.get(pair, ZERO) + a * b
    found = fixed_point(terms, {pair: noise(*pair) for pair in terms})
    return [[found[min(i, j), max(i, j)] for j in slots] for i in slots]


def _is_stable(slots: Sequence[int], dynamics: Dynamics) -> Expr:
    """Lyapunov's test: all roots lie inside the unit circle just if P = A P A' + I has a positive
    definite solution."""
    if len(slots) == 1:
        return abs(dynamics[slots[0]].get(slots[0], ZERO)) < 1
    # A lag needs no shock of its own, since its state's reaches it.
    shocked = {i for i in slots if list(dynamics[i].values()) != [ONE]}
    cov = _lyapunov(slots, dynamics, lambda i, j: ONE if i == j and i in shocked else ZERO)
    least = reduce(minimum, (row[place] for place, row in enumerate(cov)))
    is_definite = every([*(row[-1] > 0 for row in cholesky(cov)[0]), least < _UNIT_ROOT])
    return where(is_nan(is_definite), 0, is_definite) > 0
