"""What a hand-written proposal must have in common with the transition."""

from collections.abc import Mapping, Sequence

from lark import Token

from backsim_core.errors import suggestion
from backsim_core.ir.expressions import Expr
from backsim_core.model.distributions.entry import Distribution
from backsim_core.model.model import Block, Draw
from backsim_core.model.syntax import Section, error_at


def proposed_slot(
    name: Token,
    entry: str,
    proposal: Distribution,
    drawn: Mapping[str, Sequence[tuple[Draw, Expr]]],
) -> Expr:
    """`drawn` holds each of a row's draws of each entry."""
    found = drawn.get(entry, [])
    if len(found) != 1:
        hint = suggestion(name, drawn) if not found else ""
        reason = f"A proposal is for a name that 'transition:' draws with '~' once a row.{hint}"
        raise error_at(name, reason)
    draw, value = found[0]
    if draw.distribution.periodic and not proposal.periodic:
        # On the whole line, the weights would count each angle once for every turn.
        reason = f"The transition draws '{name}' as an angle; so must its proposal, by VonMises."
        raise error_at(name, reason)
    if draw.distribution.atoms or proposal.atoms:
        # The weights would divide a probability by a density.
        reason = f"'{name}' can have no proposal here, since a real number has a point mass."
        raise error_at(name, reason)
    charts = draw.distribution.chart, proposal.chart
    if charts[0] is not charts[1]:
        needed = draw.distribution.name if charts[0] else "a distribution whose values are not tied"
        raise error_at(name, f"The proposal for '{name}' must be {needed}, as in the transition.")
    if draw.distribution.discrete != proposal.discrete:
        kind = "whole numbers" if draw.distribution.discrete else "real numbers"
        raise error_at(
            name, f"The transition draws '{name}' from the {kind}; so must its proposal."
        )
    return value


def check_proposal(section: Section, proposal: Block, transition: Block) -> None:
    proposed = [value for draw in proposal.draws for value in draw.values]
    for draw in proposal.draws:
        if any(proposed.count(value) > 1 for value in draw.values):
            raise error_at(draw.site, "A proposal draws each name once.")
    for draw in transition.draws:
        if len({value in proposed for value in draw.values}) > 1:
            reason = f"The proposal must draw all of the names of {draw.site}, or none."
            raise error_at(section.header, reason)
