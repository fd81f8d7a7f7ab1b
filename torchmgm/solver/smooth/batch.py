"""What the solver asks of the smooth part of a batch of objectives.

A batch is a grid of samples × targets: problem `sample * targets + target`. A problem has
`outputs * columns` coefficients, and coefficient `output * columns + column`.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Tensor


@dataclass(frozen=True)
class Shape:
    """The extent of a batch."""

    samples: int
    targets: int
    outputs: int
    columns: int

    @property
    def problems(self) -> int:
        return self.samples * self.targets

    @property
    def coefficients(self) -> int:
        return self.outputs * self.columns


class Tile(NamedTuple):
    """Equally many problems from each of some samples, so that one `bmm` serves them all."""

    samples: Tensor  # (samples,)
    problems: Tensor  # (samples * targets,), sample by sample


class Restricted(Protocol):
    """Some problems, each as a function of its own k coefficients."""

    @property
    def quadratic(self) -> bool: ...

    def take(self, problems: Tensor) -> "Restricted":
        """Some of the problems."""

    def loss(self, value: Tensor) -> Tensor:
        """The losses (problems,) at `value` (problems, k)."""

    def losses(self, values: Tensor) -> Tensor:
        """(problems, points), at `values` (problems, points, k)."""

    def expand(self, value: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient (problems, k) and the Hessian (problems, k, k) at `value`."""

    def gradient(self, value: Tensor) -> Tensor:
        """The gradient alone."""


class Smooth(Protocol):
    """The mean losses of a batch of regressions."""

    @property
    def shape(self) -> Shape: ...

    @property
    def quadratic(self) -> bool: ...

    def footprint(self, size: int) -> int:
        """Temporary elements that `restrict` needs for each problem of `size` coefficients."""

    def scratch(self) -> int:
        """Temporary elements that `evaluate` needs for each problem."""

    def repeated(self, times: int) -> "Smooth":
        """A batch of one sample, with all its targets `times` over."""

    def intercepts(self) -> Tensor:
        """The optimal intercepts (problems, outputs) where all other coefficients are zero."""

    def evaluate(self, tile: Tile, index: Tensor, value: Tensor) -> tuple[Tensor, Tensor]:
        """The loss (problems,) and the full gradient (problems, coefficients) at a sparse point."""

    def restrict(self, problems: Tensor, index: Tensor) -> Restricted:
        """`problems` as functions of coefficients `index` (problems, k), the rest being zero."""


def cover(pending: Tensor, capacity: int, device: torch.device) -> list[Tile]:
    """Tiles of at most `capacity` problems that cover `pending` (samples, targets; on the host).

    A sample with few pending problems is filled up with its finished ones.
    """
    grids = list(_grids(pending, max(capacity, 1)))
    return [Tile(samples.to(device), grid.flatten().to(device)) for samples, grid in grids]


def _grids(pending: Tensor, capacity: int) -> Iterator[tuple[Tensor, Tensor]]:
    counts, samples = pending.sum(1).sort(descending=True, stable=True)
    pending_first = (~pending[samples]).argsort(dim=1, stable=True)
    problems = pending_first.add_(samples[:, None], alpha=pending.shape[1])
    widths = [count for count in counts.tolist() if count]
    start = 0
    while start < len(widths):
        width = widths[start]
        stop = min(start + max(capacity // width, 1), len(widths))
        for grid in problems[start:stop, :width].tensor_split(-(-width // capacity), dim=1):
            yield samples[start:stop], grid
        start = stop
