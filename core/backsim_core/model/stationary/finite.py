"""The stationary distribution of a finite Markov chain, as expressions of the parameters.

The algorithm of Grassmann, Taksar and Heyman (1985) subtracts nothing, so it stays accurate for
states that are seldom left. It runs on the slots that the chain reads; the lags that only other
statements read are then filled in by moving on.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np

from backsim_core.ir.expressions import (
    ONE,
    ZERO,
    Expr,
    as_expr,
    exp,
    is_nan,
    leaf,
    leaves,
    substitute,
    total,
    where,
)
from backsim_core.model.distributions import DISTRIBUTIONS
from backsim_core.model.model import Draw, Model
from backsim_core.model.stationary.groups import Group, components, requiring

Configuration = tuple[float, ...]
Chances = dict[Configuration, Expr]
_MOST_SOLVED, _MOST_CONFIGURATIONS, _MOST_MOVES = 64, 1024, 20_000
"""These keep the expressions small enough to be written out when a job is submitted."""


def finite_start(model: Model, group: Group, spare: Expr) -> tuple[Draw, dict[Expr, Expr]]:
    """A draw of the configuration's number into `spare`, and each slot as a function of it."""
    chain = _Chain(model, group)
    weights = _balanced(chain.recurrent(), chain)
    exists = total(weights.values()) > 0
    chances = {c: where(exists, weight, 1 / len(weights)) for c, weight in weights.items()}
    for _ in range(chain.unread_lags):
        chances = chain.moved_on(chances)
    chances = dict(sorted(chances.items()))
    slots = [leaf("current", slot) for slot in group.slots]
    is_direct = list(chances) == [(float(number),) for number in range(len(chances))]
    categorical = DISTRIBUTIONS["Categorical"]
    given = [(categorical.arguments[0].forms[0], np.array(list(chances.values()), dtype=object))]
    draw = Draw(group.site, requiring(categorical, exists), given, slots if is_direct else [spare])
    lines = [] if is_direct else zip(slots, zip(*chances, strict=True), strict=True)
    return draw, {slot: _looked_up(spare, line, 0) for slot, line in lines}


def _looked_up(number: Expr, line: Sequence[float], first: int) -> Expr:
    if len(set(line)) == 1:
        return as_expr(line[0])
    half = len(line) // 2
    lower, upper = (
        _looked_up(number, line[:half], first),
        _looked_up(number, line[half:], first + half),
    )
    return where(number < first + half, lower, upper)


class _Chain:
    def __init__(self, model: Model, group: Group) -> None:
        self.group, self.room = group, _MOST_MOVES
        lags = [model.memory[slot] for slot in group.slots]
        roots = [node for draw in group.draws for node in draw.inputs]
        roots += [value for value, (_, lag) in zip(group.values, lags, strict=True) if not lag]
        read = [model.memory[node.key] for node in leaves(roots, "previous")]
        self.is_read = [any(s == state and k >= lag for s, k in read) for state, lag in lags]
        self.unread_lags = max(
            (lag + 1 for (_, lag), is_read in zip(lags, self.is_read, strict=True) if not is_read),
            default=0,
        )
        self.is_drawn = all(
            value.op == "current" for value, (_, k) in zip(group.values, lags, strict=True) if not k
        )
        self.moves: dict[Configuration, Chances] = {}
        """Between configurations in which the slots that the chain does not read are zero."""

    def recurrent(self) -> list[Configuration]:
        """The one class of configurations that the chain cannot leave."""
        zeros = (0.0,) * len(self.group.slots)
        # A state that is drawn may begin at any of its values, even one that zero never leads to.
        pending = [self.core(c) for c, p in self.outcomes(zeros) if self.is_drawn or p is not ZERO]
        while pending:
            if (source := pending.pop()) in self.moves:
                continue
            if len(self.moves) == _MOST_SOLVED:
                raise self.group.error(f"takes finite states with at most {_MOST_SOLVED} values.")
            own = self.moves[source] = {}
            for reached, chance in self.outcomes(source):
                if chance is not ZERO:
                    own[self.core(reached)] = own.get(self.core(reached), ZERO) + chance
            pending += own
        closed = [
            members
            for members in components(self.moves, self.moves.__getitem__)
            if all(set(self.moves[source]) <= set(members) for source in members)
        ]
        if len(closed) != 1:
            raise self.group.error(
                "needs one stationary distribution, but where these states settle depends on "
                "where they begin."
            )
        return sorted(closed[0])

    def core(self, configuration: Configuration) -> Configuration:
        return tuple(
            x if read else 0.0 for x, read in zip(configuration, self.is_read, strict=True)
        )

    def moved_on(self, chances: Chances) -> Chances:
        found: Chances = {}
        for source, before in chances.items():
            for reached, chance in self.outcomes(source):
                if chance is not ZERO:
                    found[reached] = found.get(reached, ZERO) + before * chance
        if len(found) > _MOST_CONFIGURATIONS:
            raise self.group.error(
                f"takes finite states with at most {_MOST_CONFIGURATIONS:,} joint values, "
                "their lags included."
            )
        return found

    def outcomes(self, source: Configuration) -> Iterator[tuple[Configuration, Expr]]:
        group = self.group
        pairs = zip(group.slots, source, strict=True)
        branches = [({leaf("previous", slot): as_expr(x) for slot, x in pairs}, ONE)]
        for draw in group.draws:
            branches = [
                (known | drawn, before * chance)
                for known, before in branches
                for drawn, chance in self.values_of(draw.given_that(known))
            ]
        for known, chance in branches:
            reached = [node.number for node in substitute(group.values, known)]
            if None in reached:
                raise group.error("needs finite states whose values depend on no parameter.")
            yield tuple(x + 0.0 for x in reached if x is not None), chance

    def values_of(self, draw: Draw) -> Iterator[tuple[dict[Expr, Expr], Expr]]:
        highest = draw.limits[1].number
        if highest is None or not math.isfinite(highest):
            raise self.group.error(
                f"needs finite states, but {draw.site} has no fixed upper limit."
            )
        self.room -= max(int(highest) + 1, 1) ** len(draw.values)
        if self.room < 0:
            raise self.group.error(
                f"takes finite states with at most {_MOST_MOVES:,} moves, each path through the "
                "substeps counted. Use fewer substeps, or give the start its probabilities."
            )
        for numbers in product(range(int(highest) + 1), repeat=len(draw.values)):
            values = [as_expr(number) for number in numbers]
            [log_chance] = substitute(
                [draw.log_density], dict(zip(draw.values, values, strict=True))
            )
            yield dict(zip(draw.values, values, strict=True)), exp(log_chance)


def _balanced(members: list[Configuration], chain: _Chain) -> Chances:
    """The chances, or zeros where the parameters leave more than one closed class."""
    moves = [[chain.moves[source].get(target, ZERO) for target in members] for source in members]
    leaving = [ZERO] * len(members)
    for k in reversed(range(1, len(members))):
        leaving[k] = total(moves[k][:k])
        for j in range(k):
            if moves[k][j] is not ZERO:
                share = where(leaving[k] > 0, moves[k][j] / leaving[k], 0)
                for row in moves[:k]:
                    row[j] += row[k] * share
    weights = [ONE]
    for k in range(1, len(members)):
        entering = total(weight * row[k] for weight, row in zip(weights, moves, strict=False))
        mass = entering + leaving[k]
        kept, new = (where(mass > 0, flow / mass, math.nan) for flow in (leaving[k], entering))
        weights = [*(weight * kept for weight in weights), new]
    return {c: where(is_nan(w), 0, w) for c, w in zip(members, weights, strict=True)}
