"""The graph in files that other programs read."""

import re
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd

from ..common.extras import require
from .network import figure_size, plot_graph
from .view import GraphView

_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


def as_text(name: Any) -> Any:
    """A name that a spreadsheet would run as a formula gets the apostrophe that marks text."""
    risky = isinstance(name, str) and name.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{name}" if risky else name


def edges_csv(edges: pd.DataFrame) -> str:
    """A table with a row for each edge."""
    texts = {
        name: pd.Series([as_text(cell) for cell in edges[name]], edges.index, object)
        for name in ("source", "target", "level")
        if name in edges
    }
    return edges.assign(**texts).to_csv(index=False, lineterminator="\n", float_format="%.8g")


def matrix_csv(view: GraphView, column: str) -> str:
    """A column of the edges as a symmetric matrix with names, negative where an edge is."""
    matrix = np.zeros((len(view.names), len(view.names)))
    matrix[tuple(view.ends().T)] = view.edges[column] * np.where(view.edges["sign"] < 0, -1, 1)
    names = [as_text(name) for name in view.names]
    return pd.DataFrame(matrix + matrix.T, names, names).to_csv(
        lineterminator="\n", float_format="%.8g"
    )


def write_graphml(view: GraphView, path: Path) -> None:
    """GraphML. A control character, which XML cannot hold, is spelled out in a name."""
    names = (_NOT_XML.sub(lambda found: repr(found[0])[1:-1], name) for name in view.names)
    graph = nx.relabel_nodes(view.to_networkx(), dict(zip(view.factors.names, names, strict=True)))
    nx.write_graphml_xml(graph, path)


def write_figures(view: GraphView, paths: list[Path]) -> None:
    """The picture of the graph, in the format of each path's suffix."""
    module = require("matplotlib.figure", "plot", "The figure")
    figure = module.Figure(figure_size(view))
    plot_graph(view, figure.add_axes((0.01, 0.01, 0.98, 0.98)), None, "auto", None)
    for path in paths:
        figure.savefig(path, dpi=200)
