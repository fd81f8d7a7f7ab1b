"""Intervals and tests of centralities, and the paragraph that reports them."""

import numpy as np
import pandas as pd
import pytest

import torchmgm
from torchmgm import CentralityStability, EdgeBootstrap, NetworkComparison, TunedMixedGraphicalModel
from torchmgm.estimators.resampled.refitting import recipe_of
from torchmgm.tables import find_columns


def star(rows=800, seed=0):
    """The hub has a strong edge to a, and equal ones to b and c."""
    table = pd.DataFrame(
        np.random.default_rng(seed).normal(size=(rows, 5)), columns=["hub", *"abcd"]
    )
    table[[*"abc"]] += np.outer(table["hub"], [1.2, 0.4, 0.4])
    return table


@pytest.fixture(scope="module")
def bootstrap():
    return EdgeBootstrap(TunedMixedGraphicalModel(), 60).fit(star())


def test_centralities_have_intervals_around_the_graphs_own(bootstrap):
    strength = bootstrap.centrality_intervals_.query("measure == 'strength'").set_index("node")
    own = bootstrap.estimator_.centrality()["strength"]
    assert strength["estimate"].to_numpy() == pytest.approx(own[strength.index].to_numpy())
    assert strength["estimate"].between(strength["lower"], strength["upper"]).all()
    assert strength["lower"]["hub"] > strength["upper"]["b"]


def test_edges_and_nodes_differ_only_where_they_do(bootstrap):
    assert bootstrap.edge_difference(("hub", "a"), ("b", "hub"))["differs"]
    assert not bootstrap.edge_difference(("hub", "b"), ("hub", "c"))["differs"]
    assert bootstrap.centrality_difference("hub", "b")["differs"]
    assert not bootstrap.centrality_difference("b", "c")["differs"]


def test_a_bootstrap_is_saved_with_its_methods(bootstrap, tmp_path):
    bootstrap.export(tmp_path)
    loaded = torchmgm.load(tmp_path / "model.mgm")
    assert loaded.intervals_.equals(bootstrap.intervals_)
    assert loaded.centrality_intervals_.equals(bootstrap.centrality_intervals_)
    methods = (tmp_path / "methods.txt").read_text("utf-8")
    assert methods == loaded.methods()
    assert all(part in methods for part in ("800 observations", "60 bootstrap", "Epskamp, S."))


def test_groups_differ_in_the_centrality_of_the_right_nodes():
    table = star().assign(group=np.arange(800) % 2)
    table["d"] += table["group"] * table["c"]
    found = (
        NetworkComparison(TunedMixedGraphicalModel(fdr=0.01), 99)
        .fit(table, by="group")
        .centrality_differences_
    )
    p_values = found.query("measure == 'strength'").set_index("node")["p_value"]
    assert p_values["d"] == p_values["c"] == 0.01 < p_values["a"]


def test_nodes_of_clear_communities_stay_in_them():
    random = np.random.default_rng(0)
    items = random.normal(size=(600, 2)).repeat(5, axis=1) + random.normal(size=(600, 10))
    stable = CentralityStability(n_resamples=20).fit(items)
    assert stable.community_stability_.min() > 0.9
    assert stable.modularity_ == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize(
    ("wanted", "names"),
    [(["A*"], ["A*"]), (["A?"], ["A1", "A2", "A*"]), (["A2:N1", "*2"], ["A2", "A*", "N1", "A2"])],
)
def test_patterns_and_ranges_yield_to_exact_names(wanted, names):
    assert find_columns(pd.DataFrame(columns=["A1", "A2", "A*", "N1"]), wanted, "x") == names


def test_absent_edges_between_many_levels_have_intervals_that_reach_zero():
    random = np.random.default_rng(0)
    table = pd.DataFrame({name: random.choice([*"abcdefgh"], 300) for name in "uvw"})
    table = table.assign(x=random.normal(size=300), y=random.normal(size=300))
    bootstrap = EdgeBootstrap(TunedMixedGraphicalModel(), 60).fit(table)
    assert not bootstrap.lower_.any() and bootstrap.frequencies_.max() < 0.35


def test_a_seed_of_numpy_is_the_same_seed_in_refits(table):
    def seed_in_refits(seed):
        recipe = recipe_of(TunedMixedGraphicalModel(None, seed, criterion="cv"))
        return recipe.refits(recipe.prepare(table, None, None)[0]).arguments()["seed"]

    assert seed_in_refits(np.int64(5)) == seed_in_refits(5) == 5
