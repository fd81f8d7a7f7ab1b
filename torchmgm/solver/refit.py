"""Regressions on given supports, under a light ridge penalty in place of the sparse one."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .cholesky import Cholesky
from .hardware import budget_for
from .smooth.batch import Restricted, Smooth


class Refit(NamedTuple):
    """The answers of `refit`."""

    value: Tensor  # (problems, k)
    loss: Tensor  # (problems,)
    violation: Tensor  # (problems,): the largest gradient of the objective


def refit(
    smooth: Smooth, index: Tensor, start: Tensor, ridge: Tensor, tol: float, max_steps: int
) -> Refit:
    """Minimise loss + ½·Σ ridge·β² over the coefficients `index` (problems, k), for one sample.

    Padding has ridge ∞. Newton's method halves any step that fails to lower the objective.
    """
    parts = [
        ridge_newton(local, start[span], ridge[span], tol, max_steps, smooth.quadratic)
        for span, local in _buckets(smooth, index)
    ]
    return Refit(*(torch.cat(part) for part in zip(*parts, strict=True)))


def _buckets(smooth: Smooth, index: Tensor) -> Iterator[tuple[slice, Restricted]]:
    count = max(budget_for(index.device).bucket // smooth.footprint(index.shape[1]), 1)
    problems = torch.arange(len(index), device=index.device)
    for start in range(0, len(index), count):
        span = slice(start, start + count)
        yield span, smooth.restrict(problems[span], index[span])


def ridge_newton(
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
        accepted = (objective <= best + 16 * precision.eps * (1 + best)) | quadratic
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
