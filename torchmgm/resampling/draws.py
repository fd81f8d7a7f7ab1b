"""Sets of rows. They are drawn on the host, so that a seed means the same everywhere."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..common.notices import count, listing
from ..tables import Discrete, Ordinal, Table

_FIRST_LOOK = 32  # rows, which show of most columns that they vary


@dataclass(frozen=True)
class Units:
    """What is drawn: rows, or whole clusters of rows."""

    of_row: np.ndarray  # (rows,), numbered from 0
    noun: str

    @classmethod
    def of(cls, table: Table) -> "Units":
        """The table's groups, if it has any, or else its rows."""
        if table.groups is None:
            return cls(np.arange(len(table.rows)), "row")
        return cls(pd.factorize(table.groups)[0], "group")

    def __len__(self) -> int:
        return int(self.of_row.max()) + 1

    def require(self, least: int, purpose: str) -> None:
        if len(self) < least:
            raise ValueError(
                f"Too few {self.noun}s: {purpose} needs at least {least}, "
                f"and the table has {len(self)}."
            )

    def rows(self, chosen: np.ndarray) -> np.ndarray:
        """The rows of the `chosen` units, ascending, and repeated as often as they were chosen."""
        times = np.bincount(chosen, minlength=len(self))[self.of_row]
        return np.repeat(np.arange(len(times)), times)


def subsamples(
    units: Units, number: int, size: int, random: np.random.Generator
) -> list[np.ndarray]:
    """Independent draws of `size` units, without replacement."""
    return [units.rows(random.permutation(len(units))[:size]) for _ in range(number)]


def complementary_pairs(units: Units, pairs: int, random: np.random.Generator) -> list[np.ndarray]:
    """Half-samples, of which each second one is disjoint from the one before."""
    half = len(units) // 2
    orders = (random.permutation(len(units))[: 2 * half] for _ in range(pairs))
    return [units.rows(chosen) for order in orders for chosen in order.reshape(2, half)]


def bootstraps(units: Units, number: int, random: np.random.Generator) -> list[np.ndarray]:
    """Draws of as many units as there are, with replacement."""
    return [units.rows(random.integers(len(units), size=len(units))) for _ in range(number)]


def folds(table: Table, units: Units, number: int, random: np.random.Generator) -> np.ndarray:
    """Each row's fold. The units of each level are dealt out, the rarest level first."""
    units.require(number, f"cross-validation with {number} folds")
    members = [
        np.flatnonzero(np.bincount(units.of_row[cells == code]))
        for variable, cells in zip(table.variables, table.cells, strict=True)
        if isinstance(variable, Discrete | Ordinal)
        for code in range(len(variable.levels))
    ]
    fold, sizes = np.full(len(units), -1), np.zeros(number, int)
    for level in [*sorted(members, key=len), np.arange(len(units))]:
        waiting = random.permutation(level[fold[level] < 0])
        held = np.bincount(fold[level] + 1, minlength=number + 1)[1:]
        fold[waiting] = np.resize(np.lexsort((sizes, held)), len(waiting))
        sizes += np.bincount(fold[waiting], minlength=number)
    return fold[units.of_row]


def stack(samples: list[np.ndarray]) -> np.ndarray:
    """A matrix, or an array of arrays if lengths differ."""
    if len({len(rows) for rows in samples}) == 1:
        return np.stack(samples)
    return np.fromiter(samples, object, len(samples))


def degenerate_counts(table: Table, samples: list[np.ndarray]) -> np.ndarray:
    """(nodes, 2): the samples in which each variable is constant, and in which it lacks a level."""
    counts = np.zeros((len(table.nodes), 2), int)
    levels = np.array([len(v.levels) if isinstance(v, Discrete) else 0 for v in table.nodes])
    many = np.flatnonzero(levels > 2)
    cells = table.cells[: len(levels)]
    for rows in samples:
        suspects = np.flatnonzero(np.ptp(cells[:, rows[:_FIRST_LOOK]], axis=1) == 0)
        constant = np.zeros(len(levels), bool)
        constant[suspects] = np.ptp(cells[np.ix_(suspects, rows)], axis=1) == 0
        counts[:, 0] += constant
        counts[:, 1] += constant & (levels == 2)
        for node in many:
            counts[node, 1] += not np.bincount(
                cells[node, rows].astype(int), minlength=levels[node]
            ).all()
    return counts


def degenerate_notices(names: np.ndarray, counts: np.ndarray, samples: int) -> list[str]:
    """Say how often columns were constant or levels absent."""
    notices = []
    troubles = {"Constant": counts[:, 0], "A level was absent": counts[:, 1] - counts[:, 0]}
    for trouble, times in troubles.items():
        if cases := [f"{names[node]!r} in {times[node]}" for node in np.flatnonzero(times > 0)]:
            notices.append(
                f"{trouble} in some of the {count(samples, 'resample')}, and selected nothing "
                f"there: {listing(cases)}."
            )
    return notices
