"""Walk a batch of ℓ1 problems down a grid of ρ, in blocks that share nothing and so need no barrier."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np
import torch
from torch import Tensor

from ...hardware import budget_for
from ...path import SMALLEST_RHO, Solutions
from ...refit import Refit
from ...smooth.batch import Smooth
from ...smooth.designs import DenseDesign, Design, ProductDesign
from ...smooth.gram import GramLosses
from ...smooth.rows import Block, add_up, split_rows
from ...threads import Plan, raise_if_stopped, stop_flag
from ..tuning_constants import LEAST_CANDIDATES
from .arrays import PADDING, Curvatures, Data, Journey, Points, Work, aligned, padded
from .compiling import compiled_advance
from .rounds import ACTIVE, ANSWERS, FOUND

_MOST_PROBLEMS = 64  # in a block: enough for an efficient matrix product
_FEWEST_BLOCKS = 4  # of a single sample, so that several cores have work
_FIRST_SLOTS = 48
_KEPT_BYTES = 1 << 28  # of Hessians, that a batch may keep from one walk to the next


def _pad_rows(tensor: Tensor) -> np.ndarray:
    """The tensor as an array whose last axis can be read in vectors."""
    array = tensor.numpy()
    length = padded(array.shape[-1])
    if length == array.shape[-1] and array.flags.c_contiguous:
        return array
    longer = aligned((*array.shape[:-1], length), array.dtype)
    longer[..., : array.shape[-1]] = array
    return longer


def _as_products(design: Design) -> tuple[Tensor, np.ndarray]:
    """The factors of a design, and the pair of them for each column."""
    if isinstance(design, ProductDesign):
        return design.factors, design.pairs.contiguous().numpy()
    assert isinstance(design, DenseDesign)
    return design.matrix, np.arange(design.width) * [[0], [1]]  # the intercept times each column


def _gram_arrays(smooth: Smooth, dtype: np.dtype) -> tuple[np.ndarray, ...]:
    """The last three arrays of `Data`, by sample. Without a Gram matrix they hold nothing."""
    samples, targets = smooth.shape.samples, smooth.shape.targets
    if not isinstance(smooth, GramLosses):
        return tuple(
            np.zeros(s, dtype) for s in ((samples, 0, 0), (samples, targets, 0), (samples, targets))
        )
    slopes = _pad_rows(smooth.slope).reshape(samples, targets, -1)
    return _pad_rows(smooth.hessian), slopes, smooth.constant.view(samples, -1).numpy()


@dataclass
class _Block:
    """Some targets of one sample."""

    sample: int
    targets: slice
    data: Data
    points: Points
    curvatures: Curvatures | None = None


class CompiledPath:
    """The compiled `Engine`, for the rows `whole`, their `smooth` part, and ℓ1 weights `penalties`."""

    def __init__(
        self, whole: Block, smooth: Smooth, penalties: Tensor, tol: float, max_rounds: int
    ) -> None:
        self.shape, self.tol, self.rows = smooth.shape, tol, whole.weight.shape[2]
        self.parts = split_rows(whole, budget_for(penalties.device).rows)
        by_sample = (self.shape.samples, self.shape.targets)
        means = self._correlate(torch.arange(self.shape.samples, device="cpu"), whole.weight)[
            :, 0
        ].numpy()
        means[:, 0] = 0
        intercepts = smooth.intercepts().unflatten(0, by_sample).numpy()
        factors, pairs = _as_products(whole.design)
        used = slice(0 if isinstance(smooth, GramLosses) else None)
        factors, responses, weights = (
            _pad_rows(x[..., used])
            for x in (factors, whole.response.unflatten(0, by_sample), whole.weight[:, 0])
        )
        grams, slopes, constants = _gram_arrays(smooth, means.dtype)
        settings = (smooth.quadratic, float(np.finfo(means.dtype).eps), tol, max_rounds)
        self.blocks = []
        for sample, own in product(range(self.shape.samples), self._cut()):
            of_sample = (factors[sample], pairs, means[sample], weights[sample])
            of_gram = (grams[sample], slopes[sample, own], constants[sample, own])
            data = Data._make(
                [*of_sample, responses[sample, own], penalties[own].numpy(), *of_gram, *settings]
            )
            self.blocks.append(
                _Block(sample, own, data, Points.at(intercepts[sample, own], self.shape.columns))
            )

    def _cut(self) -> list[slice]:
        """Equal blocks of a sample's targets. They do not depend on the and nor does rounding."""
        shape = self.shape
        room = budget_for(torch.device("cpu")).tile // (
            shape.outputs * self.parts[0].design.scratch
        )
        most = min(
            max(room, 1),
            _MOST_PROBLEMS if shape.samples > 1 else max(shape.targets // _FEWEST_BLOCKS, 1),
            _MOST_PROBLEMS,
        )
        ends = np.linspace(0, shape.targets, -(-shape.targets // most) + 1).round().astype(int)
        return [slice(start, end) for start, end in zip(ends, ends[1:], strict=False)]

    def _correlate(self, samples: Tensor, residuals: Tensor) -> Tensor:
        residuals_by_part = residuals[:, :, : self.rows].split(self.parts[0].weight.shape[2], 2)
        parts = zip(self.parts, residuals_by_part, strict=True)
        return add_up((part.design.correlate(samples, own),) for part, own in parts)[0]

    def plan(
        self, rhos: Sequence[float], wanted: Tensor | None, progress: Callable[[int], object] | None
    ) -> Plan[Solutions]:
        """A task for each block, and how to join their answers. See `PathSolver.solve`."""
        shape, grid = self.shape, np.array(rhos, float).clip(min=SMALLEST_RHO)
        chosen = np.ones((shape.samples, shape.targets), bool) if wanted is None else wanted.numpy()
        blocks = [block for block in self.blocks if chosen[block.sample, block.targets].any()]
        tasks = [
            partial(self._walk, block, grid, chosen[block.sample, block.targets], progress)
            for block in blocks
        ]
        return Plan(tasks, partial(self._join, blocks, len(grid)))

    def _walk(
        self,
        block: _Block,
        rhos: np.ndarray,
        wanted: np.ndarray,
        progress: Callable[[int], object] | None,
    ) -> Journey:
        data, points, journey = block.data, block.points, _begin(block.data, rhos, wanted)
        curvatures, work = block.curvatures or Curvatures.empty(data), None
        gradients, sample = (
            np.zeros((len(wanted), 0), data.means.dtype),
            torch.tensor([block.sample], device="cpu"),
        )
        while journey.counts[ACTIVE]:
            raise_if_stopped()
            size = int(points.size.max())
            needed = size + max(LEAST_CANDIDATES, size // 2)
            if work is None or needed > len(work.beta):
                slots = max(
                    padded(needed * 5 // 4),
                    _FIRST_SLOTS,
                    points.index.shape[1] // PADDING * PADDING,
                )
                points = points if points.index.shape[1] == slots else points.with_slots(slots)
                curvatures = (
                    curvatures
                    if curvatures.hessian.shape[1] == slots
                    else curvatures.with_slots(slots)
                )
                work = Work.of(data, slots)
            if (room := journey.counts[FOUND] + len(wanted) * size) > len(journey.found_value):
                journey = journey.with_room(4 * room)
            arguments, answers = (
                (data, points, curvatures, journey, work, gradients),
                journey.counts[ANSWERS],
            )
            compiled_advance(*arguments)(*arguments)
            if progress:
                progress(int(journey.counts[ANSWERS] - answers))
            if active := journey.counts[ACTIVE]:
                gradients = self._gradients(data, sample, journey.residuals[:active])
        block.points = points
        block.curvatures = (
            curvatures
            if curvatures.hessian.nbytes * len(self.blocks) <= _KEPT_BYTES
            and self.shape.samples == 1
            else None
        )
        return journey._replace(residuals=np.zeros(0))

    def plan_refit(self, index: Tensor, start: Tensor, ridge: Tensor) -> Plan[Refit]:
        def join(parts: list[Refit]) -> Refit:
            return Refit(*map(torch.cat, zip(*parts, strict=True)))

        tasks = [
            partial(_refit, block.data, *(x[block.targets].numpy() for x in (index, start, ridge)))
            for block in self.blocks
        ]
        return Plan(tasks, join)

    def _gradients(self, data: Data, sample: Tensor, residuals: np.ndarray) -> np.ndarray:
        if len(data.gram):  # the kernel has put the gradients there
            return residuals[:, 0]
        vectors = torch.from_numpy(residuals).flatten(0, 1)[None]
        return self._correlate(sample, vectors).view(len(residuals), -1).numpy()

    def _join(self, blocks: list[_Block], stages: int, journeys: list[Journey]) -> Solutions:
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


def _begin(data: Data, rhos: np.ndarray, wanted: np.ndarray) -> Journey:
    problems, outputs, rows = data.responses.shape
    return Journey(
        rhos,
        stage=np.zeros(problems, int),
        rounds=np.full(problems, -1),
        active=np.argsort(~wanted, kind="stable"),
        residuals=aligned((problems, outputs, rows or data.gram.shape[1]), data.means.dtype),
        figures=np.zeros((4, len(rhos), problems)),
        found_place=np.zeros((2, 0), int),
        found_value=np.zeros(0, data.means.dtype),
        counts=np.array([wanted.sum(), 0, 0]),
        first_steps=0,
        stop=stop_flag(),
    )


def _refit(data: Data, index: np.ndarray, start: np.ndarray, ridge: np.ndarray) -> Refit:
    """A ridge regression is a working set that never changes, at ρ = 0."""
    real, slots = np.isfinite(ridge), padded(index.shape[1])
    points = (
        Points.at(start, 0)
        ._replace(index=index, ridge=np.where(real, ridge, 0), size=real.sum(1))
        .with_slots(slots)
    )
    curvatures, work = Curvatures.empty(data).with_slots(slots), Work.of(data, slots)
    going = np.ones(len(index), bool)
    for _ in range(data.max_rounds):
        raise_if_stopped()
        journey = _begin(data, np.zeros(1), going)._replace(first_steps=data.max_rounds)
        arguments = (data, points, curvatures, journey, work, np.zeros((0, 0), start.dtype))
        compiled_advance(*arguments)(*arguments)
        if not (going := points.violation > data.tol).any():
            break
    loss = points.loss - (points.ridge * np.square(points.value)).sum(1) / 2
    return Refit(
        *map(torch.from_numpy, (points.value[:, : index.shape[1]], loss, points.violation))
    )
