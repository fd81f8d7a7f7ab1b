"""Walk a batch of group lasso problems down a grid of ρ, in tasks that share nothing."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...compiled.compiling import compiled
from ...compiled.layout import aligned, padded, with_padding
from ...compiled.row_losses import description
from ...engine import SMALLEST_RHO, Request, Solutions
from ...path import first_entry
from ...refit import RidgeFits, refit
from ...smooth.designs import as_products
from ...smooth.rows import Block, RowLosses
from ...threads import Plan, cores, raise_if_stopped, stop_flag
from ..descent import FIRST_CURVATURE, OverlappingGroups
from ..overlap import FLOOR
from ..proximal_gradient import LEAST_METRIC
from . import rounds
from .arrays import Answers, Grid, Progress, Room, Sample

_TASKS_PER_CORE = 4  # for each family, so that the cores finish together


class _Found(NamedTuple):
    """The `Answers` of one problem, without their spare room."""

    problem: int
    figures: np.ndarray
    counts: np.ndarray
    position: np.ndarray
    value: np.ndarray


class CompiledGroups:
    """The compiled `Engine` for the group penalty of node regressions.

    Each column must be in the groups of its two factors, and those must differ.
    """

    heeds_patience = False

    def __init__(
        self,
        whole: Block,
        smooth: RowLosses,
        penalty: OverlappingGroups,
        tol: float,
        max_rounds: int,
    ) -> None:
        self.smooth, self.shape, self.tol, self.max_rounds = smooth, smooth.shape, tol, max_rounds
        self.penalty, shape = penalty, self.shape
        factors, pairs = as_products(whole.design)
        self.factors = with_padding(factors.numpy())
        self.weights = with_padding(whole.weight[:, 0].numpy())
        self.responses = with_padding(whole.response.unflatten(0, (shape.samples, -1)).numpy())
        self.scales = penalty.scales.view(-1, shape.targets, shape.coefficients).numpy()
        self.radii = np.append(penalty.radii.numpy(), 0).astype(self.weights.dtype)
        self.intercepts = smooth.intercepts().numpy()
        self.groups = np.full(factors.shape[1], len(self.radii) - 1)
        self.groups[pairs] = penalty.owners.numpy()
        self._lay_out(pairs)
        self.progress: dict[int, Progress] = {}

    def plan_entry(self) -> Plan[float]:
        """One gradient is all that it takes, which tensors do as fast."""
        return Plan(
            [partial(first_entry, self.smooth, self.penalty, self.tol, self.max_rounds)], max
        )

    def _lay_out(self, pairs: np.ndarray) -> None:
        """Of a pair the constant leads, or else the factor with more partners."""
        times, outputs = np.bincount(pairs.ravel()), self.shape.outputs
        times[0] = times.max() + 1
        leader, partner = np.where(times[pairs[0]] >= times[pairs[1]], pairs, pairs[::-1])
        self.leaders, line = np.unique(leader, return_inverse=True)
        column = np.full((len(self.leaders), 1, len(self.groups)), -1)
        column[line, 0, partner] = np.arange(len(line))
        index = np.where(column < 0, -1, column + self.shape.columns * np.arange(outputs)[:, None])
        self.coefficient = index.reshape(-1, len(self.groups))
        used = self.coefficient >= 0
        self.spans = np.column_stack([used.argmax(1), used.shape[1] - used[:, ::-1].argmax(1)])

    def plan(self, request: Request) -> Plan[Solutions]:
        rhos, wanted, progress, _ = request
        shape, grid = self.shape, np.array(rhos, float).clip(min=SMALLEST_RHO)
        chosen = np.ones((shape.samples, shape.targets), bool) if wanted is None else wanted.numpy()
        pieces = -(-_TASKS_PER_CORE * cores() // shape.samples)
        tasks = [
            partial(self._walk, sample, targets[first::pieces], grid, progress)
            for sample, targets in enumerate(map(np.flatnonzero, chosen))
            for first in range(min(pieces, len(targets)))
        ]
        if tasks:  # compiled here, where Ctrl-C can end that
            self._kernel(*self._arrays(0), self._start(0, 0, 0), self._answers(grid[:0]), 0)
        return Plan(tasks, partial(self._join, len(grid)))

    def plan_refit(self, index: Tensor, start: Tensor, ridge: Tensor) -> Plan[RidgeFits]:
        """A refit has no groups."""
        task = partial(refit, self.smooth, index, start, ridge, self.tol, self.max_rounds)
        return Plan([task], lambda results: results[0])

    def _kernel(self, *example: object) -> Callable[..., None]:
        return compiled(rounds.walk, self.weights.dtype, *example)

    def _arrays(self, number: int) -> tuple[Sample, Grid, Grid, Room]:
        """For one sample."""
        values, weights, outputs = self.factors[number], self.weights[number], self.shape.outputs
        (lines, count), dtype = self.coefficient.shape, weights.dtype
        whole, part = (Grid.with_room(lines, count, len(weights), dtype) for _ in range(2))
        whole.size[:], whole.group[:], whole.span[:] = (lines, count), self.groups, self.spans
        whole.values[:, : len(weights)], whole.transposed[:, :count] = values, values.T
        whole.leader[:] = self.leaders.repeat(outputs)
        whole.output[:] = np.arange(lines) % outputs
        whole.metric[:] = LEAST_METRIC

        exact = values.astype(float)
        leading = exact[self.leaders]
        means = (leading * weights) @ exact.T
        means[0, 0] = 0  # the intercept is not centred
        variances = (np.square(leading) * weights) @ np.square(exact).T - np.square(means)
        whole.mean[:lines, :count] = means.repeat(outputs, 0)
        contrasts, quadratic, poisson = description(self.smooth.loss)
        sample = Sample(
            weights,
            self.responses[number],
            self.scales[number % len(self.scales)],
            self.coefficient,
            variances.repeat(outputs, 0),
            self.radii,
            contrasts,
            quadratic,
            poisson,
            float(np.finfo(dtype).eps),
            self.tol,
            self.max_rounds,
            stop_flag(),
        )
        return sample, whole, part, Room.of(sample, whole)

    def _radii(self, target: int) -> np.ndarray:
        shares = self.penalty.shares
        return self.radii if shares is None else self.radii * np.pad(shares[target].numpy(), (0, 1))

    def _start(self, problem: int, lines: int, width: int) -> Progress:
        dtype, intercepts = self.weights.dtype, self.intercepts[problem]
        points = aligned((2, max(lines, len(intercepts)), max(width, 1)), dtype)
        points[:, : len(intercepts), 0] = intercepts
        t = np.full((2, padded(len(self.radii))), FLOOR, dtype)
        return Progress._make([*points, *t, np.array([FIRST_CURVATURE, np.inf, np.inf])])

    def _answers(self, rhos: np.ndarray) -> Answers:
        room, dtype = len(rhos) * self.shape.coefficients, self.weights.dtype
        ends = np.zeros(len(rhos) + 1, int)
        return Answers(
            rhos, np.zeros((4, len(rhos))), ends, np.empty(room, int), np.empty(room, dtype)
        )

    def _walk(
        self,
        number: int,
        targets: np.ndarray,
        rhos: np.ndarray,
        progress: Callable[[int], object] | None,
    ) -> list[_Found]:
        sample, whole, part, room = self._arrays(number)
        arrays, answers, found = (whole, part, room), self._answers(rhos), []
        for target in targets.tolist():
            problem = number * self.shape.targets + target
            own = self.progress.get(problem) or self._start(problem, *whole.point.shape)
            self._kernel()(
                sample._replace(radii=self._radii(target)), *arrays, own, answers, target
            )
            raise_if_stopped()
            own.point[:], own.t[:] = whole.point, room.t
            self.progress[problem] = own
            entries = (x[: answers.ends[-1]].copy() for x in (answers.coefficient, answers.value))
            found.append(_Found(problem, answers.figures.copy(), np.diff(answers.ends), *entries))
            if progress:
                progress(len(rhos))
        return found

    def _join(self, stages: int, by_task: list[list[_Found]]) -> Solutions:
        shape, dtype = self.shape, self.weights.dtype
        figures = np.zeros((4, stages, shape.problems), dtype)
        entries = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0, dtype))]
        for found in sorted((x for some in by_task for x in some), key=lambda x: x.problem):
            figures[:, :, found.problem] = found.figures
            slots = np.arange(stages) * shape.problems + found.problem
            entries.append((slots.repeat(found.counts), found.position, found.value))
        loss, objective, violation, spent = torch.from_numpy(figures).unflatten(
            2, (shape.samples, -1)
        )
        slot, index, value = (
            torch.from_numpy(np.concatenate(x)) for x in zip(*entries, strict=True)
        )
        converged = violation <= self.tol
        return Solutions(loss, objective, violation, converged, spent.long(), slot, index, value)
