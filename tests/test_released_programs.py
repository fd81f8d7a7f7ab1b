"""Programs written against each release. They read every attribute, call every method, and check
what the results mean. Each also passes on its own release. None may be weakened or removed.
"""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import stats
from sklearn.base import clone

import torchmgm
from torchmgm import metrics, simulate

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
NAMES = ["x", "y", "z", "flag", "noise"]
TRUE = {frozenset(pair) for pair in [("x", "y"), ("y", "z"), ("z", "flag")]}


@pytest.fixture(scope="module")
def chain():
    """x rises with y, y falls with z, and z is higher where flag is "yes"."""
    x, y, z, noise, luck = np.random.default_rng(0).normal(size=(5, 1500))
    flag = luck > 0
    z = z + 1.2 * flag
    y = y - 0.7 * z
    columns = [50 + 10 * (x + 0.7 * y), y, z, np.where(flag, "yes", "no"), noise]
    return pd.DataFrame(dict(zip(NAMES, columns, strict=True)))


@pytest.fixture(autouse=True)
def no_open_figures():
    yield
    pyplot.close("all")


def pairs(edges):
    return list(map(frozenset, zip(edges["source"], edges["target"], strict=True)))


def check_graph_of_0_1(model, folder):
    assert list(model.nodes_) == NAMES and model.n_rows_ == 1500 and model.notices_ == []
    assert model.levels_ == {"flag": ["no", "yes"]}
    signs = dict(zip(pairs(model.edges_), model.edges_["sign"], strict=True))
    assert [signs[frozenset(p)] for p in (("x", "y"), ("y", "z"), ("z", "flag"))] == [1, -1, 1]
    assert np.array_equal(model.adjacency_, model.edge_weights_ > 0)
    assert np.triu(model.edge_weights_).sum() == pytest.approx(model.edges_["weight"].sum())
    graph = model.to_networkx()
    assert (
        set(map(frozenset, graph.edges)) == set(signs) and graph.nodes["flag"]["kind"] == "discrete"
    )
    assert list(model.layout()) == NAMES
    ax = model.plot(None, {"mine": ["x", "y"]}, "names", model.layout())
    assert set(NAMES) <= {text.get_text() for text in ax.texts}
    written = {path.name for path in model.export(folder, "Title")}
    assert {"edges.csv", "weights.csv", "graph.graphml", "graph.png", "report.html"} <= written
    assert nx.read_graphml(folder / "graph.graphml").number_of_edges() == len(signs)
    model.save(folder / "saved")
    assert torchmgm.load(folder / "saved").edges_.equals(model.edges_)


def check_model_of_0_1(model, chain):
    assert model.converged_.all() and (model.violation_ <= 1e-4).all()
    assert (
        model.objective_[0] == pytest.approx(0.55, abs=0.1)
        and len(model.interactions_.columns) >= 7
    )
    own = model.parameters_
    assert own.phi0.loc["x", "y"] < 0 < own.phi0.loc["y", "z"] and own.eta.loc["flag", "z"] > 0
    assert list(own.lambda0.index) == list(own.lambda_) == ["flag"] and len(own.eta0) == 4
    assert list(own.phi) == ["discrete", "level", "source", "target", "value"]
    guesses = model.predict(chain)
    assert list(guesses) == NAMES and guesses["x"].mean() == pytest.approx(
        chain["x"].mean(), abs=0.1
    )
    assert model.predict(chain.drop(columns="x"), "x").to_numpy() == pytest.approx(guesses["x"])
    chances = model.predict_proba(chain, "flag")
    assert chances.sum(axis=1).to_numpy() == pytest.approx(1)
    assert (chances.idxmax(axis=1) == guesses["flag"]).all()
    assert model.score(chain) > model.score(chain.assign(x=chain["x"].to_numpy()[::-1]))
    explained = model.predictability(chain)
    assert explained.loc["flag", "measure"] == "accuracy" and explained.loc["x", "value"] > 0.4
    assert model.partial_correlations({"flag": "yes"}).loc["x", "y"] == pytest.approx(0.55, abs=0.1)
    drawn = model.sample(4000, 1)
    assert drawn["x"].corr(drawn["y"]) == pytest.approx(chain["x"].corr(chain["y"]), abs=0.1)


