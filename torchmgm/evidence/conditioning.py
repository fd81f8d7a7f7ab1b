"""What each node's regression holds fixed, in each sample."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations, permutations
from typing import NamedTuple

import numpy as np

from ..model.coefficients import Coefficients
from ..model.factors import Factors
from .samples import Samples

# With this many rows for each factor, holding everything fixed costs a twelfth of the degrees of
# freedom. In return, nothing depends on a first guess, and the test is the textbook's t-test.
_ROWS_TO_HOLD_ALL = 12
_EVENTS_TO_HOLD_ALL = 5  # a discrete node also needs this many of its rarer outcome for each
COVARIATES = 1 << 40  # the subject of the one term that holds them all, and that is never tested


def holds_all(samples: Samples) -> np.ndarray:
    """(samples, nodes): the nodes that are regressed on all others, whatever the graph."""
    factors = samples.factors
    tables = slice(1 if samples.imputed else None)
    units, rows = samples.units[tables, None], samples.reaching[tables, :1]
    events = samples.events[tables, factors.first] * units / rows
    eventful = (factors.levels == 0) | (events >= _EVENTS_TO_HOLD_ALL * len(factors))
    return (units >= _ROWS_TO_HOLD_ALL * len(factors)) & eventful


def product_edges(factors: Factors, products: np.ndarray, samples: int) -> np.ndarray:
    """(samples, nodes, nodes): the three edges that each of `products` makes."""
    linked = np.zeros((samples, *[len(factors.variables)] * 2), bool)
    for one, other in permutations(factors.node[products[1:]], 2):
        linked[products[0], one, other] = True
    return linked


def within(graphs: np.ndarray, factors: Factors, products: np.ndarray) -> np.ndarray:
    """The `products` all of whose three edges are in `graphs` (samples, nodes, nodes)."""
    pairs = combinations(factors.node[products[1:]], 2)
    return products[:, np.all([graphs[products[0], one, other] for one, other in pairs], axis=0)]


class Columns(NamedTuple):
    """The predictors of some regressions, (regressions, k). Place 0 is the intercept.

    A term is a neighbour or a product, with all its columns. Padding has the term -1, as the
    intercept has.
    """

    left: np.ndarray  # factors; 0 but for a product
    right: np.ndarray
    term: np.ndarray  # numbered from 0 within each regression
    subjects: np.ndarray  # (regressions, terms): a node, or nodes + a product's number, or -1


@dataclass(frozen=True)
class Conditioning:
    """Node i's regression in sample s has the `neighbours[s, i]`, and the products that hold i."""

    factors: Factors
    neighbours: np.ndarray  # (samples, nodes, nodes)
    products: np.ndarray  # (4, products): the sample, and the factors Z, Y and Y′
    on_trial: bool = False  # whether the products are held only where they are tested, by Y and Y′

    @classmethod
    def of_screen(cls, factors: Factors, terms: Coefficients, samples: int) -> "Conditioning":
        """What a lasso selected. `terms.fit` is the sample."""
        nodes = len(factors.variables)
        main = terms.select((terms.left == 0) & (factors.node[terms.right] >= 0))
        neighbours = np.zeros((samples, nodes, nodes), bool)
        neighbours[main.fit, factors.node[main.response], factors.node[main.right]] = True
        products = terms.select(terms.left > 0)
        triples = np.sort([products.response, products.left, products.right], axis=0)
        return cls(factors, neighbours, np.unique(np.vstack([products.fit, triples]), axis=1), True)

    def with_all_held(self, nodes: np.ndarray) -> "Conditioning":
        """With every other node as a neighbour of the `nodes` (samples, nodes)."""
        neighbours = (self.neighbours | nodes[:, :, None]) & self.factors.candidates
        return replace(self, neighbours=neighbours)

    def for_each_imputation(self, samples: Samples) -> "Conditioning":
        """This conditioning of one table, repeated if the `samples` are its imputations."""
        if not samples.imputed:
            return self
        products = np.tile(self.products, len(samples))
        products[0] = np.arange(len(samples)).repeat(self.products.shape[1])
        return replace(self, neighbours=self.neighbours.repeat(len(samples), 0), products=products)

    @cached_property
    def _entries(self) -> np.ndarray:
        """(4, entries): owner (sample · nodes + node), subject, left and right, in that order."""
        node_of = self.factors.node
        nodes = len(self.factors.variables)
        held = self.neighbours.reshape(-1, nodes)[:, node_of] | (node_of < 0)
        held[:, 0] = False
        owner, right = np.nonzero(held)
        subject = np.where(node_of[right] < 0, COVARIATES, node_of[right])
        parts = [np.stack([owner, subject, 0 * owner, right])]
        sample, z, one, other = self.products
        number = nodes + np.arange(len(sample))
        for response, left, right in ((z, one, other), (one, z, other), (other, z, one))[
            self.on_trial :
        ]:
            parts.append(np.stack([sample * nodes + node_of[response], number, left, right]))
        entries = np.concatenate(parts, axis=1)
        return entries[:, np.lexsort((entries[1], entries[0]))]

    @cached_property
    def widths(self) -> np.ndarray:
        """(samples · nodes,): the number of predictors of each owner, without the intercept."""
        return np.bincount(self._entries[0], minlength=np.prod(self.neighbours.shape[:2]))

    def with_products(self) -> np.ndarray:
        """(samples, nodes): the regressions that hold a product."""
        held = np.zeros(self.neighbours.shape[:2], bool)
        held[self.products[0], self.factors.node[self.products[1 + self.on_trial :]]] = True
        return held

    def columns(self, owners: np.ndarray) -> Columns:
        """The predictors of `owners`, each a sample · nodes + node."""
        starts = self.widths.cumsum()[owners] - self.widths[owners]
        widths = self.widths[owners]
        row, place = np.nonzero(np.arange(widths.max()) < widths[:, None])
        subject, left, right = np.zeros((3, len(owners), widths.max() + 1), int)
        subject -= 1
        for array, entries in zip((subject, left, right), self._entries[1:], strict=True):
            array[row, place + 1] = entries[starts[row] + place]
        begins = (np.diff(subject, prepend=-1) != 0) & (subject >= 0)
        term = np.where(subject >= 0, begins.cumsum(1) - 1, -1)
        subjects = np.full((len(owners), max(term.max() + 1, 1)), -1)
        subjects[np.nonzero(begins)[0], term[begins]] = subject[begins]
        return Columns(left, right, term, subjects)
