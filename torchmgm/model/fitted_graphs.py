"""Fitted models: their node regressions, and what follows from them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ..common.keys import PairTable, pair_keys, sum_by_key
from ..common.records import Arrays, from_arrays, to_arrays
from . import edges
from .coefficients import Coefficients, SolvedRegressions
from .factors import Factors
from .parameters import Density
from .terms import EXPANSIONS, Expansion, Terms


@dataclass(frozen=True)
class FittedGraphs:
    """Node regressions with all that is needed to read them."""

    factors: Factors
    offsets: np.ndarray  # (factors,): subtracted from each factor where it is a predictor
    rule: str
    estimates: SolvedRegressions  # with the coefficients of the paper's density
    # The rest are for the one fit of a tested graph. Its `further` coefficients are of curves and
    # of other moderations, and the factors of its `expansions` follow those of the variables.
    further: Coefficients | None = None
    expansions: tuple[Expansion, ...] = ()
    tested_signs: np.ndarray | None = None  # (edges,)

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
        if (gaps := np.isnan(cells)).any():
            values[1:][gaps[self.terms.variable_of_factor[1:]]] = np.nan
        return values

    def beyond_density(self) -> np.ndarray:
        """(edges,): the squared norm of each one's other coefficients, at its larger end."""
        if self.further is None:
            return np.zeros(len(self.keys))
        further, nodes = self.further, self.factors.node_count
        node = np.tile(self.factors.node[further.response], 2)
        other = self.terms.variable_of_factor[np.r_[further.left, further.right]]
        value = np.tile(further.value, 2) * edges.precisions(self.estimates, self.factors)[0, node]
        squares = np.square(value) * ((other >= 0) & (other < nodes))
        own = pair_keys(node, other, nodes)
        return np.maximum(
            *(sum_by_key(self.keys, own, squares * end) for end in (node < other, node > other))
        )

    def arrays(self) -> Arrays:
        """All but the factors, as plain arrays for a file."""
        arrays = to_arrays(self, without=("factors", "expansions"))
        for expansion in self.expansions:
            arrays |= to_arrays(expansion, f"{expansion.kind}_")
        return arrays | {"expansions": np.array([own.kind for own in self.expansions], str)}

    @classmethod
    def from_arrays(cls, factors: Factors, arrays: Arrays) -> "FittedGraphs":
        expansions = (
            from_arrays(EXPANSIONS[kind], arrays, f"{kind}_") for kind in arrays["expansions"]
        )
        return from_arrays(cls, arrays, factors=factors, expansions=tuple(expansions))

    @cached_property
    def density_terms(self) -> edges.DensityTerms:
        centred = edges.combine(self.estimates, self.factors, self.rule)
        return edges.uncentre(centred, self.factors, self.offsets)

    @cached_property
    def keys(self) -> np.ndarray:
        """Those of the edges, fit after fit. The next two follow them."""
        return edges.edge_keys(self.estimates, self.factors, self.rule)

    @cached_property
    def weights(self) -> np.ndarray:
        weights = edges.edge_weights(self.density_terms, self.factors, self.keys)
        return weights if self.further is None else np.sqrt(weights**2 + self.beyond_density())

    @cached_property
    def signs(self) -> np.ndarray:
        if self.tested_signs is not None:
            return self.tested_signs
        return edges.edge_signs(self.density_terms, self.factors, self.keys)

    def implied_weights(self, ends: np.ndarray, strengths: np.ndarray) -> np.ndarray:
        """Roughly, for pairs that the fit lacks: a partial correlation is Φ / √(Φ_ii·Φ_jj)."""
        precisions = np.nan_to_num(edges.precisions(self.estimates, self.factors)[0], nan=1)
        precisions[self.factors.levels > 0] = 4  # of an indicator that is 1 in half of the rows
        return strengths * np.sqrt(precisions[ends].prod(0))

    def edge_counts(self) -> np.ndarray:
        """(fits,)"""
        return np.bincount(self.keys // self.factors.node_count**2, minlength=len(self.estimates))

    def take(self, fits: np.ndarray | list[int]) -> "FittedGraphs":
        return FittedGraphs(self.factors, self.offsets, self.rule, self.estimates.take(fits))

    @property
    def graph(self) -> PairTable:
        """The edges of the only fit, with their weight and sign."""
        return PairTable(
            self.factors.node_count, self.keys, {"weight": self.weights, "sign": self.signs}
        )

    def edges(self) -> pd.DataFrame:
        """The edges of the only fit, the heaviest first."""
        return edges.edge_table(self.factors, edges.largest_first(self.graph, "weight"))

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
