"""The graph in files that other programs read."""

import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..common.extras import require
from .view import GraphView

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


def matrix_csv(view: GraphView, column: str) -> str:
    """A column of the edges as a symmetric matrix with names, negative where an edge is."""
    matrix = view.matrix(view.edges[column] * np.where(view.edges["sign"] < 0, -1, 1))
    names = [as_text(name) for name in view.names]
    return pd.DataFrame(matrix, names, names).to_csv(lineterminator="\n", float_format="%.8g")


def write_graphml(view: GraphView, path: Path) -> None:
    """GraphML. A control character, which XML cannot hold, is spelled out in a name."""
    names = (_NOT_XML.sub(lambda found: repr(found[0])[1:-1], name) for name in view.names)
    import networkx as nx

    graph = nx.relabel_nodes(view.to_networkx(), dict(zip(view.factors.names, names, strict=True)))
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
