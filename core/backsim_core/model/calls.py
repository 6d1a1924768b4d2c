"""Match the arguments of a `~` statement to its distribution's."""

from typing import Any

from backsim_core.errors import suggestion
from backsim_core.ir.expressions import as_expr
from backsim_core.model.arrays import Value, described, shape_of
from backsim_core.model.distributions import DISTRIBUTIONS
from backsim_core.model.distributions.entry import Argument, Distribution, Form
from backsim_core.model.lowering import Lowering
from backsim_core.model.syntax import error_at

_OTHER_NAMES = {"gaussian": "Normal", "n": "Normal", "dnorm": "Normal", "t": "StudentT"}
_SHAPES = ("a single number", "a vector", "a matrix")


def signature(distribution: Distribution) -> str:
    def spelt(argument: Argument) -> str:
        names = [f"{form.name}=" for form in argument.forms]
        return " | ".join(names if argument.ambiguous else [names[0][:-1], *names[1:]])

    return f"{distribution.name}({', '.join(map(spelt, distribution.arguments))})"


def bind(
    call: Any, lowering: Lowering
) -> tuple[Distribution, list[tuple[Form, Value]], int | None]:
    """The distribution, its arguments as given, and the length of a joint one's value."""
    distribution = _distribution(call)
    nodes = _match(call, distribution)
    given: list[tuple[Form, Value]] = []
    sides: list[int] = []
    for index, argument in enumerate(distribution.arguments):
        if index not in nodes:
            if argument.default is None:
                reason = f"'{argument.forms[0].name}' is missing from {signature(distribution)}."
                raise error_at(call, reason)
            given.append((argument.forms[0], as_expr(argument.default)))
            continue
        form, node = nodes[index]
        value = lowering.value(node)
        if len(shape_of(value)) < argument.dimensions:
            wanted = _SHAPES[argument.dimensions]
            raise error_at(node, f"'{form.name}' must be {wanted}, but this is {described(value)}.")
        sides += shape_of(value)[len(shape_of(value)) - argument.dimensions :]
        if len(set(sides)) > 1:
            reason = f"'{form.name}' must be {sides[0]} by {sides[0]}, but is {described(value)}."
            raise error_at(node, reason)
        given.append((form, value))
    # A covariance is factored in about a third of its side cubed.
    lowering.spend(call, 10 * max(sides, default=1) + (sides[0] ** 3 // 3 if len(sides) > 1 else 0))
    return distribution, given, sides[0] if distribution.joint else None


def _distribution(call: Any) -> Distribution:
    if call.data != "call":
        raise error_at(
            call, "After '~' comes a distribution, such as Normal(0, 1). For a formula, use '='."
        )
    name = call.children[0]
    if name not in DISTRIBUTIONS:
        hint = suggestion(_OTHER_NAMES.get(name.lower(), name), DISTRIBUTIONS)
        hint = hint or f" There are {', '.join(DISTRIBUTIONS)}."
        raise error_at(name, f"Unknown distribution '{name}'.{hint}")
    return DISTRIBUTIONS[name]


def _match(call: Any, distribution: Distribution) -> dict[int, tuple[Form, Any]]:
    arguments, usage = distribution.arguments, signature(distribution)
    by_name = {
        form.name: (index, form) for index, entry in enumerate(arguments) for form in entry.forms
    }
    matched: dict[int, tuple[Form, Any]] = {}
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
    return matched
