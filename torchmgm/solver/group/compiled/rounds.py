"""Walk one problem down a grid of ρ: check it, and take some steps, until each answer holds."""

import math

from ...compiled import dense
from ...compiled.lanes import kernel, load, store
from ...compiled.references import refer_to
from ...l1.tuning_constants import LONGEST_EXTRAPOLATION
from ..descent import FIRST_LEAP, LEAP_ROUNDS, NEARLY
from ..overlap import FLOOR
from ..proximal_gradient import LEAST_METRIC
from . import certificate, steps
from .arrays import Answers, Grid, Progress, Room, Sample
from .products import vectors

CURVATURE, LAST_RHO, PREVIOUS_RHO = range(3)  # the places in `Progress.figures`


@kernel
def _begin(sample: Sample, whole: Grid, progress: Progress, room: Room, problem: int) -> None:
    for line in range(whole.size[0]):
        for place in range(whole.span[line, 0], whole.span[line, 1]):
            index = sample.coefficient[line, place]
            unit = 1 / sample.scales[problem, index] if index >= 0 else 0.0
            whole.unit[line, place] = unit
            whole.metric[line, place] = max(
                sample.variance[line, place] * unit * unit, LEAST_METRIC
            )
            whole.point[line, place] = whole.ahead[line, place] = progress.point[line, place]
    for group in range(len(room.t)):
        room.t[group], room.velocity[group], room.leap[group] = progress.t[group], 1, 1


@kernel
def _set_radii(sample: Sample, room: Room, rho: float) -> None:
    for group in range(len(sample.radii)):
        room.radius[group] = rho * sample.radii[group]


@kernel
def _extrapolate(whole: Grid, progress: Progress, room: Room, rho: float) -> None:
    """Follow the line through the last two answers."""
    last = progress.figures[LAST_RHO]
    pace = (rho - last) / (last - progress.figures[PREVIOUS_RHO])
    pace = min(pace, LONGEST_EXTRAPOLATION) if pace > 0 else 0.0
    for line in range(whole.size[0]):
        for place in vectors(whole, line):
            point = load(whole.point, (line, place))
            start = point + pace * (point - load(progress.previous, (line, place)))
            store(progress.previous, (line, place), point)
            store(whole.point, (line, place), start)
            store(whole.ahead, (line, place), start)
    for group in range(len(room.t)):
        t = room.t[group]
        room.t[group] = max(t + pace * (t - progress.previous_t[group]), 0.3 * t, FLOOR)
        progress.previous_t[group], room.velocity[group] = t, 1


@kernel
def _record(sample: Sample, whole: Grid, answers: Answers, stage: int) -> None:
    """Write the non-zero coefficients of the pruned point, with the intercepts first."""
    first, outputs = answers.ends[stage], sample.responses.shape[1]
    found = first + outputs
    for line in range(whole.size[0]):
        shift = 0.0
        for place in range(whole.span[line, 0], whole.span[line, 1]):
            value = whole.spare[line, place] * whole.unit[line, place]
            if line < outputs and not place:
                answers.coefficient[first + line] = sample.coefficient[line, 0]
                answers.value[first + line] = value
            elif value != 0:
                answers.coefficient[found] = sample.coefficient[line, place]
                answers.value[found] = value
                shift, found = shift + value * whole.mean[line, place], found + 1
        answers.value[first + whole.output[line]] -= shift
    answers.ends[stage + 1] = found


@kernel
def _choose_groups(room: Room, doubtful: bool) -> None:
    """Mark in `room.figure` those that are not zero, or nearly not."""
    for group in range(len(room.t)):
        zero = room.norms[group] == 0 and room.t[group] <= 1.001 * FLOOR
        room.figure[group] = doubtful or not zero or room.load[group] >= NEARLY * room.radius[group]


@kernel
def _walk(
    sample: Sample,
    whole: Grid,
    part: Grid,
    room: Room,
    progress: Progress,
    answers: Answers,
    problem: int,
) -> None:
    _begin(sample, whole, progress, room, problem)
    curvature, figures = progress.figures[CURVATURE], progress.figures
    stage = rounds = age = 0
    balanced, arriving = False, math.isfinite(figures[LAST_RHO])
    _set_radii(sample, room, figures[LAST_RHO] if arriving else answers.rhos[0])
    while not sample.stop[0]:
        loss, objective, violation, doubtful = certificate.check(
            sample, whole, part, room, problem, curvature, max(rounds - 1, 0), balanced
        )
        if not arriving and (violation <= sample.tol or rounds >= sample.max_rounds):
            _record(sample, whole, answers, stage)
            for place, figure in enumerate((loss, objective, violation, float(rounds))):
                answers.figures[place, stage] = figure
            figures[PREVIOUS_RHO], figures[LAST_RHO] = figures[LAST_RHO], answers.rhos[stage]
            stage, rounds, arriving = stage + 1, 0, True
            if stage == len(answers.rhos):
                break
        _set_radii(sample, room, answers.rhos[stage])
        _choose_groups(room, doubtful)
        if arriving:
            _extrapolate(whole, progress, room, answers.rhos[stage])
            age, arriving = 0, False
        if rounds >= FIRST_LEAP and LEAP_ROUNDS[rounds % len(LEAP_ROUNDS)]:
            for group in range(len(room.t)):
                room.t[group] = max(room.t[group] * room.leap[group], FLOOR)
        steps.take_part(whole, part, room)
        reached, age = steps.accelerate(sample, part, room, problem, curvature, age, rounds)
        if math.isfinite(reached + dense.dot(room.t, room.t, len(room.t))):
            steps.give_back(part, whole)
            curvature = reached
        else:  # the step overflowed
            curvature, age = 100 * curvature, 0
            for group in range(len(room.t)):
                room.t[group], room.velocity[group] = max(room.norms[group], FLOOR), 1
        rounds, balanced = rounds + 1, part.size[1] == whole.size[1]
    figures[CURVATURE] = curvature


def walk(
    sample: Sample,
    whole: Grid,
    part: Grid,
    room: Room,
    progress: Progress,
    answers: Answers,
    problem: int,
) -> None:
    """Fill `answers`. The last point is left in `whole.point`, and its norms in `room.t`."""
    _walk(
        refer_to(sample),
        refer_to(whole),
        refer_to(part),
        refer_to(room),
        refer_to(progress),
        refer_to(answers),
        problem,
    )
