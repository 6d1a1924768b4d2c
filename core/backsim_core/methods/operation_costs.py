"""The cost of a kernel, counted from its operations so that no clock decides anything."""

from backsim_core.ir.expressions import ROW_KINDS, Expr, in_order

_PLAIN = {
    "add",
    "subtract",
    "multiply",
    "negate",
    "where",
    "less",
    "less_equal",
    "equal",
    "and",
    "not",
    "is_nan",
    "abs",
    "min",
    "max",
    "floor",
}


_OPERATION_COSTS = {
    "variate": 300,
    "log_gamma_tail": 1500,
    "log_beta_tail": 4000,
    "normal": 40,
    "uniform": 8,
    "divide": 8,
    "sqrt": 12,
    "previous": 20,
}


_FUNCTION_COST, _STEP_COST = 35, 150


def kernel_cost(outputs: list[Expr]) -> float:
    """For one particle, where about 1 is a step of the simplest model."""
    varying = [node.op for node in in_order(outputs) if not node.kinds <= ROW_KINDS]
    operations = sum(
        1 if op in _PLAIN else _OPERATION_COSTS.get(op, _FUNCTION_COST) for op in varying
    )
    return (_STEP_COST + operations) / 250
