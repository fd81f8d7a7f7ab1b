"""A graph as the pictures and files show it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from ..analysis.centrality import centralities_of_edges
from ..analysis.communities import find_communities
from ..common.keys import PairTable, pair_keys
from ..model.factors import Factors
from ..model.prediction import beyond_baseline
from .layout import MOST_TOGETHER, place

if TYPE_CHECKING:
    import networkx as nx

_LEAST_FULL_STRENGTH = 0.4  # so that a graph of weak edges does not look strong
_TURNING_BOND = 0.01  # of its strength, so that it decides only for a node with no other edge


@dataclass(frozen=True)
class GraphView:
    """Nodes, and an edge table with the columns source, target, kind, weight and sign.

    It has the columns of `evidence_` too, unless the model is of format 1.
    """

    factors: Factors
    edges: pd.DataFrame
    rings: np.ndarray | None = None  # (nodes,): how much of each the others explain, from 0 to 1
    left_out: int = 0  # nodes with no edge, which a picture only counts
    centres: tuple[Any, ...] = ()  # the nodes that the user asked about

    @cached_property
    def names(self) -> list[str]:
        return [str(name) for name in self.factors.names]

    @cached_property
    def kinds(self) -> list[str]:
        return self.factors.kinds.tolist()

    @property
    def directed(self) -> bool:
        """Whether the edges are arrows."""
        return "lag" in self.edges

    def with_rings(self, rings: Any) -> "GraphView":
        """With the `rings` of `plot`."""
        if rings is None or isinstance(rings, bool):
            return self if rings else replace(self, rings=None)
        if isinstance(rings, pd.DataFrame) and {"value", "baseline"} <= set(rings):
            rings = pd.Series(beyond_baseline(rings), rings.index)
        try:
            by_node = (
                [rings[name] for name in self.factors.names] if hasattr(rings, "items") else rings
            )
            shares = np.array(by_node, float).reshape(len(self.names))
        except (KeyError, ValueError, TypeError):
            raise ValueError("rings needs a number from 0 to 1 for each node.") from None
        return replace(self, rings=np.nan_to_num(shares).clip(0, 1))

    def ends(self, edges: pd.DataFrame | None = None) -> np.ndarray:
        """(edges, 2): the positions of each edge's nodes."""
        edges = self.edges if edges is None else edges
        position = {name: node for node, name in enumerate(self.factors.names)}
        pairs = zip(edges["source"], edges["target"], strict=True)
        return np.array([(position[one], position[other]) for one, other in pairs], int).reshape(
            -1, 2
        )

    @cached_property
    def degrees(self) -> np.ndarray:
        return np.bincount(self.ends().ravel(), minlength=len(self.names))

    @cached_property
    def positions(self) -> np.ndarray:
        """(nodes, 2), within the square from -1 to 1.

        In a large graph, lone nodes line its foot.
        """
        if self.linked is self:
            return place(self.ends(), thickness(self.edges), self.communities)
        lone = self.degrees == 0
        row, column = np.divmod(np.arange(lone.sum()), width := int(3 * np.sqrt(len(lone))))
        points = np.zeros((len(lone), 2))
        points[lone] = np.column_stack([column, row]) * 2 / width - 1
        foot = points[lone, 1].max() + 0.1
        points[~lone] = self.linked.positions * (1 - foot) / 2 + [0, (1 + foot) / 2]
        return points

    @cached_property
    def linked(self) -> "GraphView":
        """What a picture shows: of a large graph, only the nodes that have edges."""
        keep_all = len(self.names) <= MOST_TOGETHER or self.degrees.all() or not len(self.edges)
        return self if keep_all else self.without_lone_nodes()

    def without_lone_nodes(self) -> "GraphView":
        if not len(self.edges):
            return self
        return replace(self.part(self.degrees > 0), left_out=int((self.degrees == 0).sum()))

    def part(self, chosen: np.ndarray) -> "GraphView":
        """The graph among the nodes where `chosen` (nodes,) holds."""
        variables = tuple(self.factors.variables[node] for node in np.flatnonzero(chosen))
        return replace(
            self,
            factors=Factors(variables),
            edges=self.edges[chosen[self.ends()].all(1)].reset_index(drop=True),
            rings=None if self.rings is None else self.rings[chosen],
        )

    def steps_from(self, nodes: list[Any]) -> np.ndarray:
        """(nodes,): the fewest edges from each node to any of `nodes`, which may be infinite."""
        starts = [list(self.factors.names).index(node) for node in nodes]
        joined = self.sparse(np.ones(len(self.edges)))
        return dijkstra(joined, indices=starts, unweighted=True, min_only=True)

    def table(self, *columns: str) -> PairTable:
        """Some columns of the edges, and their signs, in the order of their keys."""
        keys = pair_keys(self.ends()[:, 0], self.ends()[:, 1], len(self.names))
        figures = {name: self.edges[name].to_numpy() for name in (*columns, "sign")}
        return PairTable(len(self.names), keys, figures).select(np.argsort(keys))

    def sparse(self, values: Any) -> csr_array:
        """(nodes, nodes), symmetric, from a value for each edge. Self-loops are left out."""
        one, other = self.ends().T
        values = np.asarray(values, float) * (one != other)
        return csr_array(
            (np.tile(values, 2), (np.r_[one, other], np.r_[other, one])), (len(self.names),) * 2
        )

    def matrix(self, values: Any) -> np.ndarray:
        return self.sparse(values).toarray()

    @property
    def sizes(self) -> np.ndarray:
        """(edges,): the strengths, or else the weights."""
        return self.edges["strength" if "strength" in self.edges else "weight"].to_numpy(float)

    def centralities(self, communities: np.ndarray, by_paths: bool = True) -> np.ndarray:
        return centralities_of_edges(
            self.ends().T, self.sizes, self.edges["sign"].to_numpy(), communities, by_paths
        )

    @cached_property
    def communities(self) -> np.ndarray:
        return find_communities(self.bonds)

    @property
    def bonds(self) -> csr_array:
        """`sizes` as communities weigh them. A curve that turns is no sign of a shared trait."""
        if "shape" not in self.edges:
            return self.sparse(self.sizes)
        ordered = (self.factors.levels[self.ends()] <= 2).all(1)
        turns = ordered & (self.edges["shape"] != "straight") & (self.edges["sign"] == 0)
        return self.sparse(self.sizes * np.where(turns, _TURNING_BOND, 1))

    def to_networkx(self) -> "nx.Graph":
        import networkx as nx

        graph = nx.Graph()
        for name, kind in zip(self.factors.names, self.kinds, strict=True):
            graph.add_node(name, kind=kind)
        records: list[Mapping[Any, Any]] = self.edges.to_dict("records")
        for edge in records:
            rest = {
                key: value
                for key, value in edge.items()
                if key not in ("source", "target") and value is not None
            }
            rest |= {"level": str(rest["level"])} if "level" in rest else {}
            graph.add_edge(edge["source"], edge["target"], **rest)
        return graph


def with_evidence(edges: pd.DataFrame, evidence: pd.DataFrame) -> pd.DataFrame:
    """`evidence` with the weights of `edges`, which are 0 for the pairs that it lacks."""
    weights = dict(
        zip(zip(edges["source"], edges["target"], strict=True), edges["weight"], strict=True)
    )
    pairs = zip(evidence["source"], evidence["target"], strict=True)
    return evidence.assign(weight=np.array([weights.get(pair, 0.0) for pair in pairs]))


def thickness(edges: pd.DataFrame, full_strength: float = 0) -> np.ndarray:
    """How heavily to draw each edge, from 0 to 1: by its strength, or else by its weight."""
    if "strength" in edges:
        strengths = edges["strength"].to_numpy()
        return strengths / strengths.max(initial=max(full_strength, _LEAST_FULL_STRENGTH))
    return _scaled(edges["weight"].to_numpy())


def _scaled(weights: np.ndarray) -> np.ndarray:
    """Weights from 0 to 1, such that a few huge ones do not make the rest invisible."""
    if not weights.any():
        return np.zeros(len(weights))
    if len(weights) <= 50:
        return np.sqrt(weights / weights.max())
    return (weights / (np.quantile(weights, 0.98) or weights.max())).clip(max=1)
