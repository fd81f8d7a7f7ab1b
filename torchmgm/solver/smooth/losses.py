"""The loss of one row, as a function of its linear predictor.

Predictors and responses are (problems, outputs, rows). Most losses have one output.
"""

from typing import Protocol

import torch
from torch import Tensor
from torch.nn.functional import pad, softplus

# An absent class has its optimum at -∞. This frequency stands in, far inside any tolerance.
_ABSENT = 1e-12
# For a multinomial Hessian. Fewer make the steps so rough that more of them are needed.
_SAMPLED_ROWS_PER_COLUMN = 8
_LEAST_SAMPLED_ROWS = 256  # fewer save no time


class Loss(Protocol):
    """A smooth convex loss."""

    quadratic: bool

    def value(self, predictor: Tensor, response: Tensor) -> Tensor:
        """The loss of each row: (problems, rows)."""

    def slope(self, predictor: Tensor, response: Tensor) -> Tensor:
        """The derivative in the predictor: (problems, outputs, rows)."""

    def hessian(
        self, predictor: Tensor, weight: Tensor, columns: Tensor, output: Tensor | None
    ) -> Tensor:
        """The (problems, k, k) Hessian, under row weights `weight` (problems, 1, rows).

        Coefficient i multiplies `columns[:, i]` (problems, k, rows) in output `output[:, i]`.
        """

    def intercept(self, mean: Tensor) -> Tensor:
        """The best constant predictor, from the mean response (problems, outputs)."""


class Squared:
    """(y − η)², with no ½."""

    quadratic = True

    def value(self, predictor: Tensor, response: Tensor) -> Tensor:
        return (predictor - response).square_()[:, 0]

    def slope(self, predictor: Tensor, response: Tensor) -> Tensor:
        return (predictor - response).mul_(2)

    def hessian(
        self, predictor: Tensor, weight: Tensor, columns: Tensor, output: Tensor | None
    ) -> Tensor:
        return torch.bmm(columns * (2 * weight), columns.mT)

    def intercept(self, mean: Tensor) -> Tensor:
        return mean


class Logistic:
    """log(1 + exp η) − y·η, for y in {0, 1}."""

    quadratic = False

    def value(self, predictor: Tensor, response: Tensor) -> Tensor:
        return softplus(predictor, threshold=40).addcmul_(predictor, response, value=-1)[:, 0]

    def slope(self, predictor: Tensor, response: Tensor) -> Tensor:
        return predictor.sigmoid().sub_(response)

    def hessian(
        self, predictor: Tensor, weight: Tensor, columns: Tensor, output: Tensor | None
    ) -> Tensor:
        chance = predictor.sigmoid()
        curvature = torch.addcmul(chance, chance, chance, value=-1)
        return torch.bmm(columns * curvature.add_(flat_curvature(chance)).mul_(weight), columns.mT)

    def intercept(self, mean: Tensor) -> Tensor:
        return mean.clamp(min=_ABSENT).log() - (1 - mean).clamp(min=_ABSENT).log()


class Multinomial:
    """log(1 + Σ exp η) − y·η, for y the indicators of all classes but the reference."""

    quadratic = False

    def value(self, predictor: Tensor, response: Tensor) -> Tensor:
        return pad(predictor, (0, 0, 1, 0)).logsumexp(1) - (predictor * response).sum(1)

    def slope(self, predictor: Tensor, response: Tensor) -> Tensor:
        return _chances(predictor) - response

    def hessian(
        self, predictor: Tensor, weight: Tensor, columns: Tensor, output: Tensor | None
    ) -> Tensor:
        assert output is not None
        # The curvature between outputs c and d is p_c·δ_cd − p_c·p_d.
        chances = _chances(predictor)
        count = max(_SAMPLED_ROWS_PER_COLUMN * columns.shape[1], _LEAST_SAMPLED_ROWS)
        if columns.shape[2] > 2 * count:
            rows, weight = _telling_rows(chances, weight, columns, output, count)
            chances, columns = (
                x.gather(2, rows.expand(-1, x.shape[1], -1)) for x in (chances, columns)
            )
        scaled = chances.gather(1, output[:, :, None].expand_as(columns)).mul_(columns)
        weighted = scaled * weight
        floored = torch.addcmul(weighted, columns, weight, value=flat_curvature(weight))
        within = torch.bmm(floored, columns.mT).mul_(output[:, :, None] == output[:, None])
        return within.baddbmm_(weighted, scaled.mT, alpha=-1)

    def intercept(self, mean: Tensor) -> Tensor:
        reference = 1 - mean.sum(1, keepdim=True)
        return mean.clamp(min=_ABSENT).log() - reference.clamp(min=_ABSENT).log()


def _telling_rows(
    chances: Tensor, weight: Tensor, columns: Tensor, output: Tensor, count: int
) -> tuple[Tensor, Tensor]:
    """Rows (problems, 1, count) whose Hessian, under the weights returned, is near the whole.

    Rows are taken evenly along their cumulative shares of the Hessian's diagonal. So the few rows
    of a rare level or class are all there, and the many where an indicator is zero are thinned.
    Only the steps change: the gradient, and so the certificate, stay exact.
    """
    curvature = (chances * (1 - chances)).add_(flat_curvature(chances)).mul_(weight)
    shares = curvature.gather(1, output[:, :, None].expand_as(columns)).mul_(columns).mul_(columns)
    importance = shares.sum(2, keepdim=True).clamp_(min=1e-30).reciprocal_().mT @ shares
    running = importance.cumsum(2)
    spacing = running[:, :, -1:] / count
    marks = (torch.arange(count, device=columns.device) + 0.5) * spacing
    rows = torch.searchsorted(running, marks).clamp_(max=columns.shape[2] - 1)
    return rows, weight.gather(2, rows) * spacing / importance.gather(2, rows).clamp_(min=1e-30)


# The least curvature. A chance that rounds to 1 has none, and stiffening 0 does nothing.
FLAT_EPSILONS = 16


def flat_curvature(like: Tensor) -> float:
    """The least curvature, in the precision of `like`."""
    return FLAT_EPSILONS * torch.finfo(like.dtype).eps


def _chances(predictor: Tensor) -> Tensor:
    return pad(predictor, (0, 0, 1, 0)).softmax(1)[:, 1:]
