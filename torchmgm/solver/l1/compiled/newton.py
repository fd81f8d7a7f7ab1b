"""Solve one problem on its working set, by proximal Newton steps with a line search."""

import math

import numpy as np

from ...compiled.lanes import (
    fill,
    kernel,
    larger,
    load,
    magnitude,
    most,
    store,
    total,
    where_positive,
    width,
)
from ...compiled.layout import STRETCH
from . import hessian as hessians
from .arrays import Curvatures, Data, Points, Scratch
from .quadratic import gaps, minimise
from .rows import build_columns, column_mean, evaluate, evaluate_gram, group_slots

# Where the final residuals go, or with a Gram matrix the full gradient.
Outputs = tuple[np.ndarray, np.ndarray]

_MARGIN = 0.8  # of the tolerance: the certificate sums the same gradient in another order
_MOST_STEPS = 12  # before the full gradient is consulted again
_NEVER = 1e30  # a threshold that no gradient passes, and that times 0 is 0
_MOST_HALVINGS = 30
_LEAST_GAIN = 0.1  # of the decrease that a step's first-order terms promise
_SLOTS_PER_STEP = 16  # a Hessian costs about one more step for this many slots
_CHEAP_HESSIAN = 24  # slots up to which building it costs less than the step that it saves
_MODEL_SHARE = 0.03  # of the violation, down to which the model of a curved loss is solved


@kernel
def _unpack(data: Data, points: Points, work: Scratch, problem: int, rho: float) -> None:
    """Put the problem in `work`. Centring the columns moves their means into the intercepts."""
    size = points.size[problem]
    # Slots are read in whole vectors. Those past the last are at 0, and can violate nothing.
    last_vector = (size - 1) // width(work.beta) * width(work.beta)
    store(work.beta, last_vector, 0)
    store(work.mean, last_vector, 0)
    store(work.threshold, last_vector, _NEVER)
    for slot in range(size):
        index = points.coefficient[problem, slot]
        output, column = divmod(index, len(data.means)) if len(work.predictor) > 1 else (0, index)
        if math.isnan(data.means[column]):  # another thread may write the same number
            data.means[column] = column_mean(data, column)
        work.output[slot], work.column[slot], work.mean[slot] = output, column, data.means[column]
        work.threshold[slot] = rho * points.weight[problem, slot]
        work.beta[slot], work.ridge[slot] = points.value[problem, slot], points.ridge[problem, slot]
        work.beta[output] += work.beta[slot] * work.mean[slot]
    group_slots(work, size)
    if 0 < len(data.weights) <= STRETCH:
        build_columns(data, work, size, 0, len(data.weights))


@kernel
def _pack(points: Points, work: Scratch, problem: int) -> None:
    for slot in range(points.size[problem]):
        points.value[problem, slot] = work.beta[slot]
        points.value[problem, work.output[slot]] -= work.beta[slot] * work.mean[slot]
        of_intercept = work.gradient[work.output[slot]]
        points.slope[problem, slot] = work.gradient[slot] + work.mean[slot] * of_intercept


@kernel
def _violation(work: Scratch, size: int) -> float:
    """The largest KKT violation on the working set, for the columns as the problem states them."""
    of_intercepts, worst = work.change, fill(work.beta, 0)
    for slot in range(size):
        of_intercepts[slot] = work.gradient[np.uint64(work.output[slot])]
    for slot in range(0, size, width(work.beta)):
        gradient = load(work.gradient, slot) + load(work.mean, slot) * load(of_intercepts, slot)
        worst = larger(gaps(gradient, load(work.beta, slot), load(work.threshold, slot)), worst)
    return most(worst)


@kernel
def _penalty(work: Scratch, size: int) -> float:
    sums = fill(work.beta, 0)
    for slot in range(0, size, width(work.beta)):
        sums += load(work.threshold, slot) * magnitude(load(work.beta, slot))
    return total(sums)


