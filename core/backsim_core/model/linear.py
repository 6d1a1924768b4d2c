"""Find the slots that are linear and Gaussian: all of them, or some once the others are known.

The test goes by the form of the expressions, not by their values, so it holds for every
parameter and row, and nothing with a kink or a slight curve passes.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

from backsim_core.ir.derivatives import degrees
from backsim_core.ir.expressions import Expr, in_order, leaf
from backsim_core.model.arrays import scalars
from backsim_core.model.censored_cells import has_censored_cells
from backsim_core.model.distributions.starts import DIFFUSE
from backsim_core.model.model import Block, Draw, Model, slots

_SLOT_KINDS = frozenset({"current", "previous"})
_ADDITIVE = ("add", "subtract", "negate", "multiply")


def is_gaussian(draw: Draw) -> bool:
    """An observed LogNormal counts, since its logarithm is data too."""
    name = draw.distribution.name
    return name in ("Normal", "MvNormal") or (name == "LogNormal" and draw.values[0].op == "column")


def diffuse_draws(model: Model) -> list[Draw]:
    """One for each slot that starts flat."""
    return [draw for draw in model.initial.draws if draw.distribution is DIFFUSE]


def means(draw: Draw) -> list[Expr]:
    return scalars(draw.given[0][1])


def scales(draw: Draw) -> list[Expr]:
    return scalars(draw.given[1][1])


@lru_cache(maxsize=64)
def not_linear_gaussian(model: Model) -> str | None:
    """The obstacle to the Kalman filter: the first statement that is not linear and Gaussian."""
    variables = {*slots("current", model.slot_count), *slots("previous", model.carried)}
    blocks = (model.initial, model.transition, model.observation)
    roots = [root for block in blocks for root in block.expressions]
    degree = dict(zip(roots, degrees(roots, variables), strict=True))
    needs = "it needs a linear Gaussian model, but"
    for block in blocks:
        for draw in block.draws:
            if draw.distribution is DIFFUSE:
                continue
            if has_censored_cells(draw):
                return f"{needs} the data for {draw.site} have censored cells"
            if not is_gaussian(draw):
                return f"{needs} {draw.site} is not Normal or MvNormal"
            if any(degree[scale] for scale in scales(draw)):
                return f"{needs} the spread of {draw.site} depends on a state"
            if any(degree[mean] > 1 for mean in means(draw)):
                return f"{needs} the mean of {draw.site} is not linear in the states"
        for _, state in block.computed:
            if degree[state.value] > 1:
                return f"{needs} {state.site} is not linear in the states"
    return None


@dataclass(frozen=True)
class LinearPart:
    """The slots that are linear and Gaussian given the rest, which are called sampled.

    The two blocks agree on the carried slots. Each has its own use for the slots after those.
    """

    initial: frozenset[int]
    transition: frozenset[int]


@lru_cache(maxsize=64)
def linear_part(model: Model) -> LinearPart:
    """Begin with every slot, and give up those that some statement does not treat linearly."""
    search = _Search(model)
    blocks = (model.initial, model.transition, model.observation)
    products = [(block, node) for block in blocks for node in search.give_up_nonlinear(block)]
    search.give_up_factors(products)
    if not_linear_gaussian(model):
        search.give_up_the_known()
    return LinearPart(*(search.linear_slots(block) for block in blocks[:2]))


def linear_states(model: Model) -> list[str]:
    """The states that a Kalman filter can take over, or none if it would have no noise to carry."""
    part = linear_part(model)
    is_random = any(
        value.key in linear
        for block, linear in ((model.initial, part.initial), (model.transition, part.transition))
        for draw in block.draws
        for value in draw.values
    )
    return [name for slot, name in enumerate(model.states) if is_random and slot in part.transition]


class _Search:
    def __init__(self, model: Model) -> None:
        self.model = model
        self.computed = {
            block: {slot.key: state.value for slot, state in block.computed}
            for block in (model.initial, model.transition)
        }
        self.known: dict[Block, set[Expr]] = {
            block: set() for block in (model.initial, model.transition, model.observation)
        }
        """For each block, nodes that are known to read no linear slot."""

    def give_up_nonlinear(self, block: Block) -> Iterator[Expr]:
        """Yields the products of two random factors, which leave a choice."""
        affine = [state.value for _, state in block.computed]
        for draw in block.draws:
            if is_gaussian(draw):
                self.give_up(block, scales(draw))
                affine += means(draw)
            elif draw.distribution is not DIFFUSE:
                self.give_up(block, [*draw.values, *draw.inputs])
        for node in in_order(affine):
            operands = node.operands
            if node.op == "multiply" and all(side.kinds & _SLOT_KINDS for side in operands):
                yield node
            elif node.op in ("divide", "where"):
                self.give_up(block, [operands[node.op == "divide"]])
            elif node.op not in _ADDITIVE:
                self.give_up(block, operands)

    def give_up_factors(self, products: Sequence[tuple[Block, Expr]]) -> None:
        """A slot in both factors of a product must go. Then the factor that costs least does."""
        uses: Counter[int] = Counter()
        for block, product in products:
            left, right = (self.linear_leaves(block, [side]) for side in product.operands)
            self.give_up(block, list(set(left).intersection(right)))
            uses.update(node.key for node in left + right if left and right)
        for block, product in products:
            sides = [self.linear_leaves(block, [side]) for side in product.operands]
            cheaper = (
                min(sides, key=lambda side: sum(1 / uses[node.key] for node in side))
                if all(sides)
                else []
            )
            self.give_up(block, cheaper)

    def give_up(self, block: Block, roots: Sequence[Expr]) -> None:
        """Sample every slot under `roots`, and whatever `=` makes those slots from."""
        pending = [(block, root) for root in roots]
        while pending:
            block, node = pending.pop()
            if node in self.known[block] or not node.kinds & _SLOT_KINDS:
                continue
            self.known[block].add(node)
            pending += [(block, operand) for operand in node.operands]
            if not node.operands and node.key < self.model.carried:
                for known in self.known.values():
                    known.update(leaf(kind, node.key) for kind in _SLOT_KINDS)
                for other, values in self.computed.items():
                    pending += [(other, values[node.key])] if node.key in values else []

    def give_up_the_known(self) -> None:
        """A function of the row's sampled values alone would only enlarge the Kalman filter."""
        for slot, state in self.model.transition.computed:
            if "previous" not in state.value.kinds and not any(
                self.linear_leaves(block, [values.get(slot.key, slot)])
                for block, values in self.computed.items()
            ):
                self.give_up(self.model.transition, [slot])

    def linear_leaves(self, block: Block, roots: Sequence[Expr]) -> list[Expr]:
        known = self.known[block]
        return [n for n in in_order(roots, known) if n.op in _SLOT_KINDS and n not in known]

    def linear_slots(self, block: Block) -> frozenset[int]:
        made = [value for draw in block.draws for value in draw.values]
        made += [slot for slot, _ in block.computed]
        return frozenset(slot.key for slot in made if slot not in self.known[block])
