"""The weighted ℓ1 penalty, minimised by proximal Newton steps on working sets.

A round is one full gradient, which certifies a problem and ranks the coefficients that might
enter, and one Newton step on the support and those candidates. On a wide design, a `Watch` spares
most of those gradients.
"""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from operator import neg
from typing import NamedTuple, cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..ledger import Check
from ..line_search import best_along
from ..memory import budget_for
from ..path import extrapolation
from ..smooth.batch import Smooth, Tile, cover
from ..smooth.rows import RowLosses
from ..threads import raise_if_stopped
from .quadratic import QuadraticLasso
from .tuning_constants import FORESIGHT, LEAST_CANDIDATES, MARGIN
from .watch import Watch, is_wide
from .weights import FREE, Weights

_NEVER = 1e12  # the threshold of a padding slot
_USUAL_SIZE = 32  # of a working set
_LEAST_ON_A_GPU = 32  # candidates. There a wider step costs nothing, and another round does.
_LEAST_GAIN = 0.2  # of a step's promise; with less, rounding can hide a cycle on a rare class
_LEAST_FILL = 0.8  # of a bucket's width, for its smallest working set


@dataclass(frozen=True)
class WeightedL1:
    """Σ weight·|β|."""

    weights: Weights
    needs_rows = False

    @property
    def frees_more(self) -> bool:
        return bool(self.weights.special_is_free.any())

    def method(self, smooth: Smooth, tol: float) -> "WorkingSets":
        return WorkingSets(smooth, self.weights, tol)

    def work(self, smooth: Smooth) -> int:
        return smooth.scratch() + smooth.footprint(min(smooth.shape.coefficients, _USUAL_SIZE))

    def repeated(self, times: int) -> "WeightedL1":
        return self  # the copies of a target find its weights

    def followed_by(self, others: Sequence["WeightedL1"]) -> "WeightedL1":
        return WeightedL1(self.weights.followed_by([penalty.weights for penalty in others]))

    def entry(self, gradient: Tensor, problems: Tensor) -> Tensor:
        weights = self.weights.rows(problems)
        return (gradient.abs() / weights).masked_fill_(weights < 2 * FREE, 0).max()

    def violation(self, gradient: Tensor, value: Tensor, rho: float) -> Tensor:
        threshold = rho * self.weights.all_rows()
        imbalance = (gradient + threshold * value.sign()).abs()
        return torch.where(value != 0, imbalance, gradient.abs() - threshold).amax(1)


class _Scan(NamedTuple):
    """What is kept of a full gradient."""

    loss: Tensor  # (problems,)
    excess: Tensor  # (problems,): the most that a gradient exceeds its threshold by
    gradient: Tensor  # (problems, k), on the working set
    weight: Tensor  # (problems, k)
    score: Tensor  # (problems, candidates): the ρ below which each candidate wants to enter
    candidate: Tensor  # (problems, candidates)


