"""The means and the spreads of variables, as they drift along a number."""

from dataclasses import replace

import numpy as np
from scipy.stats import rankdata

from ..evidence.held import Mask
from ..model.terms.curves import Curves
from ..tables import Continuous, Discrete, Table
from ..tables.ranks import with_counts_ranked
from .baselines import orthonormal, polynomials

DEGREE = 3  # of a change: it can rise, step, or come and go
_MOST_JUMPS = 3
_CLEAR_JUMP = 30.0  # a squared z-score that chance hardly reaches, at any row of any node
_SPREAD_ROUNDS = 4  # of Fisher's scoring, for a log variance


def change_basis(along: np.ndarray) -> np.ndarray:
    """(rows, up to DEGREE): polynomials of the rank of `along`, with mean 0 and variance 1."""
    basis = polynomials(rankdata(along), DEGREE)
    return orthonormal(basis - basis.mean(0)) * np.sqrt(len(along))


def with_drift(table: Table, along: np.ndarray, name: str) -> Table:
    """With a spline of `along` as further covariates, so that means that drift make no edge."""
    shares = table.weights / table.weights.sum()
    line = (along - along @ shares)[None] / along.std()
    width = Curves.width(line, table.effective_rows)
    curved = Curves.fit(np.zeros(1, int), line, shares, width)[1][0]
    columns = np.vstack([line, curved[curved.any(1)]])
    names = [name, *(f"{name} (curve {number})" for number in range(1, len(columns)))]
    for jump in _jumps(table, along, columns):
        columns = np.vstack([columns, (along > jump) - np.mean(along > jump)])
        names.append(f"{name} (over {jump:.6g})")
    copies = table.imputations
    if copies is not None:
        copies = np.concatenate([copies, columns[None].repeat(len(copies), 0)], axis=1)
    return replace(
        table,
        variables=(*table.variables, *map(Continuous, names)),
        cells=np.vstack([table.cells, columns]),
        gaps=None if table.gaps is None else np.pad(table.gaps, ((0, len(columns)), (0, 0))),
        imputations=copies,
        covariates=table.covariates + len(columns),
    )


def _jumps(table: Table, along: np.ndarray, spline: np.ndarray) -> list[float]:
    """Where some node's mean steps, as at an age of retirement, which no spline can follow."""
    order = np.argsort(along, kind="stable")
    along, rows = along[order], len(along)
    values = with_counts_ranked(table).cells[: len(table.nodes), order]
    values = rankdata(values, axis=1)  # so that a few far values are no step
    held, jumps = np.vstack([np.ones(rows), spline[:, order]]).T, []
    for _ in range(_MOST_JUMPS):
        basis = orthonormal(held)
        left = values - values @ basis @ basis.T
        left /= left.std(1, keepdims=True).clip(min=1e-9)
        # What a step after each row would explain, given what is held.
        free = np.arange(1, rows + 1) - np.square(basis.cumsum(0)).sum(1)
        gains = np.square(left.cumsum(1)).max(0) / free.clip(min=1)
        gains = gains[:-1] * (np.diff(along) > 0)
        if gains.max() < _CLEAR_JUMP:
            break
        jumps.append(float(along[gains.argmax()]))
        held = np.column_stack([held, along > jumps[-1]])
    return jumps


def residuals(values: np.ndarray, columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Of `values` (any, rows) on a constant and `columns` (some, rows)."""
    design = np.vstack([np.ones(len(weights)), columns])
    weighted = design * weights
    return (
        values - values @ weighted.T @ np.linalg.pinv(weighted @ design.T, hermitian=True) @ design
    )


def levelled(table: Table, drift: np.ndarray, basis: np.ndarray, spared: Mask = False) -> Table:
    """With each number at one mean and spread all along, but for the `spared` (nodes,).

    A variable whose spread alone changes has other slopes, but the same correlations.
    """
    spared = np.broadcast_to(spared, len(table.nodes))
    nodes = [n for n, v in enumerate(table.nodes) if not isinstance(v, Discrete) and not spared[n]]
    copies = range(1 if table.imputations is None else len(table.imputations))
    cells = np.array([with_counts_ranked(table.completed(copy)).cells for copy in copies])
    for own in cells:
        centred = residuals(own[nodes], drift, table.weights)
        squares = np.square(centred)
        log_variance = np.log(squares.mean(1, keepdims=True).clip(min=1e-12)) + 0 * squares
        for _ in range(_SPREAD_ROUNDS):
            working = log_variance + squares * np.exp(-log_variance) - 1
            log_variance = working - residuals(working, basis.T, table.weights)
        own[nodes] = centred * np.exp(-log_variance / 2)
    return replace(
        table,
        variables=tuple(
            v if isinstance(v, Discrete) else Continuous(v.name) for v in table.variables
        ),
        cells=cells[0],
        imputations=None if table.imputations is None else cells,
    )
