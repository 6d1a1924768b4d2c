"""Find whether a model is a finite Markov chain, by listing all that a step can draw.

A configuration is a value for each slot that the next step reads. A move is a configuration
together with a value for everything drawn in the step, and so leads to one configuration.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Annotated

import numpy as np

from backsim_core.ir.expressions import Expr, evaluate, in_order, leaf, leaves
from backsim_core.model.model import Block, Model
from backsim_core.numerics.arrays import Floats, Indices

MOST_CONFIGURATIONS, MOST_MOVES = 4096, 2**18
# These two keep the search short, since it runs when a job is submitted.
_MOST_NUMBERS, _MOST_EVALUATIONS = 2**22, 50_000
_SLOT_KINDS = frozenset({"current", "previous"})


@dataclass(frozen=True, eq=False)
class Moves:
    """In order of their targets."""

    values: dict[Expr, Floats]
    """Of the previous slots and the drawn ones."""
    sources: Indices
    targets: Indices


@dataclass(frozen=True, eq=False)
class Chain:
    configurations: int
    first: Moves
    later: Moves


class _NotFiniteError(Exception):
    pass


def not_finite(model: Model) -> str | None:
    """The obstacle to the forward-backward algorithm."""
    found = _search(model)
    return f"it needs finitely many states, but {found}" if isinstance(found, str) else None


def finite_chain(model: Model) -> Chain:
    found = _search(model)
    assert isinstance(found, Chain)
    return found


@lru_cache(maxsize=16)
def _search(model: Model) -> Chain | str:
    for draw in (*model.initial.draws, *model.transition.draws):
        if not draw.distribution.discrete:
            return f"{draw.site} draws a real number"
    try:
        return _Search(model).chain()
    except _NotFiniteError as error:
        return str(error)


class _Search:
    def __init__(self, model: Model) -> None:
        self.model = model
        read = leaves([*model.transition.expressions, *model.observation.expressions], "previous")
        self.inherited = sorted(node.key for node in read)
        self.found: dict[bytes, int] = {}
        self.rows: list[Floats] = []
        self.most_moves = min(MOST_MOVES, _MOST_NUMBERS // (model.slot_count + model.carried))
        self.room = self.most_moves

    def chain(self) -> Chain:
        first = self.expand(self.model.initial, {}, np.zeros(1, dtype=np.int32))
        self.room, done = self.most_moves, 0
        rounds: list[Moves] = []
        size = len(in_order(self.model.transition.expressions)) + 30 * self.model.slot_count
        while done < len(self.rows):
            if len(rounds) * size > _MOST_EVALUATIONS:
                raise _NotFiniteError("its states keep reaching new values")
            lines = zip(self.inherited, np.transpose(self.rows[done:]), strict=True)
            sources, done = np.arange(done, len(self.rows), dtype=np.int32), len(self.rows)
            previous = {leaf("previous", slot): line for slot, line in lines}
            rounds.append(self.expand(self.model.transition, previous, sources))
        return Chain(len(self.rows), _sorted([first]), _sorted(rounds))

    def expand(
        self,
        block: Block,
        values: dict[Expr, Annotated[Floats, "move"]],
        sources: Annotated[Indices, "move"],
    ) -> Moves:
        for draw in block.draws:
            for value in draw.values:
                highest = _at_each(draw.limits[1], values, len(sources))
                if highest is None or np.isinf(highest).any():
                    raise _NotFiniteError(f"{draw.site} has no fixed upper limit")
                lowest = _at_each(draw.limits[0], values, len(sources))
                if lowest is None or np.isinf(lowest).any():
                    raise _NotFiniteError(f"{draw.site} has no fixed lower limit")
                # An invalid limit still gets a move, so that reaching it is reported.
                lowest = np.nan_to_num(lowest)
                counts = np.floor(np.fmax(highest - lowest, 0)) + 1
                if counts.sum() > self.room:
                    raise _NotFiniteError(f"a row has over {self.most_moves:,} possible outcomes")
                parents = np.repeat(np.arange(len(sources)), counts.astype(int))
                values, sources = {n: v[parents] for n, v in values.items()}, sources[parents]
                firsts = counts.cumsum() - counts - lowest
                values[value] = np.arange(len(parents)) - firsts[parents]
            log_chances = _at_each(draw.log_density, values, len(sources))
            if log_chances is not None:
                possible = log_chances != -np.inf
                values, sources = {n: v[possible] for n, v in values.items()}, sources[possible]
        self.room -= len(sources)
        return Moves(values, sources, self.targets(block, values, len(sources)))

    def targets(
        self, block: Block, values: dict[Expr, Annotated[Floats, "move"]], count: int
    ) -> Indices:
        computed = {slot.key: state for slot, state in block.computed}
        reached = np.zeros((count, len(self.inherited) + 1))
        for place, slot in enumerate(self.inherited):
            state = computed.get(slot)
            line = _at_each(state.value if state else leaf("current", slot), values, count)
            if line is None:
                site = computed[slot].site
                raise _NotFiniteError(f"{site} carries a parameter or data to the next row")
            reached[:, place] += line
        keys = reached.view(np.dtype((np.void, reached.strides[0] or 8)))[:, 0]
        _, examples, inverse = np.unique(keys, return_index=True, return_inverse=True)
        numbers = []
        for row in reached[examples, :-1]:
            numbers.append(self.found.setdefault(row.tobytes(), len(self.rows)))
            self.rows += [row] * (numbers[-1] == len(self.rows))
            if len(self.rows) > MOST_CONFIGURATIONS:
                raise _NotFiniteError(f"its states have over {MOST_CONFIGURATIONS:,} joint values")
        return np.array(numbers, dtype=np.int32)[inverse]


def _at_each(
    node: Expr, values: dict[Expr, Annotated[Floats, "move"]], count: int
) -> Floats | None:
    """None where the node reads parameters or data."""
    if not node.kinds <= _SLOT_KINDS:
        return None
    return np.broadcast_to(evaluate([node], values)[node], count)


def _sorted(rounds: list[Moves]) -> Moves:
    targets = np.concatenate([moves.targets for moves in rounds])
    order = np.argsort(targets, kind="stable")
    return Moves(
        {n: np.concatenate([m.values[n] for m in rounds])[order] for n in rounds[0].values},
        np.concatenate([moves.sources for moves in rounds])[order],
        targets[order],
    )
