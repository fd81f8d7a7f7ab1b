"""Small ridge regressions, solved just closely enough for a test."""

import torch
from torch import Tensor

from ..solver.cholesky import Cholesky

_MOST_STEPS = 40
_NEGLIGIBLE = 0.2  # the deviance that the last step may gain; it leaves about the square of that
_WORTH_SHRINKING = 0.75  # the share of a batch still at work, at which the rest is let go


def inverse(matrices: Tensor) -> Tensor:
    """The inverses of positive definite `matrices`, and zeros where one cannot be factorised."""
    root, failed = torch.linalg.cholesky_ex(matrices)
    identity = torch.eye(root.shape[-1], dtype=root.dtype, device=root.device).expand_as(root)
    half = torch.linalg.solve_triangular(root, identity, upper=False)
    return (half.mT @ half).masked_fill_(failed[..., None, None] != 0, 0).nan_to_num_(0, 0, 0)


def solve(hessian: Tensor, ridge: Tensor, slope: Tensor) -> Tensor:
    """The Newton steps (problems, any, k) for `slope`. `hessian` is overwritten."""
    hessian.diagonal(dim1=1, dim2=2).mul_(1 + 1e-6).add_(ridge[:, 0] + 1e-6)
    return Cholesky(hessian).solve(slope)


def chance_of_outcome(predictor: Tensor, response: Tensor) -> Tensor:
    """The fitted chance of what happened in each row. Its logarithm keeps its precision."""
    return (predictor * (2 * response - 1)).sigmoid_().clamp_(min=1e-30)


def logistic_deviance(predictor: Tensor, response: Tensor, weight: Tensor) -> Tensor:
    """(problems, vectors), for predictors (problems, vectors, rows)."""
    return -2 * torch.bmm(weight, chance_of_outcome(predictor, response).log_().mT)[:, 0]


def fit_logistic(
    columns: Tensor, response: Tensor, weight: Tensor, ridge: Tensor, start: Tensor
) -> Tensor:
    """The (problems, 1, k) that minimise half the deviance + ½·Σ ridge·β², from `start`.

    `columns` is (problems, k, rows). A step that does not descend is halved.
    """
    answers = start.clone()
    going = torch.arange(len(start), device=start.device)
    value = start
    step = torch.zeros_like(start)
    sign = 2 * response - 1
    best = start.new_full((len(start), 1, 1), torch.inf)
    for _ in range(_MOST_STEPS):
        trial = value + step
        chance = torch.bmm(trial, columns).mul_(sign).sigmoid_().clamp_(min=1e-30)
        objective = (ridge * trial.square()).sum(2, keepdim=True) / 2 - torch.bmm(
            weight, chance.log().mT
        )
        descended = objective <= best * (1 + 1e-6)
        miss = (1 - chance).mul_(weight)
        slope = torch.bmm(miss * sign, columns.mT) - ridge * trial
        newton = solve(torch.bmm(columns * miss.mul_(chance), columns.mT), ridge, slope)
        value = torch.where(descended, trial, value)
        best = torch.where(descended, objective, best)
        step = torch.where(descended, newton, step / 2)
        settled = descended & ((newton * slope).sum(2, keepdim=True) < _NEGLIGIBLE)
        answers[going] = torch.where(settled, value + step, value)
        step = step.masked_fill_(settled, 0)  # so that an answer does not depend on its batch
        busy = (~settled).flatten().nonzero()[:, 0]
        if not len(busy):
            break
        if len(busy) <= _WORTH_SHRINKING * len(going):
            parts = (going, columns, sign, weight, ridge, value, step, best)
            going, columns, sign, weight, ridge, value, step, best = (
                x.index_select(0, busy) for x in parts
            )
    return answers
