"""The curved part of a relation: a natural cubic spline, less its straight line.

With knots ξ₁ < … < ξ_K and d_k(x) = ((x − ξ_k)₊³ − (x − ξ_K)₊³) / (ξ_K − ξ_k), the curved columns
are d_k − d_{K−1}, for k up to K − 2 (Hastie, Tibshirani and Friedman, The Elements of Statistical
Learning, section 5.2.1). They are made orthonormal, and orthogonal to 1 and x, on the fitted rows.
So a straight edge keeps its own coefficient, and a curve is tested on its own evidence.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .expansion import Expansion

_WIDTHS = (4, 10)  # four columns can follow a wave, and ten a step
_ROWS_FOR_VALUES = 200  # show whether a variable has more values than that
_OUTER_SHARE = 0.005  # of the rows, beyond each outer knot, so that no wild value places one
# Knots lie this far from their quantiles towards even steps. That parts the knots that a rating's
# ties would join, and gives a long tail some of its own.
_EVENNESS = 0.25
# Of a curved column, over the first one's. Less is rounding, as with three values.
_LEAST_VARIANCE = 1e-10


@dataclass(frozen=True)
class Curves(Expansion):
    """Outside the fitted range the curved part stays as it is at the end, so it cannot run wild."""

    kind = "curved"
    bounds: np.ndarray  # (variables, 2): the least and the largest fitted value
    knots: np.ndarray  # (variables, width + 2)
    mixing: np.ndarray  # (variables, width, width + 2): from `_spline_basis` to the columns

    @classmethod
    def width(cls, cells: np.ndarray, rows: float) -> int:
        """The cube root of the rows, but no more than ratings can use.

        That is rougher than would predict best. What a curve misses would join its outcomes, so
        it must vanish faster than their tests gain power.
        """
        some = np.sort(cells[:, :: -(-cells.shape[1] // _ROWS_FOR_VALUES)], axis=1)
        values = np.count_nonzero(np.diff(some), axis=1).max(initial=0) + 1
        return int(np.clip(min(round(rows ** (1 / 3)), values - 2), *_WIDTHS))

    @classmethod
    def fit(
        cls, variables: np.ndarray, cells: np.ndarray, shares: np.ndarray, width: int
    ) -> tuple[Self, np.ndarray]:
        bounds, knots, varies = _place_knots(cells, width)
        basis = _spline_basis(cells, knots)
        mixing = _orthonormal((basis * shares) @ basis.swapaxes(1, 2), varies)
        return cls(variables, bounds, knots, mixing), mixing @ basis

    @classmethod
    def fit_compiled(
        cls, variables: np.ndarray, cells: np.ndarray, shares: np.ndarray, width: int
    ) -> tuple[Self, np.ndarray]:
        from .compiled import splines

        bounds, knots, varies = _place_knots(cells, width)
        basis = splines.Basis(cells, knots)
        mixing = _orthonormal(basis.moments(shares), varies)
        return cls(variables, bounds, knots, mixing), basis.mixed(mixing)

    def columns(self, cells: np.ndarray) -> np.ndarray:
        inside = cells.clip(self.bounds[:, :1], self.bounds[:, 1:])
        return self.mixing @ _spline_basis(inside, self.knots)


def _place_knots(cells: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each variable's bounds, its knots, and whether it varies between the outer ones."""
    ordered = np.sort(cells, axis=1)
    positions = np.linspace(_OUTER_SHARE, 1 - _OUTER_SHARE, width + 2) * (cells.shape[1] - 1)
    quantiles = ordered[:, positions.round().astype(int)]
    even = np.linspace(quantiles[:, 0], quantiles[:, -1], width + 2, axis=1)
    varies = quantiles[:, -1:] > quantiles[:, :1]
    knots = np.where(varies, quantiles + _EVENNESS * (even - quantiles), np.arange(width + 2))
    return ordered[:, [0, -1]], knots, varies


def _orthonormal(moments: np.ndarray, varies: np.ndarray) -> np.ndarray:
    """`Curves.mixing`, from the inner products of the basis."""
    of_line = np.where(varies[..., None], moments[:, :2, :2], np.eye(2)) + 1e-14 * np.eye(2)
    on_line = np.linalg.solve(of_line, moments[:, :2, 2:]).swapaxes(1, 2)
    variances, axes = np.linalg.eigh(moments[:, 2:, 2:] - on_line @ moments[:, :2, 2:])
    variances, axes = variances[:, ::-1], axes[:, :, ::-1]  # the smoothest first
    needed = varies & (variances > _LEAST_VARIANCE * variances[:, :1].clip(min=1e-3))
    whitening = axes.swapaxes(1, 2) * (needed / np.sqrt(variances.clip(min=1e-300)))[..., None]
    return np.concatenate([-whitening @ on_line, whitening], axis=2)


def _spline_basis(cells: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """(variables, knots, rows): 1, x and the curved columns, with the outer knots at 0 and 1."""
    origin, span = knots[:, :1], knots[:, -1:] - knots[:, :1]
    x, knots = (cells - origin) / span, (knots - origin) / span
    # Past the last knot the cubes cancel to a line, which is added as one so that nothing is lost.
    inner, beyond = np.minimum(x, 1), np.fmax(x - 1, 0)

    basis = np.empty((*knots.shape, x.shape[1]))
    basis[:, 0], basis[:, 1] = 1, x
    starts = knots[:, :-1, None]
    past = np.maximum(inner[:, None] - starts, 0)
    ramps = past * past
    ramps *= past
    ramps *= 1 / (1 - starts)
    np.subtract(ramps[:, :-1], ramps[:, -1:], out=basis[:, 2:])
    variable, row = np.nonzero(beyond)
    slopes = 3 * (knots[:, -2:-1] - knots[:, :-2])
    basis[variable, 2:, row] += slopes[variable] * beyond[variable, row, None]
    return basis
