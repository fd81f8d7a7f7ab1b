"""Centralities, communities, their stability, and batched refits."""

import io

import numpy as np
import pandas as pd
import pytest
from conftest import mixed_table
from sklearn.base import clone
from sklearn.metrics import adjusted_rand_score

from torchmgm import (
    CentralityStability,
    EdgeBootstrap,
    MixedGraphicalModel,
    TunedMixedGraphicalModel,
    centrality,
    cli,
    load,
)
from torchmgm.analysis import case_dropping
from torchmgm.analysis.centrality import centralities
from torchmgm.estimators.resampled.refitting import recipe_of, refit_all
from torchmgm.estimators.support.jobs import Resamples
from torchmgm.resampling.checkpoint import Checkpoint
from torchmgm.resampling.workers import Resources
from torchmgm.simulate import random_graph, random_model

pytestmark = pytest.mark.filterwarnings("ignore::torchmgm.TableWarning")


def test_the_indices_of_a_small_graph():
    weights = pd.DataFrame(np.zeros((5, 5)), list("abcde"), list("abcde"))
    weights.loc["a", "b"], weights.loc["b", "c"], weights.loc["a", "c"] = 0.5, -0.5, 0.1
    weights.loc["d", "e"] = 0.3
    found = centrality(weights + weights.T, {"left": ["a", "b"], "right": list("cde")})
    assert found.loc["b"].tolist() == pytest.approx([1, 0, 1 / 4, 1, 0.5, -0.5])
    assert found.loc["a"].tolist() == pytest.approx([0.6, 0.6, 1 / 6, 0, 0.1, 0.1])
    assert found["closeness"].isna().tolist() == [False] * 3 + [True] * 2


@pytest.mark.parametrize(
    ("weights", "communities", "message"),
    [
        (np.ones((2, 3)), None, "square"),
        ([[0, 1], [2, 0]], None, "not symmetric at 0, 1"),
        ([[0, np.nan], [1, 0]], None, "not a finite number"),
        (np.ones((2, 2)), [1], "one label for each of 2"),
        (np.ones((2, 2)), {0: "x"}, "has none for 1"),
    ],
)
def test_bad_arguments(weights, communities, message):
    with pytest.raises(ValueError, match=message):
        centrality(weights, communities)


def test_bfi_equals_qgraph_and_networktools(shared):
    weights, plain, bridges = (
        pd.read_csv(shared / "reference" / f"bfi_{name}.csv", index_col=0)
        for name in ("weights", "centrality", "bridge")
    )
    expected = plain[["Strength", "ExpectedInfluence", "Closeness", "Betweenness"]].join(
        bridges[["Bridge Strength", "Bridge Expected Influence (1-step)"]]
    )
    assert centrality(weights, bridges["communities"]).to_numpy() == pytest.approx(
        expected.to_numpy(), abs=1e-9
    )


def test_the_communities_of_bfi_are_its_traits_and_stay_together(shared):
    model = TunedMixedGraphicalModel().fit(
        pd.read_csv(shared / "data" / "bfi.csv").filter(regex=r"^[ACENO]\d")
    )
    traits, places = [name[0] for name in model.nodes_], np.array([*model.layout().values()])
    assert adjusted_rand_score(traits, model.communities()) >= 0.8
    centres = pd.DataFrame(places).groupby(np.array(traits)).mean()
    distances = np.linalg.norm(places[:, None] - centres.to_numpy(), axis=2)
    assert centres.index[distances.argmin(1)].tolist() == traits


def test_an_edge_with_no_sign_has_strength_and_no_influence(table):
    model = MixedGraphicalModel().fit(table)
    found = model.centrality()
    assert found["strength"].to_numpy() == pytest.approx(model.edge_strengths_.sum(1))
    assert found.loc["site", "strength"] > 0 == found.loc["site", "expected_influence"]
    assert model.communities().equals(model.communities()) and list(
        model.communities().index
    ) == list(table)


def skewed(rows):
    table = mixed_table(rows)
    return table.assign(
        d=np.exp(table["d"]), site=table["site"].mask(table.index % 5 == 0, "south")
    )


