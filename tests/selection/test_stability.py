"""Stability selection and the bootstrap."""

import re

import numpy as np
import pandas as pd
import pytest
from conftest import mixed_table

from torchmgm import EdgeBootstrap, MixedGraphicalModel, StabilitySelection, TableWarning
from torchmgm.selection.bounds import ErrorBound
from torchmgm.simulate import random_graph, random_model
from torchmgm.solver import PathSolver

pytestmark = pytest.mark.filterwarnings("ignore::torchmgm.TableWarning")
RHOS, KAPPAS = [0.5, 0.25, 0.12], [0.1, 1.0]
EXACT = {"dtype": "float64", "tol": 1e-8}


def standardised_numbers(table):
    """Without the three-level column, whose reference level could differ in a subsample."""
    table = table.drop(columns="site")
    numbers = table.select_dtypes(float)
    return table.assign(**(numbers - numbers.mean()) / numbers.std(ddof=0))


@pytest.mark.parametrize("penalty", ["weighted", "group"])
def test_frequencies_equal_those_of_fitting_each_subsample(table, penalty):
    table, weights = standardised_numbers(table), np.random.default_rng(0).uniform(0.5, 2, 150)
    table.iloc[4, 0] = np.nan  # positions must still refer to the input
    settings = {"penalty": penalty, "standardize": False, "dtype": "float64", "tol": 1e-6}
    stable = StabilitySelection(MixedGraphicalModel(**settings), RHOS, KAPPAS, 5, threshold=0.8)
    stable.fit(table, sample_weight=weights)
    assert stable.subsamples_.shape == (5, 74) and 4 not in stable.subsamples_
    for place, kappa in enumerate(KAPPAS):
        model = MixedGraphicalModel(kappa=kappa, **settings)
        graphs = [model.path(table.iloc[r], RHOS, weights[r]).adjacency for r in stable.subsamples_]
        assert np.array_equal(stable.grid_frequencies_[:, place], np.mean(graphs, axis=0))
    assert np.array_equal(stable.frequencies_, stable.grid_frequencies_.max((0, 1)))
    assert np.array_equal(stable.adjacency_, stable.frequencies_ >= 0.8)


def test_each_fit_stops_before_it_passes_the_budget(table):
    table, rhos = standardised_numbers(table), np.geomspace(2, 0.02, 23)
    model = MixedGraphicalModel(standardize=False, **EXACT)
    stable = StabilitySelection(model, rhos, n_subsamples=8, edge_budget=5, max_false_edges=9)
    last = []
    for rows in stable.fit(table).subsamples_:
        path = model.path(table.iloc[rows], rhos)
        last.append(path.adjacency[(path.n_edges > 5).argmax() - 1])
    assert np.array_equal(stable.frequencies_, np.mean(last, axis=0))
    for one, other in stable.subsamples_.reshape(4, 2, 75):
        assert len({*one, *other}) == 150


def test_kappa_moves_only_the_edges_of_discrete_regressions(table):
    stable = StabilitySelection(None, RHOS, [0.1, 1], 6, threshold=0.5).fit(table)
    smoker, ill = (list(stable.nodes_).index(name) for name in ("smoker", "ill"))
    cheap, dear = stable.grid_frequencies_[0, :, smoker, ill]
    assert cheap > 0.5 > dear
    numbers = StabilitySelection(None, RHOS, [0.1, 1], 6, threshold=0.5)
    by_kappa = numbers.fit(table.select_dtypes(float)).grid_frequencies_
    assert by_kappa.any() and np.array_equal(by_kappa[:, 0], by_kappa[:, 1])


def test_a_new_threshold_needs_no_refit(table, monkeypatch):
    stable = StabilitySelection(rhos=RHOS, n_subsamples=10, threshold=1).fit(table)
    strict = len(stable.edges_)
    monkeypatch.setattr(PathSolver, "solve", None)
    assert len(stable.set_threshold(0.3).edges_) > strict
    assert np.array_equal(stable.adjacency_, stable.frequencies_ >= 0.3)


def test_known_bounds():
    assert ErrorBound(100, 50, unimodal=False).false_edges(10, 0.6) == pytest.approx(5)
    unimodal = ErrorBound(100, 50, unimodal=True)
    assert unimodal.false_edges(10, 0.6) == pytest.approx(2.63, abs=0.005)
    assert unimodal.false_edges(10, 0.9) == pytest.approx(4 * 0.11 / 1.02)
    assert unimodal.false_edges(50, 0.6) == pytest.approx(125)  # too large a share for unimodality
    assert unimodal.false_edges(10, 0.5) == np.inf


def test_the_defaults_find_true_edges_and_keep_their_bound():
    truth = random_model(random_graph(5, 35, 30, max_degree=3), [2] * 5, interactions=False)
    stable = StabilitySelection().fit(truth.sample(500))
    assert stable.false_edge_bound_ <= 1
    assert stable.adjacency_[truth.adjacency_].mean() > 0.6
    assert stable.adjacency_[~truth.adjacency_].sum() / 2 <= 1


@pytest.mark.parametrize("rule", [{}, {"fdr": 0.05}, {"assumption": "normal"}])
def test_one_edge_is_found_among_independent_columns(rule):
    false = []
    for seed in range(3):
        random = np.random.default_rng(seed)
        table = np.c_[random.random((200, 8)) < 0.4, random.normal(size=(200, 12))]
        table[:, 9] += table[:, 8]
        stable = StabilitySelection(**rule).fit(table)
        assert stable.adjacency_[8, 9]
        false.append(len(stable.edges_) - 1)
    assert np.mean(false) <= 1


