"""Fitted models: their node regressions, and what follows from them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from . import edges
from .coefficients import SolvedRegressions
from .factors import Factors
from .parameters import Density


@dataclass(frozen=True)
class FittedGraphs:
    """Node regressions with all that is needed to read them. Matrices are (fits, nodes, nodes)."""

    factors: Factors
    offsets: np.ndarray  # (factors,): subtracted from each factor where it is a predictor
    rule: str
    estimates: SolvedRegressions

    @cached_property
    def density_terms(self) -> edges.DensityTerms:
        centred = edges.combine(self.estimates, self.factors, self.rule)
        return edges.uncentre(centred, self.factors, self.offsets)

    @cached_property
    def adjacency(self) -> np.ndarray:
        return edges.adjacency(self.estimates, self.factors, self.rule)

    @cached_property
    def weights(self) -> np.ndarray:
        return edges.edge_weights(self.density_terms, self.factors, len(self.estimates))

    @cached_property
    def signs(self) -> np.ndarray:
        return edges.edge_signs(self.density_terms, self.factors, len(self.estimates))

    def edge_counts(self) -> np.ndarray:
        """(fits,)"""
        return np.count_nonzero(self.adjacency, axis=(1, 2)) // 2

    def take(self, fits: np.ndarray | list[int]) -> "FittedGraphs":
        return FittedGraphs(self.factors, self.offsets, self.rule, self.estimates.take(fits))

    def edges(self, fit: int = 0) -> pd.DataFrame:
        """The edges of one fit, strongest first."""
        linked = self.adjacency[fit]
        return edges.weight_table(self.factors, linked, self.weights[fit], self.signs[fit])

    def density(self, fit: int = 0) -> Density:
        """The joint density of one fit."""
        factors, terms = self.factors, self.estimates.terms
        terms = terms.select(terms.fit == fit)
        precisions = edges.precisions(self.estimates, factors)[fit]
        # A regression's value where every factor is 0 is its intercept in the usual coding.
        # Covariates are at 0 too: their reference level, or their mean if they are standardised.
        at_zero = np.r_[1, -self.offsets[1:]]
        shares = terms.value * at_zero[terms.left] * at_zero[terms.right]
        linear = np.bincount(terms.response, shares, len(factors)) * precisions[factors.node]
        chosen = self.density_terms.fit == fit
        of_nodes = Factors(factors.variables)
        triples, value = self.density_terms.factors[:, chosen], self.density_terms.value[chosen]
        linear = linear[: len(of_nodes)]
        thresholds = self.estimates.thresholds[fit]
        return Density(of_nodes, linear, triples, value, precisions[factors.normal], thresholds)
