"""A batch of small lasso problems with a quadratic loss: the inner iteration of the solver.

Nothing here reads a value on the host, so a GPU runs it without waiting.
"""

import torch
from torch import Tensor
from torch.linalg import vector_norm
from torch.nn.functional import softshrink

from ..cholesky import Cholesky

_WIDEST_UNIT = 1e15  # float32 holds its square. A threshold beyond it acts as none, or as a bar.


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
        self.unit = 1 + 32 * precision.eps  # keeps duplicated columns factorisable
        diagonal.fill_(self.unit)
        self.threshold = threshold[:, None, 1:] * self.scale
        # By Gershgorin's theorem the absolute row sums majorise H, so these steps cannot overshoot.
        self.steps = vector_norm(self.hessian, 1, dim=1, keepdim=True).reciprocal_()

    def improve(self, value: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """A better point than `value` (problems, k), which has `gradient`, and the model's change.

        Proximal gradient finds the signs, and one Cholesky solve on them finishes the job.
        """
        start, slope = self._reduce(value, gradient)
        first, guess = self._proximal_gradient(start, slope)
        self._factorize(guess.sign())
        residual = torch.baddbmm(slope, guess - start, self.hessian)
        candidates = torch.cat([first, *self._solve(guess, residual)], 1)
        rest, change = self._best(candidates, start, slope)
        return self._restore(rest, value, gradient), change.view(-1)

    def correct(self, value: Tensor, gradient: Tensor) -> Tensor:
        """Follow `improve` with a step from a fresh `gradient`, on the same factorisation."""
        start, slope = self._reduce(value, gradient)
        clipped = self._clip(start - self._newton_step(slope))
        rest, _ = self._best(torch.cat([start, clipped], 1), start, slope)
        return self._restore(rest, value, gradient)

    def _reduce(self, value: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
        slope = torch.addcmul(gradient[:, None, 1:], self.means, gradient[:, None, :1], value=-1)
        return value[:, None, 1:] / self.scale, slope.mul_(self.scale)

    def _restore(self, reduced: Tensor, value: Tensor, gradient: Tensor) -> Tensor:
        rest = reduced.mul_(self.scale)[:, 0]
        shift = (rest - value[:, 1:]).mul_(self.means[:, 0]).sum(1, keepdim=True)
        intercept = torch.addcdiv(value[:, :1] - shift, gradient[:, :1], self.pivot[:, 0], value=-1)
        return torch.cat([intercept, rest], 1)

    def _proximal_gradient(self, start: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
        """The first and last iterates of accelerated proximal gradient. The first must descend.

        Each coefficient is in units of its own shrinkage, which one operation can then take off.
        """
        unit = (self.threshold * self.steps).clamp_(1 / _WIDEST_UNIT, _WIDEST_UNIT)
        start, downhill = start / unit, (self.steps / unit).neg_()
        transition = (self.hessian * downhill).mul_(unit.mT)
        transition.diagonal(dim1=1, dim2=2).add_(1)
        forward = torch.addcmul(start, slope, downhill)
        offset = torch.baddbmm(forward, start, transition, alpha=-1)
        first = point = ahead = softshrink(forward, 1)
        for iteration in range(1, min(10 + start.shape[2] // 4, 60)):
            previous, point = point, softshrink(torch.baddbmm(offset, ahead, transition), 1)
            ahead = previous.lerp(point, 1 + (iteration + 1) / (iteration + 4))
        return first * unit, point * unit

    def _factorize(self, sign: Tensor) -> None:
        self.sign, self.support = sign, sign.abs()
        system = (self.hessian * self.support).mul_(self.support.mT)
        system.diagonal(dim1=1, dim2=2).fill_(self.unit)
        self.factor = Cholesky(system)  # `_best` discards a failed solve

    def _newton_step(self, slope: Tensor) -> Tensor:
        return self.factor.solve(torch.addcmul(slope, self.sign, self.threshold).mul_(self.support))

    def _clip(self, point: Tensor) -> Tensor:
        return point.mul_(self.sign).clamp_(min=0).mul_(self.sign)

    def _solve(self, guess: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
        """Two ways to take a Newton step that keeps the signs of `guess`.

        One zeroes every coefficient that changes sign. The other stops where the first does,
        which always descends.
        """
        step = self._newton_step(slope)
        overshoot = (step / guess).nan_to_num_(0, 0, 0)
        fraction = overshoot / overshoot.amax(2, keepdim=True).clamp_(min=1)
        return self._clip(guess - step), torch.addcmul(guess, guess, fraction, value=-1)

    def _best(self, candidates: Tensor, start: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
        step = candidates - start
        change = torch.baddbmm(slope, step, self.hessian, alpha=0.5).mul_(step)
        change.addcmul_(candidates.abs().sub_(start.abs()), self.threshold)
        least, winner = change.sum(2, keepdim=True).nan_to_num_(torch.inf).min(1, keepdim=True)
        return candidates.gather(1, winner.expand_as(start)), least
