"""A chosen set of parameters, placed in every regression that estimates each of them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch

from ...solver import Smooth, full_precision, refit
from ..coefficients import Coefficients, SolvedRegressions
from .families import Family
from .regressions import Walk

# A normal prior of this deviation, on each coefficient of a standardised column, keeps a refit of
# separable classes or duplicated columns finite, and moves nothing else noticeably.
_PRIOR_DEVIATION = 4.0


@dataclass(frozen=True)
class _Layout:
    """A family's terms as padded rows, one a node, that begin with the intercepts."""

    family: Family
    smooth: Smooth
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
    """The parameters `triples` (3, n), for a `walk` over the whole table."""

    def __init__(self, walk: Walk, triples: np.ndarray) -> None:
        self.walk, self.regressions = walk, walk.regressions
        first, second, third = triples
        roles = np.hstack([[first, second, third], [second, first, third], [third, first, second]])
        real = np.flatnonzero(roles[0])
        real = real[np.argsort(roles[0, real], kind="stable")]
        response, left, right = roles[:, real]
        self.terms = Coefficients(0 * real, response, left, right, np.zeros(len(real)))

    def _layouts(self) -> Iterator[_Layout]:
        factors = self.regressions.factors
        for family, batch in zip(self.regressions.families, self.walk.batches, strict=True):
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
            yield _Layout(family, batch.smooth, on_device, chosen, (row, slot))

    def refit(self) -> SolvedRegressions:
        """One fit of these parameters alone, without shrinking them."""
        regressions, terms = self.regressions, self.terms
        factors, settings, table = regressions.factors, regressions.settings, regressions.table
        scale = np.ones(len(factors))
        scale[factors.continuous] = [
            table.cells[node].std() for node in factors.node[factors.continuous]
        ]
        ridges = (
            np.square(scale[terms.left] * scale[terms.right] / _PRIOR_DEVIATION)
            / table.effective_rows
        )
        figures, found = np.zeros((3, 1, len(factors.variables))), []
        for layout in self._layouts():
            responses = layout.family.responses
            with full_precision(settings.device):
                start = regressions.move(
                    layout.fill(terms.value, layout.smooth.intercepts().cpu().numpy(), 0.0)
                )
                ridge = regressions.move(layout.fill(ridges, 0.0, np.inf))
                answer = refit(
                    layout.smooth, layout.index, start, ridge, settings.tol, settings.max_iter
                )
            value, loss, violation = (part.cpu().numpy().astype(float) for part in answer)
            penalty = (layout.fill(ridges, 0.0, 0.0) * value**2).sum(1) / 2
            figures[:, 0, layout.family.nodes] = loss, loss + penalty, violation
            real = np.nonzero(responses)
            found.append(
                Coefficients(0 * real[0], responses[real], 0 * real[0], 0 * real[0], value[real])
            )
            found.append(terms.select(layout.chosen)._replace(value=value[layout.places]))
        loss, objective, violation = figures
        return SolvedRegressions(
            loss, objective, violation, violation <= settings.tol, Coefficients.join(found)
        )
