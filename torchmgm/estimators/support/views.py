"""Matrices of all pairs, which are made only when a user asks for them."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numpy as np

from ...common.keys import PairTable
from ...model.factors import Factors
from ...tables.pair_rules import ends_of_listed

Value = TypeVar("Value")


class on_demand(Generic[Value]):
    """Like `cached_property`, but kept in the estimator's `_made`, which a new fit empties."""

    def __init__(self, make: Callable[[Any], Value]) -> None:
        self._make, self.__doc__ = make, make.__doc__

    def __get__(self, estimator: Any, owner: type | None = None) -> Value:
        if estimator is None:
            return self  # type: ignore[return-value]
        estimator._require_fitted()
        if (name := self._make.__name__) not in estimator._made:
            estimator._made[name] = self._make(estimator)
        return estimator._made[name]


def matrix_of_tests(factors: Factors, pairs: PairTable | None, figure: str) -> np.ndarray | None:
    """p_values_ or q_values_: 1 where no edge is allowed, and NaN where no test was made or kept."""
    if pairs is None or figure not in pairs.figures:
        return None
    matrix = pairs.matrix(figure, f"{figure}s_", absent=np.nan)
    np.fill_diagonal(matrix, 1)
    for listed, value in ((factors.rules.forbidden, 1), (factors.rules.unasked, np.nan)):
        one, other = ends_of_listed(listed)
        matrix[one, other] = matrix[other, one] = value
    return matrix
