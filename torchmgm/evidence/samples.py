"""A batch of samples of one table, on a device, in the form that the edge tests use."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..model.factors import Factors
from ..model.problems.settings import Settings
from ..tables import Table
from ..tables.ranks import with_counts_ranked


@dataclass(frozen=True)
class Samples:
    """Short samples are padded at weight 0. Each sample is standardised on its own rows.

    A variable of K levels is explained in K − 1 steps: is it the commonest level, and if not,
    is it the next? Each step is a logistic regression on the rows that are left. The likelihood
    factorises over steps, so their statistics add, and no multinomial Hessian is ever built.
    """

    factors: Factors
    values: Tensor  # (samples, factors, rows)
    means: Tensor  # (samples, factors)
    outcomes: Tensor  # (samples, nodes, rows): a continuous value, or a level's place in the steps
    weights: Tensor  # (samples, rows), summing to Kish's effective number of rows
    clusters: Tensor | None  # (samples, rows), ascending
    sizes: np.ndarray  # (samples,): the sums of the weights
    units: np.ndarray  # (samples,): the effective number of independent rows or clusters
    reaching: np.ndarray  # (samples, factors): the rows that reach each factor's step
    passing: np.ndarray  # (samples, factors): those of them that go on to the next

    centres: np.ndarray  # (samples, nodes): what standardising subtracted
    scales: np.ndarray  # (samples, nodes): what it divided by
    unweighted: bool = False  # whether every row of every sample has the weight 1
    imputed: bool = False  # whether the samples are the imputations of one table
    known: Tensor | None = None  # (nodes, rows): if given, a node is fitted on these rows alone

    def __len__(self) -> int:
        return len(self.sizes)

    @property
    def events(self) -> np.ndarray:
        """(samples, factors): the rows with the rarer outcome of each factor's step."""
        return np.minimum(self.passing, self.reaching - self.passing)

    def upload(self, array: np.ndarray) -> Tensor:
        """`array` on the device, in its precision if it holds real numbers."""
        tensor = torch.from_numpy(np.ascontiguousarray(array))
        precision = self.values.dtype if tensor.is_floating_point() else tensor.dtype
        return tensor.to(precision).to(self.values.device)

    @classmethod
    def whole(cls, table: Table, settings: Settings) -> "Samples":
        """The table as one sample, or as one for each of its imputations."""
        if table.imputations is None:
            return cls.of([table], settings)
        copies = [table.completed(copy) for copy in range(len(table.imputations))]
        return replace(cls.of(copies, settings), imputed=True)

    @classmethod
    def of(
        cls, tables: Sequence[Table], settings: Settings, as_they_are: bool = False
    ) -> "Samples":
        """A sample for each of `tables`, which share their variables.

        Scores and counts are taken as numbers, and heavy counts by rank unless `as_they_are`.
        """
        factors = Factors.of(tables[0])
        length = max(len(table.rows) for table in tables)
        precision = settings.precision
        values = np.zeros((len(tables), len(factors), length), precision)
        outcomes = np.zeros((len(tables), len(factors.variables), length), precision)
        weights = np.zeros((len(tables), length), precision)
        clusters = np.full((len(tables), length), tables[0].input_rows)
        reaching, passing = np.zeros((2, len(tables), len(factors)), int)
        centres, scales = np.zeros((2, len(tables), len(factors.columns)))
        for place, table in enumerate(tables):
            table = table if as_they_are else with_counts_ranked(table)
            if table.groups is not None:
                table = table.take(np.argsort(table.groups, kind="stable"))
                clusters[place, : len(table.rows)] = table.groups
            used = slice(len(table.rows))
            shares = table.weights / table.weights.sum()
            centres[place], scales[place] = _moments(
                table.cells, shares, factors.column_levels == 0
            )
            cells = (table.cells - centres[place, :, None]) / scales[place, :, None]
            values[place, :, used] = factors.values(cells, precision)
            weights[place, used] = shares * table.effective_rows
            cells = cells[: len(factors.variables)]
            reaching[place], passing[place] = _code_as_steps(cells, factors)
            outcomes[place, :, used] = cells
        sizes = np.array([table.effective_rows for table in tables])
        means = (values @ weights[:, :, None])[:, :, 0] / sizes[:, None].astype(precision)

        def move(array: np.ndarray) -> Tensor:
            return torch.from_numpy(array).to(settings.device)

        return cls(
            factors,
            move(values),
            move(means),
            move(outcomes),
            move(weights),
            clusters=None if tables[0].groups is None else move(clusters),
            sizes=sizes,
            units=np.array([table.effective_units for table in tables]),
            reaching=reaching,
            passing=passing,
            centres=centres,
            scales=scales,
            unweighted=bool((weights == 1).all()),
        )


def _moments(cells: np.ndarray, shares: np.ndarray, continuous: np.ndarray) -> np.ndarray:
    """(2, nodes): centres and scales. They leave codes alone, and make a constant 0."""
    shifted = cells - cells[:, :1]
    means = shifted @ shares
    deviations = np.sqrt(np.square(shifted - means[:, None]) @ shares)
    scales = np.where(continuous & (deviations > 0), deviations, 1)
    return np.stack([(cells[:, 0] + means) * continuous, scales])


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
