"""Least squares from each sample's Gram matrix, at a cost that ignores the number of rows."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..memory import budget_for
from .batch import Shape, Tile
from .designs import DenseDesign, materialize
from .rows import Block, RowLosses, add_up


@dataclass(frozen=True)
class GramLosses:
    """The squared loss as ½·βᵀHβ + gᵀβ + c: a form of `Smooth`."""

    shape: Shape
    hessian: Tensor  # (samples, columns, columns)
    slope: Tensor  # (problems, columns), the gradient at zero
    constant: Tensor  # (problems,)
    start: Tensor  # (problems, 1)
    quadratic = True

    @classmethod
    def of(cls, losses: RowLosses) -> "GramLosses":
        """Summarise `losses`, whose loss must be `Squared`."""
        shape = losses.shape
        hessian, slope, constant = add_up(_moments(block, shape) for block in losses.blocks)
        return cls(shape, hessian, slope, constant, losses.intercepts())

    def footprint(self, size: int) -> int:
        return 2 * size * size

    def scratch(self) -> int:
        return self.shape.columns

    def repeated(self, times: int) -> "GramLosses":
        shape = replace(self.shape, targets=times * self.shape.targets)
        parts = (torch.cat([part] * times) for part in (self.slope, self.constant, self.start))
        return GramLosses(shape, self.hessian, *parts)

    def intercepts(self) -> Tensor:
        return self.start

    def evaluate(self, tile: Tile, index: Tensor, value: Tensor) -> tuple[Tensor, Tensor]:
        slope = self.slope.index_select(0, tile.problems)
        samples = tile.problems // self.shape.targets
        gradient = DenseDesign(self.hessian).combine(samples, index, value).add_(slope)
        ends = slope.gather(1, index), gradient.gather(1, index)
        return _loss(self.constant[tile.problems], *ends, value), gradient

    def restrict(self, problems: Tensor, index: Tensor) -> "Submatrices":
        columns = self.shape.columns
        rows = index.add((problems // self.shape.targets)[:, None], alpha=columns)
        flat = index[:, None].add(rows[:, :, None], alpha=columns)
        entries = self.hessian.view(-1).expand(len(flat), -1)  # so that gather runs in parallel
        hessian = entries.gather(1, flat.flatten(1)).view_as(flat)
        return Submatrices(hessian, self.slope[problems[:, None], index], self.constant[problems])


@dataclass(frozen=True)
class Submatrices:
    """Quadratic losses of a few coefficients each: a form of `Restricted`."""

    hessian: Tensor  # (problems, k, k)
    slope: Tensor  # (problems, k)
    constant: Tensor  # (problems,)
    quadratic = True

    def take(self, problems: Tensor) -> "Submatrices":
        return Submatrices(self.hessian[problems], self.slope[problems], self.constant[problems])

    def loss(self, value: Tensor) -> Tensor:
        return _loss(self.constant, self.slope, self.gradient(value), value)

    def losses(self, values: Tensor) -> Tensor:
        return torch.stack([self.loss(value) for value in values.unbind(1)], 1)

    def gradient(self, value: Tensor) -> Tensor:
        return torch.baddbmm(self.slope[:, None], value[:, None], self.hessian)[:, 0]

    def expand(self, value: Tensor) -> tuple[Tensor, Tensor]:
        return self.gradient(value), self.hessian


def _loss(constant: Tensor, slope: Tensor, gradient: Tensor, value: Tensor) -> Tensor:
    """The trapezoid rule from zero to `value`, which is exact for a quadratic."""
    return constant.add((slope + gradient).mul_(value).sum(1), alpha=0.5).clamp_(min=0)


def _moments(block: Block, shape: Shape) -> tuple[Tensor, Tensor, Tensor]:
    device, rows = block.weight.device, block.weight.shape[2]
    columns = torch.arange(shape.columns, device=device)
    root = (2 * block.weight).sqrt()
    response = block.response.view(shape.samples, shape.targets, rows) * root
    hessian = root.new_empty(shape.samples, shape.columns, shape.columns)
    slope = root.new_empty(shape.samples, shape.targets, shape.columns)
    count = max(budget_for(device, root.dtype).bucket // (shape.columns * rows), 1)
    for samples in torch.arange(shape.samples, device=device).split(count):
        matrix = materialize(block.design, samples, columns).mul_(root[samples])
        hessian[samples] = _squares(matrix)
        slope[samples] = response[samples] @ matrix.mT
    return hessian, slope.neg_().flatten(0, 1), response.square().sum(2).flatten() / 2


def _squares(matrices: Tensor) -> Tensor:
    """Each times its transpose. NumPy sees the symmetry, and does half of the work."""
    if matrices.device.type != "cpu":
        return matrices @ matrices.mT
    arrays = matrices.numpy()
    return torch.from_numpy(arrays @ arrays.swapaxes(1, 2))
