"""Which terms each node's regression holds fixed, in each sample."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..common.keys import contains, distinct, ends_of, pair_keys, turns
from ..model.coefficients import Coefficients
from ..model.factors import Factors
from ..model.terms import Role, Terms
from .constants import TUNED
from .samples import Samples

_TERM_BITS = 32  # a held term's key is its regression's number, and then its own

Mask = np.ndarray | np.bool_ | bool  # (tables, nodes), or one answer for all of them


def holds_all(samples: Samples) -> np.ndarray:
    """(tables, nodes): the nodes that are regressed on all others, whatever the graph."""
    factors, tables = samples.factors, slice(samples.tables)
    units, rows = samples.units[tables, None], samples.reaching[tables, :1]
    events = samples.events[tables, factors.first] * units / rows
    eventful = (factors.levels == 0) | (events >= TUNED.events_to_hold_all * len(factors))
    return (units >= TUNED.rows_to_hold_all * len(factors)) & eventful & factors.is_target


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

    def edges(self, factors: Factors) -> np.ndarray:
        """(3, moderations): the keys of the edges that each makes."""
        nodes = factors.node[self.triples]
        return pair_keys(nodes, np.roll(nodes, 1, axis=0), factors.node_count, self.sample)

    def within(self, edges: np.ndarray, factors: Factors) -> "Moderations":
        """Those that make only `edges`, which are keys. A pair without a target is never one."""
        own = self.edges(factors)
        has_target = factors.is_target[ends_of(own, factors.node_count)].any(0)
        return self.select((contains(edges, own) | ~has_target).all(0))


class Entries(NamedTuple):
    """An entry for each term of each regression, in the order of the regressions."""

    terms: Terms  # with the products
    keys: np.ndarray  # (entries,), like the next three
    sample: np.ndarray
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
    """A target's regression holds the terms in `keys`, its products, and the covariates."""

    terms: Terms
    samples: int
    keys: np.ndarray  # sorted by sample, node and term
    moderations: Moderations
    on_trial: bool = False  # whether moderators go without the products, which only the pair tests

    @classmethod
    def only_known(cls, terms: Terms, samples: int) -> "Held":
        nothing = np.zeros(0, np.int64)
        return cls(terms, samples, nothing, Moderations.none()).with_neighbours(nothing)

    @classmethod
    def of_screen(cls, terms: Terms, selected: Coefficients, samples: int) -> "Held":
        """What a lasso selected. `selected.fit` is the sample."""
        factors = terms.factors
        straight = selected.select((selected.left == 0) & (selected.right > 0))
        held = cls.only_known(terms, samples).with_terms(
            straight.fit, factors.node[straight.response], factors.column[straight.right]
        )
        products = selected.select(selected.left > 0)
        # Indicators are numbered before numbers, so the discrete moderator comes first.
        triples = np.sort([products.response, products.left, products.right], axis=0)
        moderations = Moderations(products.fit, *triples).union(Moderations.none())
        return replace(held, moderations=moderations, on_trial=True)

    def key(self, sample: np.ndarray, node: np.ndarray, term: np.ndarray) -> np.ndarray:
        return ((sample * np.int64(self.terms.nodes) + node) << _TERM_BITS) + term

    def _places(self, keys: np.ndarray) -> np.ndarray:
        regression = keys >> _TERM_BITS
        sample = regression // self.terms.nodes
        return np.stack(
            [sample, regression - sample * self.terms.nodes, keys & ((1 << _TERM_BITS) - 1)]
        )

    @cached_property
    def places(self) -> np.ndarray:
        """(3, held terms): the sample, the node and the term."""
        return self._places(self.keys)

    @cached_property
    def is_searched(self) -> np.ndarray:
        """(held terms,): the curves and their like. The others are the lines of neighbours."""
        return self.terms.role[self.places[2]] == Role.SEARCHED

    @cached_property
    def neighbours(self) -> np.ndarray:
        """The `places` of the lines. Term v is the line of node v."""
        return self.places.compress(~self.is_searched, 1)

    @cached_property
    def searched(self) -> np.ndarray:
        """The `places` of the others."""
        return self.places.compress(self.is_searched, 1)

    @cached_property
    def curves(self) -> np.ndarray:
        """(3, curves): the sample, the node, and the node of which it holds a searched term."""
        sample, node, term = self.searched
        other = self.terms.variable[term]
        return np.stack([sample, node, other])[:, other < self.terms.nodes]

    def holds(self, sample: np.ndarray, node: np.ndarray, term: np.ndarray) -> np.ndarray:
        return contains(self.keys, self.key(sample, node, term)) | (
            self.terms.role[term] == Role.HELD
        )

    def outside(self, nodes: np.ndarray, terms: np.ndarray) -> np.ndarray:
        """(samples, nodes, terms), for some `nodes` and `terms`: allowed, and not held."""
        outside = np.repeat(self.terms.allowed(nodes, terms)[None], self.samples, 0)
        sample, node, term = self.places
        row_of, column_of = np.full(self.terms.nodes, -1), np.full(len(self.terms), -1)
        row_of[nodes], column_of[terms] = np.arange(len(nodes)), np.arange(len(terms))
        own = np.flatnonzero(row_of[node] >= 0)
        own = own[column_of[term[own]] >= 0]
        outside[sample[own], row_of[node[own]], column_of[term[own]]] = False
        return outside

    def select(self, chosen: np.ndarray) -> "Held":
        """Some of the held terms."""
        return replace(self, keys=self.keys[chosen])

    def with_terms(self, sample: np.ndarray, node: np.ndarray, term: np.ndarray) -> "Held":
        """With these terms too, and with the line of each that is searched."""
        sample = np.tile(sample, 2)
        node = np.tile(node, 2)
        term = np.r_[term, self.terms.variable[term]]
        wanted = self.terms.factors.is_target[node] & (self.terms.role[term] != Role.HELD)
        return replace(self, keys=distinct(self.keys, self.key(sample, node, term)[wanted]))

    def with_neighbours(self, edges: np.ndarray) -> "Held":
        """With the lines of `edges`, which are keys, and of the known ones, in place of its own."""
        factors, nodes = self.terms.factors, self.terms.nodes
        known = np.add.outer(np.arange(self.samples) * nodes**2, factors.known_keys)
        edges = np.r_[edges, known.ravel()]
        ends = ends_of(edges, nodes)
        lines = self.key(edges // nodes**2, ends, ends[::-1])[factors.is_target[ends]]
        return replace(self, keys=distinct(self.keys[self.is_searched], lines))

    def with_all_held(self, wanted: np.ndarray) -> "Held":
        """With every line in the regressions of the `wanted` (samples, nodes)."""
        sample, node = np.nonzero(wanted & self.terms.factors.is_target)
        if not len(node):
            return self
        row, other = np.nonzero(self.terms.factors.allowed(node)[:, : self.terms.nodes])
        return replace(self, keys=distinct(self.keys, self.key(sample[row], node[row], other)))

    def on_graphs(self, edges: np.ndarray) -> "Held":
        """The lines of `edges`, which are keys, with their other terms that are held now."""
        terms, (sample, node, term) = self.terms, self.places
        other = terms.variable[term]
        linked = contains(edges, pair_keys(node, other, terms.nodes, sample)) | (
            other >= terms.nodes
        )
        moderations = self.moderations.within(edges, terms.factors)
        return Held(terms, self.samples, self.keys[linked], moderations).with_neighbours(edges)

    def for_each_imputation(self, samples: Samples) -> "Held":
        """This choice for one table, repeated if the `samples` are its imputations."""
        if self.samples == len(samples):
            return self
        copies = np.arange(len(samples))
        sample = copies.repeat(len(self.moderations.sample))
        moderations = Moderations(sample, *np.tile(self.moderations.triples, len(samples)))
        keys = np.add.outer(self.key(copies, 0 * copies, 0 * copies), self.keys).ravel()
        return replace(self, samples=len(samples), keys=keys, moderations=moderations)

    @cached_property
    def entries(self) -> Entries:
        terms, factors, keys = self.terms, self.terms.factors, self.keys
        if len(covariates := terms.with_role(Role.HELD)):
            grid = np.ix_(np.arange(self.samples), np.flatnonzero(factors.is_target), covariates)
            keys = distinct(keys, self.key(*grid).ravel())
        sample, moderator, one, other = self.moderations
        of_moderations = np.full((3, len(sample)), -1)
        if len(sample):
            nodes = factors.node[self.moderations.triples]
            holding = factors.is_target[nodes]
            holding[0] &= ~(self.on_trial & holding[1:].any(0))
            products = pair_keys(
                np.stack([one, moderator, moderator]), np.stack([other, other, one]), len(factors)
            )
            used, product = np.unique(products[holding], return_inverse=True)
            own = self.key(np.tile(sample, (3, 1))[holding], nodes[holding], len(terms) + product)
            terms, keys = terms.with_products(*ends_of(used, len(factors))), distinct(keys, own)
            of_moderations[holding] = keys.searchsorted(own)
        return Entries._make([terms, keys, *self._places(keys), of_moderations])

    def _per_regression(self, by_term: np.ndarray) -> np.ndarray:
        """(samples, nodes): the sums of a number for each of `entries.terms`."""
        entries, regressions = self.entries, self.samples * self.terms.nodes
        sums = np.bincount(entries.keys >> _TERM_BITS, by_term[entries.term], regressions)
        return sums.astype(int).reshape(self.samples, -1)

    @cached_property
    def _counts(self) -> np.ndarray:
        return self._per_regression(np.ones(len(self.entries.terms)))

    @cached_property
    def widths(self) -> np.ndarray:
        """(samples, nodes): each regression's columns, without the intercept."""
        return self._per_regression(self.entries.terms.width)

    @cached_property
    def with_products(self) -> np.ndarray:
        """(samples, nodes): the regressions that hold a product."""
        return self._per_regression(self.entries.terms.role == Role.PROPOSED) > 0

    def layout(self, sample: np.ndarray, node: np.ndarray) -> Layout:
        """The predictors of some regressions."""
        entries, counts = self.entries, self._counts
        first = entries.keys.searchsorted(self.key(sample, node, 0 * node))
        slots = np.arange(max(counts[sample, node].max(), 1))
        entry = np.where(slots < counts[sample, node, None], first[:, None] + slots, -1)

        regression, own_slot = np.nonzero(entry >= 0)
        columns, owner = entries.terms.columns_of(entries.term[entry[regression, own_slot]])
        row = regression[owner]
        place = 1 + turns(row)
        shape = (len(sample), place.max(initial=0) + 1)
        slot, left, right = np.full(shape, -1), np.zeros(shape, int), np.zeros(shape, int)
        slot[row, place] = own_slot[owner]
        left[row, place] = entries.terms.left[columns]
        right[row, place] = entries.terms.right[columns]
        return Layout(entry, slot, left, right)
