"""Model text to a checked `Model`, or an error that gives the line and column.

An array becomes its entries, substeps are written out one after another, and a long lag becomes a
chain of slots, so nothing after the checker needs to know of these. A first pass, over one substep,
finds the shapes and lags, and so the slots; the second builds the model.
"""

from collections.abc import Iterator
from functools import lru_cache

from backsim_core.errors import ModelError
from backsim_core.ir.expressions import ZERO, Expr, as_expr
from backsim_core.limits import Limits
from backsim_core.model.arrays import axes_of, entry_count, entry_names, scalars
from backsim_core.model.declarations import check_given_names
from backsim_core.model.given import Given
from backsim_core.model.layout import Layout
from backsim_core.model.lowering import Lowering
from backsim_core.model.model import Block, Definition, Draw, Model
from backsim_core.model.outline import Outline, outline_of, targets
from backsim_core.model.proposal import check_proposal
from backsim_core.model.scope import Scope
from backsim_core.model.starts import with_starts
from backsim_core.model.statements import Statements
from backsim_core.model.syntax import BLOCKS, Section, error_at, parse

_OPERATIONS_PER_LAG = 10
Past = dict[tuple[str, int], Expr]


@lru_cache(maxsize=64)
def check_text(text: str, limits: Limits = Limits(), given: Given | None = None) -> Model:  # noqa: B008
    """Without a job's `given`, the model serves for its names and structure alone."""
    sections = parse(text, limits)
    outline = outline_of(sections)
    check_given_names(outline, given)
    layout = Layout()
    while not _Checker(sections, outline, layout, limits, given).survey():
        pass
    layout.settle(outline.states, outline.lag_order)
    return with_starts(_Checker(sections, outline, layout, limits, given).model())


