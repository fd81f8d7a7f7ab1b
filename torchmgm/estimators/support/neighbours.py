"""The part of a graph that lies around some nodes."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...report.view import GraphView
from ...tables import find_names
from . import checks


def neighbourhood(view: GraphView, around: Any, depth: Any) -> GraphView:
    """The graph among the nodes within `depth` edges of those that `around` names."""
    centres = _centres(view, around, "around")
    near = view.steps_from(centres) <= checks.whole("depth", depth, 1)
    return replace(view.part(near), centres=tuple(centres))


def edges_from(view: GraphView, nodes: Any, depth: Any) -> pd.DataFrame:
    """`GraphEstimator.neighbours`."""
    steps = view.steps_from(_centres(view, nodes, "node"))[view.ends()]
    edges, turned = view.edges.copy(), steps[:, 0] > steps[:, 1]
    edges["source"] = view.edges["source"].where(~turned, view.edges["target"])
    edges["target"] = view.edges["target"].where(~turned, view.edges["source"])
    step = steps.min(1) + 1
    order = np.lexsort([-view.sizes, step])
    order = order[step[order] <= checks.whole("depth", depth, 1)]
    return edges.iloc[order].assign(step=step[order].astype(int)).reset_index(drop=True)


def _centres(view: GraphView, wanted: Any, option: str) -> list[Any]:
    return find_names(list(view.factors.names), wanted, option, patterns=True)
