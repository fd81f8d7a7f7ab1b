"""Certify the wide problems of a batch with few full gradients.

A full gradient at the residual r₀ leaves the best columns to be watched, and the `rest`: the
largest gradient over weight of any other. A later residual is r = α·r₀ + e, so for those others

    |xᵀr| / weight ≤ |α|·rest + reach·‖e‖,    where reach = max ‖x‖ / weight.

While that is at most ρ, none of them can violate anything, and the certificate is exact without
them. Norms are those of the row weights. `compiled/bounds.py` is the kernel of the same idea.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..memory import budget_for
from ..smooth.batch import Smooth, Tile
from ..smooth.rows import DenseProblems, RowLosses, column_norms
from .tuning_constants import WIDE_COLUMNS
from .weights import Weights

_WATCHED = 16  # columns besides the working set
ROUNDING = 64  # epsilons of ‖r‖², by which ‖e‖² may be off as a difference
_LEAST_GRADIENT = 1e-12  # so that a free column that is not watched makes the rest huge


def is_wide(smooth: Smooth, least: int = WIDE_COLUMNS) -> bool:
    """Whether bounds would pay. They take one output, and rows that are few enough to keep."""
    shape = smooth.shape
    if not isinstance(smooth, RowLosses) or shape.outputs > 1 or len(smooth.blocks) > 1:
        return False
    return shape.columns >= max(least, smooth.rows)


class Glance(NamedTuple):
    """Some problems at their points, on their working sets and watched columns alone."""

    loss: Tensor  # (problems,)
    gradient: Tensor  # (problems, k + watched)
    bound: Tensor  # (problems,): on the gradient over weight of every other column


class Watch:
    """What each problem's last full gradient has left."""

    def __init__(self, losses: RowLosses, weights: Weights) -> None:
        self.losses, self.weights, (self.block,) = losses, weights, losses.blocks
        problems, like = losses.shape.problems, self.block.response
        self.index = torch.zeros(problems, _WATCHED, dtype=torch.long, device=like.device)
        self.reference = torch.zeros_like(like[:, 0])  # the slopes of the loss, by row
        self.rest = like.new_full((problems,), torch.inf)
        norms = column_norms(losses)
        self.reach = weights.reach(norms, losses.shape.targets, slice(1, None)).flatten()

    def glance(self, problems: Tensor, index: Tensor, value: Tensor) -> Glance:
        """At the points `value` (problems, k) of the coefficients `index`."""
        index = torch.cat([index, self.index[problems]], 1)
        value = pad(value, (0, self.index.shape[1]))
        room = budget_for(value.device, value.dtype).bucket // (index.shape[1] * self.losses.rows)
        parts = map(self._glance, *(x.split(max(room, 1)) for x in (problems, index, value)))
        return Glance(*(torch.cat(part) for part in zip(*parts, strict=True)))

    def _glance(self, problems: Tensor, index: Tensor, value: Tensor) -> Glance:
        local = DenseProblems.of(self.losses, self.block, problems, index)
        predictor, weight = local.predict(value), local.weight[:, 0]
        loss = (self.losses.loss.value(predictor, local.response) * weight).sum(1)
        slope = self.losses.loss.slope(predictor, local.response)[:, 0]
        gradient = torch.bmm((slope * weight)[:, None], local.columns.mT)[:, 0]

        reference = self.reference[problems]
        own, shared = (slope * slope * weight).sum(1), (slope * reference * weight).sum(1)
        alpha = shared / (reference * reference * weight).sum(1)
        apart = (own * (1 + ROUNDING * torch.finfo(own.dtype).eps) - alpha * shared).sqrt()
        bound = alpha.abs() * self.rest[problems] + self.reach[problems] * apart
        return Glance(loss, gradient, bound.nan_to_num_(torch.inf))

    def renew(self, tile: Tile, index: Tensor, value: Tensor, rho: Tensor) -> Tensor:
        """Take the tile's full gradients. Returns the most that any exceeds its threshold by."""
        problems = tile.problems
        local = DenseProblems.of(self.losses, self.block, problems, index)
        slope = self.losses.loss.slope(local.predict(value), local.response)
        residual = (slope * local.weight).view(len(tile.samples), -1, slope.shape[2])
        sizes = self.block.design.correlate(tile.samples, residual).flatten(0, 1).abs_()
        weights = self.weights.rows(problems)
        excess = torch.addcmul(sizes, weights, rho[:, None], value=-1).amax(1)

        support = index * (value != 0)
        scores = sizes.add_(_LEAST_GRADIENT).div_(weights).scatter_(1, support, 0)
        scores[:, 0] = 0
        best, columns = scores.topk(max(_WATCHED, index.shape[1] // 3) + 1)
        # The support is watched too, since it may leave the working set.
        watched = torch.cat([support, columns[:, :-1] * (best[:, :-1] > 0)], 1)
        growth = watched.shape[1] - self.index.shape[1]
        self.index = pad(self.index, (0, max(growth, 0)))
        self.index[problems] = pad(watched, (0, max(-growth, 0)))
        self.rest[problems], self.reference[problems] = best[:, -1], slope[:, 0]
        return excess
