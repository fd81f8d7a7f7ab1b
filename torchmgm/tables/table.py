"""From a frame to a coded table, with a notice for everything that is left out on the way."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..common.notices import count, listing, quoted
from ..files.values import FEW_VALUES, check_width
from .cells import Column
from .frames import as_frame, find_columns, row_values, row_weights
from .kinds import Kind, Reading, classify
from .traps import shape_notices, trap_notices
from .variables import Continuous, Discrete, Variable
from .weights import people, weight_notices

MIN_ROWS = 3
_MOST_ROWS_COPIED = 2000  # beyond it, the copy costs more than the Series


@dataclass(frozen=True)
class Coding:
    """The user's choices about how columns are read."""

    discrete: Any = None
    continuous: Any = None
    missing: str = "drop"
    standardize: bool = True
    transform: str | None = None
    frequency_weights: bool = False
    clustered: bool = False  # whether the rows' groups are given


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
            cells=self.cells[:, rows],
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
        codes, _ = pd.factorize(row_values(groups, self.input_rows, "groups")[self.rows])
        if (codes < 0).any():
            raise ValueError(f"groups is missing in row {self.rows[codes.argmin()] + 1}.")
        return replace(self, groups=codes)


def columns_of(frame: pd.DataFrame) -> list[Column]:
    """The columns of a frame that is within the limit."""
    check_width(frame.shape[1])
    # A Series for each column costs more than typing it, so plain numbers are taken out together.
    dtypes, found = frame.dtypes.tolist(), {}
    for dtype in {
        dtype for dtype in dtypes if isinstance(dtype, np.dtype) and dtype.kind in "iufb"
    }:
        places = [place for place, own in enumerate(dtypes) if own == dtype]
        if len(frame) <= _MOST_ROWS_COPIED:
            found |= dict(zip(places, frame.take(places, axis=1).to_numpy().T, strict=True))
    return [
        Column(name, found[place])
        if place in found
        else Column(name, Column.of(frame.iloc[:, place]).cells)
        for place, name in enumerate(frame.columns.tolist())
    ]


def declared_kinds(frame: pd.DataFrame, coding: Coding) -> dict[Hashable, Kind]:
    """The kinds that the user has set."""
    declared: dict[Hashable, Kind] = {}
    for name in find_columns(frame, coding.discrete, "discrete"):
        declared[name] = "discrete"
    for name in find_columns(frame, coding.continuous, "continuous"):
        if declared.setdefault(name, "continuous") == "discrete":
            raise ValueError(f"Column {name!r} is declared both discrete and continuous.")
    return declared


def prepare(data: Any, coding: Coding, sample_weight: Any = None) -> Table:
    """Type and code a table. Raises ValueError for one that cannot be fitted."""
    frame = as_frame(data)
    columns = columns_of(frame)
    shape = shape_notices(columns)
    try:
        table = _prepare(frame, columns, coding, row_weights(sample_weight, len(frame)))
    except ValueError as error:
        if not shape:
            raise
        raise ValueError(f"{shape[0]} As it is, it cannot be fitted: {error}") from None
    return replace(table, notices=(*shape, *table.notices))


def _prepare(
    frame: pd.DataFrame, columns: list[Column], coding: Coding, weights: np.ndarray
) -> Table:
    declared, notices, rows = declared_kinds(frame, coding), [], np.flatnonzero(weights)
    if len(rows) < len(frame):
        notices.append(f"Left out {count(len(frame) - len(rows), 'row')} of weight zero.")
        columns = [column.take(rows) for column in columns]
    _require_rows(len(rows))
    readings = {c.name: classify(c, declared.get(c.name), rows) for c in columns}
    if errors := [reading.reason for reading in readings.values() if reading.kind == "error"]:
        raise ValueError("\n".join(errors[:5]))
    traps = trap_notices(columns, readings, rows, coding.clustered)
    columns = [column for column in columns if readings[column.name].usable]
    if coding.frequency_weights:
        counted = people(weights, len(columns))
        columns, rows = [c.take(rows.searchsorted(counted)) for c in columns], counted
        weights = np.ones(len(frame))
    else:
        notices += weight_notices(weights)
    if columns and not (usable := _usable_rows(columns, coding.missing, notices)).all():
        columns, rows = [column.take(usable) for column in columns], rows[usable]
        _require_rows(len(rows))
        readings |= {c.name: _reread(c, readings[c.name], c.name in declared) for c in columns}
        columns = [column for column in columns if readings[column.name].usable]
    if aside := [f"{name!r} ({r.reason})" for name, r in readings.items() if not r.usable]:
        notices.insert(0, f"Left out {count(len(aside), 'column')}: {listing(aside, 40)}.")
    if len(columns) < 2:
        found = f"A graph needs at least 2 usable columns, and the table has {len(columns)}."
        raise ValueError(" ".join([found, *notices]))
    weights = weights[rows] / weights.max()
    variables = tuple(_variable(c, readings[c.name].kind, weights, coding) for c in columns)
    notices += [*_doubts(columns, variables, declared), *traps]
    return Table(variables, _encode(columns, variables), weights, rows, len(frame), tuple(notices))


