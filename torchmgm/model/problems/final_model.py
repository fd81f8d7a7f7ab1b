"""Refit a chosen set of terms without shrinking them, each node under its own loss."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch

from ...common.errors import DeviceError
from ...solver import (
    AdjacentCategories,
    Batch,
    DenseDesign,
    WeightedL1,
    Weights,
    full_precision,
    pose,
    run_plans,
)
from ...solver.audit import RELATIVE_ERROR, HostRegression, ridge_violation
from ...solver.compiled.layout import aligned, padded
from ...solver.hardware import on_host_together
from ...solver.refit import RidgeFits
from ...solver.threads import Plan
from ..coefficients import Coefficients, SolvedRegressions
from ..fitted_graphs import FittedGraphs
from ..terms import Expansion
from .families import Family, families
from .regressions import NodeRegressions
from .walk import most_points

# A normal prior of this deviation, on each coefficient of a standardised column, keeps a refit of
# separable classes or duplicated columns finite, and moves nothing else noticeably.
_PRIOR_DEVIATION = 4.0
_COVARIATE_SHARE = 0.01  # of that prior's pull, which only keeps collinear covariates solvable
_NO_SUCH_LEVEL = -30.0  # the log-odds of an output that pads a node with fewer levels
_TRACE = 1e-9  # a start for a coefficient. One that is optimal at 0 would stay, and lose its edge.


@dataclass(frozen=True)
class _Rows:
    """A family's coefficients as padded rows, one a node, that begin with the intercepts."""

    family: Family
    index: np.ndarray  # (nodes, k): output · columns + column
    chosen: np.ndarray  # the family's places among all coefficients
    places: tuple[np.ndarray, np.ndarray]  # their rows and slots in `index`

    def fill(
        self, values: np.ndarray, intercepts: np.ndarray | float, padding: float
    ) -> np.ndarray:
        rows = np.full(self.index.shape, padding)
        rows[:, : self.family.responses.shape[1]] = intercepts
        rows[self.places] = values[self.chosen]
        return rows


