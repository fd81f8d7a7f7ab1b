"""Centralities of any weighted graph."""

import json
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from ..analysis.centrality import INDICES, centralities
from ..analysis.communities import find_communities
from ..common.caller_state import with_own_errstate
from ..common.notices import quoted
from ..tables import find_names


@with_own_errstate
def centrality(weights: Any, communities: Any = None) -> pd.DataFrame:
    """The centralities of a signed, symmetric matrix, as qgraph and networktools compute them.

    Parameters
    ----------
    weights : DataFrame or array of shape (d, d)
        Its diagonal is ignored.
    communities : Series, dict or list, optional
        ``{node: community}``, ``{community: [nodes]}``, or one for each node. The bridge indices
        sum over edges to other communities. By default, Louvain's method finds them.

    Returns
    -------
    DataFrame
        By node: strength, expected_influence, closeness, betweenness, bridge_strength and
        bridge_expected_influence. Closeness is NaN outside the largest component.

    Examples
    --------
    >>> from torchmgm import centrality
    >>> chain = [[0, 0.5, 0], [0.5, 0, -0.25], [0, -0.25, 0]]
    >>> centrality(chain).loc[1, ["strength", "expected_influence", "betweenness"]].tolist()
    [0.75, 0.25, 1.0]
    """
    frame = pd.DataFrame(weights)
    if frame.shape[0] != frame.shape[1] or frame.empty:
        raise ValueError(
            f"weights must be a square matrix, not of shape {frame.shape}. If its first column "
            "holds the names, read it with index_col=0."
        )
    if frame.index.is_unique and set(frame.index) == set(frame.columns):
        frame = frame.loc[frame.columns]
    matrix = frame.apply(pd.to_numeric, errors="coerce").to_numpy(float, na_value=np.nan, copy=True)
    np.fill_diagonal(matrix, 0)
    for problem, wrong in (
        ("a finite number", ~np.isfinite(matrix)),
        ("symmetric", ~np.isclose(matrix, matrix.T, atol=1e-12)),
    ):
        if wrong.any():
            raise ValueError(
                f"weights is not {problem} at {quoted(frame.columns[np.argwhere(wrong)[0]])}."
            )
    names = list(frame.columns)
    codes = pd.factorize(communities_of(names, np.abs(matrix), communities))[0]
    return pd.DataFrame(
        centralities(np.abs(matrix), np.sign(matrix), codes), node_index(names), list(INDICES)
    )


def node_index(names: Sequence[Hashable]) -> pd.Index:
    return pd.Index(list(names), name="node", tupleize_cols=False)


def labels_as_array(communities: pd.Series) -> np.ndarray:
    """Each node's community, as JSON for a file."""
    return np.array(json.dumps(communities.tolist(), default=str))


def labels_from_array(names: Sequence[Hashable], saved: np.ndarray) -> pd.Series:
    return pd.Series(json.loads(str(saved)), node_index(names), name="community")


def communities_of(
    names: Sequence[Hashable], sizes: np.ndarray | csr_array, given: Any, seed: int = 0
) -> pd.Series:
    """The `given` communities by node, or else those that are found."""
    if given is None:
        return pd.Series(find_communities(sizes, seed), node_index(names), name="community")
    if not hasattr(given, "items"):
        if isinstance(given, str) or not np.iterable(given) or len([*given]) != len(names):
            raise ValueError(
                f"communities needs one label for each of {len(names)} nodes, or a mapping."
            )
        given = dict(zip(names, given, strict=True))
    found: dict[Hashable, Any] = {}
    for key, value in given.items():
        label, members = (
            (key, value) if isinstance(value, list | set | np.ndarray) else (value, [key])
        )
        found |= dict.fromkeys(
            find_names(list(names), members, "communities", patterns=True), label
        )
    if absent := [name for name in names if pd.isna(found.get(name))]:
        raise ValueError(f"communities has none for {quoted(absent)}.")
    return pd.Series([found[name] for name in names], node_index(names), name="community")
