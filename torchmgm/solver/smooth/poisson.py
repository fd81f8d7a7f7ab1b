"""The loss of a count."""

import torch
from torch import Tensor

from .losses import flat_curvature

# A trial step can overshoot. Past this its loss is huge, so it is rejected, but stays finite.
LARGEST_LOG_RATE = 40.0
_LEAST_RATE = 1e-12  # stands in for a sample of zeros, whose optimum is at -∞


class Poisson:
    """exp η − y·η, for y ≥ 0, which need not be whole."""

    quadratic = False

    def value(self, predictor: Tensor, response: Tensor) -> Tensor:
        capped = predictor.clamp(max=LARGEST_LOG_RATE)
        return torch.addcmul(capped.exp(), capped, response, value=-1)[:, 0]

    def slope(self, predictor: Tensor, response: Tensor) -> Tensor:
        return predictor.clamp(max=LARGEST_LOG_RATE).exp_().sub_(response)

    def hessian(
        self, predictor: Tensor, weight: Tensor, columns: Tensor, output: Tensor | None
    ) -> Tensor:
        rate = predictor.clamp(max=LARGEST_LOG_RATE).exp_()
        return torch.bmm(columns * rate.add_(flat_curvature(rate)).mul_(weight), columns.mT)

    def intercept(self, mean: Tensor) -> Tensor:
        return mean.clamp(min=_LEAST_RATE).log()