class _Checker:
    def __init__(
        self,
        sections: dict[str, Section],
        outline: Outline,
        layout: Layout,
        limits: Limits,
        given: Given | None,
    ) -> None:
        self.sections, self.outline, self.layout, self.given = sections, outline, layout, given
        self.scope = Scope(outline, layout, outline.substeps)
        self.lowering = Lowering(self.scope, outline.functions, limits)
        self.drawn: dict[str, list[tuple[Draw, Expr]]] = {}
        self.slot_count = len(layout.numbers)
        self.shared_history: list[str] = []

    def survey(self) -> bool:
        """Fill in the layout. False if a column that was read as a number has proved an array."""
        for block in BLOCKS:
            self.scope.enter(block, {})
            if block == "initial":
                self._declare_shapes()
            try:
                self._statements().run(self.outline.statements[block])
            except ModelError as error:
                raise self._with_advice(error) from None
        if not self.outline.states:
            reason = (
                "The model has no state: no name is defined in both 'initial:' and 'transition:'."
            )
            raise error_at(self.sections["transition"].header, reason)
        kept = sum(
            n * entry_count(self.layout.axes[state]) for state, n in self.layout.depths.items()
        )
        self.lowering.spend(self.sections["transition"].header, _OPERATIONS_PER_LAG * kept)
        return not any(self.layout.axes[name] for name in self.scope.taken_for_numbers)

    def model(self) -> Model:
        outline, layout = self.outline, self.layout
        blocks = {block: self._block(block) for block in BLOCKS}
        if "proposal" in self.sections:
            check_proposal(self.sections["proposal"], blocks["proposal"], blocks["transition"])
        axes = layout.axes | {
            name: axes_of(self.scope.shared[name]) for name in outline.names("parameters")
        }
        outputs = {entry.name: entry for entry in blocks["outputs"].definitions}
        axes |= {name: axes_of(output.value) for name, output in outputs.items()}

        def entries(names: list[str]) -> list[str]:
            return [entry for name in names for entry in entry_names(name, axes[name])]

        return Model(
            parameters=entries(outline.names("parameters", "draw", "declare")),
            states=entries(outline.states),
            inputs=entries(outline.names("inputs")),
            observed=entries(self.scope.observed),
            arrays={name: own for name, own in axes.items() if own},
            memory=list(layout.numbers),
            substeps=outline.substeps,
            slot_count=self.slot_count,
            starts_early=outline.starts_early,
            shared_history=self.shared_history,
            priors=blocks["parameters"],
            initial=blocks["initial"],
            transition=blocks["transition"],
            observation=blocks["observation"],
            proposal=blocks["proposal"],
            outputs=[
                Definition(output.site, entry, value)
                for name, output in outputs.items()
                for entry, value in zip(entries([name]), scalars(output.value), strict=True)
            ],
        )

    def _declare_shapes(self) -> None:
        """A shape that a later block declares holds from the start."""
        for block, names in (
            ("transition", self.outline.states),
            ("observation", self.scope.observed),
        ):
            for statement, _ in self.outline.statements[block]:
                for name, sizes, _ in targets(statement):
                    if sizes and name in names:
                        self.layout.axes[str(name)] = self.lowering.axes(sizes)

    def _with_advice(self, error: ModelError) -> ModelError:
        unknown = sorted(self.scope.taken_for_numbers - self.layout.axes.keys())
        if not unknown or not any(
            word in error.reason for word in ("single number", "not a vector")
        ):
            return error
        advice = f" If '{unknown[0]}' is an array, declare it so, as in {unknown[0]}[3] ~ ..."
        return ModelError(error.reason + advice, error.line, error.column)

    def _statements(self) -> Statements:
        return Statements(self.scope, self.lowering, self.given, self.drawn)

    def _block(self, block: str) -> Block:
        made = self._statements()
        if block == "transition":
            ends = self._substeps(made)
        else:
            self.scope.enter(block, self._resets() if block == "proposal" else {})
            made.run(self.outline.statements[block])
            ends = self._first_values(made) if block == "initial" else {}
        self.slot_count = max(self.slot_count, len(self.layout.numbers) + made.spare_slots)
        return Block(made.draws, made.definitions, list(self._computed(block, ends)))

    def _resets(self) -> Past:
        return {
            (entry, 0): ZERO for name in self.outline.resets for entry in self.layout.entries(name)
        }

    def _states(self) -> dict[str, Expr]:
        values = [
            value for state in self.outline.states for value in scalars(self.scope.local[state])
        ]
        return dict(zip(self.layout.owners, values, strict=True))

    def _first_values(self, made: Statements) -> Past:
        """Where no past is given, the first value stands in for it."""
        layout, states = self.layout, self._states()
        ends = {(entry, lag): states[entry] for entry, lag in layout.numbers}
        for state, past in made.pasts.items():
            lags = range(1, layout.depths[state] + 1)
            keys = [(entry, lag) for lag in lags for entry in layout.entries(state)]
            ends.update(zip(keys, scalars(past), strict=True))
        self.shared_history = [
            state
            for state, depth in layout.depths.items()
            if depth and state not in made.pasts
            if any("current" in states[entry].kinds for entry in layout.entries(state))
        ]
        return ends

    def _substeps(self, made: Statements) -> Past:
        layout, count = self.layout, self.outline.substeps
        past = {key: layout.slot("previous", *key) for key in layout.numbers} | self._resets()
        for substep in range(count):
            self.scope.enter("transition", past, as_expr(substep))
            if count > 1:
                self.lowering.spend(self.sections["transition"].header, 1 + len(past))
            made.run(self.outline.statements["transition"], is_last=substep == count - 1)
            states = self._states()
            past = {
                (entry, lag): past[entry, lag - 1] if lag else states[entry] for entry, lag in past
            }
        for entry in (entry for state in layout.by_row for entry in layout.entries(state)):
            past[entry, 1] = layout.slot("previous", entry, 0)
        return past

    def _computed(self, block: str, ends: Past) -> Iterator[tuple[Expr, Definition]]:
        statements = self.outline.statements[block]
        sites = {
            (str(target.name), target.is_past): site
            for node, site in statements
            for target in targets(node)
        }
        for (entry, lag), value in ends.items():
            slot, state = self.layout.slot("current", entry, lag), self.layout.owners[entry]
            if value is not slot:
                site = sites.get((state, lag > 0), sites[state, False])
                yield slot, Definition(site, f"{entry}[t-{lag}]" if lag else entry, value)
