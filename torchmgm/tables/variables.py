"""Variables, and the coding that takes their cells to the numbers that a model sees."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtri

from ..common.notices import quoted
from ..files.values import Level, as_level
from .answers import off_the_scale
from .cells import Column, Levels, level_key


@dataclass(frozen=True)
class Discrete:
    """A variable with levels. Code 0 is the reference, and the other levels follow in order."""

    name: Hashable
    levels: tuple[Level, ...]  # in their natural order
    reference: int  # a position in `levels`

    @classmethod
    def of(cls, name: Hashable, column: Levels, weights: np.ndarray) -> "Discrete":
        """The reference is the lower of two levels, and the most frequent of more."""
        if len(column.names) == 2:
            return cls(name, column.names, reference=0)
        present = column.codes >= 0
        totals = np.bincount(column.codes[present], weights[present])
        commonest = int(np.argmax(totals >= totals.max() * (1 - 1e-12)))
        return cls(name, column.names, commonest)

    @property
    def order(self) -> np.ndarray:
        """For each code, its position in `levels`."""
        others = (place for place in range(len(self.levels)) if place != self.reference)
        return np.array([self.reference, *others])

    def _look_up(self, column: Column) -> np.ndarray:
        """Codes, with NaN for missing cells and -1 for levels that this variable lacks."""
        known: dict[Hashable, float]
        known = {level_key(self.levels[place]): code for code, place in enumerate(self.order)}
        known[""] = np.nan
        textual = isinstance(self.levels[0], str)
        places, values = column.factorized
        cells = [str(as_level(value)) if textual else as_level(value) for value in values]
        return np.array([*(known.get(level_key(cell), -1) for cell in cells), np.nan])[places]

    def unseen(self, column: Column) -> np.ndarray:
        """Where `column` holds a level that this variable lacks."""
        return self._look_up(column) < 0

    def encode(self, column: Column) -> np.ndarray:
        """Codes, with NaN for missing cells."""
        codes = self._look_up(column)
        if (codes < 0).any():
            unseen = dict.fromkeys(map(as_level, column.cells[codes < 0]))
            raise ValueError(
                f"Column {self.name!r} has the unseen level {quoted(unseen, 3)}. "
                f"The model knows {quoted(self.levels)}."
            )
        return codes

    def decode(self, codes: np.ndarray) -> np.ndarray:
        """The levels that `codes` stand for."""
        kind = object if isinstance(self.levels[0], str) else None
        return np.array(self.levels, dtype=kind)[self.order[codes.astype(int)]]


@dataclass(frozen=True)
class Continuous:
    """A number, coded as (score − centre) / scale. The score is the value unless `knots` map it."""

    name: Hashable
    centre: float = 0.0
    scale: float = 1.0
    knots: np.ndarray | None = field(default=None, compare=False)  # (2, values): value, score
    pseudocount: float | None = None  # for a part of the composition, whose value is its log-ratio
    # For a hidden component, which is no column: its weights on the coded cells of the nodes.
    loadings: np.ndarray | None = field(default=None, compare=False)

    @classmethod
    def of(
        cls, name: Hashable, values: np.ndarray, weights: np.ndarray, standardize: bool, ranks: bool
    ) -> "Continuous":
        """Standardise by the weighted mean and 1/n deviation, after normal scores if `ranks`."""
        if (missing := np.isnan(values)).any():
            values, weights = values[~missing], weights[~missing]
        weights, knots = weights / weights.sum(), None
        if ranks:
            distinct, place = np.unique(values, return_inverse=True)
            mass = np.bincount(place, weights)
            knots = np.stack([distinct, ndtri((mass.cumsum() - mass / 2).clip(1e-12, 1 - 1e-12))])
            values = knots[1, place]
        if not standardize:
            return cls(name, knots=knots)
        centre, scale = _centres_and_scales(values, weights)
        return cls(name, float(centre), float(scale), knots)

    @classmethod
    def of_complete(
        cls, names: Sequence[Hashable], values: np.ndarray, weights: np.ndarray
    ) -> list["Continuous"]:
        """`of`, to standardise `values` (columns, rows) that have no gaps."""
        centres, scales = _centres_and_scales(values, weights / weights.sum())
        return list(map(cls, names, centres.tolist(), scales.tolist()))

    def encode(self, column: Column) -> np.ndarray:
        """Coded values, with NaN for missing cells."""
        values = column.numbers
        if (
            not column.finite
            and (bad := np.flatnonzero(~np.isfinite(values) & column.present)).size
        ):
            raise ValueError(
                f"Column {self.name!r} is continuous, but holds {column.cell(bad[0])} "
                f"in row {bad[0] + 1}. Only finite numbers will do."
            )
        if self.knots is not None:
            values = np.interp(values, self.knots[0], self.knots[1])
        return (values - self.centre) / self.scale

    def decode(self, coded: np.ndarray) -> np.ndarray:
        """Values in the column's own units."""
        scores = coded * self.scale + self.centre
        return scores if self.knots is None else np.interp(scores, self.knots[1], self.knots[0])


