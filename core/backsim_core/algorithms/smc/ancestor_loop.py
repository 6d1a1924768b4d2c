"""Choose the parent of a path's future among a step's particles.

Ancestor sampling and backward simulation are this one choice, made in different orders. Parent i
weighs w_i times the density of the future given it (Lindsten and Schön, 2013, Algorithm 12).

Where the model is not Markov that density is cut short, which saves most of the work. The draw is
then only a proposal, and a Metropolis-Hastings test on the rows left out makes it exact.
"""

import math
from typing import NamedTuple

from backsim_core.numerics import lanes, resampling
from backsim_core.numerics.arrays import Floats, Indices
from backsim_core.numerics.calling import at, run_kernel
from backsim_core.numerics.compiled import inner
from backsim_core.numerics.moments import mean_and_variance
from backsim_core.numerics.resampling import Cdf
from backsim_core.numerics.shapes import Particles, Path, PerParticle
from backsim_core.numerics.simd import WIDTH
from backsim_core.numerics.streams import Stream, fill_noise, uniform

# The parents count as forgotten when the variance between their futures has fallen this far.
# Their weights are then a good proposal, so this sets the cost and not the answer.
_FORGOTTEN = 1e-4
_MERGED = 1e-15
"""Two futures this close, as a share of their size, differ only by rounding."""

CHOICES, ROWS_WEIGHED, BRIDGES, BRIDGES_TAKEN = range(4)
"""The entries of `AncestorArrays.tally`."""


class Bridge(NamedTuple):
    """For refreshed backward simulation (Bunch, Lindsten and Singh, 2015)."""

    move: tuple[int, int, int]
    rows: int
    """0 for none."""
    candidates: int
    is_metropolis: bool
    table: Floats
    window: Floats
    picks: Indices
    parents: Floats
    noise: Floats
    drawn: Floats
    cdf: Cdf


class AncestorArrays(NamedTuple):
    kernel: int
    """A kernel's address, or 0 to keep the parent that the future already has."""
    drops_undefined: bool
    """Whether a NaN weight is zero, and not an error."""
    completion: int
    truncation: int
    """The most rows of the future to weigh, or 0 to go on until the parents are forgotten."""
    inherited: Indices
    table: Floats
    futures: Floats
    """By carried slot, then the log weight; the log weight alone for a Markov model."""
    widest: Floats
    weights: Floats
    bridge: Bridge
    renewed: Floats
    """Set to 1 at each step where the path is no longer the reference."""
    origins: Indices
    """By step, the particle that the last path traced went through."""
    tally: Floats


@inner
def sample_ancestor(
    ancestry: AncestorArrays,
    stream: Stream,
    parents: Particles,
    count: int,
    path: Path,
    step: int,
    own: int,
) -> int:
    """The index of the parent of `path` from `step` on; -1 if the weights are NaN or all zero."""
    if ancestry.kernel == 0:
        return own
    if ancestry.bridge.rows > 0 and step + ancestry.bridge.rows < len(ancestry.renewed):
        return _refresh(ancestry, stream, parents, count, path, step, own)
    futures = ancestry.futures
    if len(futures) == 1:
        blocks = at(futures, 0), at(ancestry.table, step), at(parents, 0), at(path, step)
        has_nan = run_kernel(ancestry.kernel, 0, count, stream, blocks)
        if has_nan and not _can_drop(ancestry, futures[-1], count):
            return -1
        return resampling.draw_by_log_weight(stream, futures[-1], count, ancestry.weights)
    rows = _replay(ancestry, stream, parents, count, path, step)
    if rows < 0:
        return -1
    proposed = resampling.draw_by_log_weight(stream, futures[-1], count, ancestry.weights)
    if ancestry.truncation > 0 or proposed == own:
        return proposed
    return proposed if _accepts(ancestry, stream, path, step + rows, own, proposed) else own


@inner
def _can_drop(ancestry: AncestorArrays, log_weights: PerParticle, count: int) -> bool:
    if ancestry.drops_undefined:
        resampling.zero_if_undefined(log_weights, count)
    return ancestry.drops_undefined


