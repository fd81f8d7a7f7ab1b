"""A batch of small lasso problems with a quadratic loss: the inner iteration of the solver.

Nothing here reads a value on the host, so a GPU runs it without waiting.
"""

import torch
from torch import Tensor

ITERATIONS = 10


class QuadraticLasso:
    """Steps towards the minimum of gᵀd + ½·dᵀHd + Σ threshold·|value + d|.

    Coefficient 0 must be an unpenalised intercept. It is eliminated, which centres the other
    columns, and those are scaled to a unit diagonal. Vectors are held as (problems, 1, k).
    """

    def __init__(self, hessian: Tensor, threshold: Tensor) -> None:
        precision = torch.finfo(hessian.dtype)
        self.pivot = hessian[:, :1, :1].clamp(min=precision.eps**2)
        self.means = hessian[:, :1, 1:] / self.pivot
        centred = torch.addcmul(hessian[:, 1:, 1:], hessian[:, 1:, :1], self.means, value=-1)
        # A column that repeats the intercept is left with rounding noise, which must not be scaled.
        floor = hessian.diagonal(dim1=1, dim2=2)[:, 1:].mul(64 * precision.eps)
        diagonal = centred.diagonal(dim1=1, dim2=2)
        self.scale = torch.maximum(diagonal, floor).clamp_(min=precision.eps**2).rsqrt_()[:, None]
        self.hessian = centred.mul_(self.scale).mul_(self.scale.mT)
        diagonal.fill_(1 + 32 * precision.eps)  # keeps duplicated columns factorisable
        self.threshold = threshold[:, None, 1:] * self.scale
        # By Gershgorin's theorem the absolute row sums majorise H, so these steps cannot overshoot.
        self.steps = self.hessian.abs().sum(1, keepdim=True).reciprocal_()
        self.transition = self.hessian * -self.steps
        self.transition.diagonal(dim1=1, dim2=2).add_(1)

    def improve(self, value: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """A better point than `value` (problems, k), which has `gradient`, and the change (≤ 0)."""
        value, gradient = value[:, None], gradient[:, None]
        start = value[:, :, 1:] / self.scale
        slope = torch.addcmul(gradient[:, :, 1:], self.means, gradient[:, :, :1], value=-1)
        slope *= self.scale
        first, guess = self._proximal_gradient(start, slope)
        candidates = torch.cat([first, *self._newton(guess, start, slope)], 1)
        rest, change = self._best(candidates, start, slope)
        rest *= self.scale
        shift = (rest - value[:, :, 1:]).mul_(self.means).sum(2, keepdim=True)
        intercept = torch.addcdiv(value[:, :, :1] - shift, gradient[:, :, :1], self.pivot, value=-1)
        return torch.cat([intercept, rest], 2)[:, 0], change.view(-1)

    def _proximal_gradient(self, start: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
        """The first and last iterates of accelerated proximal gradient. The first must descend."""
        upper = self.threshold * self.steps
        lower = -upper
        forward = torch.addcmul(start, slope, self.steps, value=-1)
        offset = torch.baddbmm(forward, start, self.transition, alpha=-1)
        first = point = ahead = forward - forward.clamp(lower, upper)
        for iteration in range(1, ITERATIONS):
            forward = torch.baddbmm(offset, ahead, self.transition)
            previous, point = point, forward.sub_(forward.clamp(lower, upper))
            ahead = previous.lerp(point, 1 + (iteration + 1) / (iteration + 4))
        return first, point

    def _newton(self, guess: Tensor, start: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
        """Solve exactly on the signs of `guess`, and return two ways to respect those signs.

        One zeroes every coefficient that changed sign. The other stops where the first does,
        which always descends.
        """
        sign = guess.sign()
        support = sign.abs()
        residual = torch.baddbmm(slope, guess - start, self.hessian).addcmul_(sign, self.threshold)
        system = (self.hessian * support).mul_(support.mT)
        system.diagonal(dim1=1, dim2=2).copy_(self.hessian.diagonal(dim1=1, dim2=2))
        factor, _ = torch.linalg.cholesky_ex(system.mT)  # `_best` discards a failed solve
        half = torch.linalg.solve_triangular(factor, residual.mul_(support).mT, upper=False)
        step = torch.linalg.solve_triangular(factor.mT, half, upper=True).mT
        clipped = (guess - step).mul_(sign).clamp_(min=0).mul_(sign)
        overshoot = (step / guess).nan_to_num_(0, 0, 0)
        fraction = overshoot / overshoot.amax(2, keepdim=True).clamp_(min=1)
        return clipped.nan_to_num_(0, 0, 0), torch.addcmul(guess, guess, fraction, value=-1)

    def _best(self, candidates: Tensor, start: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
        step = candidates - start
        change = torch.baddbmm(slope, step, self.hessian, alpha=0.5).mul_(step)
        change.addcmul_(candidates.abs().sub_(start.abs()), self.threshold)
        least, winner = change.sum(2, keepdim=True).nan_to_num_(torch.inf).min(1, keepdim=True)
        return candidates.gather(1, winner.expand_as(start)), least
