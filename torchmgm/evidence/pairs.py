"""The pairs that get a test. All tables of a batch share them.

A figure of each pair is an array (tables, pairs), and so is a graph. A figure from each of a
pair's two regressions is (tables, 2, pairs), with that of the lower node first.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.sparse import csr_array

from ..common.keys import distinct, ends_of, find, pair_keys
from ..model.factors import Factors
from ..solver import run_all

_PIECE = 1 << 17  # pairs, whose figures take a megabyte each


@dataclass(frozen=True)
class Pairs:
    factors: Factors
    keys: np.ndarray
    counts: np.ndarray  # of the table's pairs that each stands for in error rates: 0 if it is known

    @classmethod
    def of(cls, factors: Factors, keys: np.ndarray | None = None) -> "Pairs":
        """Those with any of `keys` in any table, or else all that may have an edge."""
        nodes = factors.node_count
        if keys is None:
            keys = factors.pair_keys()
        else:
            keys = distinct(keys % nodes**2, factors.known_keys)
        counts = np.ones(len(keys), np.float32)
        counts[keys.searchsorted(factors.known_keys)] = 0
        return cls(factors, keys, counts)

    def __len__(self) -> int:
        return len(self.keys)

    @cached_property
    def ends(self) -> np.ndarray:
        """(2, pairs)"""
        return ends_of(self.keys, self.factors.node_count)

    def ends_at(self, chosen: np.ndarray) -> np.ndarray:
        """`ends` of only some pairs, which spares listing those of millions."""
        return ends_of(self.keys[chosen], self.factors.node_count)

    @cached_property
    def fitted(self) -> np.ndarray:
        """(2, pairs): the ends that have a regression."""
        if not self.factors.rules.targets:
            return np.ones((2, len(self)), bool)
        return self.at_each_end(self.factors.is_target)

    def at_each_end(self, by_node: np.ndarray) -> np.ndarray:
        """(…, 2, pairs), from figures (…, nodes)."""
        (found,) = self.in_pieces(lambda some, _: [by_node.take(some.ends, -1, mode="clip")])
        return found

    @property
    def known(self) -> np.ndarray:
        return self.counts == 0

    def in_pieces(self, work: Callable[["Pairs", slice], Sequence[np.ndarray]]) -> list[np.ndarray]:
        """The arrays (…, pairs) that `work` makes, from a piece of the pairs and its place.

        Among millions of pairs, that keeps its temporaries in the cache, and uses the cores.
        """
        if len(self) <= _PIECE:
            return list(work(self, slice(None)))

        def of_piece(span: slice) -> Sequence[np.ndarray]:
            return work(Pairs(self.factors, self.keys[span], self.counts[span]), span)

        def fill(span: slice) -> None:
            for whole, part in zip(found, of_piece(span), strict=True):
                whole[..., span] = part

        found = [np.empty((*like.shape[:-1], len(self)), like.dtype) for like in of_piece(slice(1))]
        run_all([partial(fill, slice(at, at + _PIECE)) for at in range(0, len(self), _PIECE)])
        return found

    def place(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """That of each pair of nodes, or -1."""
        count = self.factors.node_count
        if not self._are_all:
            return find(self.keys, pair_keys(one, other, count))
        lower, higher = np.minimum(one, other, dtype=np.int64), np.maximum(one, other)
        return np.where(lower < higher, lower * (2 * count - lower - 3) // 2 + higher - 1, -1)

    @property
    def _are_all(self) -> bool:
        """Then a pair's place follows from its ends."""
        return 2 * len(self) == self.factors.node_count * (self.factors.node_count - 1)

    def graphs(self, keys: np.ndarray, tables: int) -> np.ndarray:
        """(tables, pairs), from the keys of their edges."""
        nodes = self.factors.node_count
        table, place = keys // nodes**2, self.place(*ends_of(keys, nodes))
        graphs = np.zeros((tables, len(self)), bool)
        graphs[table[place >= 0], place[place >= 0]] = True
        return graphs

    def keys_of(self, graphs: np.ndarray) -> np.ndarray:
        """The inverse of `graphs`."""
        table, place = np.divmod(np.flatnonzero(graphs), len(self))
        return table * self.factors.node_count**2 + self.keys[place]

    def joined(self, places: np.ndarray, tables: int) -> np.ndarray:
        """(tables, pairs): true where either end is among `places`, as in `at_ends`."""
        return self.graphs(
            pair_keys(places[1], places[2], self.factors.node_count, places[0]), tables
        )

    def at_ends(self, places: np.ndarray, tables: int) -> np.ndarray:
        """(tables, 2, pairs): true at `places` (3, any), each a table, an end and the other."""
        table, node, other = places
        marked, place = np.zeros((tables, 2, len(self)), bool), self.place(node, other)
        marked[table[place >= 0], (node > other)[place >= 0].astype(int), place[place >= 0]] = True
        return marked

    def of_nodes(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each pair of each of `nodes`: its place in those, the other end, and its own end.

        That end is a place in the flattened (2, pairs).
        """
        if self._are_all:
            row, other = np.nonzero(nodes[:, None] != np.arange(self.factors.node_count))
            return row, other, self.place(nodes[row], other) + len(self) * (other < nodes[row])
        own = self._by_node[nodes]
        return np.arange(len(nodes)).repeat(np.diff(own.indptr)), own.indices, own.data

    @cached_property
    def _by_node(self) -> csr_array:
        one, other = self.ends.astype(np.int32)
        # With the higher ends first, each row comes out sorted.
        places = np.r_[len(self) : 2 * len(self), : len(self)].astype(np.int32)
        return csr_array(
            (places, (np.r_[other, one], np.r_[one, other])), (self.factors.node_count,) * 2
        )
