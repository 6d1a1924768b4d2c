"""Match the arguments of a `~` statement to its distribution's."""

import math
from typing import Any

from backsim_core.errors import suggestion
from backsim_core.ir.expressions import as_expr
from backsim_core.model.arrays import Value, described, shape_of
from backsim_core.model.distributions import DISTRIBUTIONS, INNER, INNERS, WRAPPERS, Wrapper
from backsim_core.model.distributions.entry import Argument, Distribution, Form
from backsim_core.model.lowering import Lowering
from backsim_core.model.syntax import error_at

_OTHER_NAMES = {"gaussian": "Normal", "n": "Normal", "dnorm": "Normal", "t": "StudentT"}
_SHAPES = ("a single number", "a vector", "a matrix")
_MOST_WRAPPERS = 8
"""Inside one another. Each may multiply the size of a density, and three are seldom needed."""
Nodes = dict[int, tuple[Form, Any]]


def signature(distribution: Distribution | Wrapper) -> str:
    def spelt(argument: Argument) -> str:
        names = [f"{form.name}=" for form in argument.forms]
        return " | ".join(names if argument.ambiguous else [names[0][:-1], *names[1:]])

    return f"{distribution.name}({', '.join(map(spelt, distribution.arguments))})"


def bind(
    call: Any, lowering: Lowering
) -> tuple[Distribution, list[tuple[Form, Value]], int | None]:
    """The distribution, its arguments as given, and the length of a joint one's value."""
    distribution, nodes = _resolved(call, 0)
    given: list[tuple[Form, Value]] = []
    sides: list[int] = []
    for index, argument in enumerate(distribution.arguments):
        if index not in nodes:
            assert argument.default is not None
            given.append((argument.forms[0], as_expr(argument.default)))
            continue
        form, node = nodes[index]
        value = lowering.value(node)
        if argument.is_size:
            size = 0 if shape_of(value) else value.number or 0
            if not (2 <= size < math.inf and size == int(size)):
                raise error_at(node, f"'{form.name}' must be a known whole number, 2 or more.")
            sides += [int(size)] * 2
        if argument.length and shape_of(value)[-1:] != (argument.length,):
            wanted = f"a vector of {argument.length}, one for each distribution"
            raise error_at(node, f"'{form.name}' must be {wanted}, but this is {described(value)}.")
        if len(shape_of(value)) < argument.dimensions:
            wanted = _SHAPES[argument.dimensions]
            raise error_at(node, f"'{form.name}' must be {wanted}, but this is {described(value)}.")
        sides += shape_of(value)[len(shape_of(value)) - argument.dimensions :]
        if distribution.joint and len(set(sides)) > 1:
            reason = f"'{form.name}' must be {sides[0]} by {sides[0]}, but is {described(value)}."
            raise error_at(node, reason)
        given.append((form, value))
    if distribution.chart and sides[0] < 2:
        raise error_at(call, f"{distribution.name} needs a vector of 2 or more.")
    # A covariance is factored in about a third of its side cubed.
    factoring = sides[0] ** 3 // 3 if distribution.joint and len(sides) > 1 else 0
    lowering.spend(call, 10 * distribution.draw_size * max(sides, default=1) + factoring)
    return distribution, given, sides[0] if distribution.joint and sides else None


def _resolved(call: Any, depth: int) -> tuple[Distribution, Nodes]:
    """A wrapper becomes one distribution, with the inner ones' arguments and then its own."""
    entry = _distribution(call)
    matched = _match(call, entry)
    if isinstance(entry, Distribution):
        return entry, matched
    if depth >= _MOST_WRAPPERS:
        raise error_at(call, f"At most {_MOST_WRAPPERS} distributions can wrap one another.")
    [place] = [k for k, own in enumerate(entry.arguments) if own is INNER or own is INNERS]
    calls = [matched[place][1]]
    if entry.arguments[place] is INNERS:
        if calls[0].data != "vector":
            reason = "List the distributions in brackets, as in [Normal(0, 1), Normal(0, 5)]."
            raise error_at(calls[0], reason)
        calls = calls[0].children
    parts: list[Distribution] = []
    nodes: Nodes = {}
    start = 0
    for inner in calls:
        if inner.data != "call":
            raise error_at(inner, f"{entry.name} needs a distribution here, such as Normal(0, 1).")
        part, its = _resolved(inner, depth + 1)
        if obstacle := _not_wrappable(entry, part, parts):
            raise error_at(inner, obstacle)
        nodes |= {start + index: pair for index, pair in its.items()}
        parts.append(part)
        start += len(part.arguments)
    own = [index for index in range(len(entry.arguments)) if index != place]
    nodes |= {start + k: matched[index] for k, index in enumerate(own) if index in matched}
    return entry.build(*parts), nodes


def _not_wrappable(wrapper: Wrapper, part: Distribution, earlier: list[Distribution]) -> str | None:
    if part.joint:
        return f"{wrapper.name} takes a distribution of one number, but {part.name} gives several."
    if not part.can_be_drawn or part.periodic:
        return f"{part.name} cannot be used inside {wrapper.name}."
    if wrapper.needs_cdf and not part.log_chance:
        return f"{wrapper.name} needs a cdf, and there is none for {part.name}."
    if wrapper.name == "Rounded" and part.discrete:
        return f"{part.name} already gives whole numbers."
    if earlier and earlier[0].discrete != part.discrete:
        return (
            "A mixture is of whole numbers or of real numbers, not both. Use Rounded on the real "
            "ones, or ZeroInflated for a mass at zero."
        )
    return None


def _distribution(call: Any) -> Distribution | Wrapper:
    if call.data != "call":
        raise error_at(
            call, "After '~' comes a distribution, such as Normal(0, 1). For a formula, use '='."
        )
    name = call.children[0]
    known: dict[str, Distribution | Wrapper] = {**DISTRIBUTIONS, **WRAPPERS}
    if name not in known:
        hint = suggestion(_OTHER_NAMES.get(name.lower(), name), known)
        hint = hint or f" There are {', '.join(known)}."
        raise error_at(name, f"Unknown distribution '{name}'.{hint}")
    return known[name]


def _match(call: Any, distribution: Distribution | Wrapper) -> Nodes:
    arguments, usage = distribution.arguments, signature(distribution)
    by_name = {
        form.name: (index, form) for index, entry in enumerate(arguments) for form in entry.forms
    }
    matched: Nodes = {}
    named = False
    for position, node in enumerate(call.children[1:]):
        if node.data == "keyword":
            named, name = True, node.children[0]
            if name not in by_name:
                raise error_at(name, f"'{name}' is not in {usage}.{suggestion(name, by_name)}")
            (index, form), value = by_name[name], node.children[1]
        elif named:
            raise error_at(node, "After a named argument, the rest need their names too.")
        elif position >= len(arguments):
            raise error_at(node, f"This argument is one too many for {usage}.")
        elif arguments[position].ambiguous:
            reason = f"This is ambiguous, since conventions differ. Name it, as in {usage}."
            raise error_at(node, reason)
        else:
            index, form, value = position, arguments[position].forms[0], node
        if index in matched:
            raise error_at(node, f"'{matched[index][0].name}' has already given this argument.")
        matched[index] = form, value
    for index, argument in enumerate(arguments):
        if index not in matched and argument.default is None:
            raise error_at(call, f"'{argument.forms[0].name}' is missing from {usage}.")
    return matched
