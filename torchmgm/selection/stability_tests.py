"""A p-value for each pair, from its whole stability path joined with its test.

If a null pair has the z-score z on the whole table, it has (z + e)/√2 on one half and (z − e)/√2
on the other, with e standard normal. So where a share r of the null pairs is selected, its
frequency is

    Φ(z − τ) + Φ(−z − τ),    with τ = √2·Φ⁻¹(1 − r/2).

The area under a pair's frequencies against τ gives its z. That is averaged with the z of its test:
the mean of two standard normals is no wider than one, whatever their correlation. Either alone
exceeds its level among tightly knit columns.
"""

import numpy as np
from scipy import sparse
from scipy.special import ndtr, ndtri

from ..common.keys import PairTable
from ..evidence.false_discoveries import pair_q_values
from ..evidence.node_tests import two_sided
from ..model.factors import Factors
from ..resampling.tally import Tally, among
from .edge_tests import Examined
from .results import tested_pairs

# A path goes on until nulls are selected often enough to be counted, and true edges have had room.
_EDGES_PER_NODE = 5
_EDGES_PER_TARGET = 25  # a node's ten at five each, and room for the near-copies among them
_LARGEST_SHARE = 0.3  # of the pairs
_NULL_RATE = 0.1  # pairs that the tests leave out at this false discovery rate count as null
_FEWEST_NULLS = 0.05  # in a fit. A share under this cannot be measured by 100 fits.
_Z_SCORES = np.linspace(0, 20, 2001)  # at which the area is tabulated


def path_budget(factors: Factors) -> int:
    """The edges at which each half-sample's path ends."""
    by_nodes = min(
        _EDGES_PER_NODE * factors.node_count, _EDGES_PER_TARGET * int(factors.is_target.sum())
    )
    return max(min(by_nodes, int(_LARGEST_SHARE * factors.pair_count)), 1)


def stability_tests(tally: Tally, samples: int, examined: Examined) -> PairTable:
    """The strength, sign, p-value and q-value of the pairs `examined` on the whole table."""
    findings, tested = examined.findings, tested_pairs(examined)
    pairs, paths = findings.pairs, _at_best_kappa(tally) / samples
    real = pairs.keys[(findings.q_values[0] <= _NULL_RATE) | pairs.known]
    nulls = max(pairs.factors.pair_count + len(pairs.factors.known_keys) - len(real), 1)
    null_edges = paths.sum(axis=1) - among(paths, real).sum(axis=1)
    null_share = np.maximum.accumulate(null_edges.clip(_FEWEST_NULLS, nulls) / nulls)

    by_path = path_z_scores(among(paths, pairs.keys), null_share, samples)
    p_values = two_sided(np.square((by_path + np.sqrt(findings.squares[0])) / 2))
    figures = {"strength": tested["strength"], "sign": tested["sign"], "p_value": p_values}
    return PairTable(
        tested.nodes, tested.keys, figures | {"q_value": pair_q_values(p_values[None], pairs)[0]}
    )


def path_z_scores(paths: sparse.csr_array, null_share: np.ndarray, samples: int) -> np.ndarray:
    """(pairs,), from the frequencies `paths` (rhos, pairs) and the rising `null_share` (rhos,)."""
    thresholds = -np.sqrt(2) * ndtri(null_share / 2)
    gaps = -np.diff(thresholds)
    weights = np.r_[gaps, 0] + np.r_[0, gaps]  # the trapezoid rule
    weights[-1] += not weights.any()  # if no null was ever selected, the last frequency must do
    weights /= weights.sum()
    z = _Z_SCORES[:, None]
    expected = (ndtr(z - thresholds) + ndtr(-z - thresholds)) @ weights
    # To be in every fit says no more than to be missing from half of one.
    return np.interp(np.minimum(weights @ paths, 1 - 0.5 / samples), expected, _Z_SCORES)


def _at_best_kappa(tally: Tally) -> sparse.csr_array:
    """(rhos, nodes²)"""
    best, *others = (tally.grid[kappa :: tally.kappa_count] for kappa in range(tally.kappa_count))
    for other in others:
        best = best.maximum(other)
    return best
