"""Draw the graph on matplotlib axes."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..common.notices import count
from ..tables import find_names
from .arrows import outline
from .canvas import axes, literal
from .labels import KEY_WIDTH, NAME_WIDTH, draw_key, draw_labels, key_columns, label_style
from .layout import spacing
from .routes import route
from .view import FILLS, RING, SIGN_COLOURS, SIGN_NAMES, GraphView, opacity, thickness, wrapped

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_RINGED = 400  # nodes; smaller ones would be lost in their rings
_LEGEND_SHAPES = ((1, 9), (2, 9), (2, 8), (3, 7), (4, 6))  # rows and points, until one fits
_CONVINCING_Q = 0.05
_DASHES: Any = (0, (2.5, 2))
_DOTS: Any = (0, (1, 0.8))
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
    labels = label_style(view) if labels == "auto" else labels
    points = view.positions if positions is None else _given_positions(whole, positions)[shown]
    fills, group_fills = _fills(whole, groups)
    fills = fills[shown]
    if view is not whole:
        group_fills = {group: fill for group, fill in group_fills.items() if fill in fills}
    view = view.with_rings(len(shown) <= _MOST_RINGED)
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

    _draw_edges(ax, view, points, diameter, unit)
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
    _draw_legend(ax, view, fills, group_fills)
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
    fills = np.full(len(names), "#FFFFFF")
    colours: dict[str, str] = {}
    for key, value in groups.items():
        group, members = (
            (key, value) if isinstance(value, list | set | np.ndarray) else (value, [key])
        )
        colour = colours.setdefault(str(group), FILLS[len(colours) % len(FILLS)])
        fills[[names.index(name) for name in find_names(names, members, "groups")]] = colour
    return fills, colours


def _doubtful(view: GraphView) -> np.ndarray:
    """The edges whose test is not convincing."""
    if "q_value" not in view.edges:
        return np.zeros(len(view.edges), bool)
    return view.edges["q_value"].to_numpy() > _CONVINCING_Q


def _swappable(view: GraphView) -> np.ndarray:
    """The edges at whose end another column could stand."""
    if "stand_ins" not in view.edges:
        return np.zeros(len(view.edges), bool)
    return view.edges["stand_ins"].to_numpy() != ""


def _draw_edges(
    ax: "Axes", view: GraphView, points: np.ndarray, diameter: float, unit: float
) -> None:
    """The nodes' `diameter` is in points, of which one `unit` of the axes has so many."""
    from matplotlib.collections import LineCollection, PolyCollection
    from matplotlib.colors import to_rgba

    widest = min(6, diameter / 4 + 1)
    strength = thickness(view.edges, view.full_strength)
    doubtful = _doubtful(view)
    order = np.argsort(strength, kind="stable")  # the strongest on top
    signs = view.edges["sign"].to_numpy()[order]
    alphas = opacity(view.edges, len(points), view.crowd)[order]
    colours = [
        to_rgba(SIGN_COLOURS[sign], alpha) for sign, alpha in zip(signs, alphas, strict=True)
    ]
    widths = 0.35 + (widest - 0.35) * strength[order]
    dotted = _swappable(view)[order]
    widths[dotted] = widths[dotted].clip(min=min(1.5, widest / 2))  # or the dots would vanish
    styles = [_DASHES if dashed else "-" for dashed in doubtful[order]]
    styles = [_DOTS if dots else style for dots, style in zip(dotted, styles, strict=True)]
    lines = list(points[view.ends()[order]])
    if view.directed:
        arrows = [
            outline(start, end, lag, 0.55 * diameter / unit, width / unit)
            for (start, end), lag, width in zip(
                lines, view.edges["lag"].iloc[order], widths, strict=True
            )
        ]
        lines, heads = [shaft for shaft, _ in arrows], [head for _, head in arrows]
        ax.add_collection(
            PolyCollection(
                heads,
                facecolors=colours,
                lw=0,
                zorder=4,  # over the labels
                clip_on=False,
            )
        )
    else:
        reach = 0.66 if view.rings is None else 0.86  # a square's corner, or a ring
        lines = route(points, view.ends()[order], (reach * diameter + 0.5) / unit)
    ax.add_collection(
        LineCollection(
            lines,
            clip_on=False,
            colors=colours,
            linewidths=widths,
            zorder=1,
            linestyles=styles or "-",
        )
    )


def _draw_rings(ax: "Axes", shares: np.ndarray, points: np.ndarray, diameter: float) -> None:
    """Each is filled clockwise from the top, and clears the corners of a square."""
    from matplotlib.collections import PathCollection
    from matplotlib.path import Path
    from matplotlib.transforms import IdentityTransform

    def arc(share: float) -> Path:
        angles = np.linspace(0, 2 * np.pi * share, 40)
        return Path(_RING_RADIUS * np.column_stack([np.sin(angles), np.cos(angles)]))

    for colour, own in (("0.88", np.ones(len(shares))), (RING, shares)):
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


def _draw_legend(
    ax: "Axes", view: GraphView, fills: np.ndarray, group_fills: dict[str, str]
) -> None:
    from matplotlib.lines import Line2D

    def node(marker: str, fill: str) -> Line2D:
        return Line2D([], [], linestyle="", marker=marker, markersize=9, mfc=fill, mec="0.15")

    entries = [
        (node(marker, "white"), kind) for kind, marker in _MARKERS.items() if kind in view.kinds
    ]
    for group, fill in group_fills.items():
        kinds = np.array(view.kinds)[fills == fill].tolist() or view.kinds
        entries.append((node(_MARKERS[max(kinds, key=kinds.count)], fill), group))
    if view.rings is not None:
        ring = Line2D([], [], linestyle="", marker="o", markersize=11, mfc="none", mec=RING, mew=2)
        entries.append((ring, "share explained"))
    signs = set(view.edges["sign"])
    entries += [
        (Line2D([], [], color=c, linewidth=3), SIGN_NAMES[s])
        for s, c in SIGN_COLOURS.items()
        if s in signs
    ]
    if _swappable(view).any():
        entries.append((Line2D([], [], color="0.3", lw=2, linestyle=_DOTS), "has stand-ins"))
    if (_doubtful(view) & ~_swappable(view)).any():
        entries.append((Line2D([], [], color="0.3", linestyle=_DASHES), f"q > {_CONVINCING_Q}"))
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
