"""The graph in files that other programs read."""

import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..common.extras import require
from ..common.notices import warn
from .layout import spacing
from .view import GraphView

_MOST_IN_MATRIX = 10_000  # nodes, whose matrix takes 200 MB
_PIXELS_APART = 80  # between the nearest nodes, which suits Cytoscape's usual size of node
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


def as_text(name: Any) -> Any:
    """A name that a spreadsheet would run as a formula gets the apostrophe that marks text."""
    risky = isinstance(name, str) and name.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{name}" if risky else name


def table_csv(table: pd.DataFrame) -> str:
    """A table, in which users' text stays text."""
    texts = {
        name: pd.Series([as_text(cell) for cell in table[name]], dtype=object).to_numpy()
        for name in table
        if table[name].dtype.kind == "O"
    }
    return table.assign(**texts).to_csv(index=False, lineterminator="\n", float_format="%.8g")


def matrices(view: GraphView) -> dict[str, str]:
    """The files of weights and strengths, unless they would be huge and nearly all zeros."""
    if len(view.names) > _MOST_IN_MATRIX:
        warn(
            f"weights.csv and strengths.csv are not written for over {_MOST_IN_MATRIX:,} nodes. "
            "edges.csv and evidence.csv hold the same figures, with a line for each edge.",
            UserWarning,
        )
        return {}
    return {
        f"{name}s.csv": matrix_csv(view, name)
        for name in ("weight", "strength")
        if name in view.edges
    }


def matrix_csv(view: GraphView, column: str) -> str:
    """A column of the edges as a symmetric matrix with names, negative where an edge is."""
    matrix = view.matrix(view.edges[column] * np.where(view.edges["sign"] < 0, -1, 1))
    names = [as_text(name) for name in view.names]
    return pd.DataFrame(matrix, names, names).to_csv(lineterminator="\n", float_format="%.8g")


def write_graphml(view: GraphView, communities: pd.Series | None, path: Path) -> None:
    """GraphML, with each node's community and place.

    Control characters in names are spelled out.
    """
    names = (_NOT_XML.sub(lambda found: repr(found[0])[1:-1], name) for name in view.names)
    import networkx as nx

    graph = nx.relabel_nodes(view.to_networkx(), dict(zip(view.factors.names, names, strict=True)))
    groups = view.communities.tolist() if communities is None else list(map(str, communities))
    points = view.positions * _PIXELS_APART / spacing(len(view.names))
    for (_, node), group, (x, y) in zip(graph.nodes.data(), groups, points.tolist(), strict=True):
        node.update(community=group, x=round(x, 1), y=round(-y, 1))
    nx.write_graphml_xml(graph, path)


def write_figures(
    size: tuple[float, float], draw: Callable[[Any], object], paths: list[Path]
) -> None:
    """What `draw` puts on a figure, in the format of each path's suffix."""
    figure = require("matplotlib.figure", "plot", "The figure").Figure(size)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # `literal` says it once, and why
        draw(figure)
        for path in paths:
            figure.savefig(path, dpi=200)
