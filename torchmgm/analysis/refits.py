"""Rerun a whole estimator on many sets of rows, and keep each graph's strengths and signs.

Each set gets its own ranks, scales, calibration and tuning, as if it were a table by itself. Only
the coding of levels and counts, and the imputed cells, are those of the whole table.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import asdict, dataclass, replace
from functools import reduce
from typing import Any, Literal, Protocol

import numpy as np
from scipy import sparse

from ..common.keys import PairTable, look_up
from ..evidence.choice import EdgeRule
from ..evidence.fitter import Fitter
from ..evidence.samples import Kinds, Samples
from ..evidence.search import Search
from ..evidence.strengths import graph_strengths
from ..model.coefficients import Failures
from ..model.fitted_graphs import FittedGraphs
from ..model.problems.regressions import NodeRegressions
from ..resampling.draws import Units
from ..resampling.tally import sum_rows
from ..selection.edge_tests import Examined, Screen, examine, examine_beside
from ..selection.grids import tuning_grid
from ..selection.tuning import Criterion, Tuning
from ..tables import Table
from ..tables.ranks import columns_to_rank, with_counts_ranked, with_ranks
from ..tables.scales import continuous_columns, standardized

Scaled = Callable[[Table], Table]

_SMALL_TABLE = 200_000  # cells, of which a pass takes no longer than waking a thread does
_turn = threading.Lock()


def _in_turn(table: Table) -> AbstractContextManager[object]:
    """For many passes over resamples of `table`.

    Two threads in such short calls mostly wait for the interpreter. If they take turns, one is in
    its kernels meanwhile.
    """
    return _turn if table.cells.size < _SMALL_TABLE else nullcontext()


@dataclass(frozen=True)
class Graphs:
    """A row for each sample. Edge (i, j), with i < j, is column `i * nodes + j`."""

    strengths: sparse.csr_array
    signs: sparse.csr_array
    failures: Failures

    @classmethod
    def of(
        cls,
        keys: np.ndarray,
        strengths: np.ndarray,
        signs: np.ndarray,
        samples: int,
        failures: Failures,
    ) -> "Graphs":
        """From the figures of the edges `keys`."""
        size, signed = len(failures.counts) ** 2, (strengths > 0) & (signs != 0)
        return cls(
            sum_rows(keys[strengths > 0], size, samples, strengths[strengths > 0]),
            sum_rows(keys[signed], size, samples, signs[signed]).astype(np.int8),
            failures,
        )

    def __add__(self, other: "Graphs") -> "Graphs":
        strengths = sparse.vstack([self.strengths, other.strengths], format="csr")
        signs = sparse.vstack([self.signs, other.signs], format="csr")
        return Graphs(strengths, signs, self.failures.merge(other.failures))

    def __len__(self) -> int:
        return self.strengths.shape[0]

    def __iter__(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each sample's strengths and signs, as symmetric matrices."""
        return ((own.matrix("strength"), own.matrix("sign")) for own in self.tables())

    def tables(self) -> Iterator[PairTable]:
        """Each sample's edges, with their strength and sign."""
        for row in range(len(self)):
            (keys, strengths), (signed, signs) = (
                _row(rows, row) for rows in (self.strengths, self.signs)
            )
            yield PairTable(
                len(self.failures.counts),
                keys,
                {"strength": strengths, "sign": look_up(signed, signs, keys)},
            )

    def take(self, samples: np.ndarray) -> "Graphs":
        return Graphs(self.strengths[samples], self.signs[samples], self.failures)


def _row(rows: sparse.csr_array, row: int) -> tuple[np.ndarray, np.ndarray]:
    own = slice(*rows.indptr[row : row + 2])
    return rows.indices[own].astype(np.int64), rows.data[own]


class Estimate(Protocol):
    """An estimator's own part of a refit."""

    def __call__(self, regressions: NodeRegressions, tables: list[Table], scaled: Scaled) -> Graphs:
        """A penalty needs each table `scaled`. The tests do that for themselves."""

    def arguments(self) -> dict[str, Any]:
        """What decides its graphs, as JSON. The names are part of the format of checkpoints."""


