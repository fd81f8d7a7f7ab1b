"""A table of coded cells, and the coding of new rows to match it."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..common.notices import count, quoted
from ..files.values import check_width
from .cells import Column
from .compositions import log_ratios
from .frames import row_values
from .pair_rules import PairRules
from .variables import Continuous, Discrete, Ordinal, Variable

_MOST_ROWS_COPIED = 2000  # beyond it, the copy costs more than the Series


@dataclass(frozen=True)
class Table:
    """Coded cells. They are NaN only where a missing cell is still to be imputed."""

    variables: tuple[Variable, ...]
    cells: np.ndarray  # (variables, rows)
    weights: np.ndarray  # (rows,), positive
    rows: np.ndarray  # (rows,), positions in the input
    input_rows: int
    notices: tuple[str, ...] = ()
    gaps: np.ndarray | None = None  # (variables, rows): the cells that were imputed
    groups: np.ndarray | None = None  # (rows,): each row's cluster, numbered from 0
    imputations: np.ndarray | None = None  # (copies, variables, rows); `cells` is the first
    covariates: int = 0  # how many of the variables, at their end, are no nodes
    rules: PairRules = PairRules()
    moderators: tuple[int, ...] = ()  # the nodes that may moderate any pair
    inflation: float = 1.0  # of each test's variance, where the cells are themselves estimates

    @property
    def nodes(self) -> tuple[Variable, ...]:
        return self.variables[: len(self.variables) - self.covariates]

    @property
    def observed(self) -> np.ndarray:
        """The cells, with NaN where they were imputed."""
        return self.cells if self.gaps is None else np.where(self.gaps, np.nan, self.cells)

    @property
    def effective_rows(self) -> float:
        """Kish's effective sample size, which is the number of rows under equal weights."""
        return float(self.weights.sum() ** 2 / np.square(self.weights).sum())

    @property
    def effective_units(self) -> float:
        """The effective number of independent things: clusters if there are any, or else rows."""
        totals = self.weights if self.groups is None else np.bincount(self.groups, self.weights)
        return float(totals.sum() ** 2 / np.square(totals).sum())

    def take(self, rows: np.ndarray) -> "Table":
        """Some of the rows, in the same coding."""
        return replace(
            self,
            cells=self.cells.take(rows, 1),
            weights=self.weights[rows],
            rows=self.rows[rows],
            gaps=None if self.gaps is None else self.gaps[:, rows],
            groups=None if self.groups is None else self.groups[rows],
            imputations=None if self.imputations is None else self.imputations[:, :, rows],
        )

    def completed(self, copy: int) -> "Table":
        """The table with just one of its imputations, if it has any."""
        if self.imputations is None:
            return self
        return replace(self, cells=self.imputations[copy], imputations=None)

    def copy_for(self, rows: np.ndarray) -> int:
        """The imputation that a resample takes. It varies, and does not depend on any chunking."""
        return 0 if self.imputations is None else int(rows.sum()) % len(self.imputations)

    def grouped(self, groups: Any) -> "Table":
        """With `groups`, a label for each row of the input, of which it may have kept fewer."""
        if groups is None:
            return self
        return replace(self, groups=self.numbered(groups, "groups"))

    def numbered(self, labels: Any, option: str) -> np.ndarray:
        """Codes from 0 for `labels`, one for each row of the input."""
        codes, _ = pd.factorize(row_values(labels, self.input_rows, option)[self.rows])
        if (codes < 0).any():
            raise ValueError(f"{option} is missing in row {self.rows[codes.argmin()] + 1}.")
        return codes


def columns_of(frame: pd.DataFrame) -> list[Column]:
    """The columns of a frame that is within the limit."""
    check_width(frame.shape[1])
    # A Series for each column costs more than typing it, so plain numbers are taken out together.
    dtypes = frame.dtypes.tolist()
    names, found = frame.columns.tolist(), dict[int, Column]()
    for dtype in {
        dtype for dtype in dtypes if isinstance(dtype, np.dtype) and dtype.kind in "iufb"
    }:
        places = [place for place, own in enumerate(dtypes) if own is dtype or own == dtype]
        if len(frame) <= _MOST_ROWS_COPIED:
            cells = np.ascontiguousarray(frame.take(places, axis=1).to_numpy().T)
            block = Column.of_block([names[place] for place in places], cells)
            found |= dict(zip(places, block, strict=True))
    return [
        found.get(place) or Column(name, Column.of(frame.iloc[:, place]).cells)
        for place, name in enumerate(names)
    ]


def unseen_levels(frame: pd.DataFrame, variables: Sequence[Variable]) -> dict[Hashable, np.ndarray]:
    """For each column that holds a level which its variable lacks, the rows that do."""
    discrete = (
        v for v in variables if isinstance(v, Discrete | Ordinal) and v.name in frame.columns
    )
    rows = {v.name: v.unseen(Column.of(frame[v.name])) for v in discrete}
    return {name: unseen for name, unseen in rows.items() if unseen.any()}


def encode(
    frame: pd.DataFrame, variables: Sequence[Variable], unread: int | None = None
) -> np.ndarray:
    """The cells (variables, rows) of a frame's columns, matched by name.

    Those of `unread` are NaN.
    """
    hidden = {
        n: v
        for n, v in enumerate(variables)
        if isinstance(v, Continuous) and v.loadings is not None
    }
    read = [place for place in range(len(variables)) if place != unread and place not in hidden]
    cells = np.full((len(variables), len(frame)), np.nan)
    wanted = [variables[place] for place in read]
    cells[read] = encode_columns(columns_for(frame, wanted), wanted)
    for place, variable in hidden.items():
        assert variable.loadings is not None
        cells[place] = (
            variable.loadings @ np.nan_to_num(cells[: len(variable.loadings)]) - variable.centre
        )
    return cells


def columns_for(frame: pd.DataFrame, variables: Sequence[Variable]) -> list[Column]:
    """The frame's column for each variable. The parts of a composition become log-ratios."""
    by_name = {column.name: column for column in columns_of(frame)}
    if absent := [variable.name for variable in variables if variable.name not in by_name]:
        raise ValueError(f"The table lacks {count(len(absent), 'column')}: {quoted(absent)}.")
    parts = {
        v.name: v.pseudocount
        for v in variables
        if isinstance(v, Continuous) and v.pseudocount is not None
    }
    if parts:
        ratios = log_ratios(
            np.array([by_name[name].numbers for name in parts]), max(parts.values())
        )
        by_name |= {name: Column(name, own) for name, own in zip(parts, ratios, strict=True)}
    return [by_name[variable.name] for variable in variables]


def encode_columns(columns: list[Column], variables: Sequence[Variable]) -> np.ndarray:
    cells = np.empty((len(variables), len(columns[0].cells)))
    for place, (variable, column) in enumerate(zip(variables, columns, strict=True)):
        cells[place] = variable.encode(column)
    return cells