def test_a_strict_bound_says_what_to_change(table):
    with pytest.warns(TableWarning, match="strict.*max_false_edges.*threshold"):
        StabilitySelection(n_subsamples=20).fit(table)


@pytest.mark.parametrize("penalty", ["weighted", "group"])
def test_a_vanishing_level_or_column_selects_nothing_and_is_reported(table, penalty):
    table["site"] = ["east", *table["site"][1:]]
    table["rare"], table["spike"] = table.index == 0, np.r_[3.0, 4, np.zeros(148)]
    model = MixedGraphicalModel(penalty=penalty, continuous=["spike"])
    with pytest.warns(TableWarning, match="selected nothing there") as caught:
        stable = StabilitySelection(model, [0.2, 0.01], n_subsamples=10, threshold=0.5).fit(table)
    without = sum(0 not in rows for rows in stable.subsamples_)
    assert 0 < without == stable.degenerate_.loc["rare", "constant"]
    assert stable.degenerate_.loc["site"].tolist() == [0, without]
    assert any(f"'rare' in {without}" in str(warning.message) for warning in caught)
    for name in ("rare", "spike"):
        varying = 1 - stable.degenerate_.loc[name, "constant"] / 10
        assert 0 < stable.frequencies_[list(table).index(name)].max() <= varying + 1e-12


def test_groups_are_drawn_whole(table):
    groups = np.repeat(np.arange(20), [5, 10] * 10)
    stable = StabilitySelection(n_subsamples=4).fit(table, groups=groups)
    for rows in stable.subsamples_:
        assert len(set(groups[rows])) == 10
        assert np.array_equal(rows, np.flatnonzero(np.isin(groups, groups[rows])))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"n_subsamples": 7}, "even"),
        ({"threshold": 1.5}, "threshold"),
        ({"max_false_edges": 0}, "max_false_edges"),
        ({"rhos": [0.1, -1]}, "rhos"),
        ({"kappas": []}, "kappas"),
        ({"edge_budget": 20, "max_false_edges": 0.1}, "Lower the budget"),
        ({"estimator": "lasso"}, "estimator"),
        ({"n_jobs": 0}, "n_jobs"),
    ],
)
def test_bad_settings(table, settings, message):
    with pytest.raises(ValueError, match=message):
        StabilitySelection(**settings).fit(table)


def test_bootstrap_intervals_have_the_width_of_sampling_error():
    def weight(seed):
        return MixedGraphicalModel(0.05).fit(mixed_table(400, seed)[["b", "c"]]).edge_weights_[0, 1]

    table = mixed_table(400)[["b", "c"]]
    (edge,) = EdgeBootstrap(MixedGraphicalModel(0.05), 300).fit(table).intervals_.itertuples()
    assert edge.lower < edge.weight < edge.upper and edge.frequency == 1
    spread = np.std([weight(seed) for seed in range(60)])
    assert edge.upper - edge.lower == pytest.approx(2 * 1.96 * spread, rel=0.35)


def test_bootstrap_ignores_the_chunks(table):
    one, other = (
        EdgeBootstrap(MixedGraphicalModel(**EXACT), 12, chunk_size=size).fit(table).intervals_
        for size in (5, 12)
    )
    pd.testing.assert_frame_equal(one, other, atol=1e-5)


def chain_of(columns, rows=200, memory=0.6):
    values = np.random.default_rng(0).normal(size=(rows, columns))
    for column in range(1, columns):
        values[:, column] += memory * values[:, column - 1]
    return values


def test_a_grid_that_starts_past_the_budget_is_begun_higher():
    stable = StabilitySelection(rhos=[0.02, 0.01], n_subsamples=20).fit(chain_of(20))
    assert np.diag(stable.frequencies_, 1).mean() > 0.8 and stable.rhos_[0] > 0.5
    assert "rhos starts at 0.02" in stable.notices_[0]


def test_the_grid_ends_where_the_last_fit_stopped():
    table, model = chain_of(20), MixedGraphicalModel(standardize=False)
    stable = StabilitySelection(model, n_subsamples=6).fit(table)
    beyond = [*stable.rhos_, 0.93 * stable.rhos_[-1]]
    edges = np.array([model.path(table[rows], beyond).n_edges for rows in stable.subsamples_])
    within = (np.maximum.accumulate(edges, axis=1) <= stable.edge_budget_).any(0)
    assert within[:-1].all() and not within[-1]
    assert len(stable.grid_frequencies_) == len(stable.rhos_)


def test_pairs_that_only_a_missing_edge_joins_are_not_called_clear():
    stable = StabilitySelection(n_subsamples=20, edge_budget=15).fit(chain_of(60, memory=0.97))
    (claimed,) = re.findall(r"(\d+) other pairs", " ".join(stable.notices_))
    assert int(claimed) == 59 - len(stable.edges_)
    assert (stable.set_threshold(0.1).evidence_["strength"] > 0.4).all()


def test_the_unimodal_bound_is_not_used_for_a_large_share():
    assert ErrorBound(10, 50, unimodal=True).false_edges(6, 0.95) == pytest.approx(3.6 / 0.9)
    assert ErrorBound(10, 50, unimodal=True).false_edges(5, 0.95) == pytest.approx(0.6 / 1.02)


def test_the_methods_paragraph_says_what_the_bound_rests_on():
    stable = StabilitySelection(n_subsamples=20).fit(chain_of(20))
    assert f"budget of {stable.edge_budget_} edges" in stable.methods()
    assert "unimodal" in stable.methods() and "independent" in stable.methods()
    text = stable.set_threshold(0.5).methods()
    assert "no bound" in text and " inf " not in text and "assumes" not in text
