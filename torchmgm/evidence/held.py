"""Which terms each node's regression holds fixed, in each sample."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..model.coefficients import Coefficients
from ..model.factors import Factors
from ..model.terms import Role, Terms
from .samples import Samples

# With this many rows for each factor, holding every straight term costs a twelfth of the degrees of
# freedom. In return, nothing depends on a first guess, and the test is the textbook's t-test.
_ROWS_TO_HOLD_ALL = 12
_EVENTS_TO_HOLD_ALL = 5  # a discrete node also needs this many of its rarer outcome for each

Mask = np.ndarray | np.bool_ | bool  # (tables, nodes), or one answer for all of them


def holds_all(samples: Samples) -> np.ndarray:
    """(tables, nodes): the nodes that are regressed on all others, whatever the graph."""
    factors, tables = samples.factors, slice(samples.tables)
    units, rows = samples.units[tables, None], samples.reaching[tables, :1]
    events = samples.events[tables, factors.first] * units / rows
    eventful = (factors.levels == 0) | (events >= _EVENTS_TO_HOLD_ALL * len(factors))
    return (units >= _ROWS_TO_HOLD_ALL * len(factors)) & eventful


class Moderations(NamedTuple):
    """In `sample`, the factor `moderator` changes the slope between the factors `one` and `other`.

    Each of the three nodes then has the product of the other two factors as a predictor.
    """

    sample: np.ndarray
    moderator: np.ndarray
    one: np.ndarray
    other: np.ndarray

    @classmethod
    def none(cls) -> "Moderations":
        return cls(*np.zeros((4, 0), np.int64))

    @property
    def triples(self) -> np.ndarray:
        """(3, moderations): the factors."""
        return np.stack(self[1:])

    def select(self, chosen: np.ndarray) -> "Moderations":
        return Moderations(*(field[chosen] for field in self))

    def union(self, others: "Moderations") -> "Moderations":
        return Moderations(*np.unique(np.hstack([self, others]), axis=1))

    def edges(self, factors: Factors, samples: int) -> np.ndarray:
        """(samples, nodes, nodes): the three edges that each makes."""
        linked = np.zeros((samples, *factors.candidates.shape), bool)
        for one, other in combinations(factors.node[self.triples], 2):
            linked[self.sample, one, other] = linked[self.sample, other, one] = True
        return linked

    def within(self, graphs: np.ndarray, factors: Factors) -> "Moderations":
        """Those all of whose three edges are in `graphs` (samples, nodes, nodes)."""
        pairs = combinations(factors.node[self.triples], 2)
        return self.select(np.all([graphs[self.sample, *pair] for pair in pairs], axis=0))


class Entries(NamedTuple):
    """An entry for each term of each regression, in the order of the regressions."""

    terms: Terms  # with the products
    sample: np.ndarray  # (entries,), like the next two
    node: np.ndarray
    term: np.ndarray
    # (3, moderations): the entry of each one's product in the regression of the moderator, of one
    # and of the other. It is -1 where there is none.
    of_moderations: np.ndarray


class Layout(NamedTuple):
    """The predictors of some regressions. Column 0 is the intercept, and padding repeats it."""

    entry: np.ndarray  # (regressions, slots): the terms as places in `Entries`, padded with -1
    slot: np.ndarray  # (regressions, columns): the term that each column is of, or -1
    left: np.ndarray  # (regressions, columns): its two factors
    right: np.ndarray


@dataclass(frozen=True)
class Held:
    """A regression holds its `chosen` terms, its products, and those that all regressions do."""

    terms: Terms
    chosen: np.ndarray  # (samples, nodes, terms)
    moderations: Moderations
    on_trial: bool = False  # whether moderators go without the products, which only the pair tests

    @classmethod
    def nothing(cls, terms: Terms, samples: int) -> "Held":
        chosen = np.zeros((samples, terms.responses, len(terms)), bool)
        return cls(terms, chosen, Moderations.none())

    @classmethod
    def of_screen(cls, terms: Terms, selected: Coefficients, samples: int) -> "Held":
        """What a lasso selected. `selected.fit` is the sample."""
        factors, chosen = terms.factors, cls.nothing(terms, samples).chosen
        straight = selected.select((selected.left == 0) & (selected.right > 0))
        chosen[straight.fit, factors.node[straight.response], factors.column[straight.right]] = True
        products = selected.select(selected.left > 0)
        # Indicators are numbered before numbers, so the discrete moderator comes first.
        triples = np.sort([products.response, products.left, products.right], axis=0)
        moderations = Moderations(products.fit, *triples).union(Moderations.none())
        return cls(terms, chosen, moderations, on_trial=True)

    @property
    def neighbours(self) -> np.ndarray:
        """(samples, nodes, nodes): the nodes whose straight terms are held."""
        return self.chosen[:, :, : self.terms.responses]

    @cached_property
    def curved(self) -> np.ndarray:
        """(samples, nodes, nodes): where the first node holds a searched term of the second."""
        terms = self.terms
        curved = np.zeros((*self.chosen.shape[:2], len(terms.factors.columns)), bool)
        sample, node, term = np.nonzero(self.chosen & (terms.role == Role.SEARCHED))
        curved[sample, node, terms.variable[term]] = True
        return curved[:, :, : terms.responses]

    def with_neighbours(self, neighbours: np.ndarray) -> "Held":
        chosen = self.chosen.copy()
        chosen[:, :, : self.terms.responses] = neighbours & self.terms.factors.candidates
        return replace(self, chosen=chosen)

    def with_all_held(self, nodes: np.ndarray) -> "Held":
        """With every tested term in the regressions of `nodes` (samples, nodes)."""
        everything = self.terms.allowed & (self.terms.role == Role.TESTED)
        return replace(self, chosen=self.chosen | (nodes[:, :, None] & everything))

    def on_graphs(self, graphs: np.ndarray) -> "Held":
        """Each node's neighbours in `graphs`, with those of their other terms that are held now."""
        terms = self.terms
        others = (0, len(terms.factors.covariates))
        linked = np.pad(graphs, ((0, 0), (0, 0), others), constant_values=True)
        moderations = self.moderations.within(graphs, terms.factors)
        kept = Held(terms, self.chosen & linked[:, :, terms.variable], moderations)
        return kept.with_neighbours(graphs)

    def for_each_imputation(self, samples: Samples) -> "Held":
        """This choice for one table, repeated if the `samples` are its imputations."""
        if len(self.chosen) == len(samples):
            return self
        sample = np.arange(len(samples)).repeat(len(self.moderations.sample))
        moderations = Moderations(sample, *np.tile(self.moderations.triples, len(samples)))
        return replace(self, chosen=self.chosen.repeat(len(samples), 0), moderations=moderations)

    @cached_property
    def entries(self) -> Entries:
        plain = np.nonzero(self.chosen | (self.terms.role == Role.HELD))
        sample, moderator, one, other = self.moderations
        of_moderations = np.full((3, len(sample)), -1)
        if not len(sample):
            return Entries._make([self.terms, *plain, of_moderations])
        ends = slice(self.on_trial, None)
        responses = self.terms.factors.node[np.stack([moderator, one, other])[ends]]
        pairs = np.sort([[one, moderator, moderator], [other, other, one]], axis=0)[:, ends]
        square = (len(self.terms.factors),) * 2
        distinct, product = np.unique(np.ravel_multi_index(pairs, square), return_inverse=True)
        terms = self.terms.with_products(*np.unravel_index(distinct, square))
        shape = (*self.chosen.shape[:2], len(terms))
        term = len(self.terms) + product.reshape(responses.shape)
        of_products = np.ravel_multi_index((sample, responses, term), shape)
        places = np.union1d(np.ravel_multi_index(plain, shape), of_products)
        of_moderations[ends] = places.searchsorted(of_products)
        return Entries._make([terms, *np.unravel_index(places, shape), of_moderations])

    def per_regression(self, by_term: np.ndarray) -> np.ndarray:
        """(samples, nodes): the sums of a number for each of `entries.terms`."""
        entries, shape = self.entries, self.chosen.shape[:2]
        regression = entries.sample * shape[1] + entries.node
        sums = np.bincount(regression, by_term[entries.term], shape[0] * shape[1])
        return sums.astype(int).reshape(shape)

    @cached_property
    def _counts(self) -> np.ndarray:
        return self.per_regression(np.ones(len(self.entries.terms)))

    def with_products(self) -> np.ndarray:
        """(samples, nodes): the regressions that hold a product."""
        return self.per_regression(self.entries.terms.role == Role.PROPOSED) > 0

    def layout(self, sample: np.ndarray, node: np.ndarray) -> Layout:
        """The predictors of some regressions."""
        entries, counts = self.entries, self._counts
        first = (counts.cumsum() - counts.ravel()).reshape(counts.shape)[sample, node]
        slots = np.arange(max(counts[sample, node].max(), 1))
        entry = np.where(slots < counts[sample, node, None], first[:, None] + slots, -1)

        regression, own_slot = np.nonzero(entry >= 0)
        columns, owner = entries.terms.columns_of(entries.term[entry[regression, own_slot]])
        row = regression[owner]
        place = 1 + np.arange(len(row)) - row.searchsorted(row)
        shape = (len(sample), place.max(initial=0) + 1)
        slot, left, right = np.full(shape, -1), np.zeros(shape, int), np.zeros(shape, int)
        slot[row, place] = own_slot[owner]
        left[row, place] = entries.terms.left[columns]
        right[row, place] = entries.terms.right[columns]
        return Layout(entry, slot, left, right)