class WorkingSets:
    """The `Method` of `WeightedL1`.

    Working sets are padded with index 0 and value 0, and begin with the intercepts.
    """

    def __init__(self, smooth: Smooth, weights: Weights, tol: float) -> None:
        self.smooth, self.weights, self.shape, self.tol = smooth, weights, smooth.shape, tol
        start = smooth.intercepts()
        self.budget = budget_for(start.device, start.dtype)
        self.watch = Watch(cast(RowLosses, smooth), weights) if is_wide(smooth) else None
        problems, outputs = start.shape
        intercepts = torch.arange(outputs, device=start.device) * self.shape.columns
        self.index = intercepts.repeat(problems, 1)  # (problems, k)
        # The point on trial, the last accepted one, and the answer at the previous ρ.
        self.points = start[:, None].repeat(1, 3, 1)  # (problems, 3, k)
        self.size = torch.full((problems,), outputs, device=start.device)
        # The accepted point's loss and penalty, the previous ρ, a multiple of the Hessian, and the
        # last violation.
        self.history = torch.full((problems, 5), torch.inf, dtype=start.dtype, device=start.device)
        self.history[:, 3] = 1
        self.promise = start.new_zeros(problems)  # the change that the step on trial predicts

    def check(self, pending: Tensor, rho: Tensor) -> Check:
        tiles = [] if self.watch else self._cover(pending, rho.device)
        if self.watch:
            problems = pending.flatten().nonzero()[:, 0].to(rho.device)
        else:
            problems = torch.cat([tile.problems for tile in tiles])
        width = int(self.size[problems].max()) if rho.is_cpu else self.index.shape[1]  # no waiting
        index = self.index[:, :width].index_select(0, problems)
        self.checked = self.points[:, :, :width].index_select(0, problems)
        value, self.rho = self.checked[:, 0], rho[problems]
        if self.watch:
            self.scan = self._scan_watched(self.watch, problems, index, value, rho)
        else:
            counts = [len(tile.problems) for tile in tiles]
            parts = map(self._scan, tiles, *(x.split(counts) for x in (index, value, self.rho)))
            self.scan = _Scan(*(torch.cat(part) for part in zip(*parts, strict=True)))

        self.penalty = (self.scan.weight * value.abs()).sum(1)
        objective = torch.addcmul(self.scan.loss, self.rho, self.penalty)
        violation = self._violation(self.scan, value)
        return Check(problems, index, value, self.scan.loss, objective, violation)

    def _cover(self, pending: Tensor, device: torch.device) -> list[Tile]:
        return cover(pending, self.budget.tile // self.smooth.scratch(), device)

    def _violation(self, scan: _Scan, value: Tensor) -> Tensor:
        sign = value.sign()
        imbalance = torch.addcmul(scan.gradient, sign * scan.weight, self.rho[:, None])
        return torch.maximum(imbalance.mul_(sign).abs_().amax(1), scan.excess)

    def _scan_watched(
        self, watch: Watch, problems: Tensor, index: Tensor, value: Tensor, rho: Tensor
    ) -> _Scan:
        """A full gradient is taken only where nothing else stands in the way of a certificate."""
        scan, bound = self._glance(watch, problems, index, value)
        doubtful = torch.zeros(self.shape.problems, dtype=torch.bool, device=rho.device)
        doubtful[problems] = (self._violation(scan, value) <= self.tol) & (bound > self.rho)
        tiles = self._cover(doubtful.cpu().view(self.shape.samples, -1), rho.device)
        if not tiles:
            return scan
        excess = torch.zeros_like(rho)
        for tile in tiles:
            raise_if_stopped()
            own = tile.problems
            excess[own] = watch.renew(tile, self.index[own], self.points[own, 0], rho[own])
        scan = self._glance(watch, problems, index, value)[0]
        return scan._replace(excess=torch.maximum(scan.excess, excess[problems]))

    def _glance(
        self, watch: Watch, problems: Tensor, index: Tensor, value: Tensor
    ) -> tuple[_Scan, Tensor]:
        """A scan of the working set and the watched columns, and the bound on the others."""
        loss, gradient, bound = watch.glance(problems, index, value)
        watched, k = watch.index[problems], index.shape[1]
        weights = self.weights.at(problems, torch.cat([index, watched], 1))
        excess = torch.addcmul(gradient.abs(), weights, self.rho[:, None], value=-1).amax(1)
        in_support = (watched[:, :, None] == (index * (value != 0))[:, None]).any(2)
        scores = (gradient[:, k:].abs() / weights[:, k:]).masked_fill_(
            in_support | (watched == 0), 0
        )
        return _Scan(loss, excess, gradient[:, :k], weights[:, :k], scores, watched), bound

    def _scan(self, tile: Tile, index: Tensor, value: Tensor, rho: Tensor) -> _Scan:
        raise_if_stopped()
        loss, gradient = self.smooth.evaluate(tile, index, value)
        weights = self.weights.rows(tile.problems)
        inside = gradient.gather(1, index)
        excess = torch.addcmul(gradient.abs_(), weights, rho[:, None], value=-1).amax(1)
        scores = gradient.div_(weights).scatter_(1, index * (value != 0), 0)
        scores.view(len(loss), self.shape.outputs, -1)[:, :, 0] = 0
        least = LEAST_CANDIDATES if rho.is_cpu else _LEAST_ON_A_GPU
        count = min(max(least, index.shape[1] // 3), scores.shape[1])
        score, candidate = scores.topk(count, sorted=False)
        return _Scan(loss, excess, inside, weights.gather(1, index), score, candidate)

    def improve(self, check: Check, rho: Tensor, moved: Tensor, active: Tensor) -> None:
        rejected, pace, stiffness = self._judge(check, rho, moved, active)
        trial, accepted, previous = self.checked.unbind(1)
        accepted = torch.where(rejected[:, None], accepted, trial)
        # Follow the line through the last two answers, stopping at zero.
        sign = accepted.sign()
        start = accepted.lerp(previous, -pace[:, None]).mul_(sign).clamp_(min=0).mul_(sign)
        previous = torch.where(moved[:, None], accepted, previous)

        # A rejected step is tried again on the same working set.
        slots = torch.arange(trial.shape[1], device=rho.device)
        kept = torch.where(rejected, self.size[check.problems], self.shape.outputs)
        # The cutoff stays positive, because the support and the exclusions have the score 0.
        cutoff = torch.add(rho, self.rho - rho, alpha=-FORESIGHT).clamp_(rho / 2, rho) * MARGIN
        entering = self.scan.score > cutoff.masked_fill_(rejected | ~active, torch.inf)[:, None]
        keep = torch.cat([(accepted != 0) | (slots < kept[:, None]), entering], 1)
        index = torch.cat([check.index, self.scan.candidate], 1)
        size, index, points = _compact(keep, index, torch.stack([start, accepted, previous], 1))

        ranked, order = (size * active).sort(descending=True, stable=True)
        *sizes, width = torch.cat([ranked, size.max()[None]]).tolist()
        promise = torch.zeros_like(rho)
        for span, k in self._buckets(sizes):
            raise_if_stopped()
            rows = order[span]
            threshold = self.weights.at(check.problems[rows], index[rows, :k])
            threshold = threshold.mul_(rho[rows, None]).masked_fill_(
                torch.arange(k, device=rho.device) >= size[rows, None], _NEVER
            )
            points[rows, 0, :k], promise[rows] = self._newton(
                check.problems[rows],
                index[rows, :k],
                points[rows, 0, :k],
                threshold,
                stiffness[rows],
            )
        # An extrapolated step began elsewhere, so it need only be no worse.
        self.promise[check.problems] = promise.masked_fill_(moved | ~active, 0)
        self._store(check.problems, size, index[:, :width], points[:, :, :width])

    def _judge(
        self, check: Check, rho: Tensor, moved: Tensor, active: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Reject steps that fell far short of their promise, and stiffen the Hessian for the next.

        Also returns how far to extrapolate, in units of the last move along the path.
        """
        past = self.history.index_select(0, check.problems)
        loss, penalty, before, stiffness, violation = past.unbind(1)
        best = torch.addcmul(loss, self.rho, penalty)
        eps = torch.finfo(rho.dtype).eps
        rounding = 16 * eps * (1 + best.abs())
        enough = best.add(self.promise[check.problems], alpha=_LEAST_GAIN)
        rejected = ~(check.objective <= enough + rounding) & active & ~moved
        if self.smooth.quadratic:  # the step itself guarantees descent, free of this rounding
            rejected &= ~check.objective.isfinite()
        # A sampled Hessian can overshoot to and fro, by less than the objective's rounding shows.
        swinging = (check.violation >= violation) & (check.objective > best - rounding) & ~moved
        least = 1 + swinging.to(rho.dtype)
        stiffness = torch.where(rejected, 4 * stiffness, torch.maximum(stiffness / 2, least))
        pace = extrapolation(rho, self.rho, before)
        history = [
            torch.where(rejected, loss, check.loss),
            torch.where(rejected, penalty, self.penalty),
            torch.where(moved, self.rho, before),
            stiffness.clamp_(max=1 / eps),
            check.violation.masked_fill(moved, torch.inf),
        ]
        self.history[check.problems] = torch.stack(history, 1)
        return rejected, pace, stiffness

    def _buckets(self, sizes: list[int]) -> Iterator[tuple[slice, int]]:
        """Cut decreasing `sizes` into runs that need little padding, each with its largest size."""
        start, end = 0, bisect_left(sizes, 0, key=neg)
        while start < end:
            size = max(sizes[start], 2)
            each = self.smooth.footprint(size)
            similar = bisect_left(sizes, -_LEAST_FILL * size, key=neg) - start
            count = min(max(similar, self.budget.small_bucket // each), self.budget.bucket // each)
            stop = min(start + max(count, 1), end)
            yield slice(start, stop), size
            start = stop

    def _newton(
        self, problems: Tensor, index: Tensor, value: Tensor, threshold: Tensor, stiffness: Tensor
    ) -> tuple[Tensor, Tensor]:
        """A proximal Newton step, and a correction that reuses its Hessian."""
        local = self.smooth.restrict(problems, index)
        gradient, hessian = local.expand(value)
        stiffness = stiffness[:, None]
        model = QuadraticLasso(hessian, threshold / stiffness)
        stepped, change = model.improve(value, gradient / stiffness)
        change = change * stiffness[:, 0]
        if self.smooth.quadratic:
            return stepped, change
        corrected = model.correct(stepped, local.gradient(stepped) / stiffness)
        # On a CPU, a rejected step costs only its share of a round. With several outputs, a search
        # would take more time and memory than the step.
        if value.is_cpu or self.shape.outputs > 1:
            return corrected, change

        def penalty(points: Tensor) -> Tensor:
            return torch.bmm(points.abs(), threshold[:, :, None])[:, :, 0]

        best, place = best_along(local, penalty, value, stepped, corrected)
        return best, change.masked_fill_(place > 0, 0)  # of another length, nothing is promised

    def _store(self, problems: Tensor, size: Tensor, index: Tensor, points: Tensor) -> None:
        growth = index.shape[1] - self.index.shape[1]
        if growth > 0:
            self.index, self.points = pad(self.index, (0, growth)), pad(self.points, (0, growth))
        self.size[problems] = size
        self.index[problems] = pad(index, (0, max(-growth, 0)))
        self.points[problems] = pad(points, (0, max(-growth, 0)))


def _compact(keep: Tensor, index: Tensor, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Move the kept slots to the front. Slots beyond the width of `points` get the value 0."""
    place = keep.cumsum(1)
    size = place[:, -1].clone()
    place *= keep  # place 0 collects the rest
    width = keep.shape[1] + 1
    index = index.new_zeros(len(keep), width).scatter_(1, place, index)
    place = place[:, None, : points.shape[2]].expand_as(points)
    points = points.new_zeros(*points.shape[:2], width).scatter_(2, place, points)
    return size, index[:, 1:], points[:, :, 1:]