def _centres_and_scales(values: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Along the last axis. From one value and in units of the range, nothing can overflow."""
    origin, span = values[..., 0], values.max(-1) - values.min(-1)
    unit = (values - origin[..., None]) / span[..., None]
    mean = (unit * shares).sum(-1)
    deviation = np.sqrt((np.square(unit - mean[..., None]) * shares).sum(-1))
    return origin + span * mean, span * deviation


@dataclass(frozen=True)
class Ordinal:
    """A variable with ordered levels, coded by their scores 0, 1, 2 and so on."""

    name: Hashable
    levels: tuple[Level, ...]

    @property
    def _as_discrete(self) -> Discrete:
        return Discrete(self.name, self.levels, reference=0)

    @property
    def order(self) -> np.ndarray:
        return np.arange(len(self.levels))

    def unseen(self, column: Column) -> np.ndarray:
        return self._as_discrete.unseen(self._on_the_scale(column))

    def encode(self, column: Column) -> np.ndarray:
        """An answer like "Don't know" is missing, unless it was listed as a level."""
        return self._as_discrete.encode(self._on_the_scale(column))

    def _on_the_scale(self, column: Column) -> Column:
        answers = () if column.numeric else column.levels.names
        off = off_the_scale([answer for answer in answers if answer not in self.levels])
        return column.without(off) if off else column

    def decode(self, scores: np.ndarray) -> np.ndarray:
        return self._as_discrete.decode(scores)


@dataclass(frozen=True)
class Count:
    """A count, which is coded as (log(1 + count) − centre) / scale.

    So one huge count cannot carry the regression of another node. As a response, it is the count
    over `unit`, its deviation, which gives it the noise of any other node whatever its dispersion.
    """

    name: Hashable
    centre: float = 0.0
    scale: float = 1.0
    unit: float = 1.0

    @classmethod
    def of(
        cls, name: Hashable, counts: np.ndarray, weights: np.ndarray, standardize: bool
    ) -> "Count":
        plain, logarithm = (
            Continuous.of(name, x, weights, standardize, ranks=False)
            for x in (counts, np.log1p(counts))
        )
        return cls(name, logarithm.centre, logarithm.scale, plain.scale)

    def code(self, counts: np.ndarray) -> np.ndarray:
        return (np.log1p(counts) - self.centre) / self.scale

    def encode(self, column: Column) -> np.ndarray:
        if (bad := not_counts(column)).size:
            raise ValueError(f"Column {self.name!r} {count_problem(column, bad[0], bad[0])}")
        return self.code(column.numbers)

    def decode(self, coded: np.ndarray) -> np.ndarray:
        return np.expm1(coded * self.scale + self.centre).clip(min=0)


def not_counts(column: Column) -> np.ndarray:
    """The places of the cells that are not whole numbers, 0 or more."""
    numbers = np.where(np.isfinite(column.numbers), column.numbers, -1)
    return np.flatnonzero(column.present & ((numbers < 0) | (numbers % 1 > 0)))


def count_problem(column: Column, place: int, row: int) -> str:
    return (
        f"is declared a count, but holds {column.cell(place)} in row {row + 1}. Counts are whole "
        "numbers, 0 or more. Fix the cell, make it missing (--na), or leave the column undeclared."
    )


Variable = Discrete | Continuous | Ordinal | Count
