"""The canonical parameters of a conditional Gaussian density."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ..common.keys import look_up, pair_keys, require_room
from ..tables import Ordinal
from .factors import Factors


@dataclass(frozen=True, eq=False, repr=False)
class Density:
    """log f = Σ linear·factor + Σ value·(product of a triple) − ½·Σ precision·Y² + constant.

    An ordinal node adds the threshold of its level.
    """

    factors: Factors
    linear: np.ndarray  # (factors,)
    triples: np.ndarray  # (3, terms), ascending
    value: np.ndarray  # (terms,)
    precision: np.ndarray  # (continuous,)
    thresholds: np.ndarray  # (nodes, levels), of the ordinal nodes

    @cached_property
    def pairwise(self) -> np.ndarray:
        """(factors, factors): the symmetric coefficients of pairs, with −precision for Y²."""
        require_room((len(self.factors),) * 2, self.value.itemsize, "A matrix of parameters")
        pair = self.triples[0] == 0
        matrix = np.zeros((len(self.factors), len(self.factors)))
        matrix[self.triples[1, pair], self.triples[2, pair]] = self.value[pair]
        matrix += matrix.T
        matrix[self.factors.continuous, self.factors.continuous] = -self.precision
        return matrix

    def of_pairs(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """Some entries of `pairwise` off its diagonal, without making it."""
        pair, size = self.triples[0] == 0, len(self.factors)
        keys = pair_keys(self.triples[1, pair], self.triples[2, pair], size)
        return look_up(keys, self.value[pair], pair_keys(one, other, size))

    @property
    def products(self) -> tuple[np.ndarray, np.ndarray]:
        """The triples (Z, Y, Y′) and their values."""
        chosen = self.triples[0] > 0
        return self.triples[:, chosen], self.value[chosen]

    def precision_at(self, values: np.ndarray) -> np.ndarray:
        """K_z (states, continuous, continuous), for factor `values` (factors, states)."""
        continuous = self.factors.continuous
        size, states = len(continuous), values.shape[1]
        (z, one, other), value = self.products
        shift = np.zeros((size, size, states))
        start = len(self.factors) - size
        np.add.at(shift, (one - start, other - start), value[:, None] * values[z])
        return -(
            self.pairwise[start:, start:] + shift.transpose(2, 0, 1) + shift.transpose(2, 1, 0)
        )


class Parameters:
    """Canonical parameters, in the coded units: standardised Y, unless that was switched off.

    ``log f(z, y) = Σ λ_j z_j + Σ λ_jk z_j z_k + yᵀ(η_0 + Σ η_j z_j) − ½ yᵀ(Φ_0 + Σ Φ_j z_j) y``

    The indicator of a binary variable bears the variable's name. Those of a variable with more
    levels are named ``variable=level``. Ordinal and count ones are in `theta` and `thresholds`.
    """

    def __init__(self, density: Density) -> None:
        self._density = density
        self._factors = density.factors

    def __repr__(self) -> str:
        z, y = len(self._factors.indicators), len(self._factors.continuous)
        names = "lambda0, lambda_, eta0, eta, phi0, phi"
        if scored := self._factors.scored.sum():
            names += f", and for {scored} scores theta and thresholds"
        return f"Parameters({z} indicators, {y} continuous; {names})"

    def _label(self, factor: int) -> Hashable:
        node = self._factors.node[factor]
        name = self._factors.names[node]
        return f"{name}={self._factors.level(factor)}" if self._factors.levels[node] > 2 else name

    def _index(self, factors: np.ndarray) -> pd.Index:
        return pd.Index([self._label(factor) for factor in factors], tupleize_cols=False)

    def _block(self, rows: np.ndarray, columns: np.ndarray) -> pd.DataFrame:
        block = self._density.pairwise[np.ix_(rows, columns)]
        return pd.DataFrame(block, self._index(rows), self._index(columns))

    @property
    def lambda0(self) -> pd.Series:
        """λ_j, for each indicator."""
        chosen = self._factors.indicators
        return pd.Series(self._density.linear[chosen], self._index(chosen))

    @property
    def lambda_(self) -> pd.DataFrame:
        """λ_jk, indicators × indicators."""
        return self._block(self._factors.indicators, self._factors.indicators)

    @property
    def eta0(self) -> pd.Series:
        """η_0, for each continuous variable."""
        chosen = self._factors.continuous
        return pd.Series(self._density.linear[chosen], self._index(chosen))

    @property
    def eta(self) -> pd.DataFrame:
        """η_j, indicators × continuous."""
        return self._block(self._factors.indicators, self._factors.continuous)

    @property
    def phi0(self) -> pd.DataFrame:
        """Φ_0, continuous × continuous: the precision matrix at the reference levels."""
        return 0 - self._block(self._factors.continuous, self._factors.continuous)

    @property
    def theta(self) -> pd.DataFrame:
        """Ordinal and count variables × all factors: what multiplies each product of two."""
        factors = self._factors
        return self._block(factors.first[factors.scored], np.arange(1, len(factors)))

    @property
    def thresholds(self) -> dict[Hashable, pd.Series]:
        """For each ordinal variable, each level's log-odds against the lowest, at all else 0."""
        found = {}
        for node, variable in enumerate(self._factors.variables):
            if isinstance(variable, Ordinal):
                scores, slope = variable.order, self._density.linear[self._factors.first[node]]
                log_odds = self._density.thresholds[node, scores] + slope * scores
                found[variable.name] = pd.Series(log_odds, variable.levels)
        return found

    @property
    def phi(self) -> pd.DataFrame:
        """The non-zero Φ_j above the diagonal: columns discrete, level, source, target, value."""
        triples, value = self._density.products
        return pd.DataFrame(product_names(self._factors, triples) | {"value": -value})


def product_names(factors: Factors, triples: np.ndarray) -> dict[str, np.ndarray]:
    """The columns that say which Φ_j each of `triples` (3, products) is."""
    discrete, source, target = factors.names[factors.node[triples]]
    level = np.fromiter(map(factors.level, triples[0]), object)
    return {"discrete": discrete, "level": level, "source": source, "target": target}
