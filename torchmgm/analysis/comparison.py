"""Permutation tests of whether groups of rows have one graph, after van Borkulo and others."""

from dataclasses import dataclass, replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..evidence.imputation import impute
from ..model.problems.settings import Settings
from ..tables import Table
from ..tables.ranks import with_ranks
from ..tables.scales import numeric_columns, standardized
from .refits import Graphs, Refits

_TIE = 1e-6  # statistics this close are equal but for rounding


def aligned(table: Table, labels: np.ndarray, refits: Refits, settings: Settings) -> Table:
    """`table` with each group ranked, imputed and standardised by itself.

    Otherwise a permuted group would mix the groups' means and spreads, which joins every column
    that differs in them. And one imputation for all would pull their graphs together.
    """
    members = [np.flatnonzero(labels == label) for label in range(labels.max() + 1)]
    parts = [table.take(rows) for rows in members]
    ranked = np.any([refits.ranked(part) for part in parts], axis=0)
    parts = [with_ranks(part, ranked & numeric_columns(part), True) for part in parts]
    parts = [impute(standardized(part, numeric_columns(part)), settings) for part in parts]
    counts = [len(part.imputations) for part in parts if part.imputations is not None]
    copies = np.empty((min(counts, default=1), *table.cells.shape))
    for rows, part in zip(members, parts, strict=True):
        copies[:, :, rows] = (
            part.cells if part.imputations is None else part.imputations[: len(copies)]
        )
    gaps = np.isnan(table.cells)
    return (
        replace(table, cells=copies[0], gaps=gaps, imputations=copies)
        if counts
        else replace(table, cells=copies[0])
    )


@dataclass(frozen=True)
class Exchanges:
    """What may be exchanged. A cluster's rows in one group move together, as a unit."""

    labels: np.ndarray  # (units,)
    blocks: np.ndarray  # (units,): labels are exchanged only within a block
    unit_of: np.ndarray  # (rows,)

    @classmethod
    def of(
        cls, labels: np.ndarray, pairs: np.ndarray | None, clusters: np.ndarray | None
    ) -> "Exchanges":
        """A pair or a cluster with rows in several groups is a block, and the others form one."""
        if pairs is None and clusters is None:
            return cls(labels, np.zeros_like(labels), np.arange(len(labels)))
        outer = clusters if clusters is not None else pairs
        assert outer is not None
        keys, unit_of = np.unique(outer * (labels.max() + 1) + labels, return_inverse=True)
        owners, own_labels = np.divmod(keys, labels.max() + 1)
        # A row whose partner is missing can only be exchanged with others like it.
        return cls(own_labels, np.where(np.bincount(owners)[owners] > 1, owners, -1), unit_of)

    def rows(self, random: np.random.Generator | None = None) -> list[np.ndarray]:
        """Each group's rows: as they are, or after one permutation."""
        labels = self.labels.copy()
        if random is not None:
            shuffled = np.lexsort((random.random(len(labels)), self.blocks))
            labels[np.argsort(self.blocks, kind="stable")] = self.labels[shuffled]
        return [np.flatnonzero(labels[self.unit_of] == label) for label in range(labels.max() + 1)]


class Tests(NamedTuple):
    """The observed statistics and their p-values: of structure, total strength, then each pair."""

    statistics: np.ndarray
    p_values: np.ndarray


def differences(graphs: list[tuple[np.ndarray, np.ndarray]], pairs: np.ndarray) -> np.ndarray:
    """For each of `pairs`, the first group's signed strength less the second's.

    Where either has no sign, the sizes are compared. Of more groups, it is the largest gap.
    """
    found = []
    for (one, one_signs), (other, other_signs) in combinations(graphs, 2):
        unsigned = ((one > 0) & (one_signs == 0)) | ((other > 0) & (other_signs == 0))
        found.append(np.where(unsigned, one - other, one * one_signs - other * other_signs)[*pairs])
    return found[0] if len(found) == 1 else np.abs(found).max(0)


def permutation_tests(graphs: Graphs, groups: int, pairs: np.ndarray) -> Tests:
    """`graphs` are those of the `groups` as they are, and then of each permutation's."""
    each = iter(graphs)
    permutations = graphs.strengths.shape[0] // groups - 1

    def next_statistics() -> np.ndarray:
        own = [next(each) for _ in range(groups)]
        by_edge = differences(own, pairs)
        totals = [strengths.sum() / 2 for strengths, _ in own]
        return np.r_[np.abs(by_edge).max(), np.ptp(totals), by_edge]

    observed = next_statistics()
    as_large = sum(
        np.abs(next_statistics()) >= np.abs(observed) - _TIE for _ in range(permutations)
    )
    return Tests(observed, np.asarray(1 + as_large) / (1 + permutations))
