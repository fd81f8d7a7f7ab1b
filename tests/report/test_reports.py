"""Pictures and exported files, also with names that look like markup or formulas."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from conftest import AWKWARD_NAMES, awkward_table
from matplotlib import pyplot
from matplotlib.colors import to_hex
from matplotlib.text import Text

from torchmgm import (
    EdgeBootstrap,
    MixedGraphicalModel,
    NetworkComparison,
    StabilitySelection,
    TunedMixedGraphicalModel,
)

pytestmark = pytest.mark.filterwarnings("ignore:Glyph")  # not every machine has a Chinese font


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def model():
    return MixedGraphicalModel(0.1).fit(awkward_table())


def test_files_hold_the_graph_and_names_stay_text(model, tmp_path):
    model.export(tmp_path)
    spreadsheet = [f"'{name}" if name == "=1+1" else name for name in model.nodes_]
    edges = pd.read_csv(tmp_path / "edges.csv")
    assert {*edges["source"], *edges["target"]} == set(spreadsheet)
    assert edges["weight"].to_numpy() == pytest.approx(model.edges_["weight"])
    weights = pd.read_csv(tmp_path / "weights.csv", index_col=0)
    assert list(weights) == list(weights.index) == spreadsheet
    assert weights.abs().to_numpy() == pytest.approx(model.edge_weights_)
    assert (weights < 0).sum().sum() == 2 * (edges["sign"] < 0).sum()
    read, graph = nx.read_graphml(tmp_path / "graph.graphml"), model.to_networkx()
    assert dict(read.nodes("kind")) == dict(graph.nodes("kind"))
    assert read.adj == graph.adj


def test_shapes_widths_and_colours(table):
    model = MixedGraphicalModel(0.1).fit(table.assign(d=-table["d"]))
    lines, squares, circles = model.plot(groups={"habits": ["smoker"]}, rings=False).collections
    assert (len(squares.get_offsets()), len(circles.get_offsets())) == (4, 3)
    assert len(squares.get_paths()[0].vertices) == 5
    assert [to_hex(fill) != "#ffffff" for fill in circles.get_facecolors()] == [True, False, False]
    weakest_first = model.evidence_[::-1]
    assert len(lines.get_linewidths()) == len(weakest_first)
    assert (np.diff(lines.get_linewidths()) > 0).all()
    colours = dict(zip(weakest_first["sign"], map(to_hex, lines.get_colors()), strict=True))
    assert colours == {1: "#0072b2", -1: "#d55e00", 0: "#8c8c8c"}


def test_the_layout_is_stable_and_can_be_shared(table):
    one, again, other = (MixedGraphicalModel(rho).fit(table) for rho in (0.1, 0.1, 9))
    assert np.array_equal([*one.layout().values()], [*again.layout().values()])
    places = [m.plot(positions=one.layout()).collections[1].get_offsets() for m in (one, other)]
    assert np.array_equal(*places)


PLOTS = {
    "graph": lambda t: MixedGraphicalModel().fit(t).plot(),
    "key": lambda t: MixedGraphicalModel().fit(t).plot(labels="numbers"),
    "path": lambda t: MixedGraphicalModel().path(t).plot(top=21),
    "stability": lambda t: (
        StabilitySelection(n_subsamples=4, threshold=0.7).fit(t).plot_paths(top=21)
    ),
    "bootstrap": lambda t: EdgeBootstrap(n_resamples=5).fit(t).plot(),
}


@pytest.mark.parametrize("plot", PLOTS)
def test_plots_show_names_as_they_are(plot):
    figure = PLOTS[plot](awkward_table()).figure
    figure.canvas.draw()
    for name in AWKWARD_NAMES:
        texts = [text for text in figure.findobj(Text) if name in text.get_text()]
        assert texts and not any(text.get_parse_math() for text in texts)


@pytest.mark.parametrize(("criterion", "dots"), [("lfdr", 7), ("stars", 1)])
@pytest.mark.filterwarnings("ignore::torchmgm.TableWarning")
def test_the_criterion_plot_marks_each_choice(table, criterion, dots):
    tuned = TunedMixedGraphicalModel(criterion=criterion).fit(table)
    assert np.array_equal(tuned.plot_criterion().lines[-1].get_xdata(), tuned.rho_[:dots])


@pytest.mark.parametrize("label", ["group", "a group with a long name"])
def test_the_legend_stays_inside_the_figure(table, label):
    ax = MixedGraphicalModel().fit(table).plot(groups=[f"{label} {n}" for n in range(7)])
    ax.figure.canvas.draw()
    box = ax.get_legend().get_window_extent()
    assert box.x0 >= 0 and box.x1 <= ax.figure.bbox.width


@pytest.mark.filterwarnings("ignore::torchmgm.TableWarning")
def test_methods_name_every_rule_that_chose_an_edge(table):
    text = TunedMixedGraphicalModel(level=0.4).fit(table).methods()
    assert "p ≤ 0.1" in text and "q ≤ 0.025" in text
    for ranks in (True, False):
        comparison = NetworkComparison(TunedMixedGraphicalModel(ranks=ranks), 2).fit(table, "ill")
        assert ("ranks" in comparison.methods()) == ranks
