"""The factors from which every term of the model is built.

Factor 0 is the constant 1. Then come the indicators of the discrete nodes, the scores of the
ordinal and count nodes, the continuous nodes, and the covariates. A predictor is a product of two
factors, and a term of the log-density a product of three: λ_jk is (0, Z_j, Z_k), η_j is
(0, Z_j, Y), Φ_0 is (0, Y, Y′), Φ_j is (Z_j, Y, Y′). Scores and covariates are in no products.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..common.keys import ends_of, pair_keys
from ..tables import Continuous, Count, Discrete, Ordinal, Table, Variable
from ..tables.pair_rules import PairRules, ends_of_listed

_BLOCK = 1 << 16  # cells that are coded at once, and stay in the cache
_KINDS = {Discrete: "discrete", Continuous: "continuous", Ordinal: "ordinal", Count: "count"}


@dataclass(frozen=True)
class Factors:
    """The numbering of factors for the nodes `variables` and their `covariates`."""

    variables: tuple[Variable, ...]
    covariates: tuple[Variable, ...] = ()
    rules: PairRules = PairRules()

    @classmethod
    def of(cls, table: Table) -> "Factors":
        return cls(table.nodes, table.variables[len(table.nodes) :], table.rules)

    @property
    def node_count(self) -> int:
        return len(self.variables)

    @cached_property
    def columns(self) -> tuple[Variable, ...]:
        """The variables of a table's rows of cells."""
        return (*self.variables, *self.covariates)

    @cached_property
    def kinds(self) -> np.ndarray:
        """(nodes,): "discrete", "continuous", "ordinal" or "count"."""
        return np.array([_KINDS[type(variable)] for variable in self.variables])

    @cached_property
    def normal(self) -> np.ndarray:
        """(nodes,): the continuous ones."""
        return self.kinds == "continuous"

    @cached_property
    def scored(self) -> np.ndarray:
        """(nodes,): the ordinal ones and the counts."""
        return (self.levels == 0) & ~self.normal

    @cached_property
    def categorical(self) -> np.ndarray:
        """(nodes,): the discrete and the ordinal ones, which an edge's kind calls Z."""
        return (self.levels > 0) | (self.kinds == "ordinal")

    @cached_property
    def column_levels(self) -> np.ndarray:
        """(columns,): the number of levels of each discrete variable, and 0 for the others."""
        return np.array([len(v.levels) if isinstance(v, Discrete) else 0 for v in self.columns])

    @cached_property
    def levels(self) -> np.ndarray:
        """(nodes,): `column_levels` without the covariates."""
        return self.column_levels[: len(self.variables)]

    @cached_property
    def widths(self) -> np.ndarray:
        """(nodes,): each node's number of factors."""
        return (self.levels - 1).clip(min=1)

    @cached_property
    def column(self) -> np.ndarray:
        """(factors,): the row of cells that each factor comes from, and -1 for the constant."""
        kinds = (self.levels > 0, self.scored, self.normal)
        covariates = np.arange(len(self.variables), len(self.columns))
        order = np.concatenate([*map(np.flatnonzero, kinds), covariates])
        return np.r_[-1, order.repeat((self.column_levels[order] - 1).clip(min=1))]

    @cached_property
    def node(self) -> np.ndarray:
        """(factors,): the node that each factor belongs to, and -1 for those of none."""
        return np.where(self.column < len(self.variables), self.column, -1)

    @cached_property
    def _starts(self) -> np.ndarray:
        return np.unique(self.column, return_index=True)[1][1:]

    @cached_property
    def first(self) -> np.ndarray:
        """(nodes,): each node's first factor."""
        return self._starts[: len(self.variables)]

    @cached_property
    def code(self) -> np.ndarray:
        """(factors,): the level code that each indicator stands for, and 0 for the others."""
        indicates = (self.column_levels[self.column] > 0) & (self.column >= 0)
        return (np.arange(len(self)) - self._starts[self.column] + 1) * indicates

    @cached_property
    def is_indicator(self) -> np.ndarray:
        """(factors,): those of discrete nodes."""
        return (self.code > 0) & (self.node >= 0)

    @property
    def indicators(self) -> np.ndarray:
        return np.flatnonzero(self.is_indicator)

    @property
    def continuous(self) -> np.ndarray:
        return self.first[self.normal]

    @property
    def adjusting(self) -> np.ndarray:
        """The factors of the covariates."""
        return np.flatnonzero(self.column >= len(self.variables))

    @cached_property
    def names(self) -> np.ndarray:
        """(nodes,): the variables' names."""
        return np.fromiter((v.name for v in self.variables), object, len(self.variables))

    @cached_property
    def is_target(self) -> np.ndarray:
        """(nodes,): those that are regressed on the others."""
        return self.rules.is_target(np.arange(self.node_count))

    @cached_property
    def pair_count(self) -> int:
        """The pairs that error rates and budgets count."""
        return self.rules.count(self.node_count)

    @cached_property
    def known_keys(self) -> np.ndarray:
        one, other = ends_of_listed(self.rules.known)
        return pair_keys(one, other, self.node_count)

    def allowed(self, nodes: np.ndarray) -> np.ndarray:
        """(some nodes, columns + 1): what may predict each.

        The last is the constant's column, -1.
        """
        allowed = np.ones((len(nodes), len(self.columns) + 1), bool)
        allowed[self.rules.barred_from(nodes)] = False
        return allowed

    def pair_keys(self) -> np.ndarray:
        """Those of all pairs that may have an edge, ascending."""
        targets = np.flatnonzero(self.is_target)
        joinable = self.allowed(targets)[:, : self.node_count]
        joinable &= ~self.is_target | (targets[:, None] < np.arange(self.node_count))
        if not self.rules.targets:
            return np.flatnonzero(joinable)
        place, other = np.nonzero(joinable)
        return np.sort(pair_keys(targets[place], other, self.node_count))

    def pairs(self) -> np.ndarray:
        """(2, pairs): the ends of `pair_keys`."""
        return ends_of(self.pair_keys(), self.node_count)

    def __len__(self) -> int:
        return len(self.column)

    def of_node(self, node: int | np.integer) -> slice:
        """The factors of one node."""
        return slice(self.first[node], self.first[node] + self.widths[node])

    def level(self, factor: int) -> Hashable:
        """The level that an indicator stands for."""
        variable = self.columns[self.column[factor]]
        assert isinstance(variable, Discrete)
        return variable.levels[variable.order[self.code[factor]]]

    def points(self, node: int | np.integer) -> int:
        """The number of levels of a discrete or an ordinal node."""
        variable = self.variables[node]
        assert isinstance(variable, Discrete | Ordinal)
        return len(variable.levels)

    def values(self, cells: np.ndarray, dtype: type = np.float64) -> np.ndarray:
        """The factors (factors, rows) of coded `cells` (columns, rows)."""
        values: np.ndarray = np.empty((len(self), cells.shape[1]), dtype)
        self.write_values(cells, values)
        return values

    def write_values(self, cells: np.ndarray, out: np.ndarray) -> None:
        """`values`, into `out`."""
        out[0] = 1
        step = max(_BLOCK // max(cells.shape[1], 1), 1)
        changes_kind = np.flatnonzero(np.diff(self.code > 0)) + 1
        starts = sorted({*range(1, len(self), step), *changes_kind.tolist()})
        for some in map(slice, starts, [*starts[1:], len(self)]):
            own = cells[self.column[some]]
            out[some] = own == self.code[some, None] if self.code[some.start] else own
