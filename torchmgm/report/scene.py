"""What a picture of a graph shows. The figure and both kinds of page draw the same `Scene`."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from ..analysis.communities import find_communities
from . import arrows
from .layout import place
from .routes import route
from .view import GraphView, thickness

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
SIGN_COLOURS = {1: "#0072B2", -1: "#D55E00", 0: "#8C8C8C"}
# Communities are pale, and neither blue, orange nor grey, so that none can be taken for a sign.
FILLS = ["#F3E77A", "#9FD8A3", "#E9B4DC", "#BFA8E8", "#D3E89A", "#F6C6CB", "#6FC2A0", "#D8C98F"]
FILLS += ["#D98FC0", "#B7BE5E", "#E3D4F5", "#CDEFD9"]
CONVINCING_Q = 0.05
_OPAQUE = 0.3  # the strength from which an edge does not fade at all
# In radii of a node: where an arrow starts, and how far an edge keeps from a square or a ring.
_ARROW_GAP, _CLEAR_OF_SQUARE, _CLEAR_OF_RING = 1.1, 1.4, 1.8

Pattern = Literal["solid", "doubtful", "swappable"]


class Stroke(NamedTuple):
    """One edge as it is drawn."""

    edge: int  # its row in the view's edges
    line: np.ndarray  # (corners, 2)
    head: np.ndarray | None  # (3, 2), of an arrow
    width: float
    colour: str
    opacity: float
    pattern: Pattern


@dataclass(frozen=True)
class Scene:
    """A graph whose nodes have their places."""

    view: GraphView
    points: np.ndarray  # (nodes, 2), from -1 to 1
    # For graphs that share one scale: their strongest edge, and their most edges.
    full_strength: float = 0
    crowd: int = 0

    @classmethod
    def side_by_side(cls, views: Sequence[GraphView]) -> list["Scene"]:
        """On the scale of the strongest edge of any, and in the layout of their mean."""
        mean = np.mean([view.matrix(view.sizes) for view in views], axis=0)
        ends = np.argwhere(np.triu(mean))
        points = place(ends, mean[*ends.T] / (mean.max() or 1), find_communities(mean))
        strongest = max(view.sizes.max(initial=0) for view in views)
        crowd = max(len(view.edges) for view in views)
        return [cls(view, points, strongest, crowd) for view in views]

    @cached_property
    def thickness(self) -> np.ndarray:
        """(edges,), from 0 to 1."""
        return thickness(self.view.edges, self.full_strength)

    @cached_property
    def opacity(self) -> np.ndarray:
        """(edges,): weak ones fade, and the more so the more there are for each node."""
        edges = self.view.edges
        for_each_node = max(len(edges), self.crowd) / len(self.points)
        faintest = np.interp(for_each_node, [1.5, 3, 7], [0.5, 0.3, 0.08])
        shares = edges["strength"].to_numpy() / _OPAQUE if "strength" in edges else self.thickness
        return faintest + (0.95 - faintest) * np.minimum(shares, 1) ** 2

    @cached_property
    def patterns(self) -> list[Pattern]:
        """Whether another column could stand at an edge's end, or its test is not convincing."""
        edges = self.view.edges
        stand_ins = edges.get("stand_ins", [""] * len(edges))
        q_values = edges.get("q_value", [0] * len(edges))
        return [
            "swappable" if others else "doubtful" if q > CONVINCING_Q else "solid"
            for others, q in zip(stand_ins, q_values, strict=True)
        ]

    def strokes(self, radius: float, thinnest: float, widest: float) -> list[Stroke]:
        """The edges between nodes of this `radius`, with the strongest last, to lie on top.

        All lengths are in the units of `points`.
        """
        view, ends = self.view, self.view.ends()
        widths = thinnest + (widest - thinnest) * self.thickness
        heads: Sequence[np.ndarray | None] = [None] * len(ends)
        if view.directed:
            outlines = [
                arrows.outline(start, end, lag, _ARROW_GAP * radius, width)
                for (start, end), lag, width in zip(
                    self.points[ends], view.edges["lag"], widths, strict=True
                )
            ]
            lines, heads = [shaft for shaft, _ in outlines], [head for _, head in outlines]
        else:
            clearance = radius * (_CLEAR_OF_SQUARE if view.rings is None else _CLEAR_OF_RING)
            lines = route(self.points, ends, clearance)
        colours = [SIGN_COLOURS[sign] for sign in view.edges["sign"]]
        return [
            Stroke(e, lines[e], heads[e], widths[e], colours[e], self.opacity[e], self.patterns[e])
            for e in np.argsort(self.thickness, kind="stable").tolist()
        ]
