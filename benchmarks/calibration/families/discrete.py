"""Families whose states are whole numbers."""

import numpy as np

from ..design import Design, Maker
from ..oracles.enumeration import Enumeration
from ..oracles.grid import CountGrid
from ..program import Program
from .observations import Signal, observe, real_signal


def finite(make: Maker) -> Design:
    """Hidden Markov chains, with rare moves, longer memory and states that `=` sets."""
    p = make.knob("p", make.size((0.15, 0.4), (1e-5, 0.01)), "chance")
    stay = make.knob("stay", 1 - make.size((0.1, 0.4), (1e-4, 0.01)), "chance")
    rare = make.size((0.1, 0.2), (1e-5, 1e-3))
    moves = [[0.8 - rare, 0.2, rare], [0.3, 0.5, 0.2], [rare, 0.25, 0.75 - rare]]
    matrix = make.knob("P", np.round(moves, 9), None)
    flip = f"Bernoulli(where(s[t-1] == 1, {stay}, {p}))"
    initial, transition, level = make.pick(
        (["s ~ Bernoulli(0.4)"], [f"s ~ {flip}"], "(2 * s - 1)"),
        (
            ["s ~ Bernoulli(0.4)"],
            [f"s ~ Bernoulli(where(s[t-1] + s[t-2] == 1, {stay}, {p}))"],
            "(2 * s - 1)",
        ),
        (["s ~ Categorical([0.5, 0.3, 0.2])"], [f"s ~ Categorical({matrix}[s[t-1]])"], "(s - 1)"),
        (["s ~ Binomial(5, 0.4)"], [f"s ~ Binomial(5, {p} + (1 - {p}) * s[t-1] / 7)"], "(s - 2)"),
        (
            ["s ~ Bernoulli(0.4)", "age = 0"],
            [f"s ~ {flip}", "age = min(age[t-1] + 1, 3) * s"],
            "(age - 1)",
        ),
        (
            ["[a, b, c] ~ Multinomial(3, [0.2, 0.3, 0.5])"],
            [
                "h = (1 + b[t-1]) / 5",
                f"[a, b, c] ~ Multinomial(3, [{p}, (1 - {p}) * h, (1 - {p}) * (1 - h)])",
            ],
            "(b - a)",
        ),
    )
    program = Program(initial, transition, observe(make, real_signal(level)))
    rows = int(make.random.integers(6, 13))
    return Design(program, Enumeration, rows, "finite", allows_vague_priors=True, has_modes=True)


def epidemic(make: Maker) -> Design:
    """A few people in compartments, with substeps and a count that each row resets."""
    beta = make.knob("beta", make.size((0.6, 1.5), (0.005, 0.05), (5, 20)), "positive")
    gamma = make.knob("gamma", make.size((0.2, 0.5), (0.001, 0.01)), "positive")
    seen = make.knob("seen", 1 - make.size((0.2, 0.5), (0.001, 0.02)), "chance")
    reports = make.pick(
        f"Binomial(new, {seen})",
        f"Poisson({seen} * new + {make.size((0.1, 0.3), (1e-6, 1e-3)):g})",
        f"NegativeBinomial(mean={seen} * I + 0.1, size=5)",
    )
    program = Program(
        [f"[S, I, new] = [{make.pick(4, 5)}, 2, 0]"],
        [
            f"infected ~ Binomial(S[t-1], 1 - exp(-{beta} * (I[t-1] + 0.1) / 7 * dt))",
            f"[recovered, died] ~ EulerMultinomial(I[t-1], [{gamma}, 0.05], dt)",
            "S = S[t-1] - infected",
            "I = I[t-1] + infected - recovered - died",
            "new = new[t-1] + infected",
        ],
        [f"y ~ {reports}"],
        resets=["new"],
        substeps=make.pick(1, 2),
        starts_early=True,
    )
    return Design(program, Enumeration, int(make.random.integers(4, 7)), "finite")


def counts(make: Maker) -> Design:
    """A population with no upper limit, which may die out."""
    kept = make.knob("kept", make.between(0.3, 0.7), "chance")
    arrivals = make.knob("arrivals", make.size((1, 4), (0.001, 0.1)), "positive")
    mean = f"{kept} * x[t-1] + {arrivals}"
    move = make.pick(
        f"Poisson({mean})", f"NegativeBinomial(mean={mean}, size={make.size((4, 10), (0.5, 2))})"
    )
    signal = Signal("x / 2", "(0.2 + x / 3)", "((x + 0.5) / (x + 4))")
    thinned = [
        f"y ~ Binomial(x, {make.knob('found', make.size((0.3, 0.7), (0.9, 0.99)), 'chance')})"
    ]
    program = Program(
        [f"x ~ Poisson({make.between(2, 8)})"],
        [f"x ~ {move}"],
        thinned if make.maybe(0.3) else observe(make, signal),
    )
    return Design(program, CountGrid, int(make.random.integers(5, 11)))
