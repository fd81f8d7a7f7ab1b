"""Name the nodes of a drawn graph: beside them, inside them, by a key, or only the notable ones."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .canvas import literal
from .names import short_names, wrapped
from .view import GraphView

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMED = 20  # nodes, or twice that with short names; beyond it there is a numbered key
_MOST_KEYED = 280
_MOST_NOTABLE = 60  # names, in a graph too large for a key
NAME_WIDTH = 22  # letters on a line beside a node
_KEY_ROWS = 70
_KEY_LETTERS = 36
KEY_WIDTH = 0.8  # of one column, where the graph is 2 wide


def label_style(view: GraphView) -> str:
    if len(view.names) > _MOST_KEYED:
        return "hubs"
    if (longest := max(map(len, view.names))) <= 4:
        return "inside"
    most = _MOST_NAMED * (2 if longest <= 12 else 1 if longest <= 2 * NAME_WIDTH else 0.5)
    return "names" if len(view.names) <= most and longest <= 4 * NAME_WIDTH else "numbers"


def _key_lines(names: list[str]) -> list[tuple[str, str]]:
    """The key's lines: a number, if a name begins there, and some of the name."""
    return [
        ("" if place else str(number), line)
        for number, name in enumerate(wrapped(names, _KEY_LETTERS), 1)
        for place, line in enumerate(name.split("\n"))
    ]


def key_columns(view: GraphView, labels: str) -> int:
    keyed = labels == "numbers" and len(view.names) <= _MOST_KEYED
    return -(-len(_key_lines(view.names)) // _KEY_ROWS) if keyed else 0


def draw_labels(
    ax: "Axes", view: GraphView, points: np.ndarray, labels: str, diameter: float
) -> None:
    style: dict[str, Any] = literal(view.names) | {"ha": "center", "zorder": 3}
    if labels == "names":
        backing = {
            "boxstyle": "round,pad=0.15",
            "facecolor": "white",
            "edgecolor": "none",
            "alpha": 0.85,
        }
        size = float(np.clip(diameter / 2.2, 6, 10))
        for name, point in zip(wrapped(view.names, NAME_WIDTH), points, strict=True):
            side = 1 if point[1] >= 0 else -1  # away from the middle, where the edges are
            offset = (0, side * (diameter / 2 + 3 + 0.35 * diameter * (view.rings is not None)))
            align = "bottom" if side > 0 else "top"
            ax.annotate(
                name,
                point,
                offset,
                textcoords="offset points",
                va=align,
                size=size,
                bbox=backing,
                **style,
            )
    elif labels == "hubs":
        _name_notable(ax, view, points, diameter)
    elif labels != "none":
        texts = view.names if labels == "inside" else [str(n + 1) for n in range(len(points))]
        size = min(11, diameter * 1.25 / max(2.4, *map(len, texts)))
        for text, (x, y) in zip(texts, points, strict=True):
            ax.text(x, y, text, va="center_baseline", size=size, **style)


def draw_key(ax: "Axes", names: list[str], left: float, columns: int, unit: float) -> None:
    lines = _key_lines(names)
    rows = -(-len(lines) // columns)
    step = min(2.1 / rows, 13 / unit)
    size = min(0.8 * step * unit, KEY_WIDTH * unit / 23)
    style: dict[str, Any] = literal(names) | {"size": size, "va": "center"}
    for place, (number, line) in enumerate(lines):
        x, y = left + 0.12 + place // rows * KEY_WIDTH, 1.03 - place % rows * step
        ax.text(x - 0.02, y, number, ha="right", color="0.4", **style)
        ax.text(x, y, line, **style)


def _name_notable(ax: "Axes", view: GraphView, points: np.ndarray, diameter: float) -> None:
    """The nodes that were asked about, the discrete ones and the hubs, where there is room."""
    asked = view.factors.is_target | np.array([name in view.centres for name in view.factors.names])
    discrete = np.array(view.kinds) != "continuous"
    names = short_names(view.names, NAME_WIDTH)
    backing = {"boxstyle": "round,pad=0.15", "fc": "white", "ec": "none", "alpha": 0.85}
    style: dict[str, Any] = literal(names) | {"ha": "center", "size": 10, "bbox": backing}
    ax.apply_aspect()
    taken: list[Any] = []
    for node in np.lexsort([view.degrees, discrete, asked])[::-1][:_MOST_NOTABLE]:
        for side, align in ((1, "bottom"), (-1, "top")):
            offset = 0, side * (diameter / 2 + 3)
            text = ax.annotate(
                names[node], points[node], offset, textcoords="offset points", va=align, **style
            )
            box = text.get_window_extent().padded(2)
            if not box.count_overlaps(taken):
                taken.append(box)
                x, y = points[node]
                ax.scatter(x, y, max(diameter / 3, 4) ** 2, "0.1", lw=0, zorder=3)
                break
            text.remove()
