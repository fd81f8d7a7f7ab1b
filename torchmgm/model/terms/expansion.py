"""What a kind of term must provide."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from typing import ClassVar, Self

import numpy as np

from ..factors import Factors


@dataclass(frozen=True)
class Expansion(ABC):
    """Further columns for each of some variables, made from that variable's cells alone.

    A variable's columns are one term. The tests search for such terms, hold the clear ones, and
    count them for the variable's edge. Each field is an array with an entry for each variable,
    which is all that saving needs.
    """

    kind: ClassVar[str]  # the edge's `shape`, and the name in saved files
    probed: ClassVar[int] = 4  # the search tests this many of a term's columns, from the first
    variables: np.ndarray  # positions in `Factors.columns`

    @classmethod
    def candidates(cls, factors: Factors) -> np.ndarray:
        """The variables that can have such a term. By default, the numbers, ratings and counts."""
        return np.flatnonzero(factors.column_levels == 0)

    @classmethod
    @abstractmethod
    def width(cls, cells: np.ndarray, rows: float) -> int:
        """The columns of each term, for candidates' `cells` that count as so many `rows`."""

    @classmethod
    @abstractmethod
    def fit(
        cls, variables: np.ndarray, cells: np.ndarray, shares: np.ndarray, width: int
    ) -> tuple[Self, np.ndarray]:
        """From the `cells` (variables, rows) of `variables`, and row weights that sum to 1.

        It comes with its `columns` at those cells.
        """

    @classmethod
    def fit_compiled(
        cls, variables: np.ndarray, cells: np.ndarray, shares: np.ndarray, width: int
    ) -> tuple[Self, np.ndarray]:
        """`fit` in a job that runs on the compiled engine. A kind need not have a kernel."""
        return cls.fit(variables, cells, shares, width)

    @abstractmethod
    def columns(self, cells: np.ndarray) -> np.ndarray:
        """(variables, width, rows) at any `cells` (variables, rows).

        On the fitted rows each should have a variance of about 1, or be 0 if it is not needed.
        """

    def take(self, places: np.ndarray) -> Self:
        """For some of its variables."""
        return type(self)(
            **{field.name: getattr(self, field.name)[places] for field in fields(self)}
        )
