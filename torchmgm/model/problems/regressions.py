"""Pose a table's node regressions to the solver, on any sets of its rows."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch

from ...solver import Penalty, full_precision, pose
from ...solver.assemble import in_whole_vectors
from ...tables import Table
from ..coefficients import SolvedRegressions
from ..factors import Factors
from ..fitted_graphs import FittedGraphs
from .audit import Auditor
from .families import families, screened_for_products, usable_factors
from .memory import predict_path, refuse_past
from .penalties import Calibration, node_penalty, varies_with_kappa
from .settings import Settings
from .walk import Walk


class NodeRegressions:
    """A complete table on a device, with the penalties of its regressions."""

    def __init__(self, table: Table, settings: Settings) -> None:
        self.table = table
        self.settings = settings
        self.factors = Factors.of(table)
        self.cells, self.weights = _distinct_rows(table)
        # A resample takes one imputation, and finds it where they lie end to end.
        self._in_full = (
            table.cells if table.imputations is None else np.hstack(list(table.imputations))
        )
        job = self.factors, self._in_full.shape[1], settings
        refuse_past(predict_path(*job, settings.compiled_paths), *job)
        self.compiled = settings.compiled_paths
        self.families = families(
            self.factors,
            settings.interactions,
            settings.linear_scores,
            settings.fitted(self.factors),
            screened_for_products(self.factors, table.cells),
            self.compiled,
        )
        self.calibration = self._calibrate(table)
        self.offsets = self._offsets(self.calibration)

    @cached_property
    def penalties(self) -> list[Penalty]:
        """One for each family."""
        return [
            node_penalty(f, self.factors, self.settings, self.calibration) for f in self.families
        ]

    @cached_property
    def values(self) -> torch.Tensor:
        """(factors, rows), that resamples are taken from."""
        return self.move(self.factors.values(self._in_full, self.settings.precision))

    def move(self, array: np.ndarray) -> torch.Tensor:
        """`array` in the solver's precision, on its device."""
        return self.settings.move(array)

    def read(self, estimates: SolvedRegressions) -> FittedGraphs:
        """`estimates` of these regressions as graphs and parameters."""
        return FittedGraphs(self.factors, self.offsets, self.settings.rule, estimates)

    def walk(self, samples: Sequence[np.ndarray] | None = None, stages: int = 1) -> Walk:
        """Start paths on `samples`, each an array of rows, or else on the whole table.

        They keep the whole table's scales. `stages` is the length of the grid, if it will come in
        one piece.
        """
        last: Any = slice(None)
        cells = self.cells if samples is None else self._in_full
        with full_precision(self.settings.device):
            if samples is None:
                values = (
                    self.values
                    if cells is self._in_full
                    else self.move(self.factors.values(cells, self.settings.precision))
                )
                values, weights = values[None], self.weights[None]
            else:
                rows, weights = _padded(samples, [self.table.weights[own] for own in samples])
                rows += len(self.table.rows) * np.array(
                    [[self.table.copy_for(own)] for own in samples]
                )
                last = rows[-1]
                values = self._gather(rows)
        shares = self.table.weights[None] if samples is None else weights
        audit = partial(self._auditor, cells, last, weights[-1], self.calibration)
        return self._walk(
            values, weights, self.offsets[None], self.penalties, shares, audit, stages
        )

    def walk_apart(self, tables: Sequence[Table]) -> Walk:
        """Start paths on resamples that each have their own scales and calibration."""
        positions, weights = _padded(
            [np.arange(len(t.rows)) for t in tables], [t.weights for t in tables]
        )
        coded = (table.cells[:, rows] for table, rows in zip(tables, positions, strict=True))
        values = np.stack([self.factors.values(cells, self.settings.precision) for cells in coded])
        calibrations = [self._calibrate(table) for table in tables]
        penalties = []
        for family in self.families:
            distinct = calibrations if self.settings.calibrate else [None]
            first, *others = (
                node_penalty(family, self.factors, self.settings, c) for c in distinct
            )
            penalties.append(first.followed_by(others))
        offsets = np.stack([self._offsets(calibration) for calibration in calibrations])
        audit = partial(
            self._auditor, tables[-1].cells, positions[-1], weights[-1], calibrations[-1]
        )
        return self._walk(self.move(values), weights, offsets, penalties, weights, audit)

    def _gather(self, rows: np.ndarray) -> torch.Tensor:
        """(samples, factors, rows), picked on the device."""
        index = torch.from_numpy(rows).to(self.settings.device)
        return self.values[:, index].transpose(0, 1).contiguous()

    def _calibrate(self, table: Table) -> Calibration | None:
        return (
            Calibration.of(table, self.factors, self.families) if self.settings.calibrate else None
        )

    def _offsets(self, calibration: Calibration | None) -> np.ndarray:
        return calibration.offsets if calibration else np.zeros(len(self.factors))

    def _auditor(
        self, cells: np.ndarray, rows: Any, weights: np.ndarray, calibration: Calibration | None
    ) -> Auditor:
        values = self.factors.values(cells[:, rows])
        return Auditor(self.factors, self.settings, calibration, values, weights)

    def _walk(
        self,
        values: torch.Tensor,
        weights: np.ndarray,
        offsets: np.ndarray,
        penalties: list[Penalty],
        shares: np.ndarray,
        audit: partial[Auditor],
        stages: int = 1,
    ) -> Walk:
        """For `values` (samples, factors, rows). `shares` are the weights of independent rows."""
        settings, batches = self.settings, []
        with full_precision(settings.device):
            usable = usable_factors(values, self.factors)
            weight = self.move(weights)
            if self.compiled:  # once here, so that no family needs a copy of its own
                values, weight = in_whole_vectors(values), in_whole_vectors(weight)
            predictors = values
            if settings.calibrate or not usable.all():
                predictors = (values - self.move(offsets)[:, :, None]).mul_(usable)
            for family, penalty in zip(self.families, penalties, strict=True):
                response = family.response(values, self.factors)
                if len(settings.kappas) > 1 and varies_with_kappa(family, settings):
                    response = response.repeat(1, len(settings.kappas), 1, 1)
                design = family.predictors.design(predictors)
                batches.append(pose(design, family.loss, response, weight, penalty, self.compiled))
            engines = [batch.engine(settings.tol, settings.max_iter, stages) for batch in batches]
        sizes = np.square(shares.sum(1)) / np.square(shares).sum(1)
        return Walk(self.factors, settings, self.families, batches, engines, sizes, offsets, audit)


def _distinct_rows(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """The cells and weights of all imputations together. Copies of a row that agree are merged."""
    if table.imputations is None:
        return table.cells, table.weights
    copies = table.imputations
    times = np.ones((len(copies), len(table.rows)), int)
    for later in range(1, len(copies)):
        for earlier in range(later):
            both = np.flatnonzero((times[earlier] > 0) & (times[later] > 0))
            same = both[(copies[earlier][:, both] == copies[later][:, both]).all(0)]
            times[earlier, same] += 1
            times[later, same] = 0
    cells = np.hstack([copy[:, own > 0] for copy, own in zip(copies, times, strict=True)])
    return cells, (times * table.weights)[times > 0]


def _padded(
    samples: Sequence[np.ndarray], weights: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Rows and weights (samples, rows). A short sample repeats its own rows, at weight 0."""
    length = max(map(len, samples))
    padded_weights = np.zeros((len(samples), length))
    for padded, own in zip(padded_weights, weights, strict=True):
        padded[: len(own)] = own
    return np.stack([np.resize(rows, length) for rows in samples]), padded_weights
