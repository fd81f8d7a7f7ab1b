"""The answers of all node regressions, for any number of fits."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from ..common.notices import count, quoted, warn


class Coefficients(NamedTuple):
    """Non-zero coefficients: in `fit`, factor `response` gains `value` · `left` · `right`."""

    fit: np.ndarray
    response: np.ndarray
    left: np.ndarray
    right: np.ndarray
    value: np.ndarray

    def select(self, chosen: np.ndarray) -> "Coefficients":
        places = np.flatnonzero(chosen) if chosen.dtype == bool else chosen
        return Coefficients(*(array.take(places) for array in self))

    @staticmethod
    def join(parts: Sequence["Coefficients"]) -> "Coefficients":
        return Coefficients(*map(np.concatenate, zip(*parts, strict=True)))


class Failures(NamedTuple):
    """The regressions that did not converge."""

    counts: np.ndarray  # (nodes,)
    worst: float  # the largest KKT violation of any regression, converged or not

    def merge(self, other: "Failures") -> "Failures":
        return Failures(self.counts + other.counts, max(self.worst, other.worst))

    def report(self, names: np.ndarray, doing: str = "") -> list[str]:
        """Warn about the nodes that have any, and return the warning as a notice."""
        if not self.counts.any():
            return []
        message = (
            f"{count(int(self.counts.sum()), 'regression')} did not converge"
            f"{f' in {doing}' if doing else ''}, for {quoted(names[self.counts > 0])}. The worst "
            f"KKT violation is {self.worst:.2g}. Raise max_iter, or use dtype=torch.float64 "
            "(--float64) with a small tol or with unstandardised columns."
        )
        warn(message, ConvergenceWarning)
        return [message]


@dataclass(frozen=True)
class SolvedRegressions:
    """Fits are numbered ρ by ρ, then sample by sample, then κ by κ."""

    loss: np.ndarray  # (fits, nodes), like the next three. NaN for a node that is no target.
    objective: np.ndarray
    violation: np.ndarray
    converged: np.ndarray
    thresholds: np.ndarray  # (fits, nodes, levels), of ordinal nodes; without any, no levels
    terms: Coefficients

    def __len__(self) -> int:
        return len(self.loss)

    @property
    def figures(self) -> dict[str, np.ndarray]:
        """The arrays that are by fit and node."""
        return {field.name: getattr(self, field.name) for field in fields(self)[:-1]}

    def failures(self) -> Failures:
        return Failures((~self.converged).sum(0), float(self.violation.max(initial=0)))

    def sizes(self, node_of: np.ndarray) -> np.ndarray:
        """(fits, nodes): each regression's number of penalised coefficients."""
        places = self.terms.fit * self.loss.shape[1] + node_of[self.terms.response]
        penalised = places[node_of[self.terms.right] >= 0]
        return np.bincount(penalised, minlength=self.loss.size).reshape(self.loss.shape)

    def take(self, fits: Sequence[int] | np.ndarray) -> "SolvedRegressions":
        """Some distinct fits, in the order given."""
        renumber = np.full(len(self), -1)
        renumber[fits] = np.arange(len(fits))
        terms = self.terms._replace(fit=renumber[self.terms.fit])
        figures = {name: array[fits] for name, array in self.figures.items()}
        return SolvedRegressions(**figures, terms=terms.select(terms.fit >= 0))

    def with_nodes_of(self, others: "SolvedRegressions", nodes: np.ndarray) -> "SolvedRegressions":
        """With the regressions of `nodes`, which are all that `others` solved in the same fits."""
        figures = {name: array.copy() for name, array in self.figures.items()}
        for name, array in others.figures.items():
            figures[name][:, nodes] = array[:, nodes]
        return SolvedRegressions(**figures, terms=Coefficients.join([self.terms, others.terms]))

    def splice(self, fits: np.ndarray, node_of: np.ndarray) -> "SolvedRegressions":
        """One fit, with each node's regression from its own of `fits` (nodes,)."""
        terms = self.terms.select(self.terms.fit == fits[node_of[self.terms.response]])
        nodes = np.arange(len(fits))
        figures = {name: array[None, fits, nodes] for name, array in self.figures.items()}
        return SolvedRegressions(**figures, terms=terms._replace(fit=0 * terms.fit))

    @staticmethod
    def join(parts: Sequence["SolvedRegressions"]) -> "SolvedRegressions":
        """The fits of `parts`, one after another."""
        starts = np.cumsum([0, *map(len, parts)])
        terms = [p.terms._replace(fit=p.terms.fit + s) for p, s in zip(parts, starts, strict=False)]
        figures = {
            name: np.concatenate([getattr(p, name) for p in parts]) for name in parts[0].figures
        }
        return SolvedRegressions(**figures, terms=Coefficients.join(terms))