def unseen_levels(frame: pd.DataFrame, variables: Sequence[Variable]) -> dict[Hashable, np.ndarray]:
    """For each column that holds a level which its variable lacks, the rows that do."""
    discrete = (v for v in variables if isinstance(v, Discrete) and v.name in frame.columns)
    rows = {v.name: v.unseen(Column.of(frame[v.name])) for v in discrete}
    return {name: unseen for name, unseen in rows.items() if unseen.any()}


def encode(frame: pd.DataFrame, variables: Sequence[Variable]) -> np.ndarray:
    """The cells (variables, rows) of a frame's columns, matched by name."""
    if absent := [variable.name for variable in variables if variable.name not in frame.columns]:
        raise ValueError(f"The table lacks {count(len(absent), 'column')}: {quoted(absent)}.")
    return _encode([Column.of(frame[variable.name]) for variable in variables], variables)


def _encode(columns: list[Column], variables: Sequence[Variable]) -> np.ndarray:
    cells = np.empty((len(variables), len(columns[0].cells)))
    for place, (variable, column) in enumerate(zip(variables, columns, strict=True)):
        cells[place] = variable.encode(column)
    return cells


def _require_rows(rows: int) -> None:
    if rows < MIN_ROWS:
        raise ValueError(
            f"Too few rows: the table has {count(rows, 'usable row')}, "
            f"and needs at least {MIN_ROWS}."
        )


def _usable_rows(columns: list[Column], missing: str, notices: list[str]) -> np.ndarray:
    gaps = ~np.stack([column.present for column in columns])
    incomplete = np.logical_or.reduce(gaps)
    if not incomplete.any():
        return ~incomplete
    totals = gaps.sum(1)
    worst_first = np.argsort(-totals, kind="stable")
    culprits = listing(f"{columns[i].name!r} ({totals[i]})" for i in worst_first if totals[i])
    lost = f"{incomplete.sum():,} of {len(incomplete):,} rows"
    if missing == "impute":
        if (empty := np.logical_and.reduce(gaps)).any():
            notices.append(f"Left out {count(empty.sum(), 'row')} with no value at all.")
        if cells := int(gaps[:, ~empty].sum()):
            notices.append(f"Imputed {count(cells, 'cell')}. Missing cells: {culprits}.")
        return ~empty
    if incomplete.mean() > 0.5:
        raise ValueError(
            f"{lost} are incomplete, too many to drop. Missing cells: {culprits}. "
            "Fill the gaps (--missing impute, missing='impute'), or leave out the worst columns "
            "(--exclude)."
        )
    notices.append(f"Left out {lost} as incomplete. Missing cells: {culprits}.")
    return ~incomplete


def _reread(column: Column, reading: Reading, declared: bool) -> Reading:
    """Dropping rows can leave a column with one value, or with two."""
    if column.distinct == 1:
        return Reading("set aside", "constant in the complete rows")
    return Reading("discrete") if column.distinct == 2 and not declared else reading


def _variable(column: Column, kind: Kind, weights: np.ndarray, coding: Coding) -> Variable:
    if kind == "discrete":
        return Discrete.of(column.name, column.levels, weights)
    ranks = coding.transform == "nonparanormal"
    return Continuous.of(column.name, column.numbers, weights, coding.standardize, ranks)


def looks_like_codes(column: Column) -> bool:
    """Whether a numeric column has a few whole values, as coded categories do."""
    return column.distinct <= FEW_VALUES and column.whole


def _doubts(
    columns: list[Column], variables: Sequence[Variable], declared: dict[Hashable, Kind]
) -> list[str]:
    """Notices about readings that could be wrong."""
    notices, guessed = [], []
    for column, variable in zip(columns, variables, strict=True):
        if isinstance(variable, Continuous):
            guessed += [] if column.name in declared else [column]
        elif column.levels.merged:
            notices.append(
                f"Column {column.name!r}: merged {quoted(column.levels.merged)} with levels that "
                "differ only in case, width or outer spaces."
            )
    if text := [column.name for column in guessed if not column.numeric]:
        notices.append(f"Read as numbers, although stored as text: {quoted(text)}.")
    if codes := [column.name for column in guessed if looks_like_codes(column)]:
        notices.append(
            f"Read as continuous, although they hold only a few whole numbers: {quoted(codes)}. "
            "Declare those that are categories (--discrete, discrete=)."
        )
    return notices
