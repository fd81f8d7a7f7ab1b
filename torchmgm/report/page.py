"""One HTML file that shows a graph and works offline."""

import json
import re
from dataclasses import dataclass
from importlib.resources import files

import pandas as pd

from .layout import spacing
from .view import SIGN_COLOURS, GraphView, short_names, strengths


@dataclass(frozen=True)
class Run:
    """What the page says about where the graph came from."""

    title: str
    summary: list[str]
    settings: dict[str, str]
    notices: list[str]
    levels: list[list[str]]  # for each node


def render(view: GraphView, run: Run, edges: pd.DataFrame, threshold: float | None) -> str:
    """The page. Its slider filters `edges`: by frequency from `threshold`, or else by weight."""
    described = zip(
        view.names, short_names(view.names, 24), run.levels, view.positions.tolist(), strict=True
    )
    ends = view.ends(edges)
    shown = edges.assign(
        source=ends[:, 0], target=ends[:, 1], strength=strengths(edges["weight"].to_numpy())
    )
    data = {
        "title": run.title,
        "summary": run.summary,
        "settings": run.settings,
        "notices": run.notices,
        "threshold": threshold,
        "colours": SIGN_COLOURS,
        "spacing": spacing(len(view.names)),
        "nodes": [
            {"name": n, "label": s, "levels": v, "x": x, "y": -y} for n, s, v, (x, y) in described
        ],
        "edges": shown.to_dict("records"),
    }
    # No name can close the script if "<" never appears in it. The script writes names as text.
    parts = {
        "DATA": json.dumps(data).replace("<", "\\u003c"),
        "STYLE": _asset("page.css"),
        "SCRIPT": _asset("page.js"),
    }
    return re.sub(r"\{\{(\w+)\}\}", lambda found: parts[found[1]], _asset("page.html"))


def _asset(name: str) -> str:
    return (files("torchmgm.report") / "assets" / name).read_text(encoding="utf-8")
