"""Regressions on given supports, under a light ridge penalty in place of the sparse one."""

from typing import NamedTuple

import torch
from torch import Tensor

from .hardware import budget_for
from .smooth import Smooth


class Refit(NamedTuple):
    """The answers of `refit`."""

    value: Tensor  # (problems, k)
    inverse: Tensor  # (problems, k, k): of the objective's Hessian
    loss: Tensor  # (problems,)
    violation: Tensor  # (problems,): the largest gradient of the objective


def refit(
    smooth: Smooth, index: Tensor, start: Tensor, ridge: Tensor, tol: float, max_steps: int
) -> Refit:
    """Minimise loss + ½·Σ ridge·β² over the coefficients `index` (problems, k), for one sample.

    Padding has ridge ∞. Newton's method halves any step that fails to lower the objective.
    """
    budget = budget_for(start.device)
    count = budget.bucket // smooth.footprint(index.shape[1])
    problems = torch.arange(len(index), device=index.device)
    parts = [
        _newton(smooth, chosen, index[chosen], start[chosen], ridge[chosen], tol, max_steps)
        for chosen in problems.split(max(count, 1))
    ]
    return Refit(*(torch.cat(part) for part in zip(*parts, strict=True)))


def _newton(
    smooth: Smooth,
    problems: Tensor,
    index: Tensor,
    value: Tensor,
    ridge: Tensor,
    tol: float,
    max_steps: int,
) -> Refit:
    real = ridge.isfinite().to(value.dtype)
    ridge = ridge.nan_to_num(posinf=1)
    local, precision = smooth.restrict(problems, index), torch.finfo(value.dtype)
    step, length = torch.zeros_like(value), value.new_ones(len(value), 1)
    best = value.new_full((len(value), 1), torch.inf)
    for attempt in range(max_steps + 1):
        trial = torch.addcmul(value, step, length, value=-1)
        loss = local.loss(trial)
        objective = loss[:, None] + (ridge * trial.square()).sum(1, keepdim=True) / 2
        accepted = (objective <= best + 16 * precision.eps * (1 + best)) | smooth.quadratic
        value, best = torch.where(accepted, trial, value), torch.where(accepted, objective, best)
        length = torch.where(accepted, 1, length / 2)

        gradient, hessian = local.expand(value)
        gradient = torch.addcmul(gradient, ridge, value).mul_(real)
        hessian = hessian * real[:, None] * real[:, :, None]
        diagonal = hessian.diagonal(dim1=1, dim2=2)
        diagonal.add_(ridge).mul_(1 + 32 * precision.eps).clamp_(min=precision.eps**2)
        factor, _ = torch.linalg.cholesky_ex(hessian)
        violation = gradient.abs().amax(1)
        if attempt == max_steps or violation.max() <= tol:
            break
        step = torch.cholesky_solve(gradient[:, :, None], factor)[:, :, 0].nan_to_num_(0, 0, 0)
    identity = torch.eye(index.shape[1], dtype=value.dtype, device=value.device)
    return Refit(value, torch.cholesky_solve(identity, factor), local.loss(value), violation)