class FinalModel:
    """The coefficients `chosen`, in the order of their responses, on the table of `regressions`.

    Factors past those of the variables are the columns of `expansions`, end to end.
    """

    def __init__(
        self, regressions: NodeRegressions, chosen: Coefficients, expansions: Sequence[Expansion]
    ) -> None:
        self.regressions, self.chosen, self.expansions = regressions, chosen, tuple(expansions)
        self.factors, self.settings = regressions.factors, regressions.settings
        self.families = families(self.factors, interactions=False, compiled=regressions.compiled)
        cells, precision = regressions.cells, self.settings.precision
        expanded = [e.columns(cells[e.variables]).reshape(-1, cells.shape[1]) for e in expansions]
        straight, rows = len(self.factors), cells.shape[1]
        self.size = straight + sum(map(len, expanded))
        # Each factor is a column, and the products follow.
        product = chosen.left > 0
        pairs, place = np.unique(
            np.stack([chosen.left, chosen.right])[:, product], axis=1, return_inverse=True
        )
        length = padded(rows) if regressions.compiled else rows  # as kernels read them
        self.weights = np.pad(regressions.weights, (0, length - rows))
        self.values = self.factors.values(np.pad(cells, ((0, 0), (0, length - rows))), precision)
        self.design = aligned((self.size + pairs.shape[1], length), precision)
        offsets = regressions.offsets[:, None].astype(precision)
        np.subtract(self.values, offsets, out=self.design[:straight])
        if expanded:
            np.concatenate(expanded, out=self.design[straight : self.size, :rows])
        self.design[self.size :] = self.design[pairs[0]] * self.design[pairs[1]]
        self.column = chosen.right.copy()
        self.column[product] = self.size + place.ravel()
        self.ridges = self._ridges()

    def refit(self, near: Coefficients) -> FittedGraphs:
        """One fit, which starts from one that is `near`."""
        factors, settings = self.factors, self.settings
        # Scores were screened by least squares, on another scale, so they start afresh.
        near = near.select(~factors.scored[factors.node[near.response]])
        constant = near.select(near.right == 0)
        intercepts = np.bincount(constant.response, constant.value, len(factors))
        intercepts[0] = _NO_SUCH_LEVEL
        start, layouts = self._look_up(near), [self._rows(family) for family in self.families]
        with full_precision(settings.device):
            design = settings.move(self.design)
            plans = [self._plan(rows, design, start, intercepts) for rows in layouts[::-1]]
            answers = run_plans(plans, partial(full_precision, settings.device))[::-1]
            answers = [
                RidgeFits._make(map(torch.from_numpy, on_host_together(answer)))
                for answer in answers
            ]
            if settings.device.type != "cpu":
                for rows, answer in zip(layouts, answers, strict=True):
                    self._audit(rows, answer)
        solved = self._solved(layouts, answers)
        canonical = self._is_canonical(solved.terms)
        return replace(
            self.regressions.read(replace(solved, terms=solved.terms.select(canonical))),
            expansions=self.expansions,
            further=solved.terms.select(~canonical),
        )

    def _rows(self, family: Family) -> _Rows:
        factors, outputs, columns = self.factors, family.responses.shape[1], len(self.design)
        chosen = np.flatnonzero(np.isin(factors.node[self.chosen.response], family.nodes))
        response = self.chosen.response[chosen]
        row = np.searchsorted(family.nodes, factors.node[response])
        slot = outputs + np.arange(len(row)) - np.searchsorted(row, row)
        index = np.zeros((len(family.nodes), slot.max(initial=outputs - 1) + 1), np.int64)
        index[:, :outputs] = np.arange(outputs) * columns
        output = (factors.code[response] - 1).clip(min=0)
        index[row, slot] = output * columns + self.column[chosen]
        return _Rows(family, index, chosen, (row, slot))

    def _pose(self, family: Family, design: torch.Tensor, compiled: bool) -> Batch:
        def like_design(array: np.ndarray) -> torch.Tensor:
            return torch.from_numpy(array).to(design.dtype).to(design.device)[None]

        response = family.response(like_design(self.values), self.factors)
        unused = WeightedL1(Weights.alike(design.new_ones(len(design)), *response.shape[1:3]))
        weight = like_design(self.weights)
        return pose(DenseDesign(design[None]), family.loss, response, weight, unused, compiled)

    def _plan(
        self, rows: _Rows, design: torch.Tensor, start: np.ndarray, intercepts: np.ndarray
    ) -> Plan[RidgeFits]:
        family, settings = rows.family, self.settings
        batch = self._pose(family, design, self.regressions.compiled)
        own = intercepts[family.responses]
        if self.factors.scored[family.nodes[0]]:
            own = batch.smooth.intercepts().cpu().numpy()
        return batch.engine(settings.tol, settings.max_iter).plan_refit(
            torch.from_numpy(rows.index).to(settings.device),
            settings.move(rows.fill(start, own, 0.0)),
            settings.move(rows.fill(self.ridges, 0.0, np.inf)),
        )

    def _audit(self, rows: _Rows, answer: RidgeFits) -> None:
        """Raise DeviceError unless the fullest regression holds on the host."""
        family, fullest = rows.family, int(np.count_nonzero(rows.index, axis=1).argmax())
        alone = replace(
            family, nodes=family.nodes[[fullest]], responses=family.responses[[fullest]]
        )
        design = torch.from_numpy(self.design).double()
        whole = self._pose(alone, design, compiled=False).whole
        own_ridge = rows.fill(self.ridges, 0.0, np.inf)[fullest]
        real = np.isfinite(own_ridge)
        point, ridge = np.zeros((2, family.responses.shape[1] * len(design)))
        ridge[:] = np.inf
        point[rows.index[fullest, real]] = answer.value[fullest].numpy()[real]
        ridge[rows.index[fullest, real]] = own_ridge[real]
        value = torch.from_numpy(point)
        regression = HostRegression(
            family.loss,
            whole.design,
            whole.response,
            whole.weight[0, 0],
            value.view(-1, len(design)),
        )
        claims = float(answer.loss[fullest]), float(answer.violation[fullest])
        violation_at = ridge_violation(torch.from_numpy(ridge), value)
        if objection := regression.objection(
            *claims, violation_at, RELATIVE_ERROR, self.settings.dtype
        ):
            name = self.factors.names[alone.nodes[0]]
            raise DeviceError.of(self.settings.device, f"Its refit of {name!r} has {objection}.")

    def _solved(self, layouts: list[_Rows], answers: list[RidgeFits]) -> SolvedRegressions:
        nodes, found = len(self.factors.variables), []
        (loss, objective), violation = np.full((2, 1, nodes), np.nan), np.zeros((1, nodes))
        thresholds = np.zeros((1, nodes, most_points(self.families)))
        for rows, answer in zip(layouts, answers, strict=True):
            family, value = rows.family, answer.value.numpy().astype(float)
            penalty = (rows.fill(self.ridges, 0.0, 0.0) * value**2).sum(1) / 2
            loss[0, family.nodes] = answer.loss.numpy()
            objective[0, family.nodes] = answer.loss.numpy() + penalty
            violation[0, family.nodes] = answer.violation.numpy()
            if isinstance(family.loss, AdjacentCategories):
                own = family.loss.thresholds(value[:, : family.responses.shape[1]])
                thresholds[0, family.nodes, : own.shape[1]] = own
            real = np.nonzero(family.responses)
            zeros = np.zeros_like(real[0])
            found.append(Coefficients(zeros, family.responses[real], zeros, zeros, value[real]))
            found.append(self.chosen.select(rows.chosen)._replace(value=value[rows.places]))
        converged = violation <= self.settings.tol
        return SolvedRegressions(
            loss, objective, violation, converged, thresholds, Coefficients.join(found)
        )

    def _is_canonical(self, terms: Coefficients) -> np.ndarray:
        """Those of the paper's density: straight ones, and products of one Z and two Y."""
        factors, straight = self.factors, terms.right < len(self.factors)
        triples = np.stack([terms.response, terms.left, terms.right * straight])
        levelled = factors.is_indicator[triples].sum(0)
        continuous = np.isin(triples, factors.continuous).sum(0)
        return straight & ((terms.left == 0) | ((levelled == 1) & (continuous == 2)))

    def _ridges(self) -> np.ndarray:
        factors, table = self.factors, self.regressions.table
        scale = np.ones(self.size)
        numeric = np.flatnonzero(factors.code == 0)[1:]
        scale[numeric] = table.cells.std(1)[factors.column[numeric]]
        scale[factors.adjusting] *= _COVARIATE_SHARE
        deviations = scale[self.chosen.left] * scale[self.chosen.right]
        return np.square(deviations / _PRIOR_DEVIATION) / table.effective_rows

    def _look_up(self, known: Coefficients) -> np.ndarray:
        """The values that `known` has for the chosen coefficients, and else a trace."""
        keys = [
            np.ravel_multi_index((terms.response, terms.left, terms.right), (self.size,) * 3)
            for terms in (known, self.chosen)
        ]
        _, source, target = np.intersect1d(keys[0], keys[1], return_indices=True)
        values = np.full(len(self.chosen.value), _TRACE)
        values[target] = known.value[source]
        return values
