"""Trust no device blindly: work out one regression's figures again, on the host in float64.

Only well-conditioned figures are compared: a loss and a gradient, at the device's own answer. Among
collinear columns, two correct devices differ in their coefficients, and in all that follows.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .smooth.designs import Design
from .smooth.losses import Loss

_ROUNDING = 64  # epsilons of the sizes of the terms in a sum
RELATIVE_ERROR = 1e-3  # well over rounding, and under any wrong arithmetic


@dataclass(frozen=True)
class HostRegression:
    """One regression on one sample, and a device's answer to it. Tensors are in float64."""

    loss: Loss
    design: Design
    response: Tensor  # (1, outputs, rows)
    weight: Tensor  # (rows,), summing to 1
    point: Tensor  # (outputs, columns): the device's coefficients

    def predictor(self) -> Tensor:
        """(1, outputs, rows)"""
        used = self.point.any(0).nonzero()[:, 0]
        return self.point[:, used] @ self.design.columns(_only_sample(), used[None])

    def mean_loss(self) -> float:
        return float(self.loss.value(self.predictor(), self.response)[0] @ self.weight)

    def objection(
        self,
        claimed_loss: float,
        claimed_violation: float,
        violation_at: Callable[[Tensor], float],
        slack: float,
        precision: torch.dtype,
    ) -> str | None:
        """What is wrong with the claims of a device that works in `precision`, if anything is.

        `violation_at` turns the loss's gradient (1, coefficients) into the KKT violation, which may
        exceed the claim by `slack`.
        """
        residual = self.loss.slope(self.predictor(), self.response) * self.weight
        loss = self.mean_loss()
        violation = violation_at(self.design.correlate(_only_sample(), residual).view(1, -1))
        loss_rounding, gradient_rounding = self._rounding(precision)
        # Written so that NaN fails.
        same_loss = abs(loss - claimed_loss) <= RELATIVE_ERROR * (1 + abs(loss)) + loss_rounding
        if same_loss and violation <= claimed_violation + slack + gradient_rounding:
            return None
        return (
            f"a loss of {claimed_loss:.6g} and a KKT violation of {claimed_violation:.2g}, where "
            f"the host finds {loss:.6g} and {violation:.2g}"
        )

    def _rounding(self, precision: torch.dtype) -> tuple[float, float]:
        """How far rounding can move the loss, and any gradient: a share of their terms' sizes."""
        sizes = replace(self, design=self.design.of_factors(torch.abs), point=self.point.abs())
        by_row = (sizes.predictor() + self.response.abs()).amax(1, keepdim=True)
        # From a Gram matrix, a squared loss is a sum of products of such terms.
        of_loss = (by_row.square() if self.loss.quadratic else by_row)[0, 0] @ self.weight
        of_gradient = sizes.design.correlate(_only_sample(), by_row * self.weight).max()
        share = _ROUNDING * torch.finfo(precision).eps
        return share * float(of_loss), share * float(of_gradient)


def ridge_violation(ridge: Tensor, value: Tensor) -> Callable[[Tensor], float]:
    """`violation_at` for a refit at `value`. A coefficient whose `ridge` is ∞ is not fitted."""
    fitted = ridge.isfinite()
    return lambda gradient: float((gradient[0] + ridge * value)[fitted].abs().max())


def _only_sample() -> Tensor:
    return torch.zeros(1, dtype=torch.long, device="cpu")
