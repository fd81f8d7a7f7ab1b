"""A batch of small positive definite systems, and what to do when rounding spoils one."""

from functools import cached_property

import torch
from torch import Tensor
from torch.linalg import solve_triangular

# A CPU factorises one matrix after another, and at these sizes slowly. Cutting them in two turns
# most of the work into batched products, which halves the time.
_WORTH_CUTTING = range(56, 161)
_WORTH_SWEEPING = 8  # up to this size, a few passes over all matrices beat a call for each


def inverse(matrices: Tensor) -> Tensor:
    """The inverses of `matrices` (…, k, k), which are positive definite but for rounding."""
    inverses, failed = _try_inverse(matrices)
    if failed.any():
        inverses[failed] = _inverse_above_rounding(matrices[failed].cpu()).to(matrices.device)
    return inverses


def _try_inverse(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """The inverses, and which matrices were indefinite. Those get meaningless ones."""
    size = matrices.shape[-1]
    if matrices.is_cpu and size <= _WORTH_SWEEPING and matrices.numel() > 100 * size**2:
        return _swept(matrices)
    root, failed_at = torch.linalg.cholesky_ex(matrices)
    identity = torch.eye(size, dtype=root.dtype, device=root.device).expand_as(root)
    half = solve_triangular(root, identity, upper=False)
    return half.mT @ half, failed_at != 0


def _inverse_above_rounding(matrices: Tensor) -> Tensor:
    """The most negative eigenvalue shows how large the rounding is. None is taken to be smaller.

    A matrix that is not finite gets NaN, which no certificate accepts.
    """
    values, axes = torch.linalg.eigh(matrices.double().nan_to_num(0, 0, 0))
    rounding = values[:, :1].abs() + torch.finfo(matrices.dtype).eps * values[:, -1:].abs()
    inverses = (axes / values.maximum(rounding)[:, None]) @ axes.mT
    inverses[~matrices.isfinite().flatten(1).all(1)] = torch.nan
    return inverses.to(matrices.dtype)


def _swept(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """`_try_inverse` by the sweep operator (Goodnight, 1979), with the batch innermost."""
    work = matrices.movedim((-2, -1), (0, 1)).clone(memory_format=torch.contiguous_format)
    definite = torch.ones_like(work[0, 0], dtype=torch.bool)
    for place in range(len(work)):
        column = work[place].clone()
        definite &= column[place] > 0
        scaled = column / column[place]
        work.addcmul_(column[:, None], scaled, value=-1)
        work[place] = work[:, place] = scaled
        work[place, place] = -1 / column[place]
    return work.neg_().movedim((0, 1), (-2, -1)), ~definite


class Cholesky:
    """The factors of `matrices` (problems, k, k), as [[first, 0], [bridgeᵀ, rest]] if cut."""

    def __init__(self, matrices: Tensor) -> None:
        size = matrices.shape[1]
        self.head = head = size // 2 if matrices.is_cpu and size in _WORTH_CUTTING else size
        # Transposed, they are already in LAPACK's order.
        self.first, self._failed_at = torch.linalg.cholesky_ex(matrices[:, :head, :head].mT)
        self.rest = None
        if head < size:
            self.bridge = solve_triangular(self.first, matrices[:, head:, :head].mT, upper=False)
            corner = torch.baddbmm(matrices[:, head:, head:], self.bridge.mT, self.bridge, alpha=-1)
            self.rest = Cholesky(corner)

    @cached_property
    def succeeded(self) -> Tensor:
        """(problems,). The factor of an indefinite matrix is finite on a CPU, and NaN on CUDA."""
        own = self._failed_at == 0
        return own if self.rest is None else own & self.rest.succeeded

    def solve(self, vectors: Tensor) -> Tensor:
        """Solutions for `vectors` (problems, any, k): finite, and right where it `succeeded`."""
        half = solve_triangular(self.first, vectors[:, :, : self.head].mT, upper=False).mT
        if self.rest is None:
            return solve_triangular(self.first.mT, half.mT, upper=True).mT.nan_to_num_(0, 0, 0)
        tail = self.rest.solve(
            torch.baddbmm(vectors[:, :, self.head :], half, self.bridge, alpha=-1)
        )
        half.baddbmm_(tail, self.bridge.mT, alpha=-1)
        head = solve_triangular(self.first.mT, half.mT, upper=True).mT
        return torch.cat([head, tail], 2).nan_to_num_(0, 0, 0)
