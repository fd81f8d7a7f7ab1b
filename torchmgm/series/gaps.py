"""Impute a diary's missing cells from their subject and their neighbouring rows.

These are chained equations, as for any table. But a cell that is drawn from its own row alone knows
nothing of its past, which halves the arrows. So each equation also has the rows before and after,
the subject's means, and the means of the wave or the time of day.
"""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from ..evidence.imputation import copies_for
from ..model.factors import Factors
from ..tables import Continuous, Table
from ..tables.ranks import with_counts_ranked
from .lagged import numbers_of
from .timeline import Timeline

_ROUNDS = 8  # each about halves what is left of the first, random filling
_ROWS_PER_PREDICTOR = 8  # with fewer, only the most correlated are used
_DONORS = 5
_RIDGE = 0.1  # in rows: enough to part predictors that coincide
_FEWEST_PAIRS = 5  # of cells that were both observed, for an arrow to be tested


def impute_in_time(table: Table, timeline: Timeline, lags: int) -> Table:
    """The table with `imputations`, if any cell is missing. The seed is fixed."""
    gaps = np.isnan(table.cells)
    if not gaps.any():
        return table
    random, context = np.random.default_rng(0), _Context(timeline, lags)
    copies = np.repeat(table.cells[None], copies_for(gaps.size), axis=0)
    for cells in copies:
        for own, missing in zip(cells, gaps, strict=True):
            own[missing] = random.choice(own[~missing], missing.sum())
        _run_chain(replace(table, cells=cells), gaps, context, random)
    return replace(table, cells=copies[0], gaps=gaps, imputations=copies)


def never_seen(table: Table, timeline: Timeline, lags: int) -> np.ndarray:
    """(lags, sources, targets): the arrows whose two cells were hardly ever both observed."""
    nodes = len(table.nodes)
    if table.gaps is None:
        return np.zeros((lags, nodes, nodes), bool)
    seen = (~table.gaps[:nodes]).astype(np.float32)
    pairs = [seen[:, row[row >= 0]] @ seen[:, row >= 0].T for row in timeline.earlier(lags)]
    return np.array(pairs) < _FEWEST_PAIRS


class _Context:
    """What surrounds each row."""

    def __init__(self, timeline: Timeline, lags: int) -> None:
        earlier = timeline.earlier(lags)
        later = np.full_like(earlier, -1)
        lag, row = np.nonzero(earlier >= 0)
        later[lag, earlier[lag, row]] = row
        self.neighbours = np.vstack([earlier, later])
        self.position = 2 * (earlier[0] >= 0) + (later[0] >= 0)  # alone, first, last or inside
        self.turn = timeline.order.argsort() % (lags + 1)  # neighbours are never drawn together
        self.subject = timeline.subject * (timeline.burst.max() + 1) + timeline.burst
        occasion = timeline.clock if timeline.of_day is None else timeline.of_day
        self.occasion = np.unique(occasion.round(6), return_inverse=True)[1]

    def around(self, column: np.ndarray) -> np.ndarray:
        """(any, rows): a column's means over other rows, and its centred neighbours."""
        means = [
            (np.bincount(unit, column)[unit] - column) / (np.bincount(unit)[unit] - 1).clip(min=1)
            for unit in (self.subject, self.occasion)
        ]
        return np.vstack([*means, (column[self.neighbours] - means[0]) * (self.neighbours >= 0)])


def _run_chain(
    table: Table, gaps: np.ndarray, context: _Context, random: np.random.Generator
) -> None:
    """Draw the missing cells of `table` again and again, in place."""
    numbers, variable = numbers_of(Factors.of(table), with_counts_ranked(table).cells)
    centres, scales = numbers.mean(0), numbers.std(0).clip(min=1e-12)
    values = ((numbers - centres) / scales).T
    around = np.array([context.around(column) for column in values])
    # A Bayesian bootstrap, so that the slopes vary from chain to chain.
    luck = -np.log(random.random(gaps.shape[1]))
    for node in np.tile(np.flatnonzero(gaps.any(1)), _ROUNDS):
        own, missing = np.flatnonzero(variable == node), gaps[node]
        equations: dict[int, _Equation] = {}
        for turn in range(context.turn.max() + 1):
            design = np.vstack([values[variable != node], *around])
            for position in np.unique(context.position[missing]).tolist():
                alike = context.position == position
                if position not in equations:
                    enough = (alike & ~missing).sum() >= _ROWS_PER_PREDICTOR * len(design)
                    known = np.flatnonzero(~missing & (alike | ~enough))
                    equations[position] = _Equation(
                        design[:, known], values[own][:, known], luck[known], known
                    )
                rows = np.flatnonzero(missing & alike & (context.turn == turn))
                if isinstance(table.variables[node], Continuous):
                    values[own[0], rows] = equations[position].draw(design[:, rows], random)
                    table.cells[node, rows] = centres[own] + scales[own] * values[own[0], rows]
                else:  # a real row's cell is a value that can occur
                    donors = equations[position].donors(design[:, rows], random)
                    values[np.ix_(own, rows)] = values[np.ix_(own, donors)]
                    table.cells[node, rows] = table.cells[node, donors]
            around[own] = [context.around(column) for column in values[own]]


class _Equation:
    """Least squares of `outcomes` (some, rows) on the most telling of `design` (any, rows)."""

    def __init__(
        self, design: np.ndarray, outcomes: np.ndarray, weights: np.ndarray, rows: np.ndarray
    ) -> None:
        centred = design - design.mean(1, keepdims=True)
        telling = np.abs(centred @ outcomes.T).max(1) / np.linalg.norm(centred, axis=1).clip(
            min=1e-9
        )
        self.used = np.argsort(-telling)[: len(rows) // _ROWS_PER_PREDICTOR]
        used = np.vstack([np.ones(len(rows)), design[self.used]])
        gram = (used * weights) @ used.T + _RIDGE * np.eye(len(used))
        self.slopes = np.linalg.solve(gram, (used * weights) @ outcomes.T)
        self.fitted, self.rows = used.T @ self.slopes, rows
        self.residuals = outcomes[0] - self.fitted[:, 0]

    def _predict(self, design: np.ndarray) -> np.ndarray:
        return self.slopes[0] + design[self.used].T @ self.slopes[1:]

    def draw(self, design: np.ndarray, random: np.random.Generator) -> np.ndarray:
        return self._predict(design)[:, 0] + random.choice(self.residuals, design.shape[1])

    def donors(self, design: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """For each row of `design`, one of the observed rows whose predictions are nearest."""
        ranks = [*range(1, min(_DONORS, len(self.rows)) + 1)]
        nearest = np.asarray(KDTree(self.fitted).query(self._predict(design), ranks)[1])
        return self.rows[
            nearest[np.arange(len(nearest)), random.integers(len(ranks), size=len(nearest))]
        ]
