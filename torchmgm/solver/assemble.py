"""Choose how a batch of regressions is held and solved."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from torch import Tensor

from .compiled.layout import with_padding
from .engine import Engine
from .group.descent import OverlappingGroups
from .l1.working_sets import WeightedL1
from .memory import budget_for
from .path import PathSolver, Penalty
from .smooth.batch import Smooth
from .smooth.designs import DenseDesign, Design, ProductDesign, materialize
from .smooth.gram import GramLosses
from .smooth.losses import Logistic, Loss, Multinomial, Squared
from .smooth.ordinal import AdjacentCategories
from .smooth.poisson import Poisson
from .smooth.rows import Block, RowLosses, split_rows

_LOSSES_WITH_KERNELS = (Squared, Logistic, Multinomial, Poisson, AdjacentCategories)
_LARGEST_GRAM = 1 << 23  # elements for each sample
_LARGEST_DESIGN = 1 << 22
_TINY_DESIGN = 1 << 19  # elements for all samples
_GRADIENTS_PER_PATH = 30
_GRAM_ROWS_PER_COLUMN = 0.5  # with fewer rows, the kernels are faster on the rows themselves


@dataclass(frozen=True)
class Batch:
    """Penalised regressions that share a loss and a design."""

    whole: Block
    loss: Loss
    smooth: Smooth  # the mean losses, in their fastest form
    penalty: Penalty
    compiled: bool

    def engine(self, tol: float, max_rounds: int, stages: int = 1) -> Engine:
        """A solver at the start of its path. `PathSolver` explains the arguments."""
        if not self.compiled:
            return PathSolver(self.smooth, self.penalty, tol, max_rounds, stages)
        if isinstance(self.penalty, WeightedL1):
            from .l1.compiled.path import CompiledPath

            return CompiledPath(self.whole, self.smooth, self.penalty.weights, tol, max_rounds)
        from .group.compiled.path import CompiledGroups

        assert isinstance(self.penalty, OverlappingGroups) and isinstance(self.smooth, RowLosses)
        return CompiledGroups(self.whole, self.smooth, self.penalty, tol, max_rounds)


@cache
def can_compile() -> bool:
    """Whether Numba is installed, imports, and has not been switched off."""
    try:
        import numba
    except (ImportError, OSError):
        return False
    return not getattr(numba.config, "DISABLE_JIT", False)


def path_is_ready(grouped: bool, precision: np.dtype) -> bool:
    """Whether the kernel of the group penalty, or else that of ℓ1, needs no compiling."""
    from .compiled.compiling import is_ready

    if grouped:
        from .group.compiled.rounds import walk

        return is_ready(walk, precision)
    from .l1.compiled.rounds import advance

    return is_ready(advance, precision)


def in_whole_vectors(by_row: Tensor) -> Tensor:
    """With the rows of zeros that kernels would have to add."""
    return torch.from_numpy(with_padding(by_row.numpy()))


def pose(
    design: Design,
    loss: Loss,
    response: Tensor,
    weight: Tensor,
    penalty: Penalty,
    compiled: bool = False,
) -> Batch:
    """The regressions of `response` (samples, targets, outputs, rows).

    `weight` (samples, rows) need not sum to 1. Weight 0 pads samples of unequal length. The batch
    is `compiled` if that is asked for and its loss has a kernel.
    """
    samples, targets, _, rows = response.shape
    width, device = design.width, weight.device
    small = width**2 <= _LARGEST_GRAM and width <= _GRADIENTS_PER_PATH * targets
    gram = loss.quadratic and small and not penalty.needs_rows
    compiled = compiled and type(loss) in _LOSSES_WITH_KERNELS and weight.is_cpu
    gram &= not compiled or rows > _GRAM_ROWS_PER_COLUMN * width
    if (
        isinstance(design, ProductDesign)
        and not (gram or compiled)
        and _worth_building(design, targets)
    ):
        everything = torch.arange(samples, device=device), torch.arange(width, device=device)
        design = DenseDesign(materialize(design, *everything))
    weight = weight / weight.sum(1, keepdim=True)
    whole = Block(design, response.flatten(0, 1).contiguous(), weight[:, None])
    losses = RowLosses(loss, split_rows(whole, budget_for(device, weight.dtype).rows))
    return Batch(whole, loss, GramLosses.of(losses) if gram else losses, penalty, compiled)


def _worth_building(design: ProductDesign, targets: int) -> bool:
    """Whether the design is tiny, or small and no larger than the temporaries that replace it."""
    samples, _, rows = design.factors.shape
    if samples * design.width * rows <= _TINY_DESIGN:
        return True
    scaled_factors = targets * sum(len(left) for left, _ in design.blocks)
    return design.width * rows <= _LARGEST_DESIGN and design.width <= 2 * scaled_factors
