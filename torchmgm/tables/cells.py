"""The cells of one column, as numbers or as levels."""

import math
import re
import unicodedata
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from ..files.values import Label, Level, as_level, narrow_letters

MAX_LEVELS = 250

_NUMBER = re.compile(r"\s*[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)\s*", re.I | re.A)


@dataclass(frozen=True)
class Levels:
    """A column as codes into its levels, with -1 where it is missing."""

    codes: np.ndarray  # (rows,)
    names: tuple[Level, ...]  # declared order, else ascending, else case-blind alphabetical
    merged: tuple[str, ...]  # spellings that were read as another level


@dataclass(frozen=True)
class Column:
    """Bare cells, because a pandas Series costs more to ask than a small table does to fit."""

    name: Hashable
    cells: Any  # a NumPy array, or a pandas extension array

    @classmethod
    def of(cls, series: pd.Series) -> "Column":
        plain = isinstance(series.dtype, np.dtype)
        return cls(series.name, series.to_numpy() if plain else series.array)

    @classmethod
    def of_block(cls, names: Sequence[Hashable], cells: np.ndarray) -> list["Column"]:
        """From NumPy's `cells` (columns, rows).

        Short columns of reals are all looked at at once.
        """
        columns = list(map(cls, names, cells))
        if cells.dtype == float and 0 < cells.shape[1] <= 2 * MAX_LEVELS:
            counts = _count_distinct(cells).tolist()
            figures = zip(cells == cells, counts, np.isfinite(cells).all(1).tolist(), strict=True)
            for column, (present, distinct, finite) in zip(columns, figures, strict=True):
                vars(column).update(  # where `cached_property` would put them
                    present=present,
                    distinct=distinct,
                    finite=finite,
                    numbers=column.cells,
                    numeric=True,
                )
        return columns

    def take(self, rows: np.ndarray) -> "Column":
        return Column(self.name, self.cells[rows])

    def without(self, levels: Sequence[Level]) -> "Column":
        """With the cells at some of its `levels` missing."""
        codes = [self.levels.names.index(level) for level in levels]
        series = pd.Series(self.cells, name=self.name).mask(np.isin(self.levels.codes, codes))
        return Column.of(series)

    @property
    def categorical(self) -> bool:
        return isinstance(self.cells.dtype, pd.CategoricalDtype)

    @cached_property
    def present(self) -> np.ndarray:
        """Where a cell holds something. Blank text does not."""
        if isinstance(self.cells, np.ndarray) and self.cells.dtype.kind in "iufb":
            return self.cells == self.cells  # false for NaN
        present = ~np.asarray(pd.isna(self.cells))
        if self.cells.dtype.kind in "OU":
            codes, values = self.factorized
            present &= np.array([*(as_level(value) != "" for value in values), False])[codes]
        return present

    @cached_property
    def _two_codes(self) -> list[Any] | None:
        """Its values, if they are two whole numbers in a row, as in most discrete columns.

        Such a column is typed ten times faster.
        """
        cells = self.cells
        if not (isinstance(cells, np.ndarray) and cells.dtype.kind in "iub" and len(cells)):
            return None
        low, high = cells.min().item(), cells.max().item()
        return [low, high] if high - low == 1 else None

    @cached_property
    def factorized(self) -> tuple[np.ndarray, Any]:
        """Codes into the distinct cells, which are in declared order for a categorical."""
        if self._two_codes:
            return (self.cells == self._two_codes[1]).astype(np.intp), self._two_codes
        return pd.factorize(self.cells, sort=self.categorical)

    @cached_property
    def numeric(self) -> bool:
        """Whether the cells are stored as numbers, which booleans and categories are not."""
        if self.cells.dtype.kind != "O" or self.categorical:
            return self.cells.dtype.kind in "iuf"
        return self.content in ("integer", "floating", "mixed-integer-float", "decimal")

    @cached_property
    def content(self) -> str:
        """What its filled cells are, by the names of pandas' `infer_dtype`."""
        if isinstance(self.cells.dtype, pd.StringDtype):
            return "string"
        return infer_dtype(self.cells[self.present])

    @property
    def measured(self) -> bool:
        """Whether every cell has a number: stored, spelled, or the code behind a label."""
        return self.numeric or bool((np.isnan(self.numbers) != self.present).all())

    @cached_property
    def numbers(self) -> np.ndarray:
        """The cells as float64, with NaN for those that are missing or are not numbers."""
        if self.cells.dtype.kind not in "iufb":
            codes, values = self.factorized
            # Only a category keeps the code behind its label. As plain text, a label is a word.
            labelled = self.categorical and all(isinstance(value, Label) for value in values)
            numbers = (value.code if labelled else _number(value) for value in values)
            return np.array([*numbers, np.nan])[codes]
        if isinstance(self.cells, np.ndarray):
            return np.ascontiguousarray(self.cells, float)
        return self.cells.to_numpy(float, na_value=np.nan)

    @cached_property
    def finite(self) -> bool:
        """Whether every cell is a finite number."""
        return bool(np.isfinite(self.numbers).all())

    @cached_property
    def distinct(self) -> int:
        """The number of different values. Past `MAX_LEVELS` it may be too low, which is faster."""
        if self._two_codes:
            return 2
        if not self.numeric:
            return len(self.levels.names)
        for part in (self.numbers[: 2 * MAX_LEVELS], self.numbers):
            distinct = int(_count_distinct(part))
            if distinct > MAX_LEVELS or len(part) == len(self.numbers):
                break
        return distinct

    @property
    def whole(self) -> bool:
        """Whether all its numbers are whole."""
        return not (self.numbers % 1 > 0).any()

    @cached_property
    def levels(self) -> Levels:
        """The levels that occur. Case, width and outer spaces do not tell two apart."""
        codes, values = self.factorized
        if isinstance(values, list):  # whole numbers, already in order
            return Levels(codes, tuple(values), ())
        spelled = {i: level for i, value in enumerate(values) if (level := as_level(value)) != ""}
        if any(isinstance(level, str) for level in spelled.values()):
            spelled = {place: str(level) for place, level in spelled.items()}
        keys: dict[int, Any] = {place: level_key(level) for place, level in spelled.items()}
        counts = np.bincount(codes + 1, minlength=len(values) + 1)[1:].tolist()
        chosen: dict[Any, int] = {}  # each level's commonest spelling
        for place in sorted(spelled, key=lambda i: (-counts[i], spelled[i])):
            chosen.setdefault(keys[place], place)
        order = list(dict.fromkeys(keys.values())) if self.categorical else sorted(chosen)
        position = {key: place for place, key in enumerate(order)}
        recode = np.array([position.get(keys.get(i), -1) for i in range(len(values) + 1)])
        merged = tuple(str(values[place]) for place, key in keys.items() if chosen[key] != place)
        return Levels(recode[codes], tuple(spelled[chosen[key]] for key in order), merged)

    def cell(self, row: int) -> str:
        """One cell, quoted for a message."""
        return repr(str(self.cells[row]))


def _count_distinct(numbers: np.ndarray) -> np.ndarray:
    """Along the last axis."""
    ordered = np.sort(numbers)  # NaN goes last, and is above nothing
    first = ordered[..., :1] == ordered[..., :1]
    return (ordered[..., 1:] > ordered[..., :-1]).sum(-1) + first.sum(-1)


def _number(cell: Any) -> float:
    if isinstance(cell, str):
        return float(cell) if _NUMBER.fullmatch(cell) else math.nan
    return float(cell) if hasattr(cell, "__float__") else math.nan


def level_key(level: Level) -> Hashable:
    """What two spellings of one level have in common."""
    if not isinstance(level, str):
        return level
    return unicodedata.normalize("NFC", narrow_letters(level)).casefold()
