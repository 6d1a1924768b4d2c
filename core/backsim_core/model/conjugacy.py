"""Find the parameters whose distribution given a path is of a standard family."""

from enum import IntEnum

from backsim_core.ir.derivatives import degrees
from backsim_core.ir.expressions import Expr, in_order, leaf
from backsim_core.model.arrays import scalars
from backsim_core.model.model import Draw, Model
from backsim_core.model.structure import reads_any


class Family(IntEnum):
    NONE = 0
    NORMAL = 1
    GAMMA = 2
    INVERSE_GAMMA = 3
    BETA = 4


_PRIORS = {
    "Normal": Family.NORMAL,
    "MvNormal": Family.NORMAL,
    "Gamma": Family.GAMMA,
    "Exponential": Family.GAMMA,
    "InverseGamma": Family.INVERSE_GAMMA,
    "Beta": Family.BETA,
}
_NORMALS = ("Normal", "MvNormal", "LogNormal", "HalfNormal")
# The power of a parameter to which each argument must be proportional to act as a gamma's rate.
_RATE_POWERS = {
    **{(name, "precision"): 1.0 for name in _NORMALS},
    **{(name, form): -1.0 for name in _NORMALS for form in ("var", "cov")},
    **{(name, form): -0.5 for name in _NORMALS for form in ("sd", "sdlog")},
    **{(name, "rate"): 1.0 for name in ("Gamma", "Exponential", "Poisson")},
    **{(name, "scale"): -1.0 for name in ("Gamma", "Exponential", "Laplace")},
    ("Poisson", "mean"): 1.0,
    ("InverseGamma", "scale"): 1.0,
}


def conjugate_family(model: Model, name: str) -> Family:
    parameter = leaf("parameter", name)
    prior = next((draw for draw in model.priors.draws if parameter in draw.values), None)
    computed = (*model.initial.computed, *model.transition.computed)
    if prior is None or any(reads_any(state.value, [parameter]) for _, state in computed):
        return Family.NONE
    is_unit_interval = [limit.number for limit in prior.limits] == [0, 1]
    is_flat = prior.distribution.name == "Uniform" and is_unit_interval
    family = Family.BETA if is_flat else _PRIORS.get(prior.distribution.name, Family.NONE)
    blocks = (model.priors, model.initial, model.transition, model.observation)
    keeps = all(_keeps(family, draw, parameter) for block in blocks for draw in block.draws)
    return family if keeps else Family.NONE


def _keeps(family: Family, draw: Draw, parameter: Expr) -> bool:
    """Whether this statement's density leaves the parameter in its family."""
    name = draw.distribution.name
    read = [
        (form.name, scalars(value))
        for form, value in draw.given
        if any(degrees(scalars(value), [parameter]))
    ]
    if len(read) != 1:
        return not read
    [(form, parts)] = read
    if family is Family.NORMAL:
        return (
            name in _NORMALS
            and form in ("mean", "meanlog")
            and max(degrees(parts, [parameter])) == 1
        )
    if family is Family.BETA:
        return name in ("Bernoulli", "Binomial") and form == "p" and _is_chance(parts[0], parameter)
    sign = 1 if family is Family.GAMMA else -1
    powers = {_power(part, parameter) for part in parts if part.number != 0}
    return (name, form) in _RATE_POWERS and powers == {sign * _RATE_POWERS[name, form]}


def _is_chance(node: Expr, parameter: Expr) -> bool:
    """Whether each branch of `node` is the parameter, one minus it, or free of it."""
    branches = [node]
    while branches:
        node = branches.pop()
        if node.op == "where" and not reads_any(node.operands[0], [parameter]):
            branches += node.operands[1:]
        elif node not in (parameter, 1 - parameter) and reads_any(node, [parameter]):
            return False
    return True


def _power(root: Expr, parameter: Expr) -> float | None:
    """The k for which `root` is the parameter^k times something free of it."""
    powers: dict[Expr, float | None] = {}
    for node in in_order([root]):
        inner = [powers[operand] for operand in node.operands]
        known = [power for power in inner if power is not None]
        if len(known) < len(inner):
            powers[node] = None
        elif not any(known):
            powers[node] = float(node is parameter)
        else:
            powers[node] = _power_of_operation(node, known)
    return powers[root]


def _power_of_operation(node: Expr, inner: list[float]) -> float | None:
    match node.op:
        case "multiply":
            return inner[0] + inner[1]
        case "divide":
            return inner[0] - inner[1]
        case "sqrt":
            return inner[0] / 2
        case "power" if node.operands[1].number is not None:
            return inner[0] * node.operands[1].key
        case "add" | "subtract" | "negate" if len(set(inner)) == 1:
            return inner[0]
        case "where" if inner[0] == 0 and inner[1] == inner[2]:
            return inner[1]
    return None
