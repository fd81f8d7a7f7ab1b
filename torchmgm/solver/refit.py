"""Regressions on given columns, under a light ridge penalty in place of the sparse one.

The edge tests, the strengths, imputation and the final model all come here. The objective is
mean loss + ½·Σ ridge·β², and the method is Newton's, with any step that does not descend halved.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm
from torch.nn.functional import pad

from .cholesky import Cholesky
from .memory import budget_for
from .smooth.batch import Restricted, Smooth

_LEAST_FILL = 0.7  # of a bucket's width, for its smallest problem
_WORTH_SHRINKING = 0.75  # the share of a batch still at work, at which the rest is let go
_SMALL_BATCH = 1 << 20  # entries of its Hessians
ROUNDING = 16  # epsilons by which a sum of many terms may be off
LONGEST_STEP = 20  # times the largest coefficient, or 1
_STIFFEST = 1e-3  # more than rounding can need, even in the Gram matrix of a long table


class RidgeFits(NamedTuple):
    """The answers of `refit`."""

    value: Tensor  # (problems, k)
    loss: Tensor  # (problems,)
    violation: Tensor  # (problems,): the largest gradient of the objective


class Tolerance(NamedTuple):
    """One of two certificates. Neither is a difference of losses, which rounding would swamp."""

    violation: float = torch.inf  # the largest gradient
    # (problems,): Newton's decrement gᵀH⁻¹g, which is twice what the objective can still fall.
    # For a quadratic loss it is a share of the loss, which has no scale of its own.
    decrement: Tensor | None = None


class Minimum(NamedTuple):
    """The answers of `newton`, all at the point that is returned."""

    value: Tensor  # (problems, k)
    loss: Tensor  # (problems,), like the next two
    violation: Tensor
    converged: Tensor
    hessian: Tensor  # (problems, k, k), of the loss alone


def refit(
    smooth: Smooth, index: Tensor, start: Tensor, ridge: Tensor, tol: float, max_steps: int
) -> RidgeFits:
    """`newton` on the coefficients `index` (problems, k) of one sample, a bucket at a time."""
    sizes, order = ridge.isfinite().sum(1).sort(descending=True, stable=True)
    budget = budget_for(start.device, start.dtype)
    parts = []
    first = 0
    ranked = sizes.tolist()
    while first < len(ranked):
        size, each = ranked[first], smooth.footprint(ranked[first])
        similar = sum(other >= _LEAST_FILL * size for other in ranked[first:])
        count = max(min(max(similar, budget.small_bucket // each), budget.bucket // each), 1)
        own, first = order[first : first + count], first + count
        local = smooth.restrict(own, index[own, :size])
        found = newton(local, start[own, :size], ridge[own, :size], Tolerance(tol), max_steps)
        parts.append((pad(found.value, (0, index.shape[1] - size)), found.loss, found.violation))
    return RidgeFits(*(torch.cat(part)[order.argsort()] for part in zip(*parts, strict=True)))


def newton(
    local: Restricted, start: Tensor, ridge: Tensor, tolerance: Tolerance, max_steps: int
) -> Minimum:
    """Minimise from `start` (problems, k). Padding has the `ridge` ∞, and must start at 0.

    A problem stays where it first converges, so its answer does not depend on its batch.
    """
    rounding = ROUNDING * torch.finfo(start.dtype).eps
    real = ridge.isfinite().to(start.dtype)
    ridge = ridge.nan_to_num(posinf=1)
    allowed = tolerance.decrement
    value, step = start, torch.zeros_like(start)
    ceiling = start.new_full((len(start),), torch.inf)  # the best objective, and its rounding
    stiffening = torch.full_like(ceiling, 1 + 2 * rounding)
    going = torch.arange(len(start), device=start.device)
    answers: Minimum | None = None
    for attempt in range(max_steps + 1):
        trial = value - step
        loss, pull = local.loss(trial), ridge * trial
        if attempt == 1 and local.quadratic:  # the first step should have solved it
            gradient = local.gradient(trial)
        else:
            gradient, hessian = local.expand(trial)
            factors = Cholesky(_with_ridge(hessian, ridge, real, stiffening))
        gradient = torch.addcmul(pull, gradient, real)
        full_step = factors.solve(gradient[:, None])[:, 0].mul_(factors.succeeded[:, None])
        violation = _largest(gradient)
        if allowed is None:
            converged = violation <= tolerance.violation
        else:
            decrement = _add_dot(loss, full_step, gradient, beta=0)
            converged = decrement <= (allowed * loss if local.quadratic else allowed)
            converged &= factors.succeeded  # without a factor, the step is 0 and says nothing
            converged |= violation <= rounding * vector_norm(trial, 1, dim=1)
        sound = factors.succeeded
        if local.quadratic:  # every step descends
            value, step = trial, full_step
        else:
            objective = _add_dot(loss, pull, trial, alpha=0.5)
            descended = objective <= ceiling
            converged &= descended
            value = torch.where(descended[:, None], trial, value)
            with_rounding = objective.add(objective.abs().add_(1), alpha=rounding)
            ceiling = torch.where(descended, with_rounding, ceiling)
            # Rounding can leave the Hessian of duplicated columns indefinite, and its step absurd.
            excess = _largest(full_step).div_(_largest(value).add_(1)).clamp_(min=LONGEST_STEP)
            shortened = full_step.div_(excess[:, None]).mul_(LONGEST_STEP)
            step = torch.where(descended[:, None], shortened, step / 2)
            sound = sound & descended
        stiffening = torch.where(sound, stiffening, stiffening.square().clamp_(max=1 + _STIFFEST))
        step = step.masked_fill_(converged[:, None], 0)
        if attempt == max_steps - 1:  # the last look is at the best point, not at a new trial
            step.zero_()

        busy = (~converged).nonzero()[:, 0]
        finished = not len(busy) or attempt == max_steps
        # A GPU takes a small batch in the same time as a part of it.
        large = start.is_cpu or hessian.numel() > _SMALL_BATCH
        shrinks = len(busy) <= _WORTH_SHRINKING * len(going) and large and not local.quadratic
        if finished or shrinks:
            found = Minimum(trial, loss, violation, converged, hessian)
            answers = found if answers is None else _updated(answers, going, found)
            if finished:
                break
            local = local.take(busy)
            allowed = None if allowed is None else allowed[busy]
            going, value, step, ceiling, stiffening, ridge, real = (
                part[busy] for part in (going, value, step, ceiling, stiffening, ridge, real)
            )
    assert answers is not None
    return answers


def _largest(vectors: Tensor) -> Tensor:
    return vector_norm(vectors, torch.inf, dim=1)


def _add_dot(
    start: Tensor, one: Tensor, other: Tensor, alpha: float = 1, beta: float = 1
) -> Tensor:
    """`beta`·`start` plus `alpha` times the inner products, in one launch."""
    parts = start[:, None, None], one[:, None], other[:, :, None]
    return torch.baddbmm(*parts, alpha=alpha, beta=beta)[:, 0, 0]


def _with_ridge(hessian: Tensor, ridge: Tensor, real: Tensor, stiffening: Tensor) -> Tensor:
    """The objective's Hessian, its diagonal multiplied by `stiffening` against rounding."""
    eps = torch.finfo(hessian.dtype).eps
    system = hessian * real[:, None] * real[:, :, None]
    system.diagonal(dim1=1, dim2=2).add_(ridge).mul_(stiffening[:, None]).clamp_(min=eps**2)
    return system


def _updated(answers: Minimum, places: Tensor, found: Minimum) -> Minimum:
    for whole, part in zip(answers, found, strict=True):
        whole[places] = part
    return answers
