"""Test of each pair whether its edge is the same all along.

A node's regression gets a term for each other node: that one's products with a few polynomials of
the number that the graph varies along. An edge changes if its term matters at both ends.
"""

from dataclasses import replace

import numpy as np

from ..evidence.fitter import Fitter
from ..evidence.held import Held, holds_all
from ..evidence.node_tests import squared_z_scores, test_terms, two_sided
from ..evidence.samples import Samples
from ..evidence.search import add_best_terms, add_expansions
from ..model.coefficients import Failures
from ..model.terms import Role
from .drift import residuals

_KIND = "changing"
_HELD_LEVEL = 0.002  # a change this clear is held, or its nodes' other edges would seem to change


def test_changes(
    samples: Samples, graph: np.ndarray, drift: np.ndarray, basis: np.ndarray
) -> tuple[np.ndarray, Failures]:
    """(nodes, nodes): the p-values, given the `graph` of all rows."""
    held = Held.only_known(samples.terms, 1).with_neighbours(np.flatnonzero(np.triu(graph)))
    held = add_expansions(Fitter(samples), held.with_all_held(holds_all(samples)))
    samples, own_terms = _with_products(samples, drift, basis)
    fitter, ascending = Fitter(samples), np.sort(own_terms)
    held = add_best_terms(fitter, replace(held, terms=samples.terms), ascending, _HELD_LEVEL)
    squares = squared_z_scores(samples, test_terms(fitter, held, ascending))[0][
        :, own_terms - ascending[0]
    ]
    return two_sided(np.minimum(squares, squares.T)), fitter.failures


def _with_products(
    samples: Samples, drift: np.ndarray, basis: np.ndarray
) -> tuple[Samples, np.ndarray]:
    """With a tested term of products for each node, and those terms by node."""
    factors, terms = samples.factors, samples.terms
    padding = (0, samples.values.shape[2] - len(basis))  # of the rows
    drift, basis = np.pad(drift, ((0, 0), padding)), np.pad(basis, (padding, (0, 0)))
    own_terms, blocks = np.zeros(terms.nodes, int), [samples.values]
    for width in np.unique(factors.widths).tolist():
        nodes = np.flatnonzero(factors.widths == width)
        own_terms[nodes] = len(terms) + np.arange(len(nodes))
        terms = terms.with_expansion(_KIND, nodes, width * basis.shape[1])
        values = samples.values[:, (factors.first[nodes, None] + np.arange(width)).ravel()]
        centred = residuals(values, drift, samples.weights[0].astype(float))
        products = (centred[:, :, None] * basis.T).reshape(len(samples), -1, len(basis))
        blocks.append(products.astype(values.dtype))
    terms = replace(terms, role=np.where(terms.kind == _KIND, Role.TESTED, terms.role))
    return replace(samples, terms=terms, values=np.concatenate(blocks, axis=1)), own_terms
