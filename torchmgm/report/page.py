"""One HTML file that shows a graph and works offline."""

import json
import re
from dataclasses import dataclass
from importlib.resources import files

import pandas as pd

from .layout import spacing
from .view import SIGN_COLOURS, GraphView, short_names, thickness


@dataclass(frozen=True)
class Run:
    """What the page says about where the graph came from."""

    title: str
    summary: list[str]
    settings: dict[str, str]
    notices: list[str]
    levels: list[list[str]]  # for each node


@dataclass(frozen=True)
class Slider:
    """The pairs that the page can show, and how it picks among them besides by strength."""

    edges: pd.DataFrame
    measure: str | None = None  # "frequency" or "q_value"
    threshold: float | None = None  # of the frequency


def render(view: GraphView, run: Run, slider: Slider) -> str:
    """The page."""
    edges = slider.edges
    described = zip(
        view.names, short_names(view.names, 24), run.levels, view.positions.tolist(), strict=True
    )
    ends = view.ends(edges)
    shown = edges.assign(source=ends[:, 0], target=ends[:, 1], thickness=thickness(edges))
    if "level" in shown:
        shown["level"] = ["" if level is None else str(level) for level in shown["level"]]
    data = {
        "title": run.title,
        "summary": run.summary,
        "settings": run.settings,
        "notices": run.notices,
        "measure": slider.measure,
        "threshold": slider.threshold,
        "size": "strength" if "strength" in shown else "weight",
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
