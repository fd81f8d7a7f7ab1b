"""Variables, and the coding that takes their cells to the numbers that a model sees."""

from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtri

from ..common.notices import quoted
from ..files.values import Level, as_level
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
        present = column.codes >= 0
        totals = np.bincount(column.codes[present], weights[present])
        commonest = int(np.argmax(totals >= totals.max() * (1 - 1e-12)))
        return cls(name, column.names, 0 if len(totals) == 2 else commonest)

    @property
    def order(self) -> np.ndarray:
        """For each code, its position in `levels`."""
        return np.argsort(np.arange(len(self.levels)) != self.reference, kind="stable")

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
        # Measured from one value in units of the range, nothing cancels or overflows.
        origin, span = values[0], values.max() - values.min()
        unit = (values - origin) / span
        mean = (unit * weights).sum()
        deviation = np.sqrt((np.square(unit - mean) * weights).sum())
        return cls(name, float(origin + span * mean), float(span * deviation), knots)

    def encode(self, column: Column) -> np.ndarray:
        """Coded values, with NaN for missing cells."""
        values = column.numbers
        if (
            not (finite := np.isfinite(values)).all()
            and (bad := np.flatnonzero(~finite & column.present)).size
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


Variable = Discrete | Continuous
