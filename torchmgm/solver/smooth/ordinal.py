"""The loss of a score c among 0, 1, …, m, where P(c) ∝ exp(threshold_c + c·η).

Output 0 is η, and is the only one with predictors. The other m − 1 are bare intercepts that give
the thresholds, as the coefficients of orthogonal polynomials in c. Those are nearly uncorrelated
with each other and with η, which the solver's first-order steps need.
"""

import numpy as np
import torch
from torch import Tensor

from .losses import flat_curvature

# An absent level has its optimum at -∞. This frequency stands in: it is far inside the tolerance,
# and above the rounding of the means from which frequencies are recovered.
_ABSENT = 1e-6


class AdjacentCategories:
    """log Σ_c exp(θ·T_c) − θ·T_y. The response is T_y, the row of `contrasts` for its score."""

    quadratic = False

    def __init__(self, levels: int) -> None:
        scores = np.arange(levels) - (levels - 1) / 2
        smooth = np.polynomial.legendre.legvander(scores / scores[-1], levels - 1)
        self.contrasts = np.linalg.qr(smooth)[0][:, 1:] * np.sqrt(levels)  # (levels, outputs)
        self.contrasts[:, 0] = scores
        self._copies: dict[tuple[torch.device, torch.dtype], Tensor] = {}

    def contrasts_like(self, like: Tensor) -> Tensor:
        key = like.device, like.dtype
        if key not in self._copies:
            self._copies[key] = torch.from_numpy(self.contrasts).to(like.dtype).to(like.device)
        return self._copies[key]

    def thresholds(self, intercepts: np.ndarray) -> np.ndarray:
        """(…, levels), 0 for the lowest, from the `intercepts` (…, outputs) after the first."""
        thresholds = intercepts[..., 1:] @ self.contrasts[:, 1:].T
        return thresholds - thresholds[..., :1]

    def value(self, predictor: Tensor, response: Tensor) -> Tensor:
        return (self.contrasts_like(predictor) @ predictor).logsumexp(1) - (
            predictor * response
        ).sum(1)

    def slope(self, predictor: Tensor, response: Tensor) -> Tensor:
        contrasts = self.contrasts_like(predictor)
        return (contrasts.T @ (contrasts @ predictor).softmax(1)).sub_(response)

    def hessian(
        self, predictor: Tensor, weight: Tensor, columns: Tensor, output: Tensor | None
    ) -> Tensor:
        """The covariance of T. `columns` must begin with the intercepts, as working sets do."""
        contrasts = self.contrasts_like(predictor)
        chances = (contrasts @ predictor).softmax(1)
        outputs = contrasts.shape[1]
        means = contrasts.T @ chances
        flat = flat_curvature(chances)
        centred_scores = contrasts[:, :1] - means[:, :1]
        with_score = contrasts.T @ (chances * centred_scores)  # (problems, outputs, rows)
        with_score[:, 0] += flat
        with_score *= weight
        hessian = torch.bmm(columns * with_score[:, :1], columns.mT)
        across = torch.bmm(with_score, columns.mT)
        hessian[:, :outputs], hessian[:, :, :outputs] = across, across.mT
        frequencies = torch.bmm(chances, weight.mT) + flat * weight.sum(2, keepdim=True)
        second_moments = contrasts.T @ (frequencies * contrasts)
        hessian[:, :outputs, :outputs] = second_moments.baddbmm_(means * weight, means.mT, alpha=-1)
        return hessian

    def intercept(self, mean: Tensor) -> Tensor:
        contrasts = self.contrasts_like(mean)
        dual = contrasts / contrasts.square().sum(0)  # the columns are orthogonal, and sum to 0
        frequencies = mean @ dual.T + 1 / len(contrasts)
        return frequencies.clamp(min=_ABSENT).log() @ dual
