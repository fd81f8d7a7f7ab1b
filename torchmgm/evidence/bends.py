"""Allow for a node whose mean is a curved function of its linear predictor.

A rating flattens out at the ends of its scale, and a column of mostly zeros at its floor. Two such
nodes with a neighbour in common then share the curve that least squares leaves, and seem joined.
So where a square or a cube of the predictor clearly explains more, those two are held fixed as
well (Ramsey's RESET). Vectors are (problems, 1, rows).
"""

import torch
from torch import Tensor

_FARTHEST = 3.0  # deviations; a row beyond this would have a power to itself
_CLEAR_BEND = 14.0  # a χ² of two degrees with p = 0.001. A smaller bend joins nothing.
_LEAST_SIZE = 1e-3  # of a power's own part. A predictor of two or three values has none.


def clear_bends(fitted: Tensor, residual: Tensor, weight: Tensor) -> Tensor | None:
    """(problems, 2, rows): orthonormal curves in `fitted`, or zeros. None if no problem bends."""
    size = weight.sum(2, keepdim=True).clamp_(min=1e-6)
    share = weight / size

    def mean(values: Tensor) -> Tensor:
        return torch.bmm(values, share.mT)

    def unit(values: Tensor, least: float) -> Tensor:
        squares = mean(values.square())
        return values * torch.where(squares > least, squares.rsqrt(), 0)

    def without(values: Tensor, others: list[Tensor]) -> Tensor:
        values = values - mean(values)
        for other in others:
            values = torch.addcmul(values, mean(values * other), other, value=-1)
        return unit(values, _LEAST_SIZE)

    line = unit(fitted - mean(fitted), 1e-8)
    inner = line.clamp(-_FARTHEST, _FARTHEST)
    square = without(inner.square(), [line])
    bends = torch.cat([square, without(inner.pow(3), [line, square])], 1)
    explained = mean(bends * residual).square().sum(1, keepdim=True)
    clear = size * explained > _CLEAR_BEND * mean(residual.square()).clamp(min=1e-6)
    return bends.mul_(clear) if clear.any() else None


def project_out(values: Tensor, bends: Tensor, weight: Tensor) -> Tensor:
    """Take what the `bends` explain out of `values` (problems, vectors, rows), in place.

    Returns what that takes from the weighted inner products of the `values`.
    """
    size = weight.sum(2, keepdim=True).clamp_(min=1e-6)
    slopes = torch.bmm(bends * (weight / size), values.mT)
    values.baddbmm_(slopes.mT, bends, alpha=-1)
    return torch.bmm(slopes.mT, slopes).mul_(size)
