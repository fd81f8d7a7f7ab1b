"""Pictures and files of graphs with many nodes."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest

from torchmgm import MixedGraphicalModel
from torchmgm.report import exports
from torchmgm.report.routes import route


@pytest.fixture(scope="module")
def stars():
    """Thirty stars of ten nodes, and a hundred lone nodes."""
    values = np.random.default_rng(0).normal(size=(500, 400))
    leaves = np.flatnonzero(np.arange(300) % 10)
    values[:, leaves] += values[:, leaves // 10 * 10]
    return MixedGraphicalModel(0.6).fit(pd.DataFrame(values).add_prefix("gene"))


def test_lone_nodes_are_counted_and_hubs_are_named(stars):
    ax = stars.plot()
    assert "100 nodes with no edge" in ax.get_legend().get_texts()[-1].get_text()
    assert {f"gene{n}" for n in range(0, 300, 10)} <= {text.get_text() for text in ax.texts}
    assert len(stars.layout()) == 400


def test_files_of_a_large_graph(stars, tmp_path, monkeypatch):
    monkeypatch.setattr(exports, "_MOST_IN_MATRIX", 100)
    with pytest.warns(UserWarning, match="weights.csv and strengths.csv are not written"):
        stars.export(tmp_path, around="gene0")
    assert not (tmp_path / "weights.csv").exists()
    assert len(pd.read_csv(tmp_path / "neighbours.csv")) == 9
    nodes = nx.read_graphml(tmp_path / "graph.graphml").nodes
    hub, leaf, other = (nodes[f"gene{n}"] for n in (0, 1, 10))
    assert hub["community"] == leaf["community"] != other["community"]
    near, far = (np.hypot(hub["x"] - own["x"], hub["y"] - own["y"]) for own in (leaf, other))
    assert near < far


def test_no_edge_runs_through_a_node():
    points = np.argwhere(np.ones((6, 6))).astype(float)
    ends = np.argwhere(np.triu(np.ones((36, 36)), 1))
    for own, path in zip(ends, route(points, ends, 0.3), strict=True):
        assert np.allclose(path[[0, -1]], points[own])
        along = np.linspace(path[:-1], path[1:], 30).reshape(-1, 1, 2)
        assert np.linalg.norm(along - np.delete(points, own, 0), axis=2).min() > 0.24
