"""The particle Gibbs samplers, which differ in how a new path parts from the last."""

from collections.abc import Callable
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import ConfigDict, Field

from backsim_core.filters.forward_pass import working_bytes
from backsim_core.filters.options import ProposalOptions, better_filter, resolve_forward
from backsim_core.filters.parents import Refresh, tally_diagnostics
from backsim_core.filters.truncation import (
    TruncationOptions,
    resolve_truncation,
    truncation_warnings,
    with_densities,
)
from backsim_core.jobs.method import Cost, Count, Method, Problem
from backsim_core.jobs.protocol import Arrays
from backsim_core.language.structure import linking_and_observed_draws, no_transition_density
from backsim_core.marginal.forward import with_filters
from backsim_core.marginal.samplers import (
    MarginalizeOptions,
    MarginalSweep,
    is_marginalized,
    resolve_marginalized,
)
from backsim_core.marginal.steps import cannot_weigh_backward
from backsim_core.numerics.arrays import padded
from backsim_core.samplers.chains import ChainOptions, chain_method
from backsim_core.samplers.gibbs_chain import (
    Ancestry,
    GibbsChain,
    PathKernel,
    Sweep,
    parameter_diagnostics,
)
from backsim_core.samplers.posterior import Remarks
from backsim_core.samplers.starting import LEAST_PARTICLES

Particles = Annotated[Count, Field(ge=2, description="Particles in each sweep.")]


def _example(**options: Any) -> ConfigDict:
    return ConfigDict(json_schema_extra={"examples": [options]})


class GibbsOptions(ChainOptions, ProposalOptions):
    particles: Particles = 20
    interweave: bool = Field(
        default=True, description="Also update the parameters with the normal shocks held still."
    )


class Pg(GibbsOptions):
    """Plain particle Gibbs. It needs particles in proportion to the rows; prefer pgas."""

    model_config = _example(name="pg", particles=1000)
    name: Literal["pg"] = "pg"
    particles: Particles = 500


class Pgbs(GibbsOptions, TruncationOptions):
    """Particle Gibbs with backward simulation."""

    model_config = _example(name="pgbs", particles=20, target_ess=1000)
    name: Literal["pgbs"] = "pgbs"


class Pgas(GibbsOptions, TruncationOptions, MarginalizeOptions):
    """Posterior draws of the parameters and states, by particle Gibbs with ancestor sampling."""

    model_config = _example(name="pgas", particles=20, chains=4, draws=20000)
    name: Literal["pgas"] = "pgas"


class Pgrbs(GibbsOptions):
    """Particle Gibbs with refreshed backward simulation, for transitions with little noise."""

    model_config = _example(name="pgrbs", particles=100, refresh="cis", block=2)
    name: Literal["pgrbs"] = "pgrbs"
    refresh: Literal["cis", "mh"] = Field(
        default="cis", description="Conditional importance sampling, or Metropolis-Hastings."
    )
    block: Annotated[Count, Field(le=8)] = Field(
        default=1, description="Rows redrawn with each parent."
    )
    steps: Annotated[Count, Field(le=10**6)] | None = Field(
        default=None,
        description="New candidates, or moves, at each row: one less than the particles.",
    )
    ancestor_sampling: bool = Field(default=False, description="Refresh during the forward pass.")


def _resolve_truncated(problem: Problem[Any]) -> Any:
    if is_marginalized(problem):
        return resolve_marginalized(problem.options, cannot_weigh_backward(with_densities(problem)))
    return resolve_truncation(problem, resolve_forward(problem))


def _resolve_refreshed(problem: Problem[Pgrbs]) -> Pgrbs:
    options = resolve_forward(problem)
    return options.model_copy(update={"steps": options.steps or options.particles - 1})


def _truncated(ancestry: Ancestry) -> Callable[[Problem[Any]], PathKernel]:
    return lambda problem: (
        MarginalSweep(problem)
        if is_marginalized(problem)
        else Sweep(problem, problem.options.particles, ancestry, problem.options.rows_weighed)
    )


def _refreshed(problem: Problem[Any]) -> Sweep:
    options = problem.options
    ancestry = Ancestry.ANCESTOR_SAMPLING if options.ancestor_sampling else Ancestry.BACKWARD
    refresh = Refresh(options.block, options.steps + 1, options.refresh == "mh")
    return Sweep(problem, options.particles, ancestry, refresh=refresh)


def _cost(problem: Problem[Any]) -> Cost:
    options, steps = problem.options, problem.series.steps
    counts = (options.particles, max(options.particles, LEAST_PARTICLES))
    candidates = options.block * (options.steps or 0) if isinstance(options, Pgrbs) else 0
    work = steps * (padded(options.particles) + 3 * candidates + 8 * len(problem.free))
    cost = Cost(sum(working_bytes(problem, count, steps) for count in counts), work, "'particles'")
    return with_filters(problem, cost) if is_marginalized(problem) else cost


def _remark(problem: Problem[Any], states: list[Arrays]) -> Remarks:
    options = problem.options
    diagnostics: dict[str, Any] = dict(
        tally_diagnostics(np.sum([state["tally"] for state in states], axis=0))
    )
    diagnostics |= parameter_diagnostics(problem, states)
    remedy = f"use {better_filter(problem)}, or {'pmmh' if problem.task == 'sample' else 'pimh'}"
    if isinstance(options, Pg):
        remedy = "use pgas or pgbs, which let every row move with few particles"
    warnings = truncation_warnings(problem) if isinstance(options, TruncationOptions) else []
    return Remarks(remedy, diagnostics, warnings)


def _method(
    options: type[GibbsOptions], sweep: Callable[[Problem[Any]], PathKernel], **traits: Any
) -> Method[Any]:
    return chain_method(
        options,
        ["sample", "smooth"],
        lambda problem, serial: GibbsChain(problem, serial, sweep(problem)),
        _cost,
        _remark,
        **traits,
    )


_WEIGHED: dict[str, Any] = {"weighs": linking_and_observed_draws}
_GENERAL = _WEIGHED | {"resolve": _resolve_truncated, "reform": with_densities}
METHODS = [
    _method(Pgas, _truncated(Ancestry.ANCESTOR_SAMPLING), **_GENERAL),
    _method(Pgbs, _truncated(Ancestry.BACKWARD), **_GENERAL),
    _method(
        Pgrbs, _refreshed, resolve=_resolve_refreshed, obstacle=no_transition_density, **_WEIGHED
    ),
    _method(
        Pg,
        lambda problem: Sweep(problem, problem.options.particles, Ancestry.LINEAGE),
        resolve=resolve_forward,
        reform=with_densities,
    ),
]
