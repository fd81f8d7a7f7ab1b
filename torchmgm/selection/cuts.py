"""Where a table of tested pairs is cut."""

from typing import NamedTuple

import numpy as np

from ..common.keys import PairTable, distinct
from ..model.factors import Factors


class ErrorLevel(NamedTuple):
    """A false discovery rate, or else an expected number of false edges."""

    fdr: float | None
    false_edges: float | None

    def edges(self, pairs: PairTable, factors: Factors) -> np.ndarray:
        """The keys of the pairs that pass, and of the known edges."""
        if self.fdr is not None:
            passing = pairs["q_value"] <= self.fdr
        else:
            passing = pairs["p_value"] * factors.pair_count <= self.false_edges
        return distinct(pairs.keys[passing], factors.known_keys)

    def rule(self, factors: Factors) -> str:
        """'q ≤ 0.1'"""
        if self.false_edges is None:
            return f"q ≤ {self.fdr:g}"
        return f"p ≤ {self.false_edges / factors.pair_count:.2g}"

    def method(self) -> str:
        """The end of the sentence "We kept the edges …"."""
        if self.false_edges is None:
            return f"at a false discovery rate of {self.fdr:g} [fdr]"
        return (
            f"whose p-values were so small that chance gives {self.false_edges:g} such among all "
            "pairs"
        )
