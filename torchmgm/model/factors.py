"""The factors from which every term of the model is built.

Factor 0 is the constant 1. Then come the indicators of the discrete variables, and then the
continuous variables. A predictor is a product of two factors, and a term of the log-density a
product of three: λ_jk is (0, Z_j, Z_k), η_j is (0, Z_j, Y), Φ_0 is (0, Y, Y′), Φ_j is (Z_j, Y, Y′).
"""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..tables import Discrete, Table, Variable

_BLOCK = 1 << 20  # cells that are coded at once


@dataclass(frozen=True)
class Factors:
    """The numbering of factors for some variables."""

    variables: tuple[Variable, ...]

    @classmethod
    def of(cls, table: Table) -> "Factors":
        return cls(table.variables)

    @cached_property
    def levels(self) -> np.ndarray:
        """(nodes,): each variable's number of levels, 0 if it is continuous."""
        return np.array([len(v.levels) if isinstance(v, Discrete) else 0 for v in self.variables])

    @cached_property
    def widths(self) -> np.ndarray:
        """(nodes,): each variable's number of factors."""
        return (self.levels - 1).clip(min=1)

    @cached_property
    def node(self) -> np.ndarray:
        """(factors,): the variable that each factor belongs to, and -1 for the constant."""
        indicators = np.repeat(np.arange(len(self.levels)), (self.levels - 1).clip(min=0))
        return np.concatenate([[-1], indicators, np.flatnonzero(self.levels == 0)])

    @cached_property
    def first(self) -> np.ndarray:
        """(nodes,): each variable's first factor."""
        return np.unique(self.node, return_index=True)[1][1:]

    @cached_property
    def code(self) -> np.ndarray:
        """(factors,): the level code that each indicator stands for, and 0 for the others."""
        return (np.arange(len(self)) - self.first[self.node] + 1) * self.is_indicator

    @cached_property
    def is_indicator(self) -> np.ndarray:
        """(factors,)"""
        return (self.levels[self.node] > 0) & (self.node >= 0)

    @property
    def indicators(self) -> np.ndarray:
        return np.flatnonzero(self.is_indicator)

    @property
    def continuous(self) -> np.ndarray:
        return np.flatnonzero(~self.is_indicator)[1:]

    @cached_property
    def names(self) -> np.ndarray:
        """(nodes,): the variables' names."""
        return np.fromiter((v.name for v in self.variables), object, len(self.variables))

    @cached_property
    def candidates(self) -> np.ndarray:
        """(nodes, nodes): the pairs that may have an edge."""
        return ~np.eye(len(self.variables), dtype=bool)

    @cached_property
    def pairs(self) -> np.ndarray:
        """(2, pairs): the `candidates`, each once."""
        return np.array(np.nonzero(np.triu(self.candidates)))

    def __len__(self) -> int:
        return len(self.node)

    def of_node(self, node: int | np.integer) -> slice:
        """The factors of one variable."""
        return slice(self.first[node], self.first[node] + self.widths[node])

    def level(self, factor: int) -> Hashable:
        """The level that an indicator stands for."""
        variable = self.variables[self.node[factor]]
        assert isinstance(variable, Discrete)
        return variable.levels[variable.order[self.code[factor]]]

    def values(self, cells: np.ndarray, dtype: type = np.float64) -> np.ndarray:
        """The factors (factors, rows) of coded `cells` (nodes, rows)."""
        values: np.ndarray = np.ones((len(self), cells.shape[1]), dtype)
        for some in np.array_split(np.arange(1, len(self)), 1 + values.size // _BLOCK):
            columns, codes = cells[self.node[some]], self.code[some, None]
            values[some] = np.where(codes > 0, columns == codes, columns)
        return values
