"""Particle marginal Metropolis-Hastings, and PIMH, which is the same with nothing to estimate."""

import math
from dataclasses import replace
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import ConfigDict, Field

from backsim_core.errors import JobError
from backsim_core.filters.forward_kernels import Mode
from backsim_core.filters.forward_pass import ForwardPass, bytes_per_step, working_bytes
from backsim_core.filters.options import FilterOptions, better_filter, forward_pass, resolve_forward
from backsim_core.filters.truncation import (
    TruncationOptions,
    resolve_truncation,
    truncation_warnings,
    with_densities,
)
from backsim_core.jobs.method import Cost, Count, Method, Problem, Real
from backsim_core.jobs.pilots import PILOT_STREAM, pilot_method
from backsim_core.jobs.protocol import Arrays, Budget
from backsim_core.marginal.forward import MarginalPass, with_filters
from backsim_core.marginal.samplers import (
    MarginalizeOptions,
    MarginalLikelihood,
    is_marginalized,
    resolve_marginalized,
)
from backsim_core.marginal.steps import cannot_marginalise
from backsim_core.numerics.arrays import Floats, padded
from backsim_core.numerics.streams import Stream, new_stream
from backsim_core.samplers.chains import chain_method
from backsim_core.samplers.likelihood import ParticleLikelihood, Prior
from backsim_core.samplers.metropolis_chain import MetropolisChain, WalkOptions, acceptance_rate
from backsim_core.samplers.posterior import Remarks
from backsim_core.samplers.starting import LEAST_PARTICLES, find_mode

_PILOT_RUNS, _PILOT_ROUNDS = 40, 4
_MOST_PARTICLES, _MOST_HISTORY_BYTES = 20_000, 2**30


class MetropolisOptions(WalkOptions, FilterOptions, TruncationOptions):
    particles: Count | None = Field(
        default=None,
        description="By default, enough for a log-likelihood variance near 1 in a pilot.",
    )
    states: Literal["path", "weighted", "backward"] = Field(
        default="path",
        description="The states come from one path of each accepted filter, from all its weighted "
        "paths, or from `backward_paths` backward draws through it.",
    )
    backward_paths: Annotated[Count, Field(le=1000)] | None = Field(
        default=None, description="10 by default."
    )


class Pmmh(MetropolisOptions, MarginalizeOptions):
    """Posterior draws by a random walk on the parameters. It needs no transition density."""

    model_config = ConfigDict(
        json_schema_extra={"examples": [{"name": "pmmh", "target_ess": 1000}]}
    )
    name: Literal["pmmh"] = "pmmh"
    correlation: Annotated[Real, Field(ge=0, lt=1)] = Field(
        default=0.0,
        description="Between the normal draws of successive filters. At 0.9 or so a model with "
        "one state needs far fewer particles. It resamples at every row, in sorted order.",
    )

    def new_pass(
        self, problem: Problem[Any], history: int, keeps_lineage: bool, summarises: bool
    ) -> ForwardPass:
        if self.marginalize:
            return MarginalPass(problem, Mode.FILTER, history, keeps_lineage, summarises)
        return super().new_pass(problem, history, keeps_lineage, summarises)


class Pimh(MetropolisOptions):
    """Smoothed states with no bias from the number of particles, by accepting whole filters."""

    model_config = ConfigDict(
        json_schema_extra={"examples": [{"name": "pimh", "draws": 1000, "states": "weighted"}]}
    )
    name: Literal["pimh"] = "pimh"


def _correlation(problem: Problem[Any]) -> float:
    return getattr(problem.options, "correlation", 0.0)


def _resolve(problem: Problem[Any]) -> Any:
    options = resolve_forward(problem)
    if is_marginalized(problem):
        options = resolve_marginalized(problem.options, cannot_marginalise(problem.model))
    if options.states == "backward":
        options = resolve_truncation(problem, options)
        options = options.model_copy(update={"backward_paths": options.backward_paths or 10})
    if _correlation(problem):
        options = options.model_copy(update={"ess_threshold": 1.0, "resampling": "systematic"})
    return options


