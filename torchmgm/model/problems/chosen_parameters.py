"""A chosen set of parameters, placed in every regression that estimates each of them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch

from ...solver import AdjacentCategories, full_precision, run_plans
from ..coefficients import Coefficients, SolvedRegressions
from .families import Family
from .regressions import NodeRegressions
from .walk import Walk, most_points

# A normal prior of this deviation, on each coefficient of a standardised column, keeps a refit of
# separable classes or duplicated columns finite, and moves nothing else noticeably.
_PRIOR_DEVIATION = 4.0
_COVARIATE_SHARE = 0.01  # of that prior's pull, which only keeps collinear covariates solvable
_NO_SUCH_LEVEL = -30.0  # the log-odds of an output that pads a node with fewer levels
_TRACE = 1e-9


@dataclass(frozen=True)
class _Layout:
    """A family's terms as padded rows, one a node, that begin with the intercepts."""

    family: Family
    index: torch.Tensor  # (nodes, k)
    chosen: np.ndarray  # the family's places in `ChosenParameters.terms`
    places: tuple[np.ndarray, np.ndarray]  # their rows and slots in `index`

    def fill(
        self, values: np.ndarray, intercepts: np.ndarray | float, padding: float
    ) -> np.ndarray:
        rows = np.full(self.index.shape, padding)
        rows[:, : self.family.responses.shape[1]] = intercepts
        rows[self.places] = values[self.chosen]
        return rows


class ChosenParameters:
    """The parameters `triples` (3, n), and the covariates, for a `walk` of `regressions`."""

    def __init__(self, regressions: NodeRegressions, walk: Walk, triples: np.ndarray) -> None:
        self.walk, self.regressions, factors = walk, regressions, regressions.factors
        first, second, third = triples
        roles = np.hstack([[first, second, third], [second, first, third], [third, first, second]])
        responses, covariates = np.meshgrid(np.flatnonzero(factors.node >= 0), factors.adjusting)
        roles = np.hstack([roles, np.stack([responses, 0 * responses, covariates]).reshape(3, -1)])
        real = np.flatnonzero(roles[0])
        real = real[np.argsort(roles[0, real], kind="stable")]
        response, left, right = roles[:, real]
        self.terms = Coefficients(0 * real, response, left, right, np.zeros(len(real)))

    def _layouts(self) -> Iterator[_Layout]:
        factors = self.regressions.factors
        for family in self.regressions.families:
            outputs, columns = family.responses.shape[1], family.predictors.pairs.shape[1]
            chosen = np.flatnonzero(np.isin(factors.node[self.terms.response], family.nodes))
            own = self.terms.select(chosen)
            row = np.searchsorted(family.nodes, factors.node[own.response])
            slot = outputs + np.arange(len(row)) - np.searchsorted(row, row)
            index = np.zeros((len(family.nodes), slot.max(initial=outputs - 1) + 1), int)
            index[:, :outputs] = np.arange(outputs) * columns
            output = (factors.code[own.response] - 1).clip(min=0)
            index[row, slot] = output * columns + family.predictors.find(own.left, own.right)
            on_device = torch.from_numpy(index).to(self.regressions.settings.device)
            yield _Layout(family, on_device, chosen, (row, slot))

    def refit(self, near: Coefficients) -> SolvedRegressions:
        """One fit of these parameters alone, without shrinking them, from a fit that is `near`."""
        regressions, terms = self.regressions, self.terms
        factors, settings = regressions.factors, regressions.settings
        ridges, layouts = self._ridges(), list(self._layouts())
        # Scores were screened by least squares, on another scale, so they start afresh.
        near = near.select(~factors.scored[factors.node[near.response]])
        start = _look_up(near, terms, len(factors))
        constant = near.select(near.right == 0)
        intercepts = np.bincount(constant.response, constant.value, len(factors))
        intercepts[0] = _NO_SUCH_LEVEL
        with full_precision(settings.device):
            plans = []
            for layout, batch, engine in zip(
                layouts, self.walk.batches, self.walk.engines, strict=True
            ):
                own = intercepts[layout.family.responses]
                if factors.scored[layout.family.nodes[0]]:
                    own = batch.smooth.intercepts().cpu().numpy()
                first = layout.fill(start, own, 0.0)
                ridge = layout.fill(ridges, 0.0, np.inf)
                plans.append(
                    engine.plan_refit(layout.index, settings.move(first), settings.move(ridge))
                )
            answers = run_plans(plans[::-1], partial(full_precision, settings.device))[::-1]
        figures, found = np.zeros((3, 1, len(factors.variables))), []
        thresholds = np.zeros((1, len(factors.variables), most_points(regressions.families)))
        for layout, answer in zip(layouts, answers, strict=True):
            value, loss, violation = (part.cpu().numpy().astype(float) for part in answer)
            penalty = (layout.fill(ridges, 0.0, 0.0) * value**2).sum(1) / 2
            figures[:, 0, layout.family.nodes] = loss, loss + penalty, violation
            if isinstance(layout.family.loss, AdjacentCategories):
                own = layout.family.loss.thresholds(value[:, : layout.family.responses.shape[1]])
                thresholds[0, layout.family.nodes, : own.shape[1]] = own
            real = np.nonzero(layout.family.responses)
            zeros = np.zeros_like(real[0])
            found.append(
                Coefficients(zeros, layout.family.responses[real], zeros, zeros, value[real])
            )
            found.append(terms.select(layout.chosen)._replace(value=value[layout.places]))
        loss, objective, violation = figures
        return SolvedRegressions(
            loss,
            objective,
            violation,
            violation <= settings.tol,
            thresholds,
            Coefficients.join(found),
        )

    def _ridges(self) -> np.ndarray:
        factors, table = self.regressions.factors, self.regressions.table
        scale = np.ones(len(factors))
        numeric = np.flatnonzero(factors.code == 0)[1:]
        scale[numeric] = table.cells[factors.column[numeric]].std(1)
        scale[factors.adjusting] *= _COVARIATE_SHARE
        return (
            np.square(scale[self.terms.left] * scale[self.terms.right] / _PRIOR_DEVIATION)
            / table.effective_rows
        )


def _look_up(known: Coefficients, wanted: Coefficients, size: int) -> np.ndarray:
    """The values that `known` has for `wanted`, and a trace where it has none.

    A coefficient that is already optimal at zero would stay there, and its edge would be lost.
    """
    keys = [
        np.ravel_multi_index((t.response, t.left, t.right), (size,) * 3) for t in (known, wanted)
    ]
    _, source, target = np.intersect1d(keys[0], keys[1], return_indices=True)
    values = np.full(len(wanted.value), _TRACE)
    values[target] = known.value[source]
    return values
