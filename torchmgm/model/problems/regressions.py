"""Pose a table's node regressions to the solver, on any sets of its rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch

from ...solver import (
    Batch,
    Engine,
    Penalty,
    Solutions,
    first_entry,
    full_precision,
    pose,
    run_plans,
)
from ...solver.path import SMALLEST_RHO
from ...tables import Table
from ..coefficients import Coefficients, SolvedRegressions
from ..factors import Factors
from ..fitted_graphs import FittedGraphs
from .audit import Auditor
from .families import Family, families
from .memory import check_memory
from .penalties import Calibration, node_penalty, varies_with_kappa
from .placement import is_compiled
from .settings import Settings

Progress = Callable[[int], object]


class NodeRegressions:
    """A complete table on a device, with the penalties of its regressions."""

    def __init__(self, table: Table, settings: Settings) -> None:
        self.table, self.settings = table, settings
        self.factors = Factors.of(table)
        # Imputations lie end to end. The whole table is all of them, and a resample takes one.
        cells = table.cells if table.imputations is None else np.hstack(list(table.imputations))
        self.weights = np.resize(table.weights, cells.shape[1])
        check_memory(self.factors, cells.shape[1], settings)
        self.families = families(self.factors, settings.interactions)
        self.compiled = is_compiled(self.factors, len(table.rows), settings)
        calibration = Calibration.of(table, self.factors) if settings.calibrate else None
        self.cells, self.calibration = cells, calibration
        self.offsets = calibration.offsets if calibration else np.zeros(len(self.factors))
        self.penalties = [
            node_penalty(family, self.factors, settings, calibration) for family in self.families
        ]
        precision = np.float32 if settings.dtype == torch.float32 else np.float64
        self.values = self.move(self.factors.values(cells, precision))  # (factors, rows)

    def move(self, array: np.ndarray) -> torch.Tensor:
        """`array` in the solver's precision, on its device."""
        return torch.from_numpy(array).to(self.settings.dtype).to(self.settings.device)

    def read(self, estimates: SolvedRegressions) -> FittedGraphs:
        """`estimates` of these regressions as graphs and parameters."""
        return FittedGraphs(self.factors, self.offsets, self.settings.rule, estimates)

    def walk(self, samples: Sequence[np.ndarray] | None = None, stages: int = 1) -> "Walk":
        """Start paths on `samples`, each an array of rows, or else on the whole table.

        `stages` is the length of the grid, if it will come in one piece.
        """
        with full_precision(self.settings.device):
            if samples is None:
                values, weights = self.values[None], self.move(self.weights)[None]
            else:
                values, weights = self._gather(samples)
            # A factor that is constant in a sample becomes 0 there, so it selects nothing.
            varying = values.amax(2, keepdim=True) > values.amin(2, keepdim=True)
            varying[:, 0] = True
            predictors = values
            if self.settings.calibrate or not varying.all():
                predictors = (values - self.move(self.offsets)[:, None]).mul_(varying)
            batches = [
                self._pose(*pair, values, predictors, weights)
                for pair in zip(self.families, self.penalties, strict=True)
            ]
            limits = self.settings.tol, self.settings.max_iter, stages
            engines = [batch.engine(*limits) for batch in batches]
        shares = (
            [self.table.weights] if samples is None else [self.table.weights[r] for r in samples]
        )
        return Walk(
            self,
            samples,
            batches,
            engines,
            np.array([own.sum() ** 2 / (own @ own) for own in shares]),
        )

    def auditor(self, rows: np.ndarray | None) -> Auditor:
        """For the sample of `rows`, from the host's own copy of the table."""
        places: Any = slice(None)
        if rows is not None:
            places = rows + len(self.table.rows) * self.table.copy_for(rows)
        values = self.factors.values(self.cells[:, places])
        return Auditor(self.factors, self.settings, self.calibration, values, self.weights[places])

    def _pose(
        self,
        family: Family,
        penalty: Penalty,
        values: torch.Tensor,
        predictors: torch.Tensor,
        weights: torch.Tensor,
    ) -> Batch:
        response, copies = family.response(values), len(self.settings.kappas)
        if copies > 1 and varies_with_kappa(family, self.settings):
            response = response.repeat(1, copies, 1, 1)
        return pose(
            family.predictors.design(predictors),
            family.loss,
            response,
            weights,
            penalty,
            self.compiled,
        )

    def _gather(self, samples: Sequence[np.ndarray]) -> tuple[torch.Tensor, torch.Tensor]:
        """Short samples are padded with their own rows, at weight 0."""
        lengths = np.array([len(rows) for rows in samples])
        rows = np.stack([np.resize(rows, lengths.max()) for rows in samples])
        weights = self.table.weights[rows] * (np.arange(lengths.max()) < lengths[:, None])
        copies = np.array([self.table.copy_for(own) for own in samples])
        index = torch.from_numpy(rows + len(self.table.rows) * copies[:, None]).to(
            self.settings.device
        )
        return self.values[:, index].transpose(0, 1).contiguous(), self.move(weights)


