"""What every estimator of a graph offers."""

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from ..model.factors import Factors
from ..tables import Discrete


class GraphEstimator(BaseEstimator):
    """An estimator whose result is a graph."""

    adjacency_: np.ndarray
    edge_weights_: np.ndarray
    edges_: pd.DataFrame

    def _require_fitted(self) -> None:
        check_is_fitted(self, "nodes_")

    def _describe(self, factors: Factors, rows: int, notices: list[str]) -> None:
        self._factors = factors
        self.nodes_ = factors.names
        self.levels_ = {
            variable.name: [variable.levels[place] for place in variable.order]
            for variable in factors.variables
            if isinstance(variable, Discrete)
        }
        self.n_rows_ = rows
        self.notices_ = notices
