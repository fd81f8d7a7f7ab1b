"""Count what estimates got right and wrong about a known density."""

import numpy as np

from ..model.factors import Factors
from ..model.parameters import Density

SCOPES = ("parameters", "edges", "ZZ", "ZY", "YY")


def edge_counts(truth: Density, true_graph: np.ndarray, graphs: np.ndarray) -> np.ndarray:
    """(fits, 4 scopes, 4): true positives, false positives, positives and negatives of `graphs`."""
    one, other = np.triu_indices(len(true_graph), 1)
    discrete = truth.factors.categorical.astype(int)
    kind, real = discrete[one] + discrete[other], true_graph[one, other]
    scopes = np.stack([kind >= 0, kind == 2, kind == 1, kind == 0])
    classes = np.stack([scopes & real, scopes & ~real], -1).astype(np.float32)
    found = np.tensordot(graphs[:, one, other].astype(np.float32), classes, (1, 1))
    return (
        np.concatenate([found, np.broadcast_to(classes.sum(1), found.shape)], -1)
        .round()
        .astype(int)
    )


def parameter_counts(truth: Density, fit: np.ndarray, nodes: np.ndarray, fits: int) -> np.ndarray:
    """(fits, 4) like `edge_counts`, for terms on `nodes` (3, terms) of the truth's numbering.

    The terms of several levels on the same variables count as one parameter, because which of them
    are zero depends on the reference level.
    """
    size = len(truth.factors.variables) + 1
    real = np.unique(_keys(truth.factors.node[truth.triples], size))
    fit, key = np.divmod(np.unique(fit * size**3 + _keys(nodes, size)), size**3)
    right = np.isin(key, real)
    totals = [len(real), _candidates(truth.factors) - len(real)]
    counts = [np.bincount(fit[chosen], minlength=fits) for chosen in (right, ~right)]
    return np.column_stack([*counts, np.tile(totals, (fits, 1))])


def _keys(nodes: np.ndarray, size: int) -> np.ndarray:
    return np.ravel_multi_index(tuple(np.sort(nodes + 1, axis=0)), (size,) * 3)


def _candidates(factors: Factors) -> int:
    nodes, y = len(factors.variables), len(factors.continuous)
    return (nodes * (nodes - 1) + int(np.count_nonzero(factors.levels)) * y * (y - 1)) // 2