def test_0_1_fixed_model_and_path(chain, tmp_path):
    model = torchmgm.MixedGraphicalModel(0.05, 0.1, "weighted", True, "max")
    for name, value in model.get_params().items():
        assert getattr(model, name) is value
    assert model.transform is None and clone(model).set_params(rho=1).rho == 1
    check_graph_of_0_1(model.fit(chain), tmp_path)
    check_model_of_0_1(model, chain)
    path = model.path(chain, [5, 0.05])
    assert path.n_edges.tolist() == [0, len(model.edges_)] and path.rhos.tolist() == [5, 0.05]
    assert np.array_equal(path.adjacency[1], model.adjacency_) and list(path.nodes) == NAMES
    assert path.edge_weights[1] == pytest.approx(model.edge_weights_, abs=0.01)
    assert path.objective[1] == pytest.approx(model.objective_, abs=1e-4) and path.notices == []
    assert path.converged.all() and path.violation.max() <= 1e-4 and path.plot().lines
    assert set(pairs(path.edges(1))) >= TRUE and path.parameters(1).phi0.loc["x", "y"] < 0


def test_0_1_weights_repeat_rows(chain):
    twice = np.arange(1500) % 2 + 1
    weighted = torchmgm.MixedGraphicalModel().fit(chain, twice)
    repeated = torchmgm.MixedGraphicalModel().fit(chain.loc[chain.index.repeat(twice)])
    assert weighted.objective_ == pytest.approx(repeated.objective_, abs=1e-4)


@pytest.mark.parametrize("criterion", ["lfdr", "ebic"])
def test_0_1_tuned_model(chain, criterion, tmp_path):
    model = torchmgm.TunedMixedGraphicalModel(None, 0, criterion=criterion).fit(chain)
    check_graph_of_0_1(model, tmp_path)
    check_model_of_0_1(model, chain)
    assert set(model.rho_) <= set(model.curve_.index) and list(model.curve_) == NAMES
    assert model.plot_criterion().lines
    if criterion == "lfdr":
        assert (np.diff(model.z_scores_) <= 0).all() and model.z_threshold_ in model.z_scores_


def test_0_1_a_skewed_column_is_predicted_by_its_mean(chain):
    """Release 0.2.0 gave the median."""
    skewed = chain.assign(noise=np.exp(chain["noise"]))
    found = torchmgm.TunedMixedGraphicalModel().fit(skewed).predict(skewed, "noise")
    assert found.mean() == pytest.approx(skewed["noise"].mean(), rel=0.02)


def test_0_1_stability_selection_and_bootstrap(chain, tmp_path):
    model = torchmgm.StabilitySelection(None, [0.4, 0.2], [0.1], 10, 0.8).fit(chain)
    check_graph_of_0_1(model, tmp_path)
    assert np.array_equal(model.frequencies_, model.grid_frequencies_.max((0, 1)))
    assert np.array_equal(model.adjacency_, model.frequencies_ >= model.threshold_)
    assert model.subsamples_.shape == (10, 750) and model.rhos_.tolist() == [0.4, 0.2]
    assert model.kappas_.tolist() == [0.1] and model.edge_budget_ is model.false_edge_bound_ is None
    assert not model.degenerate_.to_numpy().any() and model.violation_ <= 1e-4
    assert model.set_threshold(1).edges_["frequency"].min() == 1 and model.plot_paths().lines
    bounded = torchmgm.StabilitySelection(n_subsamples=20).fit(chain)
    assert bounded.false_edge_bound_ <= 1 and bounded.edge_budget_ >= 1

    bootstrap = torchmgm.EdgeBootstrap(None, 30, 0.9).fit(chain)
    top = bootstrap.intervals_.iloc[0]
    assert 0 < top["lower"] < top["weight"] < top["upper"] and top["frequency"] == 1
    assert (bootstrap.lower_ <= bootstrap.upper_).all() and bootstrap.frequencies_[0, 1] == 1
    assert list(bootstrap.nodes_) == NAMES and bootstrap.notices_ == [] and bootstrap.plot().lines


def test_0_1_functions(chain, tmp_path):
    chain.round(3).to_csv(tmp_path / "table.csv", sep=";", decimal=",", index=False)
    table = torchmgm.read_table(tmp_path / "table.csv")
    assert table["x"].to_numpy() == pytest.approx(chain["x"], abs=1e-3)
    assert torchmgm.inspect_table(table)["kind"].tolist() == [
        *["continuous"] * 3,
        "discrete",
        "continuous",
    ]
    found = torchmgm.group_lasso_path(chain[["y", "noise"]], chain["x"], [[0], [1]], [100, 1e-3])
    assert not found.coef[0].any() and found.coef[1] == pytest.approx([7, 0], abs=0.6)
    truth = simulate.random_model(simulate.random_graph(2, 6, 6, max_degree=2), [2, 2])
    rows = truth.sample(2000)
    rates = metrics.rates(truth, torchmgm.TunedMixedGraphicalModel().fit(rows))
    assert truth.adjacency_.sum() == 12 and rates.loc["edges", "tpr"] == 1
    assert metrics.mean_tpr(metrics.roc(truth, torchmgm.MixedGraphicalModel().path(rows))) > 0.6


