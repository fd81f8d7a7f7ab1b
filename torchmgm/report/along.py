"""A graph that varies: its changing edges as lines, and a page with a slider."""

from typing import TYPE_CHECKING

import numpy as np

from .canvas import axes, literal
from .names import wrapped

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SIZE = (8.5, 4.5)
MOST_LINES = 8
# Okabe and Ito's palette. Lines differ in their markers too.
_COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#8C8C8C"]
_MARKERS = "os^Dv<>p"


def plot_changes(
    points: np.ndarray, lines: dict[str, np.ndarray], along: str, title: str, ax: "Axes | None"
) -> "Axes":
    """Each of `lines` is an edge's signed strength at the `points`."""
    ax = axes(ax, SIZE)
    ax.axhline(0, color="0.75", lw=0.8)
    style = literal([*lines, along])
    drawn = [
        ax.plot(points, strengths, color=colour, marker=marker, markersize=3.5)[0]
        for strengths, colour, marker in zip(lines.values(), _COLOURS, _MARKERS, strict=False)
    ]
    if drawn:
        names = wrapped(list(lines)[: len(drawn)], 34)
        legend = ax.legend(drawn, names, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
        for text in legend.get_texts():
            text.update(style | {"size": 9})
    if points.dtype.kind == "M":
        ax.tick_params("x", labelrotation=30)
    ax.set_xlabel(along, **style)
    ax.set(ylabel="signed strength", title=title)
    ax.spines[["top", "right"]].set_visible(False)
    return ax
