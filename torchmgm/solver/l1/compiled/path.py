"""Walk a batch of ℓ1 problems down a grid of ρ, in blocks that share nothing."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from functools import partial
from itertools import product

import numpy as np
import torch
from torch import Tensor

from ...compiled.compiling import compiled
from ...compiled.layout import PADDING, aligned, padded, with_padding
from ...compiled.row_losses import description
from ...path import ABOVE_ALL, SMALLEST_RHO, Solutions
from ...refit import RidgeFits
from ...smooth.batch import Smooth
from ...smooth.designs import ProductDesign, as_products
from ...smooth.gram import GramLosses
from ...smooth.losses import Squared
from ...smooth.rows import Block, RowLosses, column_means, column_norms
from ...threads import Plan, cores, raise_if_stopped, stop_flag
from ..tuning_constants import LEAST_CANDIDATES, WIDE_FOR_KERNELS
from ..watch import is_wide
from ..weights import Weights
from .arrays import Bounds, Curvatures, Data, Journey, Points, Scratch, by_leader
from .panels import Panels, Runs
from .rounds import advance
from .sets import ACTIVE, ANSWERS, FOUND

_MOST_PROBLEMS = 128  # outputs in a block, beyond which there is no interpreter time left to save
_MOST_GRADIENTS = 1 << 19  # numbers in a block's gradients, which should stay near the cache
_BLOCKS_PER_CORE = 2  # for each family, so that the cores finish together
_FIRST_SLOTS = 48
_TARGETS_TO_SHARE = 50
_STAGES_OF_ROOM = 10  # for the answers of full working sets, before their arrays grow
_WORK_PER_CALL = 1 << 32  # multiplications, about 0.2 s, before the progress bar is told
_KEPT_BYTES = (
    1 << 28
)  # of Hessians, and again of gradients, that a batch may keep from one walk to the next


def _pad_rows(tensor: Tensor) -> np.ndarray:
    return with_padding(tensor.numpy())


def _column_means(smooth: Smooth) -> np.ndarray:
    if isinstance(smooth, RowLosses):
        return column_means(smooth).numpy()
    assert isinstance(smooth, GramLosses)
    means = (smooth.hessian[:, 0] / 2).numpy()
    means[:, 0] = 0
    return means


def _gram_arrays(smooth: Smooth, dtype: np.dtype) -> tuple[np.ndarray, ...]:
    """The last three arrays of `Data`, by sample. Without a Gram matrix they hold nothing."""
    samples, targets = smooth.shape.samples, smooth.shape.targets
    if not isinstance(smooth, GramLosses):
        return tuple(
            np.zeros(s, dtype) for s in ((samples, 0, 0), (samples, targets, 0), (samples, targets))
        )
    slopes = _pad_rows(smooth.slope).reshape(samples, targets, -1)
    return _pad_rows(smooth.hessian), slopes, smooth.constant.view(samples, -1).numpy()


def _bounds_pay(smooth: Smooth) -> bool:
    """Their set-up is shared by a sample's targets, so few of those need more columns."""
    return is_wide(smooth, WIDE_FOR_KERNELS * max(_TARGETS_TO_SHARE // smooth.shape.targets, 1))


def _reaches(smooth: Smooth, penalties: Weights, mains: int) -> np.ndarray:
    """(samples, targets, 2) for `Bounds`, with no targets unless the problems are wide."""
    if not (isinstance(smooth, RowLosses) and _bounds_pay(smooth)):
        return np.zeros((smooth.shape.samples, 0, 2))
    norms, parts = column_norms(smooth), (slice(1, mains), slice(mains, None))
    return np.stack([penalties.reach(norms, smooth.shape.targets, part) for part in parts], axis=2)


@dataclass
class _Block:
    """Some targets of one sample."""

    sample: int
    targets: slice
    data: Data
    points: Points
    bounds: Bounds
    curvatures: Curvatures | None = None
    gradients: np.ndarray | None = None  # (problems, any): at `points`, for all or none of them


class CompiledPath:
    """The compiled `Engine`, for the rows `whole`, their `smooth` part, and ℓ1 `penalties`."""

    def __init__(
        self, whole: Block, smooth: Smooth, penalties: Weights, tol: float, max_rounds: int
    ) -> None:
        self.shape, self.tol, self.wide = smooth.shape, tol, _bounds_pay(smooth)
        by_sample = (self.shape.samples, self.shape.targets)
        intercepts = smooth.intercepts().unflatten(0, by_sample).numpy()
        all_factors, pairs = as_products(whole.design)
        used = slice(0 if isinstance(smooth, GramLosses) else None)
        factors, responses, weights = (
            _pad_rows(x[..., used])
            for x in (all_factors, whole.response.unflatten(0, by_sample), whole.weight[:, 0])
        )
        means = _column_means(smooth)
        shared = whole.design.derived if isinstance(whole.design, ProductDesign) else {}
        derived = shared.setdefault("wide" if self.wide else "tall", {})
        if "leaders" not in derived:
            derived["mains"] = int(np.count_nonzero(pairs[0] == 0))
            derived["leaders"] = (pairs, *by_leader(pairs[:, : 1 if self.wide else None]))
        mains, self.panels = derived["mains"], [Panels.none(means.dtype)] * len(factors)
        if self.wide:
            derived["runs"] = derived.get("runs") or Runs.of(pairs, mains)
            self.panels = [Panels.of(derived["runs"], own) for own in all_factors.numpy()]
        reaches = _reaches(smooth, penalties, mains)
        grams, slopes, constants = _gram_arrays(smooth, means.dtype)
        patterns, *by_target = (
            getattr(penalties, f.name).contiguous().numpy() for f in fields(penalties)
        )
        loss = smooth.loss if isinstance(smooth, RowLosses) else Squared()
        settings = (*description(loss), mains, float(np.finfo(means.dtype).eps), tol, max_rounds)
        self.blocks = []
        for sample, own in product(range(self.shape.samples), self._cut()):
            first = sample * self.shape.targets % len(penalties)
            of_rows = (means[sample], weights[sample], responses[sample, own])
            of_penalty = (
                patterns,
                *(x[first : first + self.shape.targets][own] for x in by_target),
            )
            of_gram = (grams[sample], slopes[sample, own], constants[sample, own])
            data = Data._make(
                [factors[sample], *derived["leaders"], *of_rows, *of_penalty, *of_gram, *settings]
            )
            points = Points.at(intercepts[sample, own], self.shape.columns)
            bounds = Bounds.unknown(reaches[sample, own], weights[sample])
            self.blocks.append(_Block(sample, own, data, points, bounds))
        # Loaded here, where Ctrl-C can end a compilation.
        data, points = self.blocks[0].data, self.blocks[0].points
        idle = _begin(data, np.zeros(1), np.zeros(len(points.size), bool))
        self.advance = compiled(
            advance,
            means.dtype,
            data,
            points,
            Curvatures.empty(data),
            self.blocks[0].bounds,
            self.panels[0],
            idle,
            Scratch.of(data, PADDING),
            0,
        )

    @property
    def lanes(self) -> int:
        return 1

    def _cut(self) -> list[slice]:
        """Blocks of a sample's targets. No answer depends on them, not even by rounding."""
        shape = self.shape
        unit = 4 if shape.outputs == 1 else 1  # gradients are computed four at a time
        share = (
            -(-shape.targets * shape.samples // (_BLOCKS_PER_CORE * cores()))
            if cores() > 1
            else shape.targets
        )
        size = min(share, _MOST_PROBLEMS // shape.outputs)
        size = size if self.wide else min(size, _MOST_GRADIENTS // shape.coefficients)
        size = max(-(-size // unit), 1) * unit
        return [slice(start, start + size) for start in range(0, shape.targets, size)]

    def plan(
        self, rhos: Sequence[float], wanted: Tensor | None, progress: Callable[[int], object] | None
    ) -> Plan[Solutions]:
        """A task for each block, and how to join their answers. See `PathSolver.solve`."""
        shape = self.shape
        grid = np.array(rhos, float).clip(min=SMALLEST_RHO)
        chosen = np.ones((shape.samples, shape.targets), bool) if wanted is None else wanted.numpy()
        blocks = [block for block in self.blocks if chosen[block.sample, block.targets].any()]
        # Only a search picks problems, and it will come back for more of the grid.
        keep = wanted is not None and self._gradients_fit
        tasks = [
            partial(self._walk, block, grid, chosen[block.sample, block.targets], keep, progress)
            for block in blocks
        ]
        return Plan(tasks, partial(self._join, blocks, len(grid)))

    def plan_entry(self) -> Plan[float]:
        """Its gradients then begin the path."""

        def entry(block: _Block) -> float:
            all_wanted = np.ones(len(block.points.size), bool)
            journey = self._walk(
                block, np.array([ABOVE_ALL]), all_wanted, self._gradients_fit, None
            )
            block.points.last_rho[:] = np.inf
            return float(journey.entries.max())

        return Plan([partial(entry, block) for block in self.blocks], max)

    @property
    def _gradients_fit(self) -> bool:
        itemsize = self.blocks[0].data.means.itemsize
        size = self.shape.problems * self.shape.coefficients * itemsize
        return size <= _KEPT_BYTES and not self.wide  # a wide problem keeps its bounds instead

    def _walk(
        self,
        block: _Block,
        rhos: np.ndarray,
        wanted: np.ndarray,
        keep_gradients: bool,
        progress: Callable[[int], object] | None,
    ) -> Journey:
        data, points, panels = block.data, block.points, self.panels[block.sample]
        journey = _begin(block.data, rhos, wanted, self.wide)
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
        curvatures = block.curvatures or Curvatures.empty(data)
        work = None
        rounds = max(
            _WORK_PER_CALL // (data.scales.size * len(data.means) * max(len(data.weights), 1)), 1
        )
        while journey.counts[ACTIVE]:
            size = int(points.size.max())
            if size + LEAST_CANDIDATES > points.coefficient.shape[1]:
                points = points.with_slots(max(padded(2 * size), _FIRST_SLOTS))
                work = None
            if work is None:
                slots = points.coefficient.shape[1]
                work = Scratch.of(data, slots, panels.room() if self.wide else None)
                curvatures = (
                    curvatures
                    if curvatures.hessian.shape[1] == slots
                    else curvatures.with_slots(slots)
                )
            if journey.counts[FOUND] + len(wanted) * size > len(journey.found_value):
                to_come = len(wanted) * len(work.beta) * min(len(rhos), _STAGES_OF_ROOM)
                journey = journey.with_room(2 * int(journey.counts[FOUND]) + to_come)
            answers = journey.counts[ANSWERS]
            self.advance(data, points, curvatures, block.bounds, panels, journey, work, rounds)
            raise_if_stopped()
            if progress:
                progress(int(journey.counts[ANSWERS] - answers))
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
        gradients=aligned(
            ((4 if wide else problems) * each,),
            data.means.dtype,
            zeros=False,
        ),
        kept=np.zeros((0, 0), data.means.dtype),
        entries=np.zeros(0),
        figures=np.zeros((4, len(rhos), problems)),
        found_place=np.zeros((2, 0), int),
        found_value=np.zeros(0, data.means.dtype),
        counts=np.array([wanted.sum(), 0, 0]),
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
        advance(data, points, curvatures, no_bounds, no_panels, journey, work, 1)
        if not (going := points.violation > data.tol).any():
            break
    loss = points.loss - (points.ridge * np.square(points.value)).sum(1) / 2
    return RidgeFits(
        *map(torch.from_numpy, (points.value[:, : index.shape[1]], loss, points.violation))
    )