@dataclass(frozen=True)
class Walk:
    """Paths in progress. Each call to `solve` is warm-started from the last."""

    regressions: NodeRegressions
    rows: Sequence[np.ndarray] | None  # of each sample, unless the one sample is the whole table
    batches: list[Batch]  # one for each family, like the next
    engines: list[Engine]
    sizes: np.ndarray  # (samples,): Kish's effective numbers of rows

    @property
    def samples(self) -> int:
        return len(self.sizes)

    @property
    def problems(self) -> int:
        """The number of regressions at one ρ."""
        return sum(batch.smooth.shape.problems for batch in self.batches)

    def entry(self) -> float:
        """The ρ below which the first coefficient of any regression is non-zero."""
        with full_precision(self.regressions.settings.device):
            return max(first_entry(b.smooth, b.penalty) for b in self.batches)

    def solve(
        self,
        rhos: Sequence[float] | np.ndarray,
        wanted: np.ndarray | None = None,
        progress: Progress | None = None,
    ) -> SolvedRegressions:
        """Fits at decreasing `rhos`, for the `wanted` (samples, kappas, nodes) if given."""
        settings, nodes = self.regressions.settings, len(self.regressions.table.variables)
        shape = (len(rhos), self.samples, len(settings.kappas), nodes)
        figures, terms = np.zeros((3, *shape)), []
        converged = np.ones(shape, bool)
        families, grid = self.regressions.families, [float(rho) for rho in rhos]
        with full_precision(settings.device):
            # The last families have the most levels and the longest tasks, so they go first.
            plans = [
                engine.plan(grid, self._chosen(family, wanted), progress)
                for family, engine in zip(families[::-1], self.engines[::-1], strict=True)
            ]
            solutions = run_plans(plans, partial(full_precision, settings.device))[::-1]
        for family, found in zip(families, solutions, strict=True):
            if settings.device.type != "cpu":
                self._auditor.check(family, found, self.samples - 1, max(grid[-1], SMALLEST_RHO))
            varies = varies_with_kappa(family, settings)
            layout = (*shape[:2], -1, len(family.nodes))
            for place, figure in enumerate([found.loss, found.objective, found.violation]):
                figures[place][..., family.nodes] = figure.numpy().reshape(layout)
            converged[..., family.nodes] = found.converged.numpy().reshape(layout)
            terms += _terms(found, family, 1 if varies else shape[2])
        loss, objective, violation = figures.reshape(3, -1, nodes)
        return SolvedRegressions(
            loss, objective, violation, converged.reshape(-1, nodes), Coefficients.join(terms)
        )

    @cached_property
    def _auditor(self) -> Auditor:
        return self.regressions.auditor(None if self.rows is None else self.rows[-1])

    def _chosen(self, family: Family, wanted: np.ndarray | None) -> torch.Tensor | None:
        """The `wanted` among a family's problems, (samples, targets)."""
        if wanted is None:
            return None
        settings, nodes = self.regressions.settings, len(self.regressions.table.variables)
        mask = np.broadcast_to(wanted, (self.samples, len(settings.kappas), nodes))[
            :, :, family.nodes
        ]
        varies = varies_with_kappa(family, settings)
        return torch.from_numpy(mask.reshape(self.samples, -1) if varies else mask.any(1))


def _terms(found: Solutions, family: Family, copies: int) -> list[Coefficients]:
    """Name the solver's coefficients, repeating them for each κ if they were solved once."""
    slot, column = found.slot.numpy(), found.index.numpy()
    fit = slot // len(family.nodes)
    output = slot - fit * len(family.nodes)  # among those of all nodes
    outputs, columns = family.responses.shape[1], family.predictors.pairs.shape[1]
    if outputs > 1:
        output, column = output * outputs + column // columns, column % columns
    response = family.responses.ravel().take(output)
    left, right = (side.take(column) for side in family.predictors.pairs)
    terms = Coefficients(fit, response, left, right, found.value.numpy().astype(float))
    if not family.responses.all():
        terms = terms.select(response > 0)
    return (
        [terms]
        if copies == 1
        else [terms._replace(fit=terms.fit * copies + copy) for copy in range(copies)]
    )