@inner
def _replay(
    ancestry: AncestorArrays, stream: Stream, parents: Particles, count: int, path: Path, step: int
) -> int:
    """Carry every parent through the future's draws, until they are nearly forgotten.

    Returns the rows weighed, or -1 if the weights are NaN or all zero.
    """
    futures, weights = ancestry.futures, ancestry.weights
    for line in range(len(futures)):
        source = parents[line] if line < len(futures) - 1 else parents[-1]
        for start in range(0, count, WIDTH):
            lanes.store(futures[line], start, lanes.load(source, start))
        ancestry.widest[line] = 0.0
    rows = 0
    while True:
        highest = resampling.extremes(futures[-1], count)[1]
        total = resampling.exponentiate(futures[-1], count, highest, weights)[0]
        if not math.isfinite(total):
            return -1
        is_forgotten = True
        for slot in ancestry.inherited:
            mean, variance = mean_and_variance(futures[slot], weights, count, total)
            ancestry.widest[slot] = max(ancestry.widest[slot], variance)
            is_forgotten &= variance <= _FORGOTTEN * ancestry.widest[slot] + 1e-30 * mean * mean
        if ancestry.truncation > 0:
            is_forgotten = rows == ancestry.truncation
        if (is_forgotten and rows > 0) or step + rows == len(ancestry.renewed):
            break
        row, drawn = at(ancestry.table, step + rows), at(path, step + rows)
        # The slots of an impossible parent may turn NaN; its weight stays zero.
        if run_kernel(
            ancestry.kernel, 0, count, stream, (at(futures, 0), row, at(futures, 0), drawn)
        ):
            _can_drop(ancestry, futures[-1], count)
        rows += 1
    ancestry.tally[CHOICES] += 1
    ancestry.tally[ROWS_WEIGHED] += rows
    return rows


@inner
def _accepts(
    ancestry: AncestorArrays, stream: Stream, path: Path, step: int, own: int, proposed: int
) -> bool:
    """Carry the two futures on from `step`, until they are the same or the data end."""
    futures, tolerances = ancestry.futures, ancestry.widest
    for line in range(len(futures)):
        futures[line, 0], futures[line, 1] = futures[line, own], futures[line, proposed]
        tolerances[line] = _MERGED * math.sqrt(tolerances[line])
    log_weights = futures[-1]
    if log_weights[0] == -math.inf:
        return True
    log_weights[0] = log_weights[1] = 0.0
    for row in range(step, len(ancestry.renewed)):
        is_apart = False
        for slot in ancestry.inherited:
            gap = abs(futures[slot, 0] - futures[slot, 1])
            is_apart |= gap > tolerances[slot] + _MERGED * abs(futures[slot, 0])
        if not (is_apart and log_weights[1] > -math.inf):
            break
        blocks = at(futures, 0), at(ancestry.table, row), at(futures, 0), at(path, row)
        run_kernel(ancestry.kernel, 0, 2, stream, blocks)
    return math.log(lanes.last(uniform(stream))) < log_weights[1] - log_weights[0]


@inner
def _refresh(
    ancestry: AncestorArrays,
    stream: Stream,
    parents: Particles,
    count: int,
    path: Path,
    step: int,
    own: int,
) -> int:
    """Draw a parent together with the path's next rows. Candidate 0 is what the path has now."""
    bridge, slots = ancestry.bridge, len(path)
    resampling.exponentiate(parents[-1], count, 0.0, ancestry.weights)
    resampling.fill_cdf(ancestry.weights, count, bridge.cdf)
    resampling.draw_multinomial(stream, bridge.cdf, count, bridge.picks, bridge.candidates)
    bridge.picks[0] = own
    for slot in range(slots):
        resampling.gather(parents[slot], bridge.picks, bridge.candidates, bridge.parents[slot])
        for row in range(bridge.rows + 1):
            bridge.window[row * slots + slot, 0] = path[slot, step + row]
    kernel, normals, uniforms = bridge.move
    fill_noise(stream, bridge.noise, normals, uniforms, bridge.candidates)
    sources = at(bridge.parents, 0), at(bridge.noise, 0), at(bridge.window, 0)
    if run_kernel(
        kernel,
        0,
        bridge.candidates,
        stream,
        (at(bridge.drawn, 0), at(bridge.table, step), *sources),
    ) and not _can_drop(ancestry, bridge.drawn[-1], bridge.candidates):
        return -1
    log_weights, chosen = bridge.drawn[-1], 0
    if bridge.is_metropolis:
        for candidate in range(1, bridge.candidates):
            if math.log(lanes.last(uniform(stream))) < log_weights[candidate] - log_weights[chosen]:
                chosen = candidate
    else:
        chosen = resampling.draw_by_log_weight(
            stream, log_weights, bridge.candidates, ancestry.weights
        )
    ancestry.tally[BRIDGES] += 1
    if chosen > 0:
        ancestry.tally[BRIDGES_TAKEN] += 1
        for row in range(bridge.rows):
            ancestry.renewed[step + row] = 1.0
            for slot in range(slots):
                path[slot, step + row] = bridge.drawn[row * slots + slot, chosen]
    return bridge.picks[chosen] if chosen >= 0 else -1
