"""The spline basis of `curves`, and what is summed or mixed from it, without its temporaries."""

import numpy as np

from ....solver.compiled import dense
from ....solver.compiled.compiling import compiled
from ....solver.compiled.lanes import kernel, larger, load, smaller, store, width
from ....solver.compiled.layout import PADDING, STRETCH, aligned, padded, with_padding


class Basis:
    """That of each variable's `cells` (variables, rows) at its `knots`."""

    def __init__(self, cells: np.ndarray, knots: np.ndarray) -> None:
        self._cells, self._rows = with_padding(cells), cells.shape[1]
        self._knots = np.ascontiguousarray(knots)
        self._room = aligned((2, knots.shape[1] + 3, STRETCH + PADDING), np.float64)

    def moments(self, shares: np.ndarray) -> np.ndarray:
        """(variables, knots, knots): its weighted inner products."""
        variables, count = self._knots.shape
        found = aligned((variables, count + 3, padded(count)), np.float64)
        self._run(with_padding(shares), found, np.zeros((0, 0, 0)))
        lower = found[:, :count, :count]
        return np.where(np.tri(count, dtype=bool), lower, lower.swapaxes(1, 2))

    def mixed(self, mixing: np.ndarray) -> np.ndarray:
        """(variables, columns, rows): `mixing` times the basis."""
        variables, columns, count = mixing.shape
        slopes = np.zeros((variables, -(-columns // 4) * 4, count))
        slopes[:, :columns] = mixing
        found = aligned((*slopes.shape[:2], padded(self._rows)), np.float64, zeros=False)
        self._run(np.zeros(0), found, slopes)
        return found[:, :columns, : self._rows]

    def _run(self, shares: np.ndarray, out: np.ndarray, mixing: np.ndarray) -> None:
        arguments = self._cells, self._knots, shares, out, mixing, *self._room
        compiled(_sum_or_mix, np.dtype(np.float64), *arguments)(*arguments)


@kernel
def _set_basis(cells: np.ndarray, knots: np.ndarray, basis: np.ndarray, rows: int) -> None:
    origin, scale, last = knots[0], 1 / (knots[-1] - knots[0]), len(knots) - 1
    for row in range(0, rows, width(basis)):
        store(basis, (0, row), 1)
        store(basis, (1, row), (load(cells, row) - origin) * scale)
    inner = (knots[last - 1] - origin) * scale
    for knot in range(last - 1):
        start = (knots[knot] - origin) * scale
        own_scale, inner_scale = 1 / (1 - start), 1 / (1 - inner)
        for row in range(0, rows, width(basis)):
            x = load(basis, (1, row))
            inside = smaller(1.0, x)
            own, other = larger(0.0, inside - start), larger(0.0, inside - inner)
            cubes = own * own * own * own_scale - other * other * other * inner_scale
            store(basis, (2 + knot, row), cubes + 3 * (inner - start) * (x - inside))


def _sum_or_mix(
    cells: np.ndarray,
    knots: np.ndarray,
    shares: np.ndarray,
    out: np.ndarray,
    mixing: np.ndarray,
    basis: np.ndarray,
    scaled: np.ndarray,
) -> None:
    """With `shares`, add the moments to `out`. With `mixing`, write the columns there."""
    count, length = knots.shape[1], cells.shape[1]
    for variable in range(len(cells)):
        for first in range(0, length, STRETCH):
            rows = min(STRETCH, length - first)
            _set_basis(cells[variable, first:], knots[variable], basis, rows)
            for i in range(0, count if len(shares) else 0, 4):
                for place in range(4):
                    for row in range(0, rows, width(basis)):
                        share = load(shares, first + row)
                        store(scaled, (place, row), share * load(basis, (i + place, row)))
                for j in range(0, i + 4, 4):
                    chosen = (j, j + 1, j + 2, j + 3)
                    dense.add_products(out[variable], i, j, scaled, 0, basis, chosen, 0, rows)
            for i in range(0, mixing.shape[1], 4):
                dense.combine(scaled, mixing[variable, i:], basis, 0, count, 0, rows)
                for place in range(4):
                    for row in range(0, rows, width(basis)):
                        store(out, (variable, i + place, first + row), load(scaled, (place, row)))
