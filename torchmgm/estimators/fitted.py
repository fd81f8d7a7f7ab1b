"""What a fitted model offers, however its ρ was chosen."""

from ..model.fits import Fits
from ..model.parameters import Parameters
from .base import GraphEstimator


class FittedModel(GraphEstimator):
    """An estimator that ends in one set of node regressions."""

    def _adopt(self, fits: Fits, rows: int, notices: list[str]) -> None:
        self._describe(fits.factors, rows, notices)
        self._fits = fits
        self.adjacency_ = fits.adjacency[0]
        self.edge_weights_ = fits.weights[0]
        self.edges_ = fits.edges()
        self.parameters_ = Parameters(fits.density())
        self.objective_ = fits.estimates.objective[0]
        self.violation_ = fits.estimates.violation[0]
        self.converged_ = fits.estimates.converged[0]
