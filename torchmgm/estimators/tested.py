"""The matrices of an estimator whose pairs may have tests."""

import numpy as np

from ..tables.pair_rules import ends_of_listed
from .base import GraphEstimator
from .saving import on_demand


class TestedEstimator(GraphEstimator):
    """The matrices have 1 where no edge is allowed, and NaN where no test is kept."""

    @on_demand
    def p_values_(self) -> np.ndarray | None:
        return self._matrix_of_tests("p_value")

    @on_demand
    def q_values_(self) -> np.ndarray | None:
        return self._matrix_of_tests("q_value")

    def _matrix_of_tests(self, figure: str) -> np.ndarray | None:
        if self._pairs is None or figure not in self._pairs.figures:
            return None
        matrix = self._pairs.matrix(figure, f"{figure}s_", absent=np.nan)
        rules = self._factors.rules
        np.fill_diagonal(matrix, 1)
        for listed, value in ((rules.forbidden, 1), (rules.unasked, np.nan)):
            one, other = ends_of_listed(listed)
            matrix[one, other] = matrix[other, one] = value
        return matrix
