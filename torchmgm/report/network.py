"""Draw the graph on matplotlib axes."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..common.notices import count
from ..tables import find_names
from .canvas import axes, literal
from .labels import KEY_WIDTH, NAME_WIDTH, draw_key, draw_labels, key_columns, label_style
from .layout import spacing
from .names import wrapped
from .scene import CONVINCING_Q, FILLS, SIGN_COLOURS, Scene
from .view import GraphView

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_RINGED = 400  # nodes; smaller ones would be lost in their rings
_LEGEND_SHAPES = ((1, 9), (2, 9), (2, 8), (3, 7), (4, 6))  # rows and points, until one fits
_STYLES: dict[str, Any] = {"solid": "-", "doubtful": (0, (2.5, 2)), "swappable": (0, (1, 0.8))}
_SIGN_NAMES = {1: "positive", -1: "negative", 0: "no sign"}
_RING_COLOUR, _WHITE = "#333333", "#FFFFFF"
_RING_RADIUS = 0.74  # of a node's diameter
_MARKERS: dict[str, Any] = {"continuous": "s", "discrete": "o", "ordinal": "h", "count": "p"}


def figure_size(view: GraphView, labels: str = "auto") -> tuple[float, float]:
    """Inches that keep the labels legible."""
    labels = label_style(view) if labels == "auto" else labels
    side = float(np.clip(4 + 0.5 * np.sqrt(len(view.names)), 6, 16))
    widening = 1.2 if labels == "names" else 1 + key_columns(view, labels) * KEY_WIDTH / 2.3
    return side * widening, side


def plot_graph(
    whole: GraphView, view: GraphView, ax: "Axes | None", groups: Any, labels: str, positions: Any
) -> "Axes":
    """Draw the part `view` of a graph. `GraphEstimator.plot` documents the other arguments."""
    place_of = {name: node for node, name in enumerate(whole.factors.names)}
    shown = [place_of[name] for name in view.factors.names]
    points = view.positions if positions is None else _given_positions(whole, positions)[shown]
    fills, group_fills = _fills(whole, groups)
    fills = fills[shown]
    if view is not whole:
        group_fills = {group: fill for group, fill in group_fills.items() if fill in fills}
    view = view.with_rings(len(shown) <= _MOST_RINGED)
    return draw_scene(Scene(view, points), ax, labels, fills, group_fills)


def draw_scene(
    scene: Scene,
    ax: "Axes | None",
    labels: str = "auto",
    fills: np.ndarray | None = None,
    group_fills: dict[str, str] | None = None,
) -> "Axes":
    """With the colours `fills` (nodes,), of which the legend names the `group_fills`."""
    view, points = scene.view, scene.points
    labels = label_style(view) if labels == "auto" else labels
    fills = np.full(len(points), _WHITE) if fills is None else fills
    ax = axes(ax, figure_size(view, labels))
    lines = max(name.count("\n") for name in wrapped(view.names, NAME_WIDTH))
    margin = 0.3 + 0.07 * lines if labels == "names" else 0.45 * spacing(len(points))
    right, columns = 1 + margin * (1.6 if labels == "names" else 1), key_columns(view, labels)
    ax.set(xlim=(-right, right + columns * KEY_WIDTH), ylim=(-1.2 - margin, 1 + margin))
    ax.set_aspect("equal")
    ax.set_axis_off()
    box = ax.get_position(original=True).transformed(ax.figure.transSubfigure)
    extent = np.ptp(ax.get_xlim()), np.ptp(ax.get_ylim())
    unit = 72 / ax.figure.dpi * min(box.width / extent[0], box.height / extent[1])  # points
    diameter = min(unit * spacing(len(points)) * {"names": 0.4, "hubs": 0.4}.get(labels, 0.66), 28)
    diameter *= 1 if view.rings is None else 0.8

    _draw_edges(ax, scene, diameter, unit)
    for kind, marker in _MARKERS.items():
        if not (chosen := np.array(view.kinds) == kind).any():
            continue
        size = diameter**2 * {"s": 0.8, "o": 1}.get(marker, 1.1)
        x, y = points[chosen].T
        ax.scatter(
            x,
            y,
            size,
            fills[chosen],
            marker=marker,
            ec="0.15",
            lw=min(0.8, diameter / 10),
            zorder=2,
        )
    if view.rings is not None:
        _draw_rings(ax, view.rings, points, diameter)
    draw_labels(ax, view, points, labels, diameter)
    if columns:
        draw_key(ax, view.names, right, columns, unit)
    _draw_legend(ax, scene, fills, group_fills or {})
    return ax


def figure_of(
    whole: GraphView, view: GraphView, groups: Any
) -> tuple[tuple[float, float], Callable[[Any], object]]:
    """The size of a figure of `view`, and what fills it."""

    def fill(figure: Any) -> None:
        plot_graph(whole, view, figure.add_axes((0.01, 0.01, 0.98, 0.98)), groups, "auto", None)

    return figure_size(view), fill


def _given_positions(view: GraphView, positions: Any) -> np.ndarray:
    if isinstance(positions, Mapping):
        if absent := [name for name in view.factors.names if name not in positions]:
            raise ValueError(f"positions has no place for {absent[0]!r}.")
        positions = [positions[name] for name in view.factors.names]
    points = np.asarray(positions, float)
    if points.shape != (len(view.names), 2):
        raise ValueError(f"positions must be of shape ({len(view.names)}, 2), not {points.shape}.")
    points = points - (points.min(0) + points.max(0)) / 2
    return points / (np.abs(points).max() or 1)


def _fills(view: GraphView, groups: Any) -> tuple[np.ndarray, dict[str, str]]:
    """Each node's colour, and each group's."""
    names = list(view.factors.names)
    if groups is None:
        groups = {}
    if isinstance(groups, str):
        if groups != "communities":
            raise ValueError(f"groups must be 'communities', a mapping or a list, not {groups!r}.")
        groups = pd.Series(view.communities, pd.Index(names, tupleize_cols=False))
    if isinstance(groups, pd.Series) and groups.dtype.kind == "i":
        # The largest come first. Lone nodes, and communities past the colours, stay white.
        shown = groups[groups.duplicated(keep=False)].sort_values(kind="stable")
        groups = shown[shown.rank(method="dense") <= len(FILLS)]
        groups = groups.map("community {}".format) if groups.nunique() <= 6 else groups
    if not hasattr(groups, "items"):
        if len(groups) != len(names):
            raise ValueError(
                f"groups needs one label for each of {len(names)} nodes, or a mapping."
            )
        groups = dict(zip(names, groups, strict=True))
    fills = np.full(len(names), _WHITE)
    colours: dict[str, str] = {}
    for key, value in groups.items():
        group, members = (
            (key, value) if isinstance(value, list | set | np.ndarray) else (value, [key])
        )
        colour = colours.setdefault(str(group), FILLS[len(colours) % len(FILLS)])
        fills[[names.index(name) for name in find_names(names, members, "groups")]] = colour
    return fills, colours


def _draw_edges(ax: "Axes", scene: Scene, diameter: float, unit: float) -> None:
    """The nodes' `diameter` is in points, of which one `unit` of the axes has so many."""
    from matplotlib.collections import LineCollection, PolyCollection
    from matplotlib.colors import to_rgba

    widest = min(6, diameter / 4 + 1)
    least_dotted = min(1.5, widest / 2)  # or the dots would vanish
    strokes = scene.strokes(diameter / 2 / unit, 0.35 / unit, widest / unit)
    colours = [to_rgba(stroke.colour, stroke.opacity) for stroke in strokes]
    if heads := [stroke.head for stroke in strokes if stroke.head is not None]:
        over_labels = 4
        ax.add_collection(
            PolyCollection(heads, facecolors=colours, lw=0, zorder=over_labels, clip_on=False)
        )
    lines = LineCollection(
        [stroke.line for stroke in strokes],
        clip_on=False,
        colors=colours,
        linewidths=[
            max(s.width * unit, least_dotted * (s.pattern == "swappable")) for s in strokes
        ],
        zorder=1,
        linestyles=[_STYLES[stroke.pattern] for stroke in strokes] or "-",
    )
    ax.add_collection(lines)


