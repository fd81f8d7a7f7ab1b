"""Choose how a batch of regressions is held, and find where its path begins."""

import torch
from torch import Tensor

from .hardware import budget_for
from .path import Penalty
from .smooth.batch import Smooth, cover
from .smooth.designs import DenseDesign, Design, ProductDesign, materialize
from .smooth.gram import GramLosses
from .smooth.losses import Loss
from .smooth.rows import Block, RowLosses, split_rows

_LARGEST_GRAM = 1 << 23  # elements for each sample
_LARGEST_DESIGN = 1 << 22
_TINY_DESIGN = 1 << 19  # elements for all samples
_GRADIENTS_PER_PATH = 30


def mean_losses(
    design: Design, loss: Loss, response: Tensor, weight: Tensor, penalty: Penalty
) -> Smooth:
    """The mean losses of `response` (samples, targets, outputs, rows), in their fastest form.

    `weight` (samples, rows) need not sum to 1. Weight 0 pads samples of unequal length.
    """
    samples, targets, _, rows = response.shape
    width, device = design.width, weight.device
    small = width**2 <= _LARGEST_GRAM and width <= _GRADIENTS_PER_PATH * targets
    gram = loss.quadratic and small and not penalty.needs_rows
    if isinstance(design, ProductDesign) and not gram and _worth_building(design, targets):
        everything = torch.arange(samples, device=device), torch.arange(width, device=device)
        design = DenseDesign(materialize(design, *everything))
    weight = weight / weight.sum(1, keepdim=True)
    whole = Block(design, response.flatten(0, 1).contiguous(), weight[:, None])
    losses = RowLosses(loss, split_rows(whole, budget_for(device).rows))
    return GramLosses.of(losses) if gram else losses


def _worth_building(design: ProductDesign, targets: int) -> bool:
    """Whether the design is tiny, or small and no larger than the temporaries that replace it."""
    samples, _, rows = design.factors.shape
    if samples * design.width * rows <= _TINY_DESIGN:
        return True
    scaled_factors = targets * sum(len(left) for left, _ in design.blocks)
    return design.width * rows <= _LARGEST_DESIGN and design.width <= 2 * scaled_factors


def first_entry(smooth: Smooth, penalty: Penalty) -> float:
    """The ρ below which the first penalised coefficient of any problem enters."""
    shape, start = smooth.shape, smooth.intercepts()
    index = torch.arange(shape.outputs, device=start.device) * shape.columns
    everything = torch.ones(shape.samples, shape.targets, dtype=torch.bool, device="cpu")
    entries = []
    for tile in cover(everything, budget_for(start.device).tile // smooth.scratch(), start.device):
        value = start[tile.problems]
        _, gradient = smooth.evaluate(tile, index.repeat(len(value), 1), value)
        entries.append(penalty.entry(gradient, tile.problems % shape.targets))
    return float(torch.stack(entries).max())