@dataclass(frozen=True)
class Refits:
    """The `Job`. Its table holds no ranks: each sample takes its own, of the columns in `ranks`."""

    estimate: Estimate
    ranks: Literal["none", "heavy", "all"]
    standardize: bool

    def __call__(self, regressions: NodeRegressions, samples: list[np.ndarray]) -> Graphs:
        with _in_turn(regressions.table):
            tables = [self._apart(regressions.table, rows) for rows in samples]
        return self.estimate(regressions, tables, self._in_own_scales)

    def arguments(self) -> dict[str, Any]:
        return self.estimate.arguments() | {"ranks": self.ranks, "standardize": self.standardize}

    @property
    def kinds(self) -> Kinds:
        """Of term, that the estimator searches."""
        return self.estimate.search.kinds if isinstance(self.estimate, Tested | OneByOne) else ()

    def ranked(self, table: Table) -> np.ndarray:
        """(variables,): the columns of `table` that the estimator would rank."""
        if self.ranks == "heavy":
            return columns_to_rank(table)
        return continuous_columns(table) & (self.ranks == "all")

    def _apart(self, whole: Table, rows: np.ndarray) -> Table:
        # A row that was drawn twice weighs twice, but is no new evidence. The tests then allow for
        # the table's noise and the draw's, both of which a resample has.
        distinct, times = np.unique(rows, return_counts=True)
        table = whole.completed(whole.copy_for(rows)).take(distinct)
        table = replace(table, weights=table.weights * times)
        if (chosen := self.ranked(table)).any():
            table = with_ranks(table, chosen, self.standardize)
        return table

    def _in_own_scales(self, table: Table) -> Table:
        return standardized(table, continuous_columns(table)) if self.standardize else table


@dataclass(frozen=True)
class Tested:
    """The default criterion. The tests give the graph and its strengths, so it needs no refit."""

    rule: EdgeRule
    search: Search
    rhos: tuple[float, ...] | None

    def __call__(self, regressions: NodeRegressions, tables: list[Table], scaled: Scaled) -> Graphs:
        settings, rhos = regressions.settings, None if self.rhos is None else np.array(self.rhos)
        with _in_turn(regressions.table):
            samples = Samples.of(list(map(with_counts_ranked, tables)), settings, self.search.kinds)
        screen = Screen(lambda: regressions.walk_apart([*map(scaled, tables)]), rhos)
        return _graphs(examine(samples, screen, self.search, settings.interactions, self.rule))

    def arguments(self) -> dict[str, Any]:
        return asdict(self.rule) | _searched(self.search) | {"rhos": self.rhos and list(self.rhos)}


@dataclass(frozen=True)
class AtRho:
    """The paper's estimator."""

    rho: float

    def __call__(self, regressions: NodeRegressions, tables: list[Table], scaled: Scaled) -> Graphs:
        tables = [*map(scaled, tables)]
        walk = regressions.walk_apart(tables)
        estimates = walk.solve([self.rho])
        rule = regressions.settings.rule
        parts = []
        for sample, (table, offsets) in enumerate(zip(tables, walk.offsets, strict=True)):
            fits = FittedGraphs(regressions.factors, offsets, rule, estimates.take([sample]))
            fitter = Fitter(Samples.whole(table, regressions.settings))
            strengths = graph_strengths(fitter, fits.graph, regressions.settings.interactions)
            failures = fits.estimates.failures().merge(fitter.failures)
            parts.append(Graphs.of(fits.keys, strengths, fits.signs, 1, failures))
        return reduce(Graphs.__add__, parts)

    def arguments(self) -> dict[str, Any]:
        return {"rho": self.rho}


@dataclass(frozen=True)
class OneByOne:
    """The other criteria. Those that resample already fill a batch with one table's folds."""

    criterion: Criterion
    search: Search
    rhos: tuple[float, ...] | None
    seed: int
    ranks: bool  # for the strengths alone

    def __call__(self, regressions: NodeRegressions, tables: list[Table], scaled: Scaled) -> Graphs:
        return reduce(
            Graphs.__add__,
            (self._fit(NodeRegressions(scaled(t), regressions.settings)) for t in tables),
        )

    def _fit(self, own: NodeRegressions) -> Graphs:
        walk, random = own.walk(), np.random.default_rng(self.seed)
        rhos = tuning_grid(walk) if self.rhos is None else np.array(self.rhos)
        tuning = Tuning(
            own,
            walk,
            rhos,
            Units.of(own.table),
            random,
            lambda _: None,
            lambda job, samples: [job(own, samples)],
        )
        choice = self.criterion.choose(tuning)
        _, examined = examine_beside(
            own.table, own.settings, self.search, choice.fits.graph, self.ranks
        )
        return _graphs(replace(examined, failures=examined.failures.merge(choice.failures)))

    def arguments(self) -> dict[str, Any]:
        own = {"rhos": self.rhos and list(self.rhos), "seed": self.seed}
        ranks = {"ranks for strengths": self.ranks}
        return vars(self.criterion) | _searched(self.search) | own | ranks


def _graphs(examined: Examined) -> Graphs:
    graphs, keys = examined.graphs, examined.findings.pairs.keys_of(examined.graphs)
    return Graphs.of(
        keys, examined.strengths[graphs], examined.signs[graphs], len(graphs), examined.failures
    )


def _searched(search: Search) -> dict[str, Any]:
    return {"terms": [kind.kind for kind in search.kinds], "moderators": list(search.moderators)}
