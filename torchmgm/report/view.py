"""A graph as the pictures and files show it."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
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

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
SIGN_COLOURS = {1: "#0072B2", -1: "#D55E00", 0: "#8C8C8C"}
# Communities are pale, and neither blue, orange nor grey, so that none can be taken for a sign.
FILLS = ["#F3E77A", "#9FD8A3", "#E9B4DC", "#BFA8E8", "#D3E89A", "#F6C6CB", "#6FC2A0", "#D8C98F"]
FILLS += ["#D98FC0", "#B7BE5E", "#E3D4F5", "#CDEFD9"]
RING = "#333333"
SIGN_NAMES = {1: "positive", -1: "negative", 0: "no sign"}
_LEAST_FULL_STRENGTH = 0.4  # so that a graph of weak edges does not look strong
_OPAQUE = 0.3  # the strength from which an edge does not fade at all
_TURNING_BOND = 0.01  # of its strength, so that it decides only for a node with no other edge
_NEGATION = re.compile(r"(?i)not?|never|none|nor|without|cannot|\w+n['’]t|nicht|nie|keine?|pas")
_VERY_LONG = 48  # characters; such names are machine-made, and share words that others lack


@dataclass(frozen=True)
class GraphView:
    """Nodes, and an edge table with the columns source, target, kind, weight and sign.

    It has the columns of `evidence_` too, unless the model is of format 1.
    """

    factors: Factors
    edges: pd.DataFrame
    rings: np.ndarray | None = None  # (nodes,): how much of each the others explain, from 0 to 1
    # For graphs that share one scale: their strongest edge, and their most edges.
    full_strength: float = 0
    crowd: int = 0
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


def opacity(edges: pd.DataFrame, nodes: int, crowd: int = 0) -> np.ndarray:
    """Weak edges fade, and the more so the more there are for each node, or in a larger `crowd`."""
    faintest = np.interp(max(len(edges), crowd) / nodes, [1.5, 3, 7], [0.5, 0.3, 0.08])
    shares = edges["strength"].to_numpy() / _OPAQUE if "strength" in edges else thickness(edges)
    return faintest + (0.95 - faintest) * np.minimum(shares, 1) ** 2


def _scaled(weights: np.ndarray) -> np.ndarray:
    """Weights from 0 to 1, such that a few huge ones do not make the rest invisible."""
    if not weights.any():
        return np.zeros(len(weights))
    if len(weights) <= 50:
        return np.sqrt(weights / weights.max())
    return (weights / (np.quantile(weights, 0.98) or weights.max())).clip(max=1)


def wrapped(names: Iterable[Any], width: int) -> list[str]:
    """Whole names, on lines of at most `width` characters. A cut could lose a "not"."""

    def lines(name: str) -> Iterator[str]:
        line = ""
        for word in re.findall(rf"[^\s_]{{1,{width}}}[\s_]?|[\s_]", " ".join(name.split())):
            if line and len(line + word.rstrip()) > width:
                yield line.rstrip()
                line = ""
            line += word
        yield line

    return ["\n".join(lines(str(name))) for name in names]


def short_names(names: list[str], most: int) -> list[str]:
    """Names of at most `most` characters, for where the whole ones are a step away.

    Words that most of the long ones share go first. A negation is never cut out.
    """
    names = [" ".join(name.split()) for name in names]
    limit = max(most, _VERY_LONG) if max(map(len, names), default=0) > _VERY_LONG else most
    long = [set(re.split("[ _]", name)) for name in names if len(name) > limit]
    counts = Counter(word for words in long for word in words)
    # A word can go if it is common, unless that would make two names alike.
    dropped: set[str] = set()

    def without(name: str, words: set[str]) -> str:
        if len(name) <= limit or not words:
            return name
        kept = " ".join(word for word in re.split("[ _]", name) if word not in words)
        return name if len(kept) in (0, len(name)) else f"{kept}…"

    for word in sorted(
        word
        for word in counts
        if counts[word] > max(2, len(long) / 3) and not _NEGATION.fullmatch(word)
    )[:50]:
        if len({without(name, dropped | {word}) for name in names}) == len(set(names)):
            dropped.add(word)
    return [_cut(without(name, dropped), most) for name in names]


def _cut(name: str, most: int) -> str:
    if len(name) <= most:
        return name
    head = (most - 1) // 2
    start, end = name[:head], name[head + 1 - most :]
    negation = next(filter(_NEGATION.fullmatch, re.split("[ _]", name)), None)
    if negation is None or negation in re.split("[ _]", f"{start} {end}"):
        return f"{start}…{end}"
    return f"…{name[name.index(negation) :]}"[: most - 1] + "…"
