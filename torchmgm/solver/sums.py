"""Inner products over many rows that keep their precision in float32."""

import torch
from torch import Tensor

# A matrix product adds its terms one after another, so its error grows with their number. In
# float32, blocks of 2^18 rows left edge weights twenty times as far off as blocks of this size.
BLOCK_ROWS = 1 << 13


def inner_products(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right.mT`, where the last axis of both is the rows, summed block by block."""
    if left.shape[-1] <= BLOCK_ROWS:
        return left @ right.mT
    blocks = zip(left.split(BLOCK_ROWS, -1), right.split(BLOCK_ROWS, -1), strict=True)
    return torch.stack([one @ other.mT for one, other in blocks]).sum(0)
