"""Lee and Hastie's joint pseudo-likelihood for binary and continuous variables, batched.

One symmetric matrix holds every pairwise parameter, and its diagonal the continuous variables'
precisions. For binary variables their group norms reduce to ℓ1 with weights 1, 1/√2 and 1/2 on
Y–Y, Z–Y and Z–Z. Calibration makes each weight the product of the two deviations.
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

TOL = 1e-4


class PseudoLikelihood:
    """Warm-started paths on `tables` (replicates, rows, variables), with the binary ones first."""

    def __init__(self, tables: np.ndarray, binary: int, calibrated: bool) -> None:
        data = torch.from_numpy(tables)
        deviation = data.std(1, correction=0, keepdim=True)
        self.binary, self.response = binary, data[:, :, :binary]
        # It is solved on standardised columns, with the weights changed to keep the optimum.
        self.columns = ((data - data.mean(1, keepdim=True)) / deviation).nan_to_num(0, 0, 0)
        self.deviation = deviation[:, :, :binary].clamp(min=1e-3)
        size = data.shape[2]
        unit = torch.where(torch.arange(size) < binary, 0.5**0.5, 1.0) / deviation.clamp(min=1e-3)
        unit = torch.ones_like(unit) if calibrated else unit
        self.weights = (unit * unit.mT * (1 - torch.eye(size))) / 2  # each pair is stored twice
        self.weights = torch.nn.functional.pad(self.weights, (0, 0, 0, 1))
        self.point = torch.zeros_like(self.weights)  # the last row holds the intercepts
        self.point.diagonal(dim1=1, dim2=2)[:, binary:] = 1
        self.point[:, -1:, :binary] = (
            self.response.mean(1, keepdim=True).logit(1e-6) * self.deviation
        )
        self.step = torch.ones(len(data), 1, 1, dtype=data.dtype)

    def _loss(self, point: Tensor, chosen: Tensor) -> tuple[Tensor, Tensor]:
        """The negative log pseudo-likelihood, and its gradient among symmetric matrices."""
        q, columns, response = self.binary, self.columns[chosen], self.response[chosen]
        diagonal = point.diagonal(dim1=1, dim2=2)
        field = columns @ (point[:, :-1] - diagonal.diag_embed()) + point[:, -1:]
        odds, precision = field[:, :, :q] / self.deviation[chosen], diagonal[:, None, q:]
        y, mean = columns[:, :, q:], field[:, :, q:] / precision
        gaussian = (precision * (y - mean).square() - precision.log()) / 2
        loss = (softplus(odds) - odds * response).mean(1).sum(1) + gaussian.mean(1).sum(1)
        slope = torch.cat([(odds.sigmoid() - response) / self.deviation[chosen], mean - y], 2)
        pairs = columns.mT @ slope / columns.shape[1]
        gradient = torch.cat([(pairs + pairs.mT) / 2, slope.mean(1, keepdim=True)], 1)
        own = gradient.diagonal(dim1=1, dim2=2)
        own[:, :q], own[:, q:] = 0, (y.square() - mean.square() - 1 / precision).mean(1) / 2
        return loss[:, None, None], gradient

    def entry(self) -> float:
        """The strength below which the first edge enters."""
        _, gradient = self._loss(self.point, torch.arange(len(self.point)))
        return float((gradient.abs() / self.weights).nan_to_num(0, 0).max())

    def solve(self, strength: float, going: np.ndarray) -> np.ndarray:
        """The graphs at `strength`, by accelerated proximal gradient with backtracking."""
        chosen = torch.from_numpy(np.flatnonzero(going))
        ahead, age = self.point[chosen], self.step.new_zeros(len(chosen), 1, 1)
        for _ in range(20_000):
            point = self.point[chosen]
            step = self.step[chosen]
            threshold = strength * self.weights[chosen]
            loss, gradient = self._loss(ahead, chosen)
            forward = ahead - step * gradient
            new = forward - forward.clamp(-step * threshold, step * threshold)
            (new_loss, new_gradient), change = self._loss(new, chosen), new - ahead
            bound = loss + (change * (gradient + change / (2 * step))).sum((1, 2), keepdim=True)
            good = new_loss <= bound + 1e-12
            age = (age + 1) * good * ((change * (new - point)).sum((1, 2), keepdim=True) >= 0)
            self.step[chosen] = step * torch.where(good, 1.05, 0.5)
            self.point[chosen] = new = torch.where(good, new, point)
            ahead = new + age / (age + 3) * (new - point)
            violation = (new_gradient + threshold * new.sign()).abs() - threshold * (new == 0)
            pending = ~(good[:, 0, 0] & (violation.amax((1, 2)) <= TOL))
            chosen, ahead, age = chosen[pending], ahead[pending], age[pending]
            if not len(chosen):
                return ((self.point != 0) & (self.weights > 0))[:, :-1].numpy()
        raise RuntimeError(f"The pseudo-likelihood did not converge at strength {strength:.3g}.")
