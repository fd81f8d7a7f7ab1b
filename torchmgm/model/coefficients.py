"""The answers of all node regressions, for any number of fits."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np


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


@dataclass(frozen=True)
class SolvedRegressions:
    """Fits are numbered ρ by ρ, then sample by sample, then κ by κ."""

    loss: np.ndarray  # (fits, nodes), like the next three
    objective: np.ndarray
    violation: np.ndarray
    converged: np.ndarray
    terms: Coefficients

    def __len__(self) -> int:
        return len(self.loss)

    @property
    def figures(self) -> list[np.ndarray]:
        """The arrays of one value for each fit and node."""
        return [getattr(self, field.name) for field in fields(self)[:-1]]

    def arrays(self) -> dict[str, np.ndarray]:
        """Plain arrays, for a file."""
        names = [field.name for field in fields(self)[:-1]]
        return dict(zip(names, self.figures, strict=True)) | self.terms._asdict()

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> "SolvedRegressions":
        loss, objective, violation, converged = (arrays[field.name] for field in fields(cls)[:-1])
        return cls(
            loss,
            objective,
            violation,
            converged,
            Coefficients(*map(arrays.__getitem__, Coefficients._fields)),
        )

    def failures(self) -> Failures:
        return Failures((~self.converged).sum(0), float(self.violation.max(initial=0)))

    def sizes(self, node_of: np.ndarray) -> np.ndarray:
        """(fits, nodes): each regression's number of coefficients, without its intercepts."""
        places = self.terms.fit * self.loss.shape[1] + node_of[self.terms.response]
        return np.bincount(places[self.terms.right > 0], minlength=self.loss.size).reshape(
            self.loss.shape
        )

    def take(self, fits: Sequence[int] | np.ndarray) -> "SolvedRegressions":
        """Some distinct fits, in the order given."""
        renumber = np.full(len(self), -1)
        renumber[fits] = np.arange(len(fits))
        terms = self.terms._replace(fit=renumber[self.terms.fit])
        loss, objective, violation, converged = (array[fits] for array in self.figures)
        return SolvedRegressions(
            loss, objective, violation, converged, terms.select(terms.fit >= 0)
        )

    def splice(self, fits: np.ndarray, node_of: np.ndarray) -> "SolvedRegressions":
        """One fit, with each node's regression from its own of `fits` (nodes,)."""
        terms = self.terms.select(self.terms.fit == fits[node_of[self.terms.response]])
        nodes = np.arange(len(fits))
        loss, objective, violation, converged = (array[None, fits, nodes] for array in self.figures)
        return SolvedRegressions(
            loss, objective, violation, converged, terms._replace(fit=0 * terms.fit)
        )

    @staticmethod
    def join(parts: Sequence["SolvedRegressions"]) -> "SolvedRegressions":
        """The fits of `parts`, one after another."""
        starts = np.cumsum([0, *map(len, parts)])
        terms = [p.terms._replace(fit=p.terms.fit + s) for p, s in zip(parts, starts, strict=False)]
        figures = zip(*(part.figures for part in parts), strict=True)
        loss, objective, violation, converged = map(np.concatenate, figures)
        return SolvedRegressions(loss, objective, violation, converged, Coefficients.join(terms))
