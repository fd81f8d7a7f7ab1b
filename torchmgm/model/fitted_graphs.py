"""Fitted models: their node regressions, and what follows from them."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
import pandas as pd

from . import edges
from .coefficients import Coefficients, SolvedRegressions
from .factors import Factors
from .parameters import Density
from .terms import EXPANSIONS, Expansion, Terms


@dataclass(frozen=True)
class FittedGraphs:
    """Node regressions with all that is needed to read them. Matrices are (fits, nodes, nodes)."""

    factors: Factors
    offsets: np.ndarray  # (factors,): subtracted from each factor where it is a predictor
    rule: str
    estimates: SolvedRegressions  # with the coefficients of the paper's density
    # The rest are for the one fit of a tested graph. Its `further` coefficients are of curves and
    # of other moderations, and the factors of its `expansions` follow those of the variables.
    further: Coefficients | None = None
    expansions: tuple[Expansion, ...] = ()
    tested_signs: np.ndarray | None = None

    @property
    def all_terms(self) -> Coefficients:
        further = [] if self.further is None else [self.further]
        return (
            Coefficients.join([self.estimates.terms, *further]) if further else self.estimates.terms
        )

    @cached_property
    def terms(self) -> Terms:
        """The table of terms that numbers the factors."""
        terms = Terms.of(self.factors)
        for expansion in self.expansions:
            width = expansion.columns(np.zeros((len(expansion.variables), 1))).shape[1]
            terms = terms.with_expansion(expansion.kind, expansion.variables, width)
        return terms

    def predictor_values(self, cells: np.ndarray) -> np.ndarray:
        """(factors, rows) as the coefficients multiply them: NaN where a cell is."""
        expanded = (
            e.columns(cells[e.variables]).reshape(-1, cells.shape[1]) for e in self.expansions
        )
        values = np.vstack([self.factors.values(cells) - self.offsets[:, None], *expanded])
        values[1:][np.isnan(cells)[self.terms.variable_of_factor[1:]]] = np.nan
        return values

    def beyond_density(self) -> np.ndarray:
        """(nodes, nodes): the squared norm of an edge's other coefficients, at its larger end."""
        size = len(self.factors.columns) + 1  # the constant's variable, -1, has a spare place
        squares = np.zeros((size, size))
        if self.further is not None:
            node = self.factors.node[self.further.response]
            value = self.further.value * edges.precisions(self.estimates, self.factors)[0, node]
            for side in (self.further.left, self.further.right):
                np.add.at(squares, (node, self.terms.variable_of_factor[side]), np.square(value))
        nodes = slice(len(self.factors.variables))
        return np.maximum(squares, squares.T)[nodes, nodes]

    def arrays(self) -> dict[str, np.ndarray]:
        """All but the factors, as plain arrays for a file."""
        arrays = self.estimates.arrays() | {"rule": np.array(self.rule), "offsets": self.offsets}
        if self.further is not None and self.tested_signs is not None:
            arrays |= {f"further_{name}": x for name, x in self.further._asdict().items()}
            kinds = np.array([expansion.kind for expansion in self.expansions], str)
            arrays |= {"tested_signs": self.tested_signs, "expansions": kinds}
        for expansion in self.expansions:
            arrays |= {f"{expansion.kind}_{name}": x for name, x in expansion.arrays().items()}
        return arrays

    @classmethod
    def from_arrays(cls, factors: Factors, arrays: dict[str, np.ndarray]) -> "FittedGraphs":
        estimates = SolvedRegressions.from_arrays(arrays)
        fits = cls(factors, arrays["offsets"], str(arrays["rule"]), estimates)
        if "tested_signs" not in arrays:
            return fits
        kinds = (EXPANSIONS[name] for name in arrays["expansions"])
        return replace(
            fits,
            further=Coefficients(*(arrays[f"further_{name}"] for name in Coefficients._fields)),
            expansions=tuple(
                kind(*(arrays[f"{kind.kind}_{field.name}"] for field in fields(kind)))
                for kind in kinds
            ),
            tested_signs=arrays["tested_signs"],
        )

    @cached_property
    def density_terms(self) -> edges.DensityTerms:
        centred = edges.combine(self.estimates, self.factors, self.rule)
        return edges.uncentre(centred, self.factors, self.offsets)

    @cached_property
    def adjacency(self) -> np.ndarray:
        return edges.adjacency(self.estimates, self.factors, self.rule)

    @cached_property
    def weights(self) -> np.ndarray:
        weights = edges.edge_weights(self.density_terms, self.factors, len(self.estimates))
        return weights if self.further is None else np.sqrt(weights**2 + self.beyond_density())

    @cached_property
    def signs(self) -> np.ndarray:
        if self.tested_signs is not None:
            return self.tested_signs * self.adjacency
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