def test_0_2_evidence(chain, tmp_path):
    model = torchmgm.TunedMixedGraphicalModel(fdr=0.01, ranks=False).fit(chain)
    columns = ["source", "target", "kind", "strength", "sign", "level", "p_value", "q_value"]
    assert list(model.evidence_)[:8] == columns and set(pairs(model.evidence_)) == TRUE
    assert model.evidence_.query("kind == 'ZY'")["level"].tolist() == ["yes"]
    precision = np.linalg.inv(chain.assign(flag=chain["flag"] == "yes").cov())
    partial = abs(precision[0, 1]) / np.sqrt(precision[0, 0] * precision[1, 1])
    assert model.edge_strengths_[0, 1] == pytest.approx(partial, abs=1e-3)
    upper = np.triu_indices(5, 1)
    assert model.q_values_[upper] == pytest.approx(
        stats.false_discovery_control(model.p_values_[upper])
    )
    assert len(model.evidence_at(1)) == 10 and 0 <= model.expected_false_edges_ < 0.1
    assert model.device_ and model.engine_ in ("tensor", "compiled")
    communities = model.communities(0)
    assert (
        list(communities.index) == NAMES
        and communities["x"] == communities["y"] != communities["noise"]
    )
    indices = model.centrality(communities)
    assert indices["strength"].to_numpy() == pytest.approx(model.edge_strengths_.sum(1))
    assert indices["betweenness"].tolist() == [0, 2, 2, 0, 0]
    assert torchmgm.centrality(model.edge_strengths_)["closeness"].to_numpy() == pytest.approx(
        indices["closeness"], nan_ok=True
    )
    assert {"evidence.csv", "strengths.csv"} <= {path.name for path in model.export(tmp_path)}
    assert issubclass(torchmgm.DeviceError, RuntimeError)


def test_0_2_kinds_and_roles(chain):
    table = chain.assign(x=np.digitize(chain["x"], [40, 47, 54]), y=np.exp(chain["y"] / 2).round())
    declared = {
        "ordinal": ["x"],
        "counts": ["y"],
        "covariates": ["noise"],
        "forbidden": [("x", "z")],
    }
    model = torchmgm.MixedGraphicalModel(0.05, engine="tensor", frequency_weights=True, **declared)
    model.fit(table, sample_weight=np.full(1500, 2))
    assert list(model.nodes_) == NAMES[:4] and model.n_rows_ == 3000 and not model.adjacency_[0, 2]
    assert model.parameters_.theta.loc["x", "y"] > 0 and len(model.parameters_.thresholds["x"]) == 4
    assert list(model.predict_proba(table, "x")) == model.levels_["x"] == [0, 1, 2, 3]
    assert model.predict(table, "y").mean() == pytest.approx(table["y"].mean(), rel=0.01)


def test_0_2_analyses(chain, tmp_path):
    tuned = torchmgm.TunedMixedGraphicalModel(fdr=0.01)
    top = torchmgm.EdgeBootstrap(tuned, 20, measure="strength").fit(chain).intervals_.iloc[0]
    assert 0.4 < top["lower"] < top["strength"] < top["upper"] < 0.7

    stable = torchmgm.CentralityStability(tuned, 20, communities=[0, 0, 1, 1, 2]).fit(chain)
    assert stable.cs_["strength"] == 0.75 and stable.communities_.tolist() == [0, 0, 1, 1, 2]
    assert stable.centrality_.equals(stable.estimator_.centrality(stable.communities_))
    assert len(stable.correlations_) == 20 and stable.correlations_["dropped"].max() == 0.75
    assert len(stable.plot_centrality()) == 6 and stable.plot().lines and stable.n_rows_ == 1500

    arm = np.arange(1500) % 2
    flipped = chain.assign(x=np.where(arm, 100 - chain["x"], chain["x"]), arm=arm)
    test = torchmgm.NetworkComparison(tuned, 19).fit(flipped, "arm")
    first = test.differences_.iloc[0]
    assert (first["source"], first["target"]) == ("x", "y") and first["difference"] > 0.9
    assert test.p_structure_ == first["p_value"] == 0.05 < test.p_strength_
    assert test.groups_["rows"].tolist() == [750, 750] and test.strengths_[1].loc["x", "y"] < 0
    assert len(test.plot()) == 2 and list(test.nodes_) == NAMES
    for result, table in ((stable, "centrality.csv"), (test, "differences.csv")):
        assert table in {path.name for path in result.export(tmp_path)}
        result.save(tmp_path / "saved")
        assert torchmgm.load(tmp_path / "saved").notices_ == result.notices_


