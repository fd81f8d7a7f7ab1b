"""Design matrices, one for each sample of rows, shared by all regressions on that sample.

Designs are stored transposed, as (samples, columns, rows), so that a column is contiguous.
Column 0 is the intercept.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag


class Design(Protocol):
    """The operations that the solver needs from a design X."""

    @property
    def width(self) -> int:
        """The number of columns."""

    @property
    def scratch(self) -> int:
        """Temporary elements that `correlate` needs for each residual vector."""

    def columns(self, samples: Tensor, index: Tensor) -> Tensor:
        """Columns `index` (problems, k) of `samples` (problems,), as (problems, k, rows)."""

    def combine(self, samples: Tensor, index: Tensor, value: Tensor) -> Tensor:
        """X·β for sparse β, given as (problems, k) indices and values: (problems, rows)."""

    def correlate(self, samples: Tensor, residual: Tensor) -> Tensor:
        """Xᵀ·r for `residual` (samples, vectors, rows), as (samples, vectors, columns)."""

    def take_rows(self, rows: slice) -> "Design":
        """The same design on a range of its rows, without a copy."""

    def of_factors(self, change: Callable[[Tensor], Tensor]) -> "Design":
        """The design of the squares or the sizes of its entries, by changing its factors so."""


def pick_samples(stack: Tensor, samples: Tensor) -> Tensor:
    """`stack[samples]`, without a copy in the common case of a single sample."""
    return stack if len(stack) == len(samples) == 1 else stack.index_select(0, samples)


def _gather(stack: Tensor, samples: Tensor, index: Tensor) -> Tensor:
    flat = index.add(samples[:, None], alpha=stack.shape[1])
    return stack.flatten(0, 1).index_select(0, flat.flatten()).unflatten(0, index.shape)


@dataclass(frozen=True)
class DenseDesign:
    """A design held in memory."""

    matrix: Tensor  # (samples, columns, rows)

    @property
    def width(self) -> int:
        return self.matrix.shape[1]

    @property
    def scratch(self) -> int:
        return self.width

    def columns(self, samples: Tensor, index: Tensor) -> Tensor:
        return _gather(self.matrix, samples, index)

    def combine(self, samples: Tensor, index: Tensor, value: Tensor) -> Tensor:
        flat = index.add(samples[:, None], alpha=self.width)
        return embedding_bag(
            flat, self.matrix.flatten(0, 1), per_sample_weights=value.contiguous(), mode="sum"
        )

    def correlate(self, samples: Tensor, residual: Tensor) -> Tensor:
        return residual @ pick_samples(self.matrix, samples).mT

    def take_rows(self, rows: slice) -> "DenseDesign":
        return DenseDesign(self.matrix[:, :, rows])

    def of_factors(self, change: Callable[[Tensor], Tensor]) -> "DenseDesign":
        return DenseDesign(change(self.matrix))


@dataclass(frozen=True)
class ProductDesign:
    """A design whose columns are products of two factors, and are never built.

    The correlations of r with all products of factors A and B are the entries of Aᵀ·diag(r)·B.
    `blocks` lists ranges (A, B) that between them cover every column, and `position` finds each
    column among the blocks' entries, laid end to end. The products with factor 0 come first.
    """

    factors: Tensor  # (samples, factors, rows)
    pairs: Tensor  # (2, columns)
    blocks: tuple[tuple[Tensor, Tensor], ...]
    position: Tensor | None  # (columns,); None where the entries are the columns, in order
    derived: dict[str, Any] = field(default_factory=dict)  # from `pairs`, for all who share them

    @property
    def width(self) -> int:
        return self.pairs.shape[1]

    @property
    def scratch(self) -> int:
        return max(self.width, max(len(left) for left, _ in self.blocks) * self.factors.shape[2])

    def columns(self, samples: Tensor, index: Tensor) -> Tensor:
        left, right = self.pairs[:, index]
        return _gather(self.factors, samples, left).mul_(_gather(self.factors, samples, right))

    def combine(self, samples: Tensor, index: Tensor, value: Tensor) -> Tensor:
        return torch.bmm(value[:, None], self.columns(samples, index))[:, 0]

    def correlate(self, samples: Tensor, residual: Tensor) -> Tensor:
        factors = pick_samples(self.factors, samples)
        parts = []
        for left, right in self.blocks:
            scaled = residual[:, :, None] * factors.index_select(1, left)[:, None]
            entries = scaled.flatten(1, 2) @ factors.index_select(1, right).mT
            parts.append(entries.view(*residual.shape[:2], -1))
        entries = parts[0] if len(parts) == 1 else torch.cat(parts, 2)
        if self.position is None:
            return entries
        return entries.gather(2, self.position.expand(*residual.shape[:2], -1))

    def take_rows(self, rows: slice) -> "ProductDesign":
        return replace(self, factors=self.factors[:, :, rows])

    def of_factors(self, change: Callable[[Tensor], Tensor]) -> "ProductDesign":
        return replace(self, factors=change(self.factors))


def materialize(design: Design, samples: Tensor, columns: Tensor) -> Tensor:
    """The same `columns` (k,) of each of `samples`, as (samples, k, rows)."""
    return design.columns(samples, columns.expand(len(samples), -1))


def as_products(design: Design) -> tuple[Tensor, np.ndarray]:
    """The factors of a design on the CPU, and the pair of them for each column."""
    if isinstance(design, ProductDesign):
        return design.factors, design.pairs.contiguous().numpy()
    assert isinstance(design, DenseDesign)
    return design.matrix, np.arange(design.width) * [[0], [1]]  # the intercept times each column
