"""How well an estimate recovers a simulated model.

Examples
--------
>>> from torchmgm import MixedGraphicalModel, metrics, simulate
>>> truth = simulate.random_model(simulate.random_graph(3, 9, 10), levels=[2, 2, 2])
>>> curve = metrics.roc(truth, MixedGraphicalModel().path(truth.sample(2000)))
>>> metrics.mean_tpr(curve, max_fpr=0.2) > 0.5
True
"""

from typing import Any

import numpy as np
import pandas as pd

from .estimators.path import RegularizationPath
from .estimators.support import checks
from .model.fitted_graphs import FittedGraphs
from .simulate import SimulatedModel
from .simulation.recovery import SCOPES, edge_counts, parameter_counts
from .tables import find_names

__all__ = ["mean_tpr", "rates", "roc"]


def rates(truth: SimulatedModel, estimate: Any) -> pd.DataFrame:
    """tp, fp, tpr, fpr and f1 of a fitted estimator, or of an adjacency matrix.

    The rows are the scopes: parameters (if the estimate has them), edges, ZZ, ZY and YY. Nodes are
    matched by name, and a rate is NaN where it has nothing to count.
    """
    if hasattr(estimate, "adjacency_"):
        nodes, graph = estimate.nodes_, estimate.adjacency_
    else:
        nodes, graph = truth.nodes_, np.asarray(estimate) != 0
        if graph.shape != truth.adjacency_.shape:
            raise ValueError(f"Expected a fitted estimator or a {truth.adjacency_.shape} matrix.")
    table = _table(truth, nodes, graph[None], getattr(estimate, "_fits", None))
    return table.set_index("scope")


def roc(truth: SimulatedModel, path: RegularizationPath) -> pd.DataFrame:
    """`rates` along a path, with the columns rho and scope."""
    table = _table(truth, path.nodes, path.adjacency, path._fits)
    table.insert(0, "rho", path.rhos.repeat(len(SCOPES)))
    return table


def mean_tpr(curve: pd.DataFrame, scope: str = "edges", max_fpr: float = 0.1) -> float:
    """The mean height of a `roc` curve from FPR 0 to `max_fpr`, held level past its last point."""
    points = curve[curve["scope"] == checks.choice("scope", scope, *SCOPES)]
    points = points.sort_values(["fpr", "tpr"])
    grid = (np.arange(1000) + 0.5) / 1000 * checks.number("max_fpr", max_fpr, most=1)
    return float(np.interp(grid, np.r_[0, points["fpr"]], np.r_[0, points["tpr"]]).mean())


def _table(
    truth: SimulatedModel, nodes: Any, graphs: np.ndarray, fits: FittedGraphs | None
) -> pd.DataFrame:
    names = list(truth.nodes_)
    place = np.array([names.index(name) for name in find_names(names, nodes, "The estimate")])
    aligned = np.zeros((len(graphs), len(names), len(names)), bool)
    aligned[:, place[:, None], place] = graphs
    counts = edge_counts(truth._density, truth.adjacency_, aligned)
    if fits is not None:
        terms = np.r_[place, -1][fits.factors.node[fits.density_terms.factors]]
        parameters = parameter_counts(truth._density, fits.density_terms.fit, terms, len(graphs))
        counts = np.concatenate([parameters[:, None], counts], axis=1)
    tp, fp, positives, negatives = (pd.Series(column) for column in counts.reshape(-1, 4).T)
    scope = np.tile(SCOPES[-counts.shape[1] :], len(graphs))
    shares = {"tpr": tp / positives, "fpr": fp / negatives, "f1": 2 * tp / (tp + fp + positives)}
    return pd.DataFrame({"scope": scope, "tp": tp, "fp": fp, **shares})
