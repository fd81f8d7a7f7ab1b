"""Regressions on given supports, under a light ridge penalty in place of the sparse one."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .cholesky import Cholesky
from .memory import budget_for
from .smooth.batch import Restricted, Smooth

_LEAST_FILL = 0.7  # of a bucket's width, for its smallest problem


class Refit(NamedTuple):
    """The answers of `refit`."""

    value: Tensor  # (problems, k)
    loss: Tensor  # (problems,)
    violation: Tensor  # (problems,): the largest gradient of the objective


def refit(
    smooth: Smooth, index: Tensor, start: Tensor, ridge: Tensor, tol: float, max_steps: int
) -> Refit:
    """Minimise loss + ½·Σ ridge·β² over the coefficients `index` (problems, k), for one sample.

    Padding comes last, at ridge ∞. Newton's method halves any step that does not descend.
    """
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
        found = _newton(
            local, start[own, :size], ridge[own, :size], tol, max_steps, smooth.quadratic
        )
        parts.append(found._replace(value=pad(found.value, (0, index.shape[1] - size))))
    return Refit(*(torch.cat(part)[order.argsort()] for part in zip(*parts, strict=True)))


def _newton(
    local: Restricted, value: Tensor, ridge: Tensor, tol: float, max_steps: int, quadratic: bool
) -> Refit:
    """`refit` for one bucket, from `value` (problems, k)."""
    real = ridge.isfinite().to(value.dtype)
    ridge = ridge.nan_to_num(posinf=1)
    precision = torch.finfo(value.dtype)
    step, length = torch.zeros_like(value), value.new_ones(len(value), 1)
    best = value.new_full((len(value), 1), torch.inf)
    for attempt in range(max_steps + 1):
        trial = torch.addcmul(value, step, length, value=-1)
        loss = local.loss(trial)
        objective = loss[:, None] + (ridge * trial.square()).sum(1, keepdim=True) / 2
        accepted = (objective <= best + 16 * precision.eps * (1 + best.abs())) | quadratic
        value, best = torch.where(accepted, trial, value), torch.where(accepted, objective, best)
        length = torch.where(accepted, 1, length / 2)

        gradient, hessian = local.expand(value)
        gradient = torch.addcmul(gradient, ridge, value).mul_(real)
        violation = gradient.abs().amax(1)
        if attempt == max_steps or violation.max() <= tol:
            break
        hessian = hessian * real[:, None] * real[:, :, None]
        diagonal = hessian.diagonal(dim1=1, dim2=2)
        diagonal.add_(ridge).mul_(1 + 32 * precision.eps).clamp_(min=precision.eps**2)
        step = Cholesky(hessian).solve(gradient[:, None])[:, 0]
    return Refit(value, local.loss(value), violation)
