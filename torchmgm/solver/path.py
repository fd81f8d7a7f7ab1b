"""Walk a batch of problems down a grid of ρ, certifying every answer.

Problems do not wait for each other. In each round, one that has converged moves to its next ρ
while another tries again, so every operation runs on a full batch.

A small batch spends its time launching operations, however few problems they hold. Its grid is
cut into stretches, which copies of the problems walk side by side, in lanes. A GPU has room for so
many that each may have a single ρ.
"""

from collections.abc import Callable, Sequence
from functools import partial
from operator import itemgetter
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from .engine import ABOVE_ALL, SMALLEST_RHO, Patience, Request, Solutions
from .l1.tuning_constants import LONGEST_EXTRAPOLATION
from .ledger import Check, Ledger
from .memory import budget_for, keep_freed_memory
from .refit import RidgeFits, refit
from .smooth.batch import Smooth, cover
from .threads import Plan, Result, all_cores_together, raise_if_stopped

_LANE_STARTS = (0, 0.45, 0.75)  # as shares of the grid; later lanes start cold, on harder problems
_SHORTEST_GRID_IN_LANES = 12
MOST_LANES = 16  # on a GPU. With more, their cold starts would take as many rounds as they save.
_LONG_ROUND = 1 << 26  # elements, from which torch's own threads pay even on a busy machine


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


class PathSolver:
    """Minimise loss + ρ·penalty for a batch. Each call to `solve` starts where the last ended.

    A problem has converged when its largest KKT violation, at the returned point, is at most
    `tol`. It is given up after `max_rounds` at one ρ. `stages` is how many values of ρ will come
    at a time, if that is known.
    """

    heeds_patience = True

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

    def plan_entry(self) -> Plan[float]:
        return self._plan(
            partial(first_entry, self.smooth, self.penalty, self.tol, self.max_rounds)
        )

    def plan(self, request: Request) -> Plan[Solutions]:
        return self._plan(partial(self.solve, *request))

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
        patience: Patience | None = None,
    ) -> Solutions:
        """The arguments are those of a `Request`."""
        request, shape, like = Request(rhos, wanted, progress, patience), self.shape, self.like
        grid = np.append(rhos, rhos[-1]).clip(min=SMALLEST_RHO)
        ledger = Ledger(request, shape, self.lane_starts, self.smooth.quadratic)
        while (pending := ledger.stage < ledger.end).any():
            raise_if_stopped()
            rho = _like(grid[ledger.stage], like)
            check = self.method.check(torch.from_numpy(pending).view(shape.samples, -1), rho)
            problems, moved = ledger.record(check, self.tol, self.max_rounds)
            ahead, active = ledger.stage[problems], ledger.stage < ledger.end
            # With nothing active, a step only notes the answers. That is not worth its launches.
            if active.any() or like.is_cpu:
                flags = torch.from_numpy(np.stack([moved, active[problems]])).to(like.device)
                self.method.improve(check, _like(grid[ahead], like), flags[0], flags[1])
        return ledger.close(like.dtype, self.tol)


def _like(array: np.ndarray, like: Tensor) -> Tensor:
    return torch.from_numpy(array).to(like.dtype).to(like.device)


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
