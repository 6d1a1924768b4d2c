"""The forward pass over a sequential target, at O(N) a step.

It is SMC (Lindsten and Schön, 2013, Algorithm 11). With particle 0 held to a reference path it is
conditional SMC (Algorithm 16), and ancestor sampling (Algorithm 19) redraws that particle's past.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from backsim_core.algorithms.sequential.joining import Truncation, choose_pasts, impossible_path
from backsim_core.algorithms.sequential.target import (
    Array,
    Target,
    extend,
    log_proposal,
    propose,
    start,
)
from backsim_core.algorithms.sequential.weights import multinomial, normalised, systematic
from backsim_core.errors import JobError


class Generation(NamedTuple):
    ancestors: Array
    values: Array
    memory: Array
    log_weights: Array


class Reference(NamedTuple):
    path: Array
    samples_ancestors: bool
    truncation: Truncation


@dataclass(frozen=True, eq=False)
class Run:
    """A forward pass, made by `smc` or `conditional_smc`."""

    paths: Array = field(repr=False)
    """By particle and step: the last particles and their ancestors."""
    weights: Array = field(repr=False)
    """Of the paths. They sum to 1."""
    log_evidence: float | None
    """The log of an unbiased estimate of the target's integral; None in a conditional run."""
    ess: Array = field(repr=False)
    """The effective sample size at each step."""
    depths: Array = field(repr=False)
    """At each step, how many later steps weighed the reference's choice of a particle there."""
    _target: Target = field(repr=False)
    _generations: list[Generation] = field(repr=False)

    def draw(self, rng: Generator) -> Array:
        """One of the paths, chosen by weight."""
        return self.paths[multinomial(self.weights, 1, rng)[0]].copy()


def run_forward(target: Target, count: int, rng: Generator, reference: Reference | None) -> Run:
    generations: list[Generation] = []
    ess, depths = np.empty(target.steps), np.zeros(target.steps, dtype=int)
    # Holding one particle is valid only if the others' ancestors are drawn independently.
    resample = multinomial if reference else systematic
    memory, ancestors, log_evidence = start(target, count), np.arange(count), 0.0
    for step in range(target.steps):
        values = propose(target, step, memory, rng)
        if generations and values.shape != generations[0].values.shape:
            shapes = f"{generations[0].values.shape} at step 0 but {values.shape} at step {step}"
            raise JobError("invalid_target", f"The values from propose have shape {shapes}.")
        if reference:
            _hold(values, reference.path[step], step)
        memory, log_weights = _weigh(target, step, memory, values, reference)
        generations.append(Generation(ancestors, values, memory, log_weights))
        weights = normalised(log_weights)
        log_evidence += float(log_weights.max() - np.log(weights.max() * count))
        ess[step] = 1 / (weights @ weights)
        if step + 1 < target.steps:
            ancestors = resample(weights, count, rng)
            if reference and reference.samples_ancestors:
                future = reference.path[None, step + 1 :]
                [ancestors[0]], [depths[step]] = choose_pasts(
                    target, memory, log_weights, future, reference.truncation, rng
                )
            elif reference:
                ancestors[0] = 0
            memory = memory[ancestors]
    evidence = None if reference else log_evidence
    return Run(_genealogy(generations), weights, evidence, ess, depths, target, generations)


def _hold(values: Array, held: Array, step: int) -> None:
    if held.shape == values.shape[1:]:
        values[0] = held
    if not np.array_equal(values[0], held):
        message = (
            f"The reference at step {step} is {held}, but propose draws {values.dtype} values "
            f"of shape {values.shape[1:]}."
        )
        raise JobError("invalid_target", message)


def _weigh(
    target: Target, step: int, memory: Array, values: Array, reference: Reference | None
) -> tuple[Array, Array]:
    proposed = log_proposal(target, step, memory, values)
    memory, factors = extend(target, step, memory, values)
    if reference and factors[0] == -np.inf:
        what = f"The reference path has zero density at step {step}."
        raise impossible_path(what, reference.truncation)
    if proposed.min() == -np.inf:
        message = (
            f"At step {step}, log_proposal is -inf for a particle's value. It must be the density "
            "of propose, and positive wherever the target is."
        )
        raise JobError("invalid_target", message)
    if factors.max() == -np.inf:
        message = (
            f"All {len(values)} particles have zero weight at step {step}. Use more particles, "
            "or a proposal that keeps to where the target is positive."
        )
        raise JobError("zero_likelihood", message)
    return memory, factors - proposed


def _genealogy(generations: list[Generation]) -> Array:
    line, backwards = np.arange(len(generations[0].values)), []
    for generation in reversed(generations):
        backwards.append(generation.values[line])
        line = generation.ancestors[line]
    return np.stack(backwards[::-1], axis=1)
