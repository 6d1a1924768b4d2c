"""The square-root Kalman filter, smoother and backward simulator (Lindsten and Schön, 2013, 1.7).

Every quantity of a step is a mean plus a row of loadings on independent standard normals: those
behind the previous state, then the step's own shocks. Reflections turn these normals until each
observation loads on one new column, which the data then fixes, and the new state on the next
few, its whitened value. Turning the previous whitened state along with them leaves it in terms
of the new one and of free noise, which is the backward kernel. No covariance is formed,
subtracted or inverted, so neither vague priors nor singular noise need care. A step costs O(n^3).
"""

import math
from typing import Annotated, NamedTuple

import numpy as np

from backsim_core.model.distributions.entry import LOG_ROOT_TWO_PI, RESOLUTION
from backsim_core.numerics import lanes
from backsim_core.numerics.arrays import Floats, Indices
from backsim_core.numerics.compiled import compiled, inner
from backsim_core.numerics.simd import WIDTH
from backsim_core.numerics.streams import Stream, fill_normal

OK, NOT_FINITE = -1, -2
"""Any other status is the place among the seen values of one that has no spread."""
LEAST_SD = 1e-140
"""Below this, squares begin to underflow."""


class Tape(NamedTuple):
    equations: Indices
    """For each: its row, its constant, and where its terms end."""
    terms: Indices
    """For each: a row, or the complement of a shock's column; its coefficient; and the number
    of columns on which that row can load."""
    seen: Indices
    """For each observed or sampled value: that value, and its own noise."""
    sampled: int
    """How many of those are sampled. They come first."""
    log_rest: int
    """The log density of what is not linear. Like all numbers here, a place in `coefficients`."""


class Array(NamedTuple):
    size: int
    seen: int
    columns: int
    coefficients: Floats
    by_step: Floats
    means: Floats
    loadings: Floats
    peaks: Floats
    """For each row, the largest spread that went into it: the scale of its rounding error."""
    reflector: Floats
    log_likelihoods: Floats


@compiled
def filter_steps(
    first: Tape,
    later: Tape,
    array: Array,
    rows: int,
    kept: Annotated[Floats, "step row column"],
    start: int,
    stop: int,
) -> tuple[int, int]:
    """Returns a status and the step reached. Only the first `rows` rows are conditioned.

    `kept` is a ring by step. It takes each row after the seen ones: its loadings, then its mean.
    """
    size, seen, columns = array.size, array.seen, array.columns
    means, loadings, coefficients = array.means, array.loadings, array.coefficients
    for step in range(start, stop):
        tape = later if step > 0 else first
        for place in range(len(array.by_step)):
            coefficients[place] = array.by_step[place, step]
        predict(tape, array)
        log_likelihood, used = coefficients[tape.log_rest], 0
        for row in range(len(tape.seen)):
            value = coefficients[tape.seen[row, 0]]
            if math.isnan(value):
                continue
            sd = reflect(loadings, row, rows, used, columns, array.reflector)
            is_noisy = coefficients[tape.seen[row, 1]] != 0.0
            if abs(sd) <= max(LEAST_SD, 0.0 if is_noisy else RESOLUTION * array.peaks[row]):
                if row < tape.sampled:
                    # It was drawn from the model, so it is what it had to be and says nothing.
                    continue
                return row if math.isfinite(sd) else NOT_FINITE, step
            innovation = (value - means[row]) / sd
            for other in range(row + 1, rows):
                means[other] += loadings[other, used] * innovation
            log_likelihood -= LOG_ROOT_TWO_PI + math.log(abs(sd)) + 0.5 * innovation * innovation
            used += 1
        check = log_likelihood
        for state in range(size):
            check += 0.0 * reflect(
                loadings, seen + state, rows, used + state, columns, array.reflector
            )
        for row in range(seen, len(means)):
            check += 0.0 * means[row]
        array.log_likelihoods[step] = log_likelihood
        if not math.isfinite(check):
            return NOT_FINITE, step
        block = kept[step % len(kept)]
        for row in range(len(block)):
            copy_line(loadings[seen + row, used:columns], block[row, :columns])
            block[row, columns] = means[seen + row]
        for state in range(size):
            row, past = seen + state, len(means) - size + state
            copy_line(loadings[row, used : used + state + 1], loadings[past])
            means[past], array.peaks[past] = means[row], max(array.peaks[past], array.peaks[row])
    return OK, stop


@inner
def predict(tape: Tape, array: Array) -> None:
    means, loadings, coefficients = array.means, array.loadings, array.coefficients
    for row in range(array.seen + array.size, len(means) - array.size):
        _clear(loadings[row])
        means[row] = 0.0
    for state in range(array.size):
        loadings[array.seen + array.size + state, state] = 1.0
    term = 0
    for equation in range(len(tape.equations)):
        row, mean = tape.equations[equation, 0], coefficients[tape.equations[equation, 1]]
        peak = 0.0
        _clear(loadings[row])
        while term < tape.equations[equation, 2]:
            source, coefficient = tape.terms[term, 0], coefficients[tape.terms[term, 1]]
            if source < 0:
                loadings[row, ~source] = coefficient
                peak = max(peak, abs(coefficient))
            else:
                add_multiple(loadings[row], coefficient, loadings[source], 0, tape.terms[term, 2])
                mean += coefficient * means[source]
                peak = max(peak, abs(coefficient) * array.peaks[source])
            term += 1
        means[row], array.peaks[row] = mean, peak
        if array.seen <= row < array.seen + array.size:
            array.peaks[row] = math.sqrt(_dot(loadings[row], loadings[row], 0))


