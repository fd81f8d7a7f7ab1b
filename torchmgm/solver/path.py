"""Walk a batch of problems down a grid of ρ, certifying every answer.

Problems do not wait for each other. In each round, one that has converged moves to its next ρ
while another tries again, so every operation runs on a full batch.

A small batch spends its time launching operations, however few problems they hold. Its grid is
cut into stretches, which copies of the problems walk side by side, in lanes. A GPU has room for so
many that each may have a single ρ.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .l1.tuning_constants import LONGEST_EXTRAPOLATION
from .memory import budget_for, keep_freed_memory
from .refit import RidgeFits, refit
from .smooth.batch import Smooth, cover
from .threads import Plan, Result, all_cores_together, raise_if_stopped

SMALLEST_RHO = 1e-12  # stands in for 0, which would cancel the infinite weights of exclusions
ABOVE_ALL = 1e9  # a ρ at which only the free coefficients are fitted
LEAST_LOSS = 1e-12  # a perfect fit would have the deviance -∞
_LANE_STARTS = (0, 0.45, 0.75)  # as shares of the grid; later lanes start cold, on harder problems
_SHORTEST_GRID_IN_LANES = 12
MOST_LANES = 16  # on a GPU. With more, their cold starts would take as many rounds as they save.
_MOST_DENSE = 1 << 22  # coefficients of answers that a device holds with their zeros
_LONG_ROUND = 1 << 26  # elements, from which torch's own threads pay even on a busy machine


@dataclass(frozen=True)
class Check:
    """The current points of some problems, with their certificates."""

    problems: Tensor  # (problems,)
    index: Tensor  # (problems, k)
    value: Tensor  # (problems, k)
    loss: Tensor  # (problems,)
    objective: Tensor  # (problems,)
    violation: Tensor  # (problems,), the largest violation of the optimality conditions


class Method(Protocol):
    """The iteration for one kind of penalty. It holds each problem's current point."""

    def check(self, pending: Tensor, rho: Tensor) -> Check:
        """Certify at least the `pending` problems (samples, targets; on the host) at `rho`."""

    def improve(self, check: Check, rho: Tensor, moved: Tensor, active: Tensor) -> None:
        """Step the `active` problems of the last check towards `rho`, new where they `moved`."""


def extrapolation(rho: Tensor, last: Tensor, before: Tensor) -> Tensor:
    """How far to carry on past the answer at `last`, in units of the move from `before` to it."""
    return ((rho - last) / (last - before)).nan_to_num_(0, 0, 0).clamp_(0, LONGEST_EXTRAPOLATION)


class Penalty(Protocol):
    """A norm on the coefficients of each target, or of each problem if samples differ in it."""

    @property
    def needs_rows(self) -> bool:
        """Whether its method works on the rows, so that a Gram matrix will not do."""

    @property
    def frees_more(self) -> bool:
        """Whether more coefficients than the intercepts go without penalty."""

    def method(self, smooth: Smooth, tol: float) -> Method:
        """Start every problem of `smooth` from its intercepts."""

    def work(self, smooth: Smooth) -> int:
        """About how many elements a round of its method handles for each problem."""

    def repeated(self, times: int) -> "Penalty":
        """The penalty for `Smooth.repeated`."""

    def followed_by(self, others: Sequence[Any]) -> "Penalty":
        """The penalty of this sample, and then of `others` of its kind."""

    def entry(self, gradient: Tensor, problems: Tensor) -> Tensor:
        """The least ρ at which zero is optimal for all of some problems, from their `gradient`."""

    def violation(self, gradient: Tensor, value: Tensor, rho: float) -> Tensor:
        """Each target's KKT violation at a dense point, worked out apart from the method."""


@dataclass(frozen=True)
class Solutions:
    """Answers for a grid of ρ, on the host. Problems that were not solved hold zeros."""

    loss: Tensor  # (rhos, samples, targets), like the next four
    objective: Tensor
    violation: Tensor
    converged: Tensor
    rounds: Tensor
    slot: Tensor  # (non-zeros,): each coefficient's place in the flattened arrays above
    index: Tensor  # (non-zeros,)
    value: Tensor  # (non-zeros,)

    @property
    def stages_reached(self) -> int:
        """How many values of ρ it took until every problem had been left."""
        solved = (self.loss > 0) | ~self.converged
        with_answers = int(self.slot.numpy().max(initial=0)) // self.loss[0].numel()
        return int(np.flatnonzero(solved.flatten(1).any(1)).max(initial=with_answers)) + 1

    def first(self, stages: int) -> "Solutions":
        """Without the later values of ρ, which no problem may have reached."""
        figures = (self.loss, self.objective, self.violation, self.converged, self.rounds)
        loss, objective, violation, converged, rounds = (figure[:stages] for figure in figures)
        return Solutions(
            loss, objective, violation, converged, rounds, self.slot, self.index, self.value
        )


