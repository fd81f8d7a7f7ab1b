"""Which pairs of nodes may be edges, as predicates and a count. They are too many to list."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..common.keys import contains, matching, pair_keys

Listed = tuple[tuple[int, int], ...]  # ascending, with the lower node first
_STRIDE = 1 << 31  # stands for the number of nodes in the keys of listed pairs


@dataclass(frozen=True)
class PairRules:
    """By default, every node is a target, and any two may be joined."""

    forbidden: Listed = ()  # neither predicts the other
    unasked: Listed = ()  # those of the forbidden pairs that no row has both of
    known: Listed = ()  # edges that are never penalised, and always held
    targets: tuple[int, ...] = ()  # the only nodes that are regressed on the others
    targets_apart: bool = False  # whether no target predicts another, as when the rest are lags

    def is_target(self, nodes: np.ndarray) -> np.ndarray:
        return np.isin(nodes, self.targets) if self.targets else np.ones(np.shape(nodes), bool)

    def is_known(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        return contains(_keys(self._known), pair_keys(one, other, _STRIDE))

    def may_predict(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """Whether either may be in the other's regression."""
        allowed = one != other
        if self.forbidden:
            allowed &= ~contains(_keys(self._forbidden), pair_keys(one, other, _STRIDE))
        if self.targets_apart:
            allowed &= ~(self.is_target(one) & self.is_target(other))
        return allowed

    def may_join(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """Whether the two can have an edge."""
        allowed = self.may_predict(one, other)
        return allowed & (self.is_target(one) | self.is_target(other)) if self.targets else allowed

    def barred_from(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each place in `nodes`, with each node that may not predict it."""
        parts = [(np.arange(len(nodes)), nodes), _partners(self._forbidden, nodes)]
        if self.targets_apart:
            own = np.flatnonzero(self.is_target(nodes))
            parts.append((own.repeat(len(self.targets)), np.tile(self.targets, len(own))))
        place, other = map(np.concatenate, zip(*parts, strict=True))
        return place, other

    def known_of(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each place in `nodes`, with each of its known neighbours."""
        return _partners(self._known, nodes)

    def count(self, nodes: int) -> int:
        """The pairs that are left to decide: those that may be joined, and are not known."""
        targets = len(self.targets) or nodes
        among_targets = 0 if self.targets_apart else targets * (targets - 1) // 2
        with_target = self.is_target(self._forbidden).any(0) & (
            self._forbidden[0] < self._forbidden[1]
        )
        return (
            targets * (nodes - targets) + among_targets - int(with_target.sum()) - len(self.known)
        )

    def among(self, nodes: Sequence[int]) -> "PairRules":
        """For a table of only these nodes, in ascending order."""
        place = {node: position for position, node in enumerate(nodes)}
        forbidden, unasked, known = (
            tuple(
                (place[one], place[other]) for one, other in pairs if {one, other} <= place.keys()
            )
            for pairs in (self.forbidden, self.unasked, self.known)
        )
        return PairRules(
            forbidden, unasked, known, tuple(place[t] for t in self.targets if t in place)
        )

    @cached_property
    def _forbidden(self) -> np.ndarray:
        return _both_ways(self.forbidden)

    @cached_property
    def _known(self) -> np.ndarray:
        return _both_ways(self.known)


def ends_of_listed(pairs: Listed) -> np.ndarray:
    """(2, pairs)"""
    return np.array(pairs, np.int64).reshape(-1, 2).T


def _both_ways(pairs: Listed) -> np.ndarray:
    """(2, twice the pairs), ascending."""
    ends = ends_of_listed(pairs)
    ends = np.hstack([ends, ends[::-1]])
    return ends[:, np.argsort(_keys(ends))]


def _keys(ends: np.ndarray) -> np.ndarray:
    return ends[0] * _STRIDE + ends[1]


def _partners(both_ways: np.ndarray, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    entry, place = matching(both_ways[0], nodes)
    return place, both_ways[1, entry]
