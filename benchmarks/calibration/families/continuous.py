"""Families with one continuous state, which a grid solves."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..design import Design, Maker
from ..oracles.grid import Grid
from ..oracles.scales import CIRCLE, REAL, UNIT, scale_for
from ..program import Data, Program, Scope
from .observations import Signal, noise, observe, real_signal

_ON_THE_LINE = partial(Grid, scale=REAL)


def _rows(make: Maker) -> int:
    return int(make.random.integers(6, 15))


def _memory(make: Maker) -> str:
    return make.knob("phi", make.pick(0.3, 0.6, 0.85, -0.5), "correlation")


def _step(make: Maker, mean: str, sd: str) -> str:
    return make.pick(
        f"Normal({mean}, {sd})",
        f"Normal({mean}, precision=1 / ({sd})^2)",
        f"StudentT({make.size((4, 10), (0.7, 2.5))}, {mean}, {sd})",
        f"Laplace({mean}, {sd})",
        f"Uniform({mean} - 2 * {sd}, {mean} + 2 * {sd})",
        f"Cauchy({mean}, {sd})" if make.is_extreme else f"Normal({mean}, var=({sd})^2)",
    )


def real(make: Maker) -> Design:
    """An autoregression at any place and scale, perhaps in uneven time and substeps."""
    spread = make.size((0.5, 2), (1e-8, 1e-4), (1e4, 1e8))
    centre = float(f"{spread * make.size((0.1, 2), (1e3, 1e6)):.2g}")
    mu = make.knob("mu", centre, "real", spread=spread)
    q = make.knob("q", float(f"{spread * make.between(0.4, 1):.2g}"), "positive")
    phi, timed = _memory(make), make.maybe(0.4)
    kept, sd = ("exp(-0.4 * dt)", f"{q} * sqrt(dt)") if timed else (phi, q)
    program = Program(
        [f"x ~ {_step(make, f'{centre:g}', f'{spread:g}')}"],
        [f"x ~ {_step(make, f'{mu} + {kept} * (x[t-1] - {mu})', sd)}"],
        observe(make, real_signal(f"(x - {centre:g}) / {spread:g}")),
        substeps=make.pick(1, 2, 3) if timed else 1,
        starts_early=make.maybe(0.3),
    )
    scale = scale_for(-np.inf, np.inf, centre, spread)
    return Design(program, partial(Grid, scale=scale), _rows(make))


def positive(make: Maker) -> Design:
    unit = make.size((0.5, 5), (1e-8, 1e-4), (1e4, 1e8))
    k = make.knob("k", make.size((3, 10), (0.03, 0.6)), "positive")
    kept = make.knob("kept", make.between(0.3, 0.8), "chance")
    mean = f"({kept} * x[t-1] + (1 - {kept}) * {unit:g})"
    move = make.pick(
        f"Gamma(shape={k}, rate={k} / {mean})",
        f"Gamma(shape={k} * {mean} / {unit:g}, scale={unit:g} / {k})",
        f"Gamma(shape={k} * x[t-1] / {unit:g}, rate={k} / {unit:g})"
        if make.is_extreme
        else f"Gamma(shape={k}, scale={mean} / {k})",
        f"LogNormal(log({mean}), 1 / sqrt({k}))",
        f"InverseGamma({k} + 1, {k} * {mean})",
        f"Exponential(rate=1 / {mean})",
        f"HalfNormal({mean})",
        f"TruncatedNormal({mean}, {unit:g} / sqrt({k}), low=0)",
    )
    start = make.pick(f"Gamma(shape=3, scale={unit / 3:.2g})", f"HalfNormal({unit:g})")
    x = f"x / {unit:g}"
    signal = Signal(x, f"(0.1 + {x})", f"(x / (x + {unit:g}))")
    program = Program([f"x ~ {start}"], [f"x ~ {move}"], observe(make, signal))
    return Design(program, partial(Grid, scale=scale_for(0, np.inf, spread=unit)), _rows(make))


def unit(make: Maker) -> Design:
    k = make.knob("k", make.size((6, 30), (0.3, 4)), "positive")
    mean = make.pick("(0.15 + 0.7 * x[t-1])", *["x[t-1]"] * make.is_extreme)
    beta = f"Beta({k} * {mean}, {k} * (1 - {mean}))"
    move = make.pick(beta, beta, f"TruncatedNormal({mean}, 1 / sqrt({k}), 0, 1)")
    start = make.pick("Uniform(0, 1)", f"Beta({make.size((2, 5), (0.05, 0.5))}, 2)")
    signal = Signal("3 * x", "(0.2 + 2 * x)", "x")
    program = Program([f"x ~ {start}"], [f"x ~ {move}"], observe(make, signal))
    return Design(program, partial(Grid, scale=UNIT), _rows(make))


def angle(make: Maker) -> Design:
    kappa = make.knob("kappa", make.size((2, 10), (0.001, 0.1), (30, 100)), "positive")
    turn = make.knob("turn", make.between(0.1, 1), "real", spread=0.3)
    bearing = [f"y ~ VonMises(x, 1 / {noise(make)}^2)"]
    program = Program(
        [f"x ~ VonMises({make.pick(0, 3)}, 2)"],
        [f"x ~ VonMises(x[t-1] + {turn}, {kappa})"],
        bearing if make.maybe() else observe(make, real_signal("2 * cos(x)")),
    )
    return Design(program, partial(Grid, scale=CIRCLE), _rows(make))


def nonlinear(make: Maker) -> Design:
    """Two wells, a sign that the data cannot tell, hard limits, and hand-written proposals."""
    q = make.knob("q", make.size((0.6, 1.2), (0.25, 0.5)), "positive")
    pull = make.knob("pull", make.size((0.5, 1.2), (2, 4)), "real", spread=0.5)
    mean = make.pick(
        f"{pull} * tanh(x[t-1])",
        f"0.5 * x[t-1] + {pull} * x[t-1] / (1 + x[t-1]^2) + cos(1.2 * t)",
        f"{pull} * sin(x[t-1]) + 0.5 * u",
    )
    program = Program(
        ["x ~ Normal(0.2, 1.5)"],
        [f"x ~ Normal({mean}, {q})"],
        [f"y ~ Normal({make.pick('x', 'x^2 / 2', 'abs(x)')}, {noise(make)})"],
        [f"x ~ StudentT(5, 0.8 * ({mean}) + 0.1 * y, 1.3 * {q})"] * make.maybe(0.3),
        inputs=["u"] * mean.endswith("u"),
    )
    # A transition that differs by row costs the grid a matrix for each.
    rows = 5 if program.reads("t") or program.inputs else _rows(make)
    if make.maybe(0.7):
        return Design(program, _ON_THE_LINE, rows)
    w = make.knob("w", make.size((1, 2), (0.03, 0.3)), None)
    program = replace(program, observation=[f"y ~ Uniform(x - {w}, x + {w})"])
    return Design(program, partial(Grid, scale=REAL, jumps=_window_ends), rows)


def _window_ends(constants: Scope, data: Data) -> list[float]:
    return [y + side * constants["w"] for y in data["y"] if y is not None for side in (-1, 1)]


def staged(make: Maker) -> Design:
    """One step written as several statements: a state with no density, or a mixed variance."""
    phi, q = _memory(make), make.knob("q", make.between(0.4, 1), "positive")
    df, mean = make.size((4, 10), (0.7, 2.5)), f"{phi} * x[t-1]"
    shock = make.pick("Normal(", "Laplace(", f"StudentT({df}, ")
    start, seen = ["x ~ Normal(0, 1)"], observe(make, real_signal("x"))
    if make.maybe():
        program = Program(start, [f"x ~ {shock}{mean}, {q})"], seen)
        written = replace(program, transition=[f"e ~ {shock}0, 1)", f"x = {mean} + {q} * e"])
        return Design(program, _ON_THE_LINE, _rows(make), written=written)
    move, mixing, spread = make.pick(
        (f"StudentT({df}, ", f"Gamma(shape={df / 2}, rate={df / 2})", f"precision=v / {q}^2"),
        ("Laplace(", "Exponential(scale=2)", f"var=v * {q}^2"),
    )
    program = Program(start, [f"x ~ {move}{mean}, {q})"], [f"y ~ Normal(x, {noise(make)})"])
    written = replace(
        program,
        initial=[f"v ~ {mixing}", *start],
        transition=[f"v ~ {mixing}", f"x ~ Normal({mean}, {spread})"],
    )
    return Design(program, _ON_THE_LINE, _rows(make), "partly linear", written)


def out_of_range(make: Maker) -> Design:
    """A mean that a path can take below zero. In `sample` and `fit` that path has no weight."""
    level = make.size((25, 40), (4, 9))
    q = make.knob("q", make.between(1.5, 2.5), "positive", prior="Uniform(0.7, 3)")
    program = Program(
        [f"x ~ Normal({level}, {q})"],
        [f"x ~ Normal({level} + 0.5 * (x[t-1] - {level}), {q})"],
        ["y ~ " + make.pick("Poisson(x)", "Gamma(shape=20, scale=x / 20)", "Binomial(60, x / 80)")],
    )
    grid = partial(Grid, scale=scale_for(-np.inf, np.inf, level, 2), jumps=lambda *_: [0.0])
    return Design(program, grid, _rows(make), tasks=("sample", "fit"), allows_missing=False)


def long(make: Maker) -> Design:
    """Enough rows for small biases to add up."""
    q = make.knob("q", make.between(0.3, 0.8), "positive")
    r = make.size((0.7, 1.5), (0.15, 0.4))
    seen = make.pick(f"Laplace(x, {r})", f"Normal(0, {r} * exp(x / 2))", f"Poisson(exp(x) / {r})")
    program = Program(["x ~ Normal(0, 1)"], [f"x ~ Normal(0.8 * x[t-1], {q})"], [f"y ~ {seen}"])
    rows = int(make.size((100, 200), (300, 500)))
    return Design(program, _ON_THE_LINE, rows, tasks=("filter", "smooth"))
