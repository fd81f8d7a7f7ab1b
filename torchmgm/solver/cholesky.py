"""A batch of small positive definite systems, solved without a look from the host."""

import torch
from torch import Tensor
from torch.linalg import solve_triangular

# A CPU factorises one matrix after another, and at these sizes slowly. Cutting them in two turns
# most of the work into batched products, which halves the time.
_WORTH_CUTTING = range(56, 161)


class Cholesky:
    """The factors of `matrices` (problems, k, k), as [[first, 0], [bridgeᵀ, rest]] if cut."""

    def __init__(self, matrices: Tensor) -> None:
        size = matrices.shape[1]
        self.head = head = size // 2 if matrices.is_cpu and size in _WORTH_CUTTING else size
        # Transposed, they are already in LAPACK's order.
        self.first, _ = torch.linalg.cholesky_ex(matrices[:, :head, :head].mT)
        self.rest = None
        if head < size:
            self.bridge = solve_triangular(self.first, matrices[:, head:, :head].mT, upper=False)
            corner = torch.baddbmm(matrices[:, head:, head:], self.bridge.mT, self.bridge, alpha=-1)
            self.rest = Cholesky(corner)

    def solve(self, vectors: Tensor) -> Tensor:
        """Solutions for `vectors` (problems, any, k): finite but wrong, if indefinite."""
        half = solve_triangular(self.first, vectors[:, :, : self.head].mT, upper=False).mT
        if self.rest is None:
            return solve_triangular(self.first.mT, half.mT, upper=True).mT.nan_to_num_(0, 0, 0)
        tail = self.rest.solve(
            torch.baddbmm(vectors[:, :, self.head :], half, self.bridge, alpha=-1)
        )
        half.baddbmm_(tail, self.bridge.mT, alpha=-1)
        head = solve_triangular(self.first.mT, half.mT, upper=True).mT
        return torch.cat([head, tail], 2).nan_to_num_(0, 0, 0)
