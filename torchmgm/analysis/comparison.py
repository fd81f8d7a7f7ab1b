"""Permutation tests of whether groups of rows have one graph, after van Borkulo and others."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import gammaln

from ..evidence.imputation import impute
from ..model.problems.settings import Settings
from ..tables import Table
from ..tables.ranks import with_ranks
from ..tables.scales import numeric_columns, standardized
from .centrality import centralities
from .refits import Graphs, Refits

_TIE = 1e-6  # statistics this close are equal but for rounding

Graph = tuple[np.ndarray, np.ndarray]  # strengths and signs


def aligned(table: Table, labels: np.ndarray, refits: Refits, settings: Settings) -> Table:
    """`table` with each group ranked, imputed and standardised by itself.

    Otherwise a permuted group would mix the groups' means and spreads, which joins every column
    that differs in them. And one imputation for all would pull their graphs together.
    """
    members = [np.flatnonzero(labels == label) for label in range(labels.max() + 1)]
    parts = [table.take(rows) for rows in members]
    ranked = np.any([refits.ranked(part) for part in parts], axis=0)
    parts = [with_ranks(part, ranked & numeric_columns(part), True) for part in parts]
    parts = [impute(standardized(p, numeric_columns(p)), settings, refits.kinds) for p in parts]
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
    """What may be exchanged among some `groups`. A cluster's rows in one group move as a unit."""

    groups: np.ndarray
    labels: np.ndarray  # (units,)
    blocks: np.ndarray  # (units,): labels are exchanged only within a block
    unit_of: np.ndarray  # (rows,), and -1 for the rows of other groups

    @classmethod
    def of(cls, labels: np.ndarray, owners: np.ndarray | None, groups: np.ndarray) -> "Exchanges":
        """An owner, a person or a cluster, with rows in several groups is a block.

        The rest are one.
        """
        used, unit_of = np.isin(labels, groups), np.full(len(labels), -1)
        owners = np.arange(len(labels)) if owners is None else owners
        units, unit_of[used] = np.unique([owners[used], labels[used]], axis=1, return_inverse=True)
        # A row whose partner is missing can only be exchanged with others like it.
        blocks = np.where(np.bincount(units[0])[units[0]] > 1, units[0], -1)
        return cls(groups, units[1], blocks, unit_of)

    def rows(self, random: np.random.Generator | None = None) -> list[np.ndarray]:
        """Each group's rows: as they are, or after one permutation."""
        labels = np.append(self.labels, -1)
        if random is not None:
            shuffled = np.lexsort((random.random(len(self.labels)), self.blocks))
            labels[np.argsort(self.blocks, kind="stable")] = self.labels[shuffled]
        return [np.flatnonzero(labels[self.unit_of] == label) for label in self.groups]

    def least_p_value(self) -> float:
        """That of the most extreme of all the ways to label the units."""
        block = np.unique(self.blocks, return_inverse=True)[1]
        counts = np.zeros((block.max() + 1, len(self.groups)), int)
        np.add.at(counts, (block, self.groups.searchsorted(self.labels)), 1)
        ways = gammaln(counts.sum(1) + 1).sum() - gammaln(counts + 1).sum()
        # Groups of equally many units can change names, which changes no statistic.
        mirrors = gammaln(np.unique(counts, axis=1, return_counts=True)[1] + 1).sum()
        return float(np.exp(min(mirrors - ways, 0)))


def contrasts(labels: np.ndarray, owners: np.ndarray | None) -> list[Exchanges]:
    """One set of exchanges for all groups, or one for each pair if only some groups are paired.

    An unpaired group, such as controls beside patients seen twice, could not move in one set.
    Against each paired group alone, it is an independent sample.
    """
    groups = np.arange(labels.max() + 1)
    whole = Exchanges.of(labels, owners, groups)
    paired = whole.blocks >= 0
    membership = np.zeros((len(groups), whole.blocks.max() + 1))
    membership[whole.labels[paired], whole.blocks[paired]] = 1
    if not paired.any() or connected_components(membership @ membership.T)[0] == 1:
        return [whole]
    return [Exchanges.of(labels, owners, np.array(pair)) for pair in combinations(groups, 2)]


def draw_samples(
    sets: list[Exchanges], permutations: int, random: np.random.Generator
) -> list[np.ndarray]:
    """Set by set and group by group, so that a batch has one size: as it is, then permuted."""
    samples = []
    for exchanges in sets:
        draws = [exchanges.rows(), *(exchanges.rows(random) for _ in range(permutations))]
        samples += [draw[group] for group in range(len(exchanges.groups)) for draw in draws]
    return samples


def first_samples(sets: list[Exchanges], permutations: int) -> np.ndarray:
    """(groups,): where `draw_samples` has each group as it is."""
    groups = np.concatenate([exchanges.groups for exchanges in sets])
    return np.unique(groups, return_index=True)[1] * (permutations + 1)


class Tests(NamedTuple):
    """The observed statistics and their p-values.

    They are of structure, of total strength, of each pair, and then of each node's indices.
    """

    statistics: np.ndarray
    p_values: np.ndarray


def differences(graphs: list[Graph], pairs: np.ndarray) -> np.ndarray:
    """For each of `pairs`, the first group's signed strength less the second's.

    Where either has no sign, the sizes are compared. Of more groups, it is the largest gap.
    """
    found = []
    for (one, one_signs), (other, other_signs) in combinations(graphs, 2):
        unsigned = ((one > 0) & (one_signs == 0)) | ((other > 0) & (other_signs == 0))
        found.append(np.where(unsigned, one - other, one * one_signs - other * other_signs)[*pairs])
    return found[0] if len(found) == 1 else np.abs(found).max(0)


def _statistics(graphs: list[Graph], pairs: np.ndarray, communities: np.ndarray) -> np.ndarray:
    by_edge = differences(graphs, pairs)
    totals = [strengths.sum() / 2 for strengths, _ in graphs]
    # A node outside the largest component has the closeness 0.
    indices = np.nan_to_num([centralities(*graph, communities) for graph in graphs])
    by_node = indices[0] - indices[1] if len(graphs) == 2 else np.ptp(indices, axis=0)
    return np.r_[np.abs(by_edge).max(), np.ptp(totals), by_edge, by_node.ravel()]


def permutation_tests(
    graphs: Graphs,
    sets: list[Exchanges],
    pairs: np.ndarray,
    communities: np.ndarray,
    progress: Callable[[int], object],
) -> Tests:
    """`graphs` are those of `draw_samples`. Several sets are joined at Bonferroni's price."""
    draws = len(graphs) // sum(len(exchanges.groups) for exchanges in sets)

    def each_draw(first: int, groups: int) -> Iterator[np.ndarray]:
        for draw in range(draws):
            own = graphs.take(first + draw + draws * np.arange(groups))
            yield _statistics(list(own), pairs, communities)
            progress(groups)

    first, p_values = 0, []
    for exchanges in sets:
        statistics = each_draw(first, len(exchanges.groups))
        observed = np.abs(next(statistics))
        p_values.append((1 + sum(np.abs(own) >= observed - _TIE for own in statistics)) / draws)
        first += draws * len(exchanges.groups)
    as_they_are = list(graphs.take(first_samples(sets, draws - 1)))
    joined = (len(sets) * np.min(p_values, axis=0)).clip(max=1)
    return Tests(_statistics(as_they_are, pairs, communities), joined)