@inner
def reflect(
    matrix: Annotated[Floats, "row column"],
    row: int,
    rows: int,
    column: int,
    columns: int,
    reflector: Annotated[Floats, "column"],
) -> float:
    """Gather a row's entries from `column` on into that one, turning the rows below it alike.

    Bringing the largest entry to the front keeps small entries exact beside huge ones (Powell
    and Reid, 1969). Returns the gathered entry.
    """
    pivot, largest, others = column, 0.0, 0.0
    for place in range(column, columns):
        entry = abs(matrix[row, place])
        others += min(entry, largest) ** 2 + 0.0 * entry
        if entry > largest:
            pivot, largest = place, entry
    if pivot != column:
        for other in range(row, rows):
            entry = matrix[other, pivot]
            matrix[other, pivot], matrix[other, column] = matrix[other, column], entry
    head, start = matrix[row, column], column // WIDTH * WIDTH
    if others < 1e-300:
        return head
    length = math.copysign(math.sqrt(head * head + others), head)
    for place in range(start, len(reflector), WIDTH):
        before, through = lanes.below(place, column), lanes.below(place, column + 1)
        entries = lanes.load(matrix[row], place)
        reflected = lanes.where(through, lanes.broadcast(head + length), entries)
        lanes.store(reflector, place, lanes.where(before, 0.0, reflected))
        lanes.store(matrix[row], place, lanes.where(before, entries, 0.0))
    scale = -1.0 / (length * (length + head))
    for other in range(row + 1, rows):
        add_multiple(
            matrix[other], scale * _dot(matrix[other], reflector, start), reflector, start, columns
        )
    matrix[row, column] = -length
    return -length


@inner
def _clear(line: Annotated[Floats, "column"]) -> None:
    for place in range(0, len(line), WIDTH):
        lanes.store(line, place, lanes.broadcast(0.0))


@inner
def copy_line(source: Annotated[Floats, "column"], out: Annotated[Floats, "column"]) -> None:
    """Any further places of `out` become zero."""
    for place in range(len(source)):
        out[np.uint32(place)] = source[np.uint32(place)]
    for place in range(len(source), len(out)):
        out[np.uint32(place)] = 0.0


@inner
def add_multiple(
    line: Annotated[Floats, "column"],
    factor: float,
    other: Annotated[Floats, "column"],
    start: int,
    stop: int,
) -> None:
    for place in range(start, stop, WIDTH):
        lanes.store(line, place, lanes.load(line, place) + factor * lanes.load(other, place))


@inner
def _dot(
    line: Annotated[Floats, "column"], other: Annotated[Floats, "column"], start: int
) -> float:
    total = lanes.broadcast(0.0)
    for place in range(start, len(line), WIDTH):
        total += lanes.load(line, place) * lanes.load(other, place)
    return lanes.total(total)


@compiled
def smooth_steps(
    kept: Annotated[Floats, "step row column"],
    whitened: Annotated[Floats, "state column"],
    centre: Annotated[Floats, "state"],
    work: Annotated[Floats, "row column"],
    out: Annotated[Floats, "step row column"],
    start: int,
    stop: int,
) -> None:
    """Turn the filtered blocks of steps `stop - 1` down to `start` into smoothed ones, in `out`.

    The whitened state given all data is `centre` plus `whitened` times standard normals.
    """
    size, rows, columns = len(centre), kept.shape[1], kept.shape[2] - 1
    for step in range(stop - 1, start - 1, -1):
        block, smoothed = kept[step], out[step - start]
        for row in range(rows):
            mean = block[row, columns]
            _clear(work[row])
            for column in range(size):
                if block[row, column] != 0.0:
                    add_multiple(work[row], block[row, column], whitened[column], 0, column + 1)
                    mean += block[row, column] * centre[column]
            copy_line(block[row, size:columns], work[row, size:columns])
            copy_line(work[row, :columns], smoothed[row, :columns])
            smoothed[row, columns] = mean
        for state in range(size):
            reflect(work, size + state, 2 * size, state, columns, work[-1])
            centre[state] = smoothed[size + state, columns]
            copy_line(work[size + state, : state + 1], whitened[state, : state + 1])


@compiled
def draw_steps(
    kept: Annotated[Floats, "step row column"],
    slots: Annotated[Indices, "row"],
    work: Annotated[Floats, "line trajectory"],
    stream: Stream,
    paths: Annotated[Floats, "slot step trajectory"],
    start: int,
    stop: int,
) -> None:
    """Draw steps `stop - 1` down to `start` of `paths`, which is by slot, step and trajectory.

    `slots` gives the slot of each row: -1 for a whitened state, and -2 to pass over it. `work`
    has a line for each column, beginning with the whitened state, and then for each row.
    """
    columns, count, size = kept.shape[2] - 1, paths.shape[2], 0
    for slot in slots:
        size += slot == -1
    for step in range(stop - 1, start - 1, -1):
        block = kept[step % len(kept)]
        for column in range(size, columns):
            fill_normal(stream, work[column], count)
        for row in range(len(slots)):
            line = work[columns + row]
            for place in range(0, count, WIDTH):
                value = lanes.broadcast(block[row, columns])
                for column in range(columns):
                    value += block[row, column] * lanes.load(work[column], place)
                lanes.store(line, place, value)
            if slots[row] >= 0:
                for trajectory in range(count):
                    paths[slots[row], step, trajectory] = line[trajectory]
        for state in range(size):
            for place in range(0, count, WIDTH):
                lanes.store(work[state], place, lanes.load(work[columns + size + state], place))
