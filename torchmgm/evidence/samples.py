"""A batch of samples of one table, in the form that the edge tests use."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..model.factors import Factors
from ..model.problems.settings import Settings
from ..model.terms import Expansion, Terms
from ..solver.compiled.layout import aligned, padded
from ..solver.sums import BLOCK_ROWS, inner_products
from ..tables import Table
from ..tables.ranks import with_counts_ranked

Kinds = Sequence[type[Expansion]]

_CELLS_AT_ONCE = 1 << 16  # that are expanded together; their columns then stay in the cache


class Tensors(NamedTuple):
    """The arrays of `Samples` that regressions read, on a device."""

    values: Tensor
    means: Tensor
    outcomes: Tensor
    weights: Tensor
    clusters: Tensor | None
    observed: Tensor | None


@dataclass(frozen=True)
class Samples:
    """Short samples are padded at weight 0. Each sample is standardised on its own rows.

    A variable of K levels is explained in K − 1 steps: is it the commonest level, and if not,
    is it the next? Each step is a logistic regression on the rows that are left. The likelihood
    factorises over steps, so their statistics add, and no multinomial Hessian is ever built.
    """

    terms: Terms
    device: torch.device
    values: np.ndarray  # (samples, factors, rows), with the factors of expansions
    means: np.ndarray  # (samples, factors), without those
    outcomes: np.ndarray  # (samples, nodes, rows): a number, or a level's place in the steps
    weights: np.ndarray  # (samples, rows), summing to Kish's effective number of rows
    clusters: np.ndarray | None  # (samples, rows), numbered from 0
    observed: np.ndarray | None  # (samples, variables, rows): the cells that were not imputed
    sizes: np.ndarray  # (samples,): the sums of the weights
    units: np.ndarray  # (samples,): the effective number of independent rows or clusters
    reaching: np.ndarray  # (samples, factors): the rows that reach each factor's step
    passing: np.ndarray  # (samples, factors): those of them that go on to the next
    centres: np.ndarray  # (samples, variables): what standardising subtracted
    scales: np.ndarray  # (samples, variables): what it divided by
    expansions: list[list[Expansion]]  # those that made each sample's columns from its numbers
    inflation: float  # that of the `Table`
    compiled: bool  # whether kernels do the work
    imputed: bool = False  # whether the samples are the imputations of one table
    centred: bool = False  # whether each cluster's means have been taken out of all columns

    def __len__(self) -> int:
        return len(self.sizes)

    @property
    def factors(self) -> Factors:
        return self.terms.factors

    @property
    def tables(self) -> int:
        """How many tables there are to draw conclusions about."""
        return 1 if self.imputed else len(self)

    @cached_property
    def has_gaps(self) -> np.ndarray:
        """(samples, variables): those that have an imputed cell."""
        assert self.observed is not None
        return np.count_nonzero(~self.observed, axis=2) > 0

    @cached_property
    def events(self) -> np.ndarray:
        """(samples, factors): the rows with the rarer outcome of each factor's step."""
        return np.minimum(self.passing, self.reaching - self.passing)

    @cached_property
    def unweighted(self) -> bool:
        """Whether all rows weigh 1 but the padding, whose values are 0."""
        return bool((self.weights == self.values[:, 0]).all())

    @cached_property
    def equal_weights(self) -> bool:
        """Whether all rows but the padding weigh the same."""
        return bool((np.isclose(self.weights, 1) | (self.weights == 0)).all())

    @cached_property
    def tensors(self) -> Tensors:
        arrays = (getattr(self, name) for name in Tensors._fields)
        return Tensors._make(None if array is None else self.upload(array) for array in arrays)

    @cached_property
    def gram(self) -> Tensor:
        """(samples, factors, factors): the weighted inner products of all `values`."""
        values, weights = self.tensors.values, self.tensors.weights[:, None]
        if self.compiled:
            from .compiled.gram import gram_matrices

            return torch.from_numpy(gram_matrices(self.values, self.weights))
        if self.unweighted:
            return inner_products(values, values)
        blocks = zip(values.split(BLOCK_ROWS, 2), weights.split(BLOCK_ROWS, 2), strict=True)
        return torch.stack([(some * weight) @ some.mT for some, weight in blocks]).sum(0)

    def expansions_of(self, sample: int, variable: int) -> Iterator[tuple[np.ndarray, Expansion]]:
        """Each of one variable's terms: its factors, and what makes its columns."""
        terms = self.terms
        for expansion in self.expansions[sample]:
            if (places := np.flatnonzero(expansion.variables == variable)).size:
                term = ((terms.kind == expansion.kind) & (terms.variable == variable)).argmax()
                yield terms.right[terms.columns_of([term])[0]], expansion.take(places)

    def upload(self, array: np.ndarray) -> Tensor:
        """`array` on the device, in the samples' precision if it holds real numbers."""
        precision = self.values.dtype if array.dtype.kind == "f" else None
        return torch.from_numpy(np.ascontiguousarray(array, precision)).to(self.device)

    @classmethod
    def whole(cls, table: Table, settings: Settings, kinds: Kinds = ()) -> "Samples":
        """The table as one sample, or as one for each of its imputations."""
        copies = range(1 if table.imputations is None else len(table.imputations))
        tables = [with_counts_ranked(table.completed(copy)) for copy in copies]
        return replace(cls.of(tables, settings, kinds), imputed=table.imputations is not None)

    @classmethod
    def of(cls, tables: Sequence[Table], settings: Settings, kinds: Kinds = ()) -> "Samples":
        """A sample for each of `tables`, which share their variables. Scores count as numbers."""
        first, count = tables[0], len(tables)
        factors = Factors.of(first)
        sizes = np.array([table.effective_rows for table in tables])
        widths = np.array([_widths(table, factors, kinds) for table in tables], int)
        terms = _terms_with(factors, kinds, widths.max(0))
        length = max(len(table.rows) for table in tables)
        compiled = settings.compiled_tests
        length = padded(length) if compiled else length
        precision = settings.precision
        by_variable = (count, len(factors.columns))
        samples = cls(
            terms,
            settings.device,
            values=aligned((count, terms.factor_count, length), precision),
            means=np.zeros((count, len(factors))),
            outcomes=np.zeros((count, terms.nodes, length), precision),
            weights=np.zeros((count, length), precision),
            clusters=None if first.groups is None else np.zeros((count, length), np.int64),
            observed=None if first.gaps is None else np.ones((*by_variable, length), bool),
            sizes=sizes,
            units=np.array([table.effective_units for table in tables]),
            reaching=np.zeros((count, len(factors)), int),
            passing=np.zeros((count, len(factors)), int),
            centres=np.zeros(by_variable),
            scales=np.ones(by_variable),
            expansions=[[] for _ in tables],
            inflation=first.inflation,
            compiled=compiled,
        )
        for place, table in enumerate(tables):
            samples._fill(place, table, dict(zip(kinds, widths[place].tolist(), strict=True)))
        return samples

    def _fill(self, place: int, table: Table, widths: dict[type[Expansion], int]) -> None:
        factors, used = self.factors, slice(len(table.rows))
        shares = table.weights / table.weights.sum()
        cells, self.centres[place], self.scales[place] = _standardized(table.cells, shares, factors)
        values = self.values[place, : len(factors), used]
        factors.write_values(cells, values)
        self.weights[place, used] = shares * self.sizes[place]
        levelled = np.flatnonzero(factors.code)  # the other factors have the mean 0
        self.means[place, levelled] = np.einsum("fr,r->f", values[levelled], shares)
        if self.clusters is not None and table.groups is not None:
            self.clusters[place, used] = np.unique(table.groups, return_inverse=True)[1]
        if self.observed is not None and table.gaps is not None:
            self.observed[place, :, used] = ~table.gaps
        for kind, width in widths.items():
            self._expand(place, kind, width, cells, shares)
        cells = cells[: len(factors.variables)]
        self.reaching[place], self.passing[place] = _code_as_steps(cells, factors)
        self.outcomes[place, :, used] = cells

    def _expand(
        self, place: int, kind: type[Expansion], width: int, cells: np.ndarray, shares: np.ndarray
    ) -> None:
        """Fit and fill one kind's columns. A sample that needs fewer than the batch has zeros."""
        terms, rows = self.terms, cells.shape[1]
        own = np.flatnonzero(terms.kind == kind.kind)
        at_once = max(_CELLS_AT_ONCE // rows, 1)
        fit = kind.fit_compiled if self.compiled else kind.fit
        for start in range(0, len(own), at_once):
            some = own[start : start + at_once]
            variables = terms.variable[some]
            expansion, columns = fit(variables, cells[variables], shares, width)
            factors = terms.right[terms.start[some, None] + np.arange(width)]
            self.values[place, factors, :rows] = columns
            self.expansions[place].append(expansion)


def _widths(table: Table, factors: Factors, kinds: Kinds) -> list[int]:
    return [
        kind.width(table.cells[kind.candidates(factors)], table.effective_rows) for kind in kinds
    ]


def _terms_with(factors: Factors, kinds: Kinds, widths: Sequence[int] | np.ndarray) -> Terms:
    terms = Terms.of(factors)
    for kind, width in zip(kinds, widths, strict=True):
        terms = terms.with_expansion(kind.kind, kind.candidates(factors), width, kind.probed)
    return terms


def terms_of(table: Table, factors: Factors, kinds: Kinds) -> Terms:
    """The straight terms of `table`, and all that it can have of `kinds`."""
    return _terms_with(factors, kinds, _widths(table, factors, kinds))


def _standardized(
    cells: np.ndarray, shares: np.ndarray, factors: Factors
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The cells, their centres and their scales. Codes are left alone, and a constant becomes 0."""
    numeric = factors.column_levels == 0
    origins = cells[:, 0] * numeric
    centred = cells - origins[:, None]
    means = centred @ shares * numeric
    centred -= means[:, None]
    deviations = np.sqrt(np.square(centred) @ shares)
    scales = np.where(numeric & (deviations > 0), deviations, 1)
    centred /= scales[:, None]
    return centred, origins + means, scales


def step_order(codes: np.ndarray, levels: int) -> np.ndarray:
    """A variable's level codes in the order of its steps. Two levels keep theirs, for the sign."""
    times = np.bincount(codes.astype(int), minlength=levels)
    return np.arange(2) if levels == 2 else np.argsort(-times, kind="stable")


def _code_as_steps(cells: np.ndarray, factors: Factors) -> tuple[np.ndarray, np.ndarray]:
    """Replace level codes by their places in the steps. Returns the rows that reach and pass."""
    reaching = np.full(len(factors), cells.shape[1])
    passing = np.zeros(len(factors), int)
    binary = factors.levels == 2
    passing[factors.first[binary]] = cells[binary].sum(1)
    for node in np.flatnonzero(factors.levels > 2):
        levels = factors.levels[node]
        places = np.argsort(step_order(cells[node], levels))[cells[node].astype(int)]
        from_here_on = np.bincount(places, minlength=levels)[::-1].cumsum()[::-1]
        reaching[factors.of_node(node)] = from_here_on[:-1]
        passing[factors.of_node(node)] = from_here_on[1:]
        cells[node] = places
    return reaching, passing
