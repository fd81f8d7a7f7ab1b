"""Which pairs get a test: all of them, unless they are too many to keep.

Of a very wide table, a first pass keeps the pairs that look promising at either end. A random
sample stands for the rest, which is all that false discovery rates need of them.
"""

from dataclasses import replace

import numpy as np

from ..common.host_memory import free_host_memory
from ..common.keys import contains, distinct, pair_keys
from ..model.factors import Factors
from .fitter import Fitter
from .held import Held
from .node_tests import square_of, test_outside
from .pairs import Pairs

_MOST_PAIRS = 50_000_000  # those of 10,000 columns
_FEW_PAIRS = 1_000_000  # that a sieve would hardly make fewer
_BYTES_TO_KEEP_ALL = 620  # free for each pair: three times the need, so that saving fits too
_LEVEL = 0.002  # among a million pairs or more, an edge has a far smaller p-value
_SAMPLED = 300_000  # enough for the shape of the histogram near its middle
_MOST_FOR_A_NODE = 100  # under a hidden cause, all of a node's pairs can look promising


def keeps_all(factors: Factors) -> bool:
    pairs = factors.pair_count
    return pairs <= _FEW_PAIRS or (
        pairs <= _MOST_PAIRS and pairs * _BYTES_TO_KEEP_ALL <= free_host_memory()
    )


def most_pairs(factors: Factors) -> int:
    """That `choose_pairs` gives."""
    sieved = _SAMPLED + _MOST_FOR_A_NODE * int(factors.is_target.sum())
    return factors.pair_count if keeps_all(factors) else min(sieved, factors.pair_count)


def choose_pairs(fitter: Fitter, held: Held, wanted: np.ndarray) -> Pairs:
    """They include all that are `held`, and those with the `wanted` keys."""
    factors, nodes = held.terms.factors, held.terms.nodes
    if keeps_all(factors):
        return Pairs.of(factors)
    margin = float(square_of(_LEVEL)) - 1
    found = test_outside(
        fitter, held, np.arange(nodes), True, 0, guarded=False, margin=margin, most=_MOST_FOR_A_NODE
    )
    _, node, other = np.hstack([found.places, held.neighbours])
    kept = distinct(
        pair_keys(node, other, nodes),
        held.moderations.edges(factors).ravel() % nodes**2,
        wanted % nodes**2,
    )
    kept = kept[factors.rules.may_join(*np.divmod(kept, nodes))]

    random = np.random.default_rng(0)
    node = random.choice(np.flatnonzero(factors.is_target), _SAMPLED)
    other = random.integers(nodes, size=_SAMPLED)
    sampled = distinct(pair_keys(node, other, nodes)[factors.rules.may_join(node, other)])
    sampled = sampled[~contains(kept, sampled)]
    pairs = Pairs.of(factors, np.r_[kept, sampled])
    counts = pairs.counts.copy()
    counts[pairs.keys.searchsorted(sampled)] += (
        factors.pair_count - counts.sum(dtype=float)
    ) / len(sampled)
    return replace(pairs, counts=counts)