def _likelihood(
    problem: Problem[Any], particles: int, draws_states: bool = True
) -> ParticleLikelihood:
    options = problem.options.model_copy(update={"particles": particles})
    if not draws_states:
        return ParticleLikelihood(forward_pass(replace(problem, options=options)))
    forward = forward_pass(
        replace(problem, options=options), problem.series.steps, keeps_lineage=True
    )
    if is_marginalized(problem):
        return MarginalLikelihood(forward, _correlation(problem))
    paths = options.backward_paths or 1
    return ParticleLikelihood(
        forward, options.states, paths, _correlation(problem), options.rows_weighed
    )


def _chain(problem: Problem[Any], serial: int) -> MetropolisChain:
    particles = problem.options.particles
    scout = _likelihood(problem, max(LEAST_PARTICLES, particles // 4), draws_states=False)
    return MetropolisChain(problem, serial, _likelihood(problem, particles), scout)


def _noise(
    problem: Problem[Any], particles: int, point: Floats, stream: Stream, budget: Budget
) -> float:
    """Half the variance of the change between successive estimates: their own, if independent."""
    options = problem.options.model_copy(update={"particles": particles})
    likelihood = ParticleLikelihood(
        forward_pass(replace(problem, options=options)), correlation=_correlation(problem)
    )
    Prior(problem, likelihood.parameters).move_to(point)
    estimates = []
    for _ in range(_PILOT_RUNS):
        try:
            estimates.append(likelihood.evaluate(stream, budget))
        except JobError as error:
            if error.code != "zero_likelihood":
                raise
            return math.inf
        likelihood.keep_noise()
    return float(np.mean(np.diff(estimates) ** 2) / 2)


def _choose(problem: Problem[Any], budget: Budget) -> dict[str, Any]:
    """The particles for a log-likelihood variance near 1 at the mode."""
    stream, point = new_stream(problem.seed, PILOT_STREAM, 1), find_mode(problem, budget)[0]
    particles = LEAST_PARTICLES
    for _ in range(_PILOT_ROUNDS):
        tried, noise = particles, _noise(problem, particles, point, stream, budget)
        particles = min(
            most_particles(problem), padded(math.ceil(tried * min(max(noise, 0.1), 12)))
        )
        if 0.6 < particles / tried < 1.6:
            break
    return problem.options.model_dump() | {"particles": particles}


def most_particles(problem: Problem[Any]) -> int:
    """That a pilot may choose."""
    affordable = (
        16 * _MOST_HISTORY_BYTES // (problem.series.steps * bytes_per_step(problem.model, 16))
    )
    return padded(max(16, min(_MOST_PARTICLES, affordable)))


def _cost(problem: Problem[Any]) -> Cost:
    options, steps = problem.options, problem.series.steps
    particles = options.particles or LEAST_PARTICLES
    records = 3 if _correlation(problem) else 1
    work = padded(particles) * steps * (1 + (options.backward_paths or 0) / 10)
    cost = Cost(records * working_bytes(problem, particles, steps), work, "'particles'")
    return with_filters(problem, cost) if is_marginalized(problem) else cost


def _remark(problem: Problem[Any], states: list[Arrays]) -> Remarks:
    warnings = truncation_warnings(problem) if problem.options.states == "backward" else []
    diagnostics = {"acceptance_rate": acceptance_rate(problem, states)}
    return Remarks(f"use {better_filter(problem)}", diagnostics, warnings)


def _method(options: type[MetropolisOptions], task: Any) -> Method[Any]:
    pilot = pilot_method(options, _choose)
    return chain_method(
        options,
        [task],
        _chain,
        _cost,
        _remark,
        _resolve,
        reform=lambda problem: (
            with_densities(problem) if problem.options.states == "backward" else problem.model
        ),
        pilot=lambda problem: None if problem.options.particles else pilot,
    )


METHODS = [_method(Pmmh, "sample"), _method(Pimh, "smooth")]