class Patience(NamedTuple):
    """When a problem may be left, after its first ρ: once its criterion has turned up for good.

    That is rows·deviance + price·terms, where a row's deviance is twice its loss, or the log of a
    squared loss. The problem's loss is NaN at the later values of ρ.
    """

    price: float
    margin: float  # over the least criterion so far
    rows: np.ndarray  # (samples,), like the next
    most_terms: np.ndarray


class Request(NamedTuple):
    """What to solve."""

    rhos: Sequence[float]  # best given in decreasing order
    wanted: Tensor | None = None  # (samples, targets), or all problems
    progress: Callable[[int], object] | None = None  # it is told the number of new answers
    patience: Patience | None = None


class Engine(Protocol):
    """Walks a batch down grids of ρ. `PathSolver` is the reference."""

    @property
    def lanes(self) -> int:
        """How many values of ρ it solves side by side."""

    @property
    def heeds_patience(self) -> bool:
        """Whether it leaves problems by itself. If not, ask for a few values of ρ at a time."""

    def plan_entry(self) -> Plan[float]:
        """The ρ below which the first penalised coefficient enters, for a path not yet begun."""

    def plan(self, request: Request) -> Plan[Solutions]:
        """The work of `PathSolver.solve`, as tasks that may run beside other batches'."""

    def plan_refit(self, index: Tensor, start: Tensor, ridge: Tensor) -> Plan[RidgeFits]:
        """Likewise for `refit.refit`, on a batch of one sample."""


class PathSolver:
    """Minimise loss + ρ·penalty for a batch. Each call to `solve` starts where the last ended.

    A problem has converged when its largest KKT violation, at the returned point, is at most
    `tol`. It is given up after `max_rounds` at one ρ. `stages` is how many values of ρ will come
    at a time, if that is known.
    """

    heeds_patience = False

    def __init__(
        self, smooth: Smooth, penalty: Penalty, tol: float, max_rounds: int, stages: int = 1
    ) -> None:
        keep_freed_memory()
        self.smooth, self.shape, self.penalty = smooth, smooth.shape, penalty
        self.like = smooth.intercepts()
        self.lane_starts = _lane_starts(smooth, penalty, self.like, stages)
        if (lanes := len(self.lane_starts)) > 1:
            smooth, penalty = smooth.repeated(lanes), penalty.repeated(lanes)
        self.method = penalty.method(smooth, tol)
        self.long_operations = (
            penalty.needs_rows or self.shape.problems * penalty.work(smooth) > _LONG_ROUND
        )
        self.tol = tol
        self.max_rounds = max_rounds

    @property
    def lanes(self) -> int:
        return len(self.lane_starts)

    def plan_entry(self) -> Plan[float]:
        return self._plan(
            partial(first_entry, self.smooth, self.penalty, self.tol, self.max_rounds)
        )

    def plan(self, request: Request) -> Plan[Solutions]:
        return self._plan(partial(self.solve, request.rhos, request.wanted, request.progress))

    def plan_refit(self, index: Tensor, start: Tensor, ridge: Tensor) -> Plan[RidgeFits]:
        return self._plan(
            partial(refit, self.smooth, index, start, ridge, self.tol, self.max_rounds)
        )

    def _plan(self, solve: Callable[[], Result]) -> Plan[Result]:
        if self.like.is_cpu and not self.long_operations:
            return Plan([solve], itemgetter(0))
        with all_cores_together():
            solutions = solve()
        return Plan([], lambda _: solutions)

    def solve(
        self,
        rhos: Sequence[float],
        wanted: Tensor | None = None,
        progress: Callable[[int], object] | None = None,
    ) -> Solutions:
        """The arguments are those of a `Request`."""
        shape, device = self.shape, self.like.device
        grid = torch.tensor([*rhos, rhos[-1]], dtype=self.like.dtype, device="cpu")
        grid = grid.clamp_(min=SMALLEST_RHO).to(device)
        first, last = self._stretches(len(rhos), wanted)
        stage, ends, pending = first.to(device), last.to(device), first < last
        rounds = torch.zeros_like(stage)
        ledger = _Ledger(len(rhos), shape.problems, self.like)
        while pending.any():
            raise_if_stopped()
            check = self.method.check(pending.view(shape.samples, -1), grid[stage])
            at, end, spent = (figure[check.problems] for figure in (stage, ends, rounds))
            # Written so that NaN is no reason to stop early, and no reason to go on for ever.
            moved = ((check.violation <= self.tol) | (spent >= self.max_rounds)) & (at < end)
            ahead = at + moved
            stage[check.problems] = ahead
            pending, answered = torch.cat([stage < ends, moved]).cpu().split([len(stage), len(at)])
            ledger.record(check, answered.nonzero()[:, 0].to(device), at, spent)
            rounds[check.problems] = spent.masked_fill_(moved, 0) + 1
            # With nothing pending, a step only notes the answers. That is not worth its launches.
            if pending.any() or self.like.is_cpu:
                self.method.improve(check, grid[ahead], moved, ahead < end)
            if progress:
                progress(int(answered.sum()))
        return ledger.close((len(rhos), shape.samples, shape.targets), self.tol)

    def _stretches(self, stages: int, wanted: Tensor | None) -> tuple[Tensor, Tensor]:
        """Where on the grid each copy of each problem starts and ends, on the host.

        A problem that is not wanted gets the empty stretch from 0 to 0.
        """
        starts = [round(share * stages) for share in self.lane_starts]
        if wanted is None:
            wanted = torch.ones(self.shape.problems, dtype=torch.bool, device="cpu")
        bounds = torch.tensor([starts, [*starts[1:], stages]], device="cpu")
        first, end = (bounds[:, :, None] * wanted.flatten()).flatten(1)
        return first, end