@pytest.mark.parametrize(
    ("estimator", "table"),
    [
        (TunedMixedGraphicalModel(), skewed(200)),
        (TunedMixedGraphicalModel(), skewed(600)[list("abcd")]),
        (
            TunedMixedGraphicalModel(fdr=0.05),
            random_model(random_graph(3, 17, 20), [2] * 3).sample(150),
        ),
        (TunedMixedGraphicalModel(criterion="ebic"), skewed(200)),
        (MixedGraphicalModel(0.15, transform="nonparanormal"), skewed(200)),
        (MixedGraphicalModel(0.3, calibrate=True, penalty="group"), skewed(200)),
    ],
)
def test_batched_refits_equal_fits_of_each_sample(estimator, table):
    random = np.random.default_rng(0)
    samples = [
        np.sort(random.permutation(len(table))[: int(share * len(table))])
        for share in (0.9, 0.7, 0.5)
    ]
    recipe = recipe_of(estimator)
    work = Resamples(*recipe.prepare(table, None, None), samples, Resources())
    graphs, _ = refit_all(recipe, work, None, "")
    for rows, (strengths, _) in zip(samples, graphs, strict=True):
        assert strengths == pytest.approx(
            clone(estimator).fit(table.iloc[rows]).edge_strengths_, abs=5e-3
        )


def test_cs_is_the_largest_share_at_which_nearly_all_draws_agree():
    shares = case_dropping.SHARES.repeat(100)
    found = np.where(shares[:, None] < [0.4, 0, 1], 0.9, 0.6)
    found[-5:, 2] = 0.7
    assert case_dropping.coefficients(shares, found) == pytest.approx([0.3611, 0, 0.6722], abs=1e-4)


def test_independent_columns_have_no_stable_centrality():
    table = np.random.default_rng(0).normal(size=(400, 10))
    assert (CentralityStability(n_resamples=100).fit(table).cs_ < 0.25).all()


def test_a_stopped_run_resumes_and_a_saved_one_loads(table, tmp_path, monkeypatch):
    analysis, write = CentralityStability(n_resamples=10, chunk_size=4), Checkpoint.write
    people = np.arange(150) // 2
    expected = clone(analysis).fit(table, groups=people)

    def interrupted(self, done, record):
        write(self, done, record)
        if done:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Checkpoint, "write", interrupted)
        analysis.set_params(checkpoint=tmp_path / "run").fit(table, groups=people)
    assert len(np.load(tmp_path / "run")["done"]) == 4
    analysis.fit(table, groups=people).save(tmp_path / "result")
    loaded = load(tmp_path / "result")
    pd.testing.assert_frame_equal(loaded.correlations_, expected.correlations_)
    assert loaded.centrality_.equals(expected.centrality_) and loaded.cs_.equals(expected.cs_)
    with pytest.raises(ValueError, match="other estimator"):
        analysis.set_params(estimator=TunedMixedGraphicalModel(fdr=0.1)).fit(table, groups=people)


@pytest.mark.parametrize("estimator", [TunedMixedGraphicalModel(), MixedGraphicalModel(0.05)])
def test_bootstrap_intervals_of_strengths_have_the_width_of_theory(estimator):
    x, noise, other = np.random.default_rng(0).normal(size=(3, 500))
    bootstrap = EdgeBootstrap(estimator, 100, measure="strength").fit(
        np.c_[x, noise - 0.75 * x, other]
    )
    edge = bootstrap.intervals_.iloc[0]
    assert edge["sign"] == -1 and edge["lower"] < edge["strength"] < edge["upper"]
    assert edge["upper"] - edge["lower"] == pytest.approx(
        2 * 1.96 * (1 - 0.6**2) / 500**0.5, rel=0.3
    )


def test_the_command(table, tmp_path, capsys):
    table.rename(columns={"a": "=a"}).to_csv(path := tmp_path / "table.csv", index=False)
    assert (
        cli.main(
            ["centrality", str(path), "--resamples", "10", "--out", str(out := tmp_path / "out")]
        )
        == 0
    )
    output = capsys.readouterr()
    piped, loaded = pd.read_csv(io.StringIO(output.out), index_col=0), load(out / "model.mgm")
    assert "CS coefficients" in output.err and (out / "centrality.csv").read_text() == output.out
    assert piped.index[0] == "'=a" and piped["strength"].to_numpy() == pytest.approx(
        loaded.centrality_["strength"]
    )
    assert {"centrality.png", "stability.png", "graph.png", "report.html"} < {
        f.name for f in out.iterdir()
    }


@pytest.mark.parametrize("tied", [False, True])
def test_both_ways_to_find_distances_give_the_same_indices(tied, monkeypatch):
    random = np.random.default_rng(0)
    sizes = random.choice([0.1, 0.2, 0.3], (30, 30)) if tied else random.random((30, 30))
    sizes = np.triu(sizes * (random.random((30, 30)) < 0.12), 1)
    arguments = sizes + sizes.T, np.ones((30, 30)), np.arange(30) % 3
    all_at_once = centralities(*arguments)
    monkeypatch.setattr("torchmgm.analysis.centrality._FEW_NODES", 0)
    assert all_at_once[:, 3].max() > 10
    assert centralities(*arguments) == pytest.approx(all_at_once, nan_ok=True)
