"""Regressions on given columns, under a light ridge penalty in place of the sparse one.

The edge tests, the strengths, imputation and the final model all come here. The objective is
mean loss + ½·Σ ridge·β², and the method is Newton's, with any step that does not descend halved.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm
from torch.nn.functional import pad

from .cholesky import Cholesky
from .line_search import ROUNDING, best_along
from .memory import budget_for
from .smooth.batch import Restricted, Smooth

_LEAST_FILL = 0.7  # of a bucket's width, for its smallest problem
_WORTH_SHRINKING = 0.75  # the share of a batch still at work, at which the rest is let go
_SMALL_BATCH = 1 << 20  # entries of its Hessians
LONGEST_STEP = 20  # times the largest coefficient, or 1
# On a GPU a look takes twice the launches of a step, and a wait. So a new step gets its best
# length, and then so many more follow before the next look. If they fail together, the first is
# halved.
_UNCHECKED_STEPS = 2
_STIFFEST = 1e-3  # more than rounding can need, even in the Gram matrix of a long table


class RidgeFits(NamedTuple):
    """The answers of `refit`."""

    value: Tensor  # (problems, k)
    loss: Tensor  # (problems,)
    violation: Tensor  # (problems,): the largest gradient of the objective


class Tolerance(NamedTuple):
    """One of two certificates. Neither is a difference of losses, which rounding would swamp."""

    violation: float = torch.inf  # the largest gradient
    # (problems,): Newton's decrement gᵀH⁻¹g, which is twice what the objective can still fall.
    # For a quadratic loss it is a share of the loss, which has no scale of its own.
    decrement: Tensor | None = None


class Minimum(NamedTuple):
    """The answers of `newton`, all at the point that is returned."""

    value: Tensor  # (problems, k)
    loss: Tensor  # (problems,), like the next two
    violation: Tensor
    converged: Tensor
    hessian: Tensor  # (problems, k, k), of the loss alone


def refit(
    smooth: Smooth, index: Tensor, start: Tensor, ridge: Tensor, tol: float, max_steps: int
) -> RidgeFits:
    """`newton` on the coefficients `index` (problems, k) of one sample, a bucket at a time."""
    sizes, order = ridge.isfinite().sum(1).sort(descending=True, stable=True)
    budget = budget_for(start.device, start.dtype)
    parts = []
    first = 0
    ranked = sizes.tolist()
    while first < len(ranked):
        size, each = ranked[first], smooth.footprint(ranked[first])
        similar = sum(other >= _LEAST_FILL * size for other in ranked[first:])
        count = max(min(max(similar, budget.small_bucket // each), budget.bucket // each), 1)
        own, first = order[first : first + count], first + count
        local = smooth.restrict(own, index[own, :size])
        found = newton(local, start[own, :size], ridge[own, :size], Tolerance(tol), max_steps)
        parts.append((pad(found.value, (0, index.shape[1] - size)), found.loss, found.violation))
    return RidgeFits(*(torch.cat(part)[order.argsort()] for part in zip(*parts, strict=True)))


def newton(
    local: Restricted, start: Tensor, ridge: Tensor, tolerance: Tolerance, max_steps: int
) -> Minimum:
    """Minimise from `start` (problems, k). Padding has the `ridge` ∞, and must start at 0.

    A problem stays where it first converges, so its answer does not depend on its batch.
    """
    search = _Search(local, start, ridge, tolerance)
    going = torch.arange(len(start), device=start.device)
    answers: Minimum | None = None
    for attempt in range(max_steps + 1):
        found = search.look(last=attempt == max_steps)
        busy = (~found.converged).nonzero()[:, 0]
        finished = not len(busy) or attempt == max_steps
        # A GPU takes a small batch in the same time as a part of it.
        large = start.is_cpu or found.hessian.numel() > _SMALL_BATCH
        shrinks = len(busy) <= _WORTH_SHRINKING * len(going) and large and not local.quadratic
        if not finished:
            search.choose_step(found)
        if finished or shrinks:
            answers = found if answers is None else _updated(answers, going, found)
            if finished:
                break
            search.keep(busy)
            going = going[busy]
    assert answers is not None
    return answers


class _Search:
    """The state of `newton`. Each problem is at its best `value`, and tries `value - step` next."""

    def __init__(
        self, local: Restricted, start: Tensor, ridge: Tensor, tolerance: Tolerance
    ) -> None:
        self.local, self.tolerance = local, tolerance
        self.rounding = ROUNDING * torch.finfo(start.dtype).eps
        self.real, self.ridge = (ridge < torch.inf).to(start.dtype), ridge.nan_to_num(posinf=1)
        self.value = start
        self.step: Tensor | None = None
        self.ceiling: Tensor | None = None  # the best objective, and its rounding
        self.stiffening = start.new_full((len(start), 1), 1 + 2 * self.rounding)
        self.step_is_new: Tensor | None = None  # or else it is half of one that failed
        self.descended: Tensor | None = None  # at the last look, if that was in doubt
        self.factors_serve = local.quadratic  # for the next look
        if local.quadratic:  # one step should solve it, and the first look only checks that
            self.step = self._solve(start, self._expand(start))[1].mul_(self._succeeded)

    def _expand(self, point: Tensor) -> Tensor:
        """The loss's gradient. It sets `hessian`, and the objective's `factors`."""
        gradient, self.hessian = self.local.expand(point)
        system = (self.hessian * self.real[:, None]).mul_(self.real[:, :, None])
        diagonal = system.diagonal(dim1=1, dim2=2).add_(self.ridge).mul_(self.stiffening)
        diagonal.clamp_(min=torch.finfo(point.dtype).eps ** 2)
        self.factors = Cholesky(system)
        return gradient

    def _solve(self, point: Tensor, of_loss: Tensor) -> tuple[Tensor, Tensor]:
        """The objective's gradient, and Newton's step wherever the factors have succeeded."""
        gradient = (of_loss * self.real).addcmul_(self.ridge, point)
        return gradient, self.factors.solve(gradient[:, None])[:, 0]

    @property
    def _succeeded(self) -> Tensor:
        return self.factors.succeeded[:, None]

    def _next_trial(self) -> Tensor:
        trial = self.value if self.step is None else self.value - self.step
        if self.step_is_new is None or trial.is_cpu:
            return trial

        def penalty(points: Tensor) -> Tensor:
            return torch.bmm(points.square(), self.ridge[:, :, None] / 2)[:, :, 0]

        ahead, _ = best_along(self.local, penalty, self.value, trial, usual=trial)
        for _ in range(_UNCHECKED_STEPS):
            ahead = ahead - self._solve(ahead, self._expand(ahead))[1]
        return torch.where(self.step_is_new, ahead, trial)

    def look(self, last: bool) -> Minimum:
        """At the next trial. The `last` look is at the best point, unless every step descends."""
        local, allowed = self.local, self.tolerance.decrement
        trial = self.value if last and not local.quadratic else self._next_trial()
        loss = local.loss(trial)
        of_loss = local.gradient(trial) if self.factors_serve else self._expand(trial)
        gradient, self.full_step = self._solve(trial, of_loss)
        violation, self.factors_serve = _largest(gradient), False
        if allowed is None:
            converged = violation <= self.tolerance.violation
        else:
            decrement = _add_dot(loss, self.full_step, gradient, beta=0)
            converged = decrement <= (allowed * loss if local.quadratic else allowed)
            converged &= self.factors.succeeded  # without a factor, the step says nothing
            converged |= violation <= self.rounding * vector_norm(trial, 1, dim=1)
        if self.ceiling is not None:  # there is none at the start, and a quadratic needs none
            self.descended = self._objective(trial, loss) <= self.ceiling
            converged &= self.descended
        return Minimum(trial, loss, violation, converged, self.hessian)

    def _objective(self, point: Tensor, loss: Tensor) -> Tensor:
        return _add_dot(loss, self.ridge * point, point, alpha=0.5)

    def choose_step(self, found: Minimum) -> None:
        """After a look: a new step from where it has descended, and else half of the last."""
        value, step, sound = found.value, self.full_step.mul_(self._succeeded), self._succeeded
        converged = found.converged[:, None]
        if not self.local.quadratic:
            objective = self._objective(value, found.loss)
            ceiling = objective.add(objective.abs().add_(1), alpha=self.rounding)
            # Rounding can leave the Hessian of duplicated columns indefinite, and its step absurd.
            excess = _largest(step).div_(_largest(value).add_(1)).clamp_(min=LONGEST_STEP)
            step, self.step_is_new = step.div_(excess[:, None]).mul_(LONGEST_STEP), ~converged
            if self.descended is not None:
                assert self.step is not None and self.ceiling is not None
                descended = self.descended[:, None]
                value = torch.where(descended, value, self.value)
                step = torch.where(descended, step, self.step / 2)
                ceiling = torch.where(self.descended, ceiling, self.ceiling)
                sound = sound & descended
                self.step_is_new &= descended
            self.ceiling = ceiling
        stiffer = self.stiffening.square().clamp_(max=1 + _STIFFEST)
        self.stiffening = torch.where(sound, self.stiffening, stiffer)
        self.value, self.step = value, step.masked_fill_(converged, 0)

    def keep(self, problems: Tensor) -> None:
        """Let go of the others."""
        self.local = self.local.take(problems)
        if self.tolerance.decrement is not None:
            self.tolerance = self.tolerance._replace(decrement=self.tolerance.decrement[problems])
        for name in ("real", "ridge", "value", "step", "ceiling", "stiffening", "step_is_new"):
            setattr(self, name, getattr(self, name)[problems])


def _largest(vectors: Tensor) -> Tensor:
    return vector_norm(vectors, torch.inf, dim=1)


def _add_dot(
    start: Tensor, one: Tensor, other: Tensor, alpha: float = 1, beta: float = 1
) -> Tensor:
    """`beta`·`start` plus `alpha` times the inner products, in one launch."""
    parts = start[:, None, None], one[:, None], other[:, :, None]
    return torch.baddbmm(*parts, alpha=alpha, beta=beta)[:, 0, 0]


def _updated(answers: Minimum, places: Tensor, found: Minimum) -> Minimum:
    for whole, part in zip(answers, found, strict=True):
        whole[places] = part
    return answers
