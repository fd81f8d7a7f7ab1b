"""Walk a batch of ℓ1 problems down a grid of ρ, in blocks that share nothing."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ...compiled.compiling import compiled
from ...compiled.layout import PADDING, aligned, padded
from ...engine import ABOVE_ALL, SMALLEST_RHO, Request, Solutions
from ...refit import RidgeFits
from ...smooth.batch import Smooth
from ...smooth.rows import Block
from ...threads import Plan, raise_if_stopped, stop_flag
from ..tuning_constants import LEAST_CANDIDATES
from ..weights import Weights
from .arrays import Bounds, Curvatures, Data, Journey, Leaving, Points, Scratch
from .blocks import Targets, blocks_of, bounds_pay
from .panels import Panels
from .rounds import advance
from .sets import ACTIVE, ANSWERS, FOUND

_FIRST_SLOTS, _FIRST_WIDE_SLOTS = 80, 32
_STEP_COLUMNS = 1000  # whose gradients cost about as much as the steps on a working set
_STAGES_OF_ROOM = 10  # for the answers of full working sets, before their arrays grow
_WORK_PER_CALL = (
    1 << 32
)  # multiplications, about 0.2 s, before the progress bar is told, or Ctrl-C heard
# Of Hessians, and again of gradients, that a batch may keep from one walk to the next.
_KEPT_BYTES = 1 << 28


class CompiledPath:
    """The compiled `Engine`, for the rows `whole`, their `smooth` part, and ℓ1 `penalties`."""

    heeds_patience = True

    def __init__(
        self, whole: Block, smooth: Smooth, penalties: Weights, tol: float, max_rounds: int
    ) -> None:
        self.shape, self.tol, self.wide = smooth.shape, tol, bounds_pay(smooth)
        self.blocks = blocks_of(whole, smooth, penalties, tol, max_rounds)
        # Loaded here, where Ctrl-C can end a compilation.
        block, data = self.blocks[0], self.blocks[0].data
        idle = _begin(data, np.zeros(1), np.zeros(len(block.points.size), bool), self.wide)
        state = block.points, Curvatures.empty(data, self.wide), block.bounds
        rooms = block.panels, block.panels.room(0), idle, Scratch.of(data, PADDING, self.wide)
        self.advance = compiled(advance, data.means.dtype, data, *state, *rooms, 0)

    def plan(self, request: Request) -> Plan[Solutions]:
        """A task for each block, and how to join their answers."""
        wanted = np.ones((self.shape.samples, self.shape.targets), bool)
        wanted = wanted if request.wanted is None else request.wanted.numpy()
        blocks = [block for block in self.blocks if wanted[block.sample, block.targets].any()]
        # A search that picks its own problems will come back for more of the grid.
        keep = request.wanted is not None and not request.patience and self._gradients_fit
        tasks = [
            partial(self._walk, block, request, wanted[block.sample, block.targets], keep)
            for block in blocks
        ]
        work = self._multiplications * int(wanted.sum()) * len(request.rhos)
        return Plan(tasks, partial(self._join, blocks, len(request.rhos)), work)

    def plan_entry(self) -> Plan[float]:
        """Its gradients then begin the path."""

        def entry(block: Targets) -> float:
            all_wanted = np.ones(len(block.points.size), bool)
            journey = self._walk(block, Request([ABOVE_ALL]), all_wanted, self._gradients_fit)
            block.points.last_rho[:] = np.inf
            return float(journey.entries.max())

        tasks = [partial(entry, block) for block in self.blocks]
        return Plan(tasks, max, self._multiplications * self.shape.problems)

    @property
    def _multiplications(self) -> int:
        """Roughly, for one problem at one ρ."""
        data = self.blocks[0].data
        return (self.shape.coefficients + _STEP_COLUMNS) * max(len(data.weights), len(data.gram))

    @property
    def _gradients_fit(self) -> bool:
        itemsize = self.blocks[0].data.means.itemsize
        size = self.shape.problems * self.shape.coefficients * itemsize
        return size <= _KEPT_BYTES and not self.wide  # a wide problem keeps its bounds instead

    def _walk(
        self, block: Targets, request: Request, wanted: np.ndarray, keep_gradients: bool
    ) -> Journey:
        data, points, panels = block.data, block.points, block.panels
        rhos = np.array(request.rhos, float).clip(min=SMALLEST_RHO)
        journey = _begin(block.data, rhos, wanted, self.wide)
        if request.patience:
            journey = journey._replace(leaving=Leaving.of(request.patience, block.sample))
        if rhos[0] == ABOVE_ALL:
            journey = journey._replace(entries=np.zeros(len(wanted)))
        if block.gradients is not None:
            journey.gradients.reshape(len(wanted), -1)[: wanted.sum()] = block.gradients[wanted]
            journey.rounds[:] = 0
        if keep_gradients and block.gradients is None and wanted.all():
            block.gradients = np.empty_like(journey.gradients).reshape(len(wanted), -1)
        if keep_gradients and block.gradients is not None:
            journey = journey._replace(kept=block.gradients)
        else:
            block.gradients = None
        curvatures = block.curvatures or Curvatures.empty(data, self.wide)
        work, room = None, panels.room(int(wanted.sum()) * self.wide)
        first_slots = _FIRST_WIDE_SLOTS if self.wide else _FIRST_SLOTS
        rounds = max(_WORK_PER_CALL // (len(wanted) * self._multiplications), 1)
        while journey.counts[ACTIVE]:
            size = int(points.size.max())
            if size + LEAST_CANDIDATES > points.coefficient.shape[1]:
                points = points.with_slots(max(padded(2 * size), first_slots))
                work = None
            if work is None:
                slots = points.coefficient.shape[1]
                work = Scratch.of(data, slots, self.wide)
                curvatures = (
                    curvatures
                    if curvatures.hessian.shape[1] == slots
                    else curvatures.with_slots(slots)
                )
            if journey.counts[FOUND] + len(wanted) * size > len(journey.found_value):
                to_come = len(wanted) * len(work.beta) * min(len(rhos), _STAGES_OF_ROOM)
                journey = journey.with_room(2 * int(journey.counts[FOUND]) + to_come)
            answers = journey.counts[ANSWERS]
            self.advance(
                data, points, curvatures, block.bounds, panels, room, journey, work, rounds
            )
            raise_if_stopped()
            if request.progress:
                request.progress(int(journey.counts[ANSWERS] - answers))
        keep = (
            self.shape.samples == 1 and curvatures.hessian.nbytes * len(self.blocks) <= _KEPT_BYTES
        )
        block.points = points
        block.curvatures = curvatures if keep else None
        return journey._replace(residuals=np.zeros(0), gradients=np.zeros(0), kept=np.zeros(0))

    def plan_refit(self, index: Tensor, start: Tensor, ridge: Tensor) -> Plan[RidgeFits]:
        def join(parts: list[RidgeFits]) -> RidgeFits:
            return RidgeFits(*map(torch.cat, zip(*parts, strict=True)))

        tasks = [
            partial(
                _refit,
                self.advance,
                block.data,
                *(x[block.targets].numpy() for x in (index, start, ridge)),
            )
            for block in self.blocks
        ]
        return Plan(tasks, join)

    def _join(self, blocks: list[Targets], stages: int, journeys: list[Journey]) -> Solutions:
        shape, dtype = self.shape, self.blocks[0].data.means.dtype
        figures = np.zeros((4, stages, shape.samples, shape.targets), dtype)
        entries = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0, dtype))]
        for block, journey in zip(blocks, journeys, strict=True):
            figures[:, :, block.sample, block.targets] = journey.figures
            place, index = journey.found_place[:, : journey.counts[FOUND]]
            first = block.sample * shape.targets + block.targets.start
            slots = np.add.outer(
                np.arange(stages) * shape.problems + first, np.arange(len(journey.stage))
            )
            entries.append((slots.ravel()[place], index, journey.found_value[: len(index)]))
        loss, objective, violation, rounds = torch.from_numpy(figures)
        slot, index, value = (
            torch.from_numpy(np.concatenate(part)) for part in zip(*entries, strict=True)
        )
        return Solutions(
            loss, objective, violation, violation <= self.tol, rounds.long(), slot, index, value
        )


def _begin(data: Data, rhos: np.ndarray, wanted: np.ndarray, wide: bool = False) -> Journey:
    problems, outputs, rows = data.responses.shape
    each = max(outputs * len(data.means), data.gram.shape[1])
    return Journey(
        rhos,
        stage=np.zeros(problems, int),
        rounds=np.full(problems, 0 if wide else -1),
        active=np.argsort(~wanted, kind="stable"),
        to_scan=np.zeros(problems, int),
        residuals=aligned((problems * outputs + 4, rows), data.means.dtype),  # read in fours
        gradients=aligned((0 if wide else problems * each,), data.means.dtype, zeros=False),
        kept=np.zeros((0, 0), data.means.dtype),
        entries=np.zeros(0),
        figures=np.zeros((4, len(rhos), problems)),
        found_place=np.zeros((2, 0), int),
        found_value=np.zeros(0, data.means.dtype),
        counts=np.array([wanted.sum(), 0, 0]),
        leaving=Leaving(),
        least=np.full(problems, np.inf),
        first_steps=0,
        stop=stop_flag(),
    )


def _refit(
    advance: Callable[..., None],
    data: Data,
    index: np.ndarray,
    start: np.ndarray,
    ridge: np.ndarray,
) -> RidgeFits:
    """A ridge regression is a working set that never changes, at ρ = 0."""
    real, slots = np.isfinite(ridge), padded(index.shape[1])
    points = (
        Points.at(start, 0)
        ._replace(coefficient=index, ridge=np.where(real, ridge, 0), size=real.sum(1))
        .with_slots(slots)
    )
    curvatures = Curvatures.empty(data).with_slots(slots)
    work = Scratch.of(data, slots)
    going, no_bounds = np.ones(len(index), bool), Bounds.unknown(np.zeros((0, 2)), data.weights)
    no_panels = Panels.none(data.means.dtype)
    for _ in range(data.max_rounds):
        raise_if_stopped()
        journey = _begin(data, np.zeros(1), going)._replace(first_steps=data.max_rounds)
        advance(data, points, curvatures, no_bounds, no_panels, no_panels.room(0), journey, work, 1)
        if not (going := points.violation > data.tol).any():
            break
    loss = points.loss - (points.ridge * np.square(points.value)).sum(1) / 2
    return RidgeFits(
        *map(torch.from_numpy, (points.value[:, : index.shape[1]], loss, points.violation))
    )
