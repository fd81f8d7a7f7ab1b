"""One HTML file that shows a graph and works offline."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from importlib.resources import files
from typing import Any

import numpy as np
import pandas as pd

from ..analysis.centrality import INDICES
from ..common.keys import contains, pair_keys
from .layout import spacing
from .names import short_names
from .scene import FILLS, SIGN_COLOURS, Scene
from .view import GraphView

_MOST_BY_PATHS = 2000  # linked nodes; beyond it, closeness and betweenness take minutes
_LARGEST_RADIUS = 0.044  # of a node, where the layout runs from -1 to 1
MOST_SHOWN_Q = 0.25  # the end of the slider


@dataclass(frozen=True)
class Run:
    """What the page says about where the graph came from."""

    title: str
    summary: list[str]
    settings: dict[str, str]
    notices: list[str]
    methods: str
    levels: list[list[str]]  # for each node
    communities: pd.Series | None = None  # to colour by from the start, in place of those found


@dataclass(frozen=True)
class Slider:
    """The pairs that the page can show, and how it picks among them besides by strength."""

    edges: pd.DataFrame
    measure: str | None = None  # "frequency" or "q_value"
    threshold: float | None = None  # of the frequency
    relations: Sequence[dict[str, Any] | None] = ()  # of the first edges, to draw when clicked
    # The summary's sentence on the cut as it was fitted, and then at any frequency that can occur.
    sentences: Sequence[str] = ()


def render(view: GraphView, run: Run, slider: Slider) -> str:
    """The page."""
    edges = slider.edges
    ends = view.ends(edges)
    scene = Scene(replace(view, edges=edges), view.positions)
    radius = min(spacing(len(view.names)) / 5, _LARGEST_RADIUS)
    radius *= 1 if view.rings is None else 0.85
    strokes = sorted(scene.strokes(radius, 0, 0), key=lambda stroke: stroke.edge)
    shown = edges.assign(source=ends[:, 0], target=ends[:, 1], thickness=scene.thickness)
    shown["bends"] = [(stroke.line[1:-1] * [1, -1]).round(4).tolist() for stroke in strokes]
    shown["kept"] = contains(view.table().keys, pair_keys(ends[:, 0], ends[:, 1], len(view.names)))
    shown["opacity"] = scene.opacity
    if "level" in shown:
        shown["level"] = ["" if level is None else str(level) for level in shown["level"]]
    data = {
        "title": run.title,
        "summary": run.summary,
        "settings": run.settings,
        "notices": run.notices,
        "methods": run.methods,
        "measure": slider.measure,
        "threshold": slider.threshold,
        "sentences": slider.sentences,
        "size": "strength" if "strength" in shown else "weight",
        "colours": SIGN_COLOURS,
        "radius": radius,
        "nodes": _nodes(view, run),
        "indices": INDICES,
        "coloured": run.communities is not None,
        "relations": slider.relations,
        "edges": shown.astype(object).where(shown.notna(), None).to_dict("records"),
    }
    script = "\n".join(['"use strict";', asset("relation.js"), asset("page.js")])
    # No name can close the script if "<" never appears in it. The script writes names as text.
    return fill_template("page.html", DATA=json.dumps(data).replace("<", "\\u003c"), SCRIPT=script)


def _nodes(view: GraphView, run: Run) -> list[dict[str, object]]:
    communities = view.communities if run.communities is None else run.communities.to_numpy()
    codes, _ = pd.factorize(communities, sort=communities.dtype.kind == "i")
    indices = view.centralities(codes, by_paths=(view.degrees > 0).sum() <= _MOST_BY_PATHS)
    labels = short_names(view.names, 24)
    coloured = (np.bincount(codes)[codes] > 1) & (codes < len(FILLS))
    return [
        {
            "name": name,
            "label": labels[node],
            "kind": kind,
            "levels": run.levels[node],
            "x": round(x, 5),
            "y": round(-y, 5),
            "community": str(communities[node]),
            "fill": FILLS[codes[node]] if coloured[node] else "#fff",
            "ring": None if view.rings is None else view.rings[node],
            "indices": [None if np.isnan(value) else value for value in indices[node]],
        }
        for node, (name, kind, (x, y)) in enumerate(
            zip(view.names, view.kinds, view.positions, strict=True)
        )
    ]


def fill_template(name: str, **parts: str) -> str:
    """The asset of this name, with the style and the `parts` in the places marked for them."""
    parts["STYLE"] = asset("page.css")
    return re.sub(r"\{\{(\w+)\}\}", lambda found: parts[found[1]], asset(name))


def asset(name: str) -> str:
    """The text of one of the files that pages are made of."""
    return (files("torchmgm.report") / "assets" / name).read_text(encoding="utf-8")
