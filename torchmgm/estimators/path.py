"""The result of `MixedGraphicalModel.path`."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..common.caller_state import with_own_errstate
from ..common.keys import as_matrices, ends_of
from ..model.fitted_graphs import FittedGraphs
from ..model.parameters import Parameters

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@with_own_errstate
class RegularizationPath:
    """The graphs along a grid of ρ.

    Attributes
    ----------
    rhos : ndarray of shape (r,)
    nodes : ndarray of shape (d,)
    adjacency : bool ndarray of shape (r, d, d)
    objective, violation, converged : ndarray of shape (r, d)
        Each regression's objective, largest KKT violation, and whether that is within `tol`.
    notices : list of str
    """

    def __init__(self, rhos: np.ndarray, fits: FittedGraphs, notices: list[str]) -> None:
        self._fits = fits
        self.rhos = rhos
        self.nodes = fits.factors.names
        self.objective = fits.estimates.objective
        self.violation = fits.estimates.violation
        self.converged = fits.estimates.converged
        self.notices = notices

    def __repr__(self) -> str:
        span = f"{self.rhos[0]:.3g} to {self.rhos[-1]:.3g}"
        return f"RegularizationPath({len(self.nodes)} nodes, {len(self.rhos)} rhos from {span})"

    @cached_property
    def adjacency(self) -> np.ndarray:
        return self._matrices(np.ones(len(self._fits.keys), bool), "adjacency")

    def _matrices(self, values: np.ndarray, name: str) -> np.ndarray:
        return as_matrices(self._fits.keys, values, len(self.nodes), len(self.rhos), name=name)

    @property
    def n_edges(self) -> np.ndarray:
        """The number of edges at each ρ."""
        return self._fits.edge_counts()

    @property
    def edge_weights(self) -> np.ndarray:
        """The weights, of shape (r, d, d)."""
        return self._matrices(self._fits.weights, "edge_weights")

    def edges(self, step: int) -> pd.DataFrame:
        """The edges at ``rhos[step]``, like `MixedGraphicalModel.edges_`."""
        return self._fits.take([step]).edges()

    def parameters(self, step: int) -> Parameters:
        """The canonical parameters at ``rhos[step]``."""
        if self._fits.factors.rules.targets:
            raise ValueError("The parameters are those of the joint density. Fit without targets.")
        return Parameters(self._fits.take([step]).density())

    def plot(self, ax: "Axes | None" = None, top: int = 8) -> "Axes":
        """Draw each edge's weight against ρ, naming the `top` strongest. Returns the axes."""
        from ..report.curves import plot_edge_paths

        step, pair = np.divmod(self._fits.keys, len(self.nodes) ** 2)
        keys, edge = np.unique(pair, return_inverse=True)
        lines = np.zeros((len(self.rhos), len(keys)))
        lines[step, edge] = self._fits.weights
        return plot_edge_paths(
            self.rhos, lines, self.nodes[ends_of(keys, len(self.nodes))], "edge weight", ax, top
        )