@kernel
def _loss(
    data: Data,
    work: Scratch,
    problem: int,
    size: int,
    out: Outputs,
    chances: np.ndarray,
    keep: bool,
) -> float:
    """The smooth part, ridge included, whose gradient goes to `work`."""
    if len(data.gram):
        loss = evaluate_gram(data, work, problem, size, out[1])
    else:
        loss = evaluate(data, work, problem, size, out[0], chances, keep and not data.quadratic)
    for slot in range(size):
        work.gradient[slot] += work.ridge[slot] * work.beta[slot]
        loss += work.ridge[slot] * work.beta[slot] ** 2 / 2
    return loss


@kernel
def _clear_padding(work: Scratch, hessian: np.ndarray, size: int) -> None:
    """Rows are read in whole vectors, so what lies past the last slot must be harmless."""
    last, zero = (size - 1) // width(hessian) * width(hessian), fill(hessian, 0)
    for slot in range(last, last + width(hessian)):
        work.change[slot] = slot < size
    real = load(work.change, last)
    for slot in range(size):
        store(hessian, (slot, last), where_positive(real, load(hessian, (slot, last)), zero))


@kernel
def _step(
    data: Data, work: Scratch, hessian: np.ndarray, size: int, target: float, known: int
) -> tuple[int, float]:
    """Move to the model's minimum. Returns its factor's known rows, and the change promised."""
    for slot in range(0, size, width(work.beta)):
        store(work.start, slot, load(work.beta, slot))
        store(work.slope, slot, load(work.gradient, slot))
    for slot in range(size):
        work.inverse[slot] = 1 / hessian[slot, slot]
    promise = -_penalty(work, size)
    known = minimise(work, hessian, size, target, known, data.epsilon)
    for slot in range(size):
        promise += work.gradient[slot] * (work.beta[slot] - work.start[slot])
    return known, promise + _penalty(work, size)


@kernel
def solve(
    data: Data,
    points: Points,
    curvatures: Curvatures,
    work: Scratch,
    problem: int,
    rho: float,
    steps: int,
    out: Outputs,
    stop: np.ndarray,
) -> None:
    """Take up to `steps` towards the optimum at `rho`."""
    size, own = points.size[problem], min(problem, len(curvatures.built) - 1)
    hessian = curvatures.hessian[own]
    chances = curvatures.chances[own]
    built = curvatures.built[own]
    if not data.quadratic and size <= _CHEAP_HESSIAN:
        built = 0
    _unpack(data, points, work, problem, rho)
    loss = _loss(data, work, problem, size, out, chances, built == 0)
    violation, known = _violation(work, size), 0
    for step in range(min(steps, _MOST_STEPS)):
        if not violation > _MARGIN * data.tol or stop[0]:
            break
        fresh = built == 0
        if built < size:
            hessians.extend(data, work, hessian, chances, built, size)
            built, known = size, 0
        if fresh or not step:
            _clear_padding(work, hessian, size)
        objective, before = loss + _penalty(work, size), violation
        target = max(data.tol / 4, 0 if data.quadratic else _MODEL_SHARE * violation)
        known, promise = _step(data, work, hessian, size, target, known)
        rounding = 16 * data.epsilon * (1 + abs(objective))
        length = 1.0
        for _ in range(_MOST_HALVINGS):
            loss = _loss(data, work, problem, size, out, chances, False)
            enough = objective + _LEAST_GAIN * length * promise + rounding
            # The model of a quadratic is exact, so its descent is sure, and free of that rounding.
            if loss + _penalty(work, size) <= enough or (data.quadratic and math.isfinite(loss)):
                break
            length /= 2
            for slot in range(0, size, width(work.beta)):
                store(work.beta, slot, (load(work.beta, slot) + load(work.start, slot)) * 0.5)
        violation = _violation(work, size)
        # The Hessian is built again if, at this pace, that is cheaper than going on with it.
        affordable = 1 + size // _SLOTS_PER_STEP
        slow = length < 1 or violation * (violation / before) ** affordable > data.tol
        if slow and violation > _MARGIN * data.tol and not data.quadratic:
            built = 0
            _loss(data, work, problem, size, out, chances, True)
    _pack(points, work, problem)
    points.loss[problem], curvatures.built[own] = loss, built
    points.violation[problem] = violation