def test_0_3_curves_moderators_and_methods(chain, tmp_path):
    noise = np.random.default_rng(1).normal(size=(2, 1500))
    table = chain.assign(bowl=chain["noise"] ** 2 + noise[0])
    table["turned"] = chain["y"] * chain["noise"] + noise[1]
    model = torchmgm.TunedMixedGraphicalModel(fdr=0.001, ranks=False, moderators=["noise"])
    shapes = dict(zip(pairs(model.fit(table).evidence_), model.evidence_["shape"], strict=True))
    assert shapes[frozenset(("noise", "bowl"))] == "curved"
    assert shapes[frozenset(("x", "y"))] == "straight" and set(model.evidence_["stand_ins"]) == {""}
    moderated = model.interactions_.iloc[0]
    assert moderated[["discrete", "source", "target"]].tolist() == ["noise", "y", "turned"]
    assert np.corrcoef(model.predict(table, "bowl"), table["bowl"])[0, 1] > 0.75
    assert model.plot_edge(table, "noise", "bowl").lines and model.plot(rings=False).collections
    assert "Benjamini" in model.methods() and "1,500 observations" in model.methods()
    written = model.export(tmp_path, communities={"all": list(table)})
    assert (tmp_path / "methods.txt").read_text("utf-8") == model.methods() and len(written) >= 10
    straight = torchmgm.TunedMixedGraphicalModel(curves=False).fit(table)
    assert set(straight.evidence_["shape"]) == {"straight"}


def test_0_3_intervals_of_centralities(chain, tmp_path):
    bootstrap = torchmgm.EdgeBootstrap(torchmgm.TunedMixedGraphicalModel(), 30).fit(chain)
    strengths = bootstrap.centrality_intervals_.query("measure == 'strength'").set_index("node")
    assert (
        strengths.loc["y", "lower"] < strengths.loc["y", "estimate"] < strengths.loc["y", "upper"]
    )
    assert bootstrap.edge_difference(("x", "y"), ("x", "noise"))["differs"]
    assert bootstrap.centrality_difference("y", "noise")["difference"] > 0.8
    assert len(bootstrap.plot_centrality()) == 6 and list(bootstrap.communities_.index) == NAMES
    assert set(pairs(bootstrap.estimator_.edges_)) >= TRUE
    assert "centrality_intervals.csv" in {path.name for path in bootstrap.export(tmp_path)}
    assert torchmgm.load(tmp_path / "model.mgm").intervals_.equals(bootstrap.intervals_)


def test_0_3_rows_in_time(tmp_path):
    stress, noise, cheer = np.random.default_rng(0).normal(size=(3, 600))
    diary = pd.DataFrame({"stress": stress, "pain": np.roll(stress, 1) + noise, "cheer": cheer})
    diary = diary.assign(who=np.arange(600) // 40, beep=np.arange(600) % 40)
    model = torchmgm.TemporalGraphicalModel(None, 1, fdr=0.01)
    model.fit(diary, subject="who", time="beep")
    assert model.temporal_[["source", "target", "lag", "sign"]].to_numpy().tolist() == [
        ["stress", "pain", 1, 1]
    ]
    assert model.p_values_.shape == (1, 3, 3) and model.q_values_[0, 0, 1] < 1e-4
    assert (model.n_rows_, model.n_subjects_) == (585, 15) and model.contemporaneous_.edges_.empty
    assert list(model.between_.nodes_) == list(model.nodes_) == ["stress", "pain", "cheer"]
    assert model.forecast(diary)["pain"].corr(diary["pain"]) > 0.6
    assert model.centrality().loc["stress", "out_strength"] == pytest.approx(0.7, abs=0.06)
    assert len(model.plot()) == 3 and "temporal.csv" in {p.name for p in model.export(tmp_path)}


def test_0_3_a_graph_that_varies(tmp_path):
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(800, 3)), columns=[*"abc"])
    table["age"] = np.linspace(20, 80, 800)
    table["b"] += (table["age"] - 50) / 25 * table["a"]
    model = torchmgm.VaryingGraphicalModel(None, 5, bandwidth=8).fit(table, "age")
    assert model.points_.tolist() == [20, 35, 50, 65, 80] and model.bandwidth_ == 8
    assert pairs(model.changes_.query("q_value < 0.01")) == [frozenset("ab")]
    assert model.signed_strengths_[0, 0, 1] < -0.5 and model.signed_strengths_[4, 0, 1] > 0.5
    assert model.edges_at(4).loc[0, ["source", "target", "sign"]].tolist() == ["a", "b", 1]
    assert list(model.overall_.nodes_) == [*"abc"] and model.plot().lines
    assert "changes.csv" in {path.name for path in model.export(tmp_path)}
