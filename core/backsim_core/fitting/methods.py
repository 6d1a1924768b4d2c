"""The methods of the task `fit`. They differ only in how they climb."""

from dataclasses import replace
from functools import partial
from typing import Any

from backsim_core.errors import JobError
from backsim_core.exact import kalman_pass
from backsim_core.exact.kalman import plain_observations
from backsim_core.filters.forward_pass import working_bytes
from backsim_core.filters.options import is_fully_adaptable, resolve_forward
from backsim_core.filters.truncation import with_densities
from backsim_core.fitting import course, findings, surface
from backsim_core.fitting.backward import Gradient, Psem
from backsim_core.fitting.domains import check_parameters
from backsim_core.fitting.iterated_filtering import If2
from backsim_core.fitting.linear import KalmanEm, KalmanMl
from backsim_core.fitting.options import FitOptions, ParticleFitOptions
from backsim_core.fitting.psaem import Psaem
from backsim_core.fitting.regularity import all_draws, no_backward_scores
from backsim_core.jobs.method import Cost, Method, Problem, split
from backsim_core.language.linear import not_linear_gaussian
from backsim_core.language.model import Draw, Model
from backsim_core.language.structure import linking_and_observed_draws, no_transition_density
from backsim_core.smoothers.history import steps_kept


def _unsuited(options: type[FitOptions], problem: Problem[Any]) -> str | None:
    return options.unsuited(replace(problem, model=with_densities(problem)))


def _resolve(problem: Problem[Any]) -> FitOptions:
    options, model = problem.options, problem.model
    check_parameters(problem)
    if obstacle := _unsuited(type(options), problem):
        other = "if2" if not_linear_gaussian(model) else "kalman_ml"
        message = f"{options.name} cannot run: {obstacle}. Use {other}."
        raise JobError("method_not_applicable", message)
    starts, tolerance = 4, 1e-4
    if isinstance(options, ParticleFitOptions):
        reformed = replace(problem, model=with_densities(problem))
        starts, tolerance = 2, 0.1 if no_backward_scores(reformed) else 0.05
        # The exact proposal keeps the filter alive as an observation's noise shrinks.
        if options.proposal is None and not model.proposal.draws and is_fully_adaptable(model):
            options = options.model_copy(update={"proposal": "linearized"})
        options = resolve_forward(replace(problem, options=options))
    settled = {
        "starts": options.starts or (1 if problem.start else starts),
        "tolerance": options.tolerance or tolerance,
    }
    return options.model_copy(update=settled)


def _cost(problem: Problem[Any]) -> Cost:
    options, steps, size = problem.options, problem.series.steps, len(problem.free)
    lines = problem.model.slot_count + size
    kept = 16 * size * options.iterations + 200 * steps * lines
    if isinstance(options, ParticleFitOptions):
        most, judges = options.particles_at(options.iterations), surface.most_particles(problem)
        history = {Psaem: steps, If2: 2 * lines}.get(type(options)) or steps_kept(problem, most)
        memory = working_bytes(problem, most, history) + working_bytes(problem, judges, steps)
        paths = getattr(options, "trajectories", 0) + surface.FINAL_PASSES + 16
        memory += 24 * (surface.DRAWN_NUMBERS + paths * lines * steps)
        kept += 8 * surface.DRAWN_NUMBERS
        effort = max(1, 0.05 / problem.options.tolerance) ** 2
        surveys = 100 * size**2 * surface.LEAST_PARTICLES * steps * effort
        work = most * steps * options.iterations + surveys
    else:
        memory = 4 * kalman_pass.working_bytes(problem, keeps=True, all_slots=True)
        passes = (2 * size + 4) * options.iterations + 6 * size**2 * course.MOST_ROUNDS
        work = passes * steps * kalman_pass.operations_per_step(problem) / 10
    remedy = "'particles', " * isinstance(options, ParticleFitOptions) + "'iterations' or 'starts'"
    return Cost(memory + kept * options.starts, work * options.starts, remedy)


def _parameterised_draws(model: Model) -> list[Draw]:
    return [draw for draw in all_draws(model) if "parameter" in draw.log_density.kinds]


def _weighed_by_particles(model: Model) -> list[Draw]:
    return [*linking_and_observed_draws(model), *_parameterised_draws(model)]


def _method(options: type[FitOptions], **traits: Any) -> Method[Any]:
    return Method(
        options,
        ["fit"],
        _cost,
        lambda problem: split(problem.options.starts, problem.options.starts),
        course.advance,
        findings.combine,
        _resolve,
        unsuited=partial(_unsuited, options),
        **traits,
    )


_ON_PATHS: dict[str, Any] = {"weighs": _weighed_by_particles, "reform": with_densities}
METHODS = [
    _method(Psaem, **_ON_PATHS),
    _method(Psem, obstacle=no_transition_density, **_ON_PATHS),
    _method(Gradient, obstacle=no_transition_density, **_ON_PATHS),
    _method(If2, reform=with_densities),
    _method(KalmanMl, obstacle=not_linear_gaussian, weighs=plain_observations),
    _method(
        KalmanEm,
        obstacle=not_linear_gaussian,
        weighs=lambda model: [*plain_observations(model), *_parameterised_draws(model)],
        reform=with_densities,
    ),
]
