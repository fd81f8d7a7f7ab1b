"""The problems of a tile on one set of columns, where a gradient is two matrix products.

Points are (columns, problems, outputs), as in `overlap`.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..smooth.batch import Tile
from ..smooth.designs import materialize, pick_samples
from ..smooth.losses import Loss
from ..smooth.rows import RowLosses, add_up


def _join(blocks: list[Tensor]) -> Tensor:
    return blocks[0] if len(blocks) == 1 else torch.cat(blocks, 2)


@dataclass(frozen=True)
class Centred:
    """Some columns of some samples, less their means."""

    matrix: Tensor  # (samples, columns, rows)
    weight: Tensor  # (samples, 1, rows)
    variance: Tensor  # (samples, columns)

    @classmethod
    def of(cls, losses: RowLosses, samples: Tensor, columns: Tensor, means: Tensor) -> "Centred":
        matrix = _join([materialize(block.design, samples, columns) for block in losses.blocks])
        matrix -= means[samples[:, None], columns, None]
        weight = _join([pick_samples(block.weight, samples) for block in losses.blocks])
        return cls(matrix, weight, (weight @ matrix.square().mT)[:, 0])


class TileColumns:
    """The losses of a tile as functions of the coefficients of `centred` columns."""

    def __init__(self, losses: RowLosses, tile: Tile, centred: Centred) -> None:
        self.losses, self.tile, self.centred = losses, tile, centred
        self.loss: Loss = losses.loss
        self.response = _join([b.response.index_select(0, tile.problems) for b in losses.blocks])
        self.by_sample = (len(tile.samples), -1, self.response.shape[2])

    def by_problem(self, figures: Tensor) -> Tensor:
        """`figures` (samples, columns) as (columns, problems, 1)."""
        repeats = len(self.response) // len(figures)
        return figures.T[:, :, None].expand(-1, -1, repeats).flatten(1)[:, :, None]

    def predict(self, point: Tensor) -> Tensor:
        """The predictors, (problems, outputs, rows)."""
        by_sample = point.view(len(point), len(self.tile.samples), -1).permute(1, 2, 0)
        return (by_sample @ self.centred.matrix).view_as(self.response)

    def residual(self, predictor: Tensor) -> Tensor:
        """The weighted slopes, like the predictors."""
        slope = self.loss.slope(predictor, self.response)
        return slope.view(self.by_sample).mul_(self.centred.weight).view_as(predictor)

    def gradient(self, residual: Tensor) -> Tensor:
        """The gradient on these columns, like a point."""
        products = self.centred.matrix @ residual.view(self.by_sample).mT
        return products.transpose(0, 1).reshape(-1, *residual.shape[:2])

    def evaluate(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """The loss (problems,), and the gradient on all the design's uncentred columns."""
        loss, residual = self.losses.measure(
            self.predict(point), self.response, self.centred.weight
        )
        parts = zip(self.losses.blocks, residual.split(self.losses.rows, 2), strict=True)
        (gradient,) = add_up((b.design.correlate(self.tile.samples, r),) for b, r in parts)
        return loss, columns_first(gradient.view(len(loss), -1), self.losses.shape.columns)


def columns_first(values: Tensor, columns: int) -> Tensor:
    """(problems, coefficients) as (columns, problems, outputs)."""
    return values.view(len(values), -1, columns).permute(2, 0, 1).contiguous()
