"""Several graphs of the same nodes, on one layout and one scale: as a figure, and as a page."""

from html import escape
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .canvas import literal, new_figure
from .layout import spacing
from .names import short_names
from .network import draw_scene, figure_size
from .page import asset, fill_template
from .scene import Scene
from .view import GraphView

Views = dict[str, GraphView]  # by title

_MOST_ABREAST = 3
_MOST_ROWS = 300  # of the page's table
_FORMATS = {"difference": "{:+.3f}", "strength": "{:.2f}", "p_value": "{:.3g}", "q_value": "{:.3g}"}
_MOST_NAMED = 60  # nodes; with more, the page shows a name where the pointer rests
_SIZE = 500  # the page's drawing runs from -_SIZE to _SIZE


def _grid(count: int) -> tuple[int, int]:
    rows = -(-count // _MOST_ABREAST)
    return rows, -(-count // rows)


def size(views: Views) -> tuple[float, float]:
    (rows, columns) = _grid(len(views))
    (width, height) = figure_size(next(iter(views.values())))
    return columns * width, rows * (height + 0.3)


def panels(figure: Any, count: int) -> np.ndarray:
    figure.set_layout_engine("none")
    edges = {
        "left": 0.01,
        "right": 0.99,
        "bottom": 0.01,
        "top": 0.95,
        "wspace": 0.02,
        "hspace": 0.08,
    }
    grid = figure.add_gridspec(*_grid(count), **edges)
    return np.array([figure.add_subplot(grid[cell]) for cell in range(count)])


def plot(views: Views, given: Any) -> np.ndarray:
    each = panels(new_figure(size(views)), len(views)) if given is None else np.ravel(given)
    if len(each) != len(views):
        raise ValueError(f"axes must be {len(views)}, one for each graph, not {len(each)}.")
    for ax, title, scene in zip(each, views, Scene.side_by_side([*views.values()]), strict=True):
        draw_scene(scene, ax).set_title(title, **literal([title]))
    return each


class Texts(NamedTuple):
    """What a page says beside its pictures."""

    title: str
    summary: list[str]
    notices: list[str]
    methods: str


def render(
    views: Views, texts: Texts, heading: str, table: pd.DataFrame, one_at_a_time: bool = False
) -> str:
    """The page, with the first rows of `table`. All that came from the user is escaped."""
    pictures = (
        f"<figure><figcaption>{escape(title)}</figcaption>{_svg(scene)}</figure>"
        for title, scene in zip(views, Scene.side_by_side([*views.values()]), strict=True)
    )
    formats = [_FORMATS.get(name, "{}") for name in table]
    rows = (
        "".join(
            f"<td>{escape(form.format(cell))}</td>" for form, cell in zip(formats, row, strict=True)
        )
        for row in table[:_MOST_ROWS].itertuples(index=False)
    )
    slider = (
        f'<label>Point <input id="point" type="range" min="0" max="{len(views) - 1}" value="0">'
        f"</label><script>{asset('slider.js')}</script>"
    )
    return fill_template(
        "side_by_side.html",
        TITLE=escape(texts.title),
        SUMMARY=escape(" ".join(texts.summary)),
        PICTURES="".join(pictures),
        SLIDER=slider if one_at_a_time else "",
        METHODS=escape(texts.methods),
        HEADING=escape(heading),
        COLUMNS="".join(f"<th>{name.replace('_', '-')}</th>" for name in table),
        ROWS="".join(f"<tr>{row}</tr>" for row in rows),
        NOTICES="".join(f"<li>{escape(notice)}</li>" for notice in texts.notices or ["None."]),
    )


def _svg(scene: Scene) -> str:
    view, points = scene.view, scene.points * [_SIZE, -_SIZE]
    radius = min(24, spacing(len(points)) * _SIZE * 0.2)
    ends, link = view.ends(), "→" if view.directed else "–"
    parts, heads = [], []  # the heads go last, to lie over the names
    for stroke in scene.strokes(radius / _SIZE, 1 / _SIZE, 12 / _SIZE):
        one, other = (view.names[end] for end in ends[stroke.edge])
        about = escape(f"{one} {link} {other}: {view.sizes[stroke.edge]:.2f}")
        style = f'fill="none" stroke="{stroke.colour}" stroke-width="{stroke.width * _SIZE:.1f}"'
        if stroke.pattern == "doubtful":
            style += f' stroke-dasharray="{3 * stroke.width * _SIZE:.0f}"'
        style += f' opacity="{stroke.opacity:.2f}"'
        parts.append(f'<path d="M{_listed(stroke.line)}" {style}><title>{about}</title></path>')
        if stroke.head is not None:
            style = f'fill="{stroke.colour}" opacity="{stroke.opacity:.2f}"'
            heads.append(f'<polygon points="{_listed(stroke.head)}" {style}/>')
    labels = short_names(view.names, 20)
    for name, label, round_, (x, y) in zip(
        view.names, labels, view.factors.categorical, points, strict=True
    ):
        box = f'x="{x - radius:.0f}" y="{y - radius:.0f}" rx="{radius * round_:.0f}"'
        box += f' width="{2 * radius:.0f}" height="{2 * radius:.0f}"'
        parts.append(f'<rect class="node" {box}><title>{escape(name)}</title></rect>')
        if len(points) <= _MOST_NAMED:
            parts.append(f'<text x="{x:.0f}" y="{y + radius + 24:.0f}">{escape(label)}</text>')
    reach = round(1.25 * _SIZE)
    frame = f"{-reach} {-reach + 50} {2 * reach} {2 * reach - 70}"
    return f'<svg viewBox="{frame}" role="img">{"".join(parts + heads)}</svg>'


def _listed(points: np.ndarray) -> str:
    return " ".join(f"{x:.0f},{y:.0f}" for x, y in points * [_SIZE, -_SIZE])