def _draw_rings(ax: "Axes", shares: np.ndarray, points: np.ndarray, diameter: float) -> None:
    """Each is filled clockwise from the top, and clears the corners of a square."""
    from matplotlib.collections import PathCollection
    from matplotlib.path import Path
    from matplotlib.transforms import IdentityTransform

    def arc(share: float) -> Path:
        angles = np.linspace(0, 2 * np.pi * share, 40)
        return Path(_RING_RADIUS * np.column_stack([np.sin(angles), np.cos(angles)]))

    for colour, own in (("0.88", np.ones(len(shares))), (_RING_COLOUR, shares)):
        arcs = PathCollection(
            [arc(share) for share in own],
            [diameter**2],
            offsets=points,
            offset_transform=ax.transData,
            facecolors="none",
            edgecolors=colour,
            linewidths=0.11 * diameter,
            zorder=2,
        )
        arcs.set_transform(IdentityTransform())
        ax.add_collection(arcs, autolim=False)


def _draw_legend(ax: "Axes", scene: Scene, fills: np.ndarray, group_fills: dict[str, str]) -> None:
    from matplotlib.lines import Line2D

    view = scene.view

    def node(marker: str, fill: str) -> Line2D:
        return Line2D([], [], linestyle="", marker=marker, markersize=9, mfc=fill, mec="0.15")

    entries = [
        (node(marker, "white"), kind) for kind, marker in _MARKERS.items() if kind in view.kinds
    ]
    for group, fill in group_fills.items():
        kinds = np.array(view.kinds)[fills == fill].tolist() or view.kinds
        entries.append((node(_MARKERS[max(kinds, key=kinds.count)], fill), group))
    if view.rings is not None:
        ring = Line2D(
            [], [], linestyle="", marker="o", markersize=11, mfc="none", mec=_RING_COLOUR, mew=2
        )
        entries.append((ring, "share explained"))
    signs = set(view.edges["sign"])
    entries += [
        (Line2D([], [], color=c, linewidth=3), _SIGN_NAMES[s])
        for s, c in SIGN_COLOURS.items()
        if s in signs
    ]
    for pattern, meaning in (("swappable", "has stand-ins"), ("doubtful", f"q > {CONVINCING_Q}")):
        if pattern in scene.patterns:
            entries.append((Line2D([], [], color="0.3", lw=2, ls=_STYLES[pattern]), meaning))
    if view.left_out:
        entries.append(
            (Line2D([], [], lw=0), f"not shown: {count(view.left_out, 'node')} with no edge")
        )
    room = ax.get_position(original=True).transformed(ax.figure.transSubfigure).width
    for rows, size in _LEGEND_SHAPES:
        legend = ax.legend(
            *zip(*entries, strict=True),
            loc="lower center",
            ncols=-(-len(entries) // rows),
            frameon=False,
            fontsize=size,
            columnspacing=1.2,
            handletextpad=0.5,
        )
        for text in legend.get_texts():
            text.update(literal(group_fills))
        if legend.get_window_extent().width <= room:
            break