def first_entry(smooth: Smooth, penalty: Penalty, tol: float, max_rounds: int) -> float:
    """`Engine.plan_entry`, from one full gradient where only the free coefficients are fitted."""
    shape, start = smooth.shape, smooth.intercepts()
    index = (torch.arange(shape.outputs, device=start.device) * shape.columns).expand_as(start)
    if penalty.frees_more:
        free = PathSolver(smooth, penalty, tol, max_rounds).solve([ABOVE_ALL])
        used, place = free.index.unique(return_inverse=True)
        values = free.value.new_zeros(shape.problems, len(used))
        start = values.index_put_((free.slot, place), free.value).to(start.device)
        index = used.to(start.device).expand_as(start)
    everything = torch.ones(shape.samples, shape.targets, dtype=torch.bool, device="cpu")
    capacity = budget_for(start.device, start.dtype).tile // smooth.scratch()
    entries = []
    for tile in cover(everything, capacity, start.device):
        _, gradient = smooth.evaluate(tile, index[tile.problems], start[tile.problems])
        entries.append(penalty.entry(gradient, tile.problems))
    return float(torch.stack(entries).max())


def _lane_starts(smooth: Smooth, penalty: Penalty, like: Tensor, stages: int) -> Sequence[float]:
    """As shares of a grid of `stages`."""
    if smooth.shape.samples > 1 or stages < _SHORTEST_GRID_IN_LANES:
        return [0]
    budget, each = budget_for(like.device, like.dtype), smooth.shape.problems * penalty.work(smooth)
    if like.is_cpu:
        return _LANE_STARTS if each <= budget.idle else [0]
    lanes = max(
        min(min(budget.bucket, MOST_LANES * 2 * budget.idle) // each, stages, MOST_LANES), 1
    )
    return [lane / lanes for lane in range(lanes)]


class _Ledger:
    """Collects answers as they arrive, keeping only non-zero coefficients."""

    def __init__(self, rhos: int, problems: int, like: Tensor) -> None:
        self.problems = problems
        self.figures = like.new_zeros(rhos * problems, 4)
        nothing = torch.zeros(0, dtype=torch.long, device=like.device)
        self.answers: list[tuple[Tensor, Tensor, Tensor]] = []  # slots, and their working sets
        self.entries = [(nothing, nothing, like.new_zeros(0))]

    def record(self, check: Check, chosen: Tensor, stage: Tensor, rounds: Tensor) -> None:
        if len(chosen):
            slot = (check.problems % self.problems).add_(stage, alpha=self.problems)[chosen]
            figures = [check.loss, check.objective, check.violation, rounds.to(check.loss.dtype)]
            self.figures[slot] = torch.stack(figures, 1)[chosen]
            self.answers.append((slot, check.index[chosen], check.value[chosen]))
            if chosen.is_cpu or sum(value.numel() for *_, value in self.answers) > _MOST_DENSE:
                self._keep_non_zeros()

    def _keep_non_zeros(self) -> None:
        """A device must be waited for to count them, so there they are let pile up."""
        width = max(value.shape[1] for *_, value in self.answers)
        slots, *points = zip(*self.answers, strict=True)
        index, value = (torch.cat([pad(x, (0, width - x.shape[1])) for x in own]) for own in points)
        row, place = value.nonzero().unbind(1)
        self.entries.append((torch.cat(slots)[row], index[row, place], value[row, place]))
        self.answers = []

    def close(self, shape: tuple[int, int, int], tol: float) -> Solutions:
        if self.answers:
            self._keep_non_zeros()
        loss, objective, violation, rounds = self.figures.cpu().T.reshape(4, *shape)
        *places, value = (torch.cat(part) for part in zip(*self.entries, strict=True))
        (slot, index), value = torch.stack(places).cpu(), value.cpu()
        converged = violation <= tol
        return Solutions(loss, objective, violation, converged, rounds.long(), slot, index, value)
