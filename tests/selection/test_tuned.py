"""Choosing ρ, and what people do next with a fitted model."""

import numpy as np
import pandas as pd
import pytest
from conftest import edge_set, mixed_table
from sklearn.linear_model import LinearRegression, LogisticRegression

from torchmgm import MixedGraphicalModel, TableWarning, TunedMixedGraphicalModel, metrics
from torchmgm.resampling import draws
from torchmgm.simulate import random_graph, random_model
from torchmgm.tables import Coding, prepare

PAIRS = "a-site a-b a-smoker b-smoker b-c c-smoker smoker-ill ill-d smoker-d"
TRUE_EDGES = {frozenset(pair.split("-")) for pair in PAIRS.split()}


@pytest.fixture(scope="module")
def truth():
    return random_model(random_graph(5, 35, 45, max_degree=4), [2] * 5, interactions=False)


@pytest.mark.parametrize(
    ("criterion", "least"), [("lfdr", 0.9), ("ebic", 0.8), ("cv", 0.7), ("stars", 0.75)]
)
def test_each_criterion_finds_the_graph_and_shows_its_curve(truth, criterion, least):
    tuned = TunedMixedGraphicalModel(criterion=criterion).fit(truth.sample(600))
    assert metrics.rates(truth, tuned).loc["edges", "f1"] > least
    assert tuned.converged_.all() and np.isin(tuned.rho_, tuned.curve_.index).all()
    assert tuned.curve_.shape[1] == (1 if criterion == "stars" else 40)
    if criterion == "ebic":
        chosen = [
            tuned.curve_.loc[rho, node] for rho, node in zip(tuned.rho_, tuned.nodes_, strict=True)
        ]
        assert chosen == pytest.approx(tuned.curve_.min().to_numpy(), abs=2e-3)


def test_the_default_sees_an_edge_that_changes_sign():
    tuned = TunedMixedGraphicalModel().fit(mixed_table(2000))
    assert len(edge_set(tuned) ^ TRUE_EDGES) <= 2
    first = tuned.interactions_.iloc[0]
    assert (first["discrete"], first["level"], first["source"], first["target"]) == (
        "smoker",
        True,
        "a",
        "b",
    )
    assert first["at_reference"] > 0.4 and first["at_level"] < -0.4
    assert tuned.partial_correlations().loc["a", "b"] == pytest.approx(first["at_reference"])
    assert tuned.partial_correlations({"smoker": True}).loc["b", "a"] == pytest.approx(
        first["at_level"]
    )
    signs = tuned.edges_.set_index(["source", "target"])["sign"]
    assert (signs["a", "b"], signs["a", "site"], signs["b", "c"]) == (0, 0, 1)


def test_independent_columns_give_few_edges_and_an_empty_graph_says_why():
    with pytest.warns(TableWarning, match="The graph is empty: with 500 rows, no dependence"):
        found = [
            len(
                TunedMixedGraphicalModel()
                .fit(np.c_[r.random((500, 10)) < 0.4, r.normal(size=(500, 30))])
                .edges_
            )
            for r in map(np.random.default_rng, range(10))
        ]
    assert np.mean(found) < 2


def test_cross_validation_equals_fitting_each_fold(table):
    table = table[["a", "b", "c"]]
    table, groups, rhos = (table - table.mean()) / table.std(ddof=0), np.arange(150) % 3, [0.5, 0.1]
    model = MixedGraphicalModel(standardize=False)
    tuned = TunedMixedGraphicalModel(model, criterion="cv", folds=3, rhos=rhos).fit(
        table, groups=groups
    )
    for rho in rhos:
        errors = [
            model.set_params(rho=rho).fit(table[groups != k]).predict(table[groups == k])
            - table[groups == k]
            for k in range(3)
        ]
        assert tuned.curve_.loc[rho].to_numpy() == pytest.approx(
            (pd.concat(errors) ** 2).mean(), abs=1e-3
        )


def test_folds_spread_a_rare_level_and_follow_the_seed(table):
    table["site"] = ["east"] * 3 + table["site"][3:].tolist()
    coded = prepare(table, Coding())
    units = draws.Units.of(coded)
    folds = [draws.folds(coded, units, 10, np.random.default_rng(seed)) for seed in (0, 0, 1)]
    assert all(len(set(fold[:3])) == 3 and np.ptp(np.bincount(fold)) <= 2 for fold in folds)
    assert np.array_equal(folds[0], folds[1]) and not np.array_equal(folds[0], folds[2])


def test_unpenalised_predictions_equal_those_of_scikit_learn(table):
    table, new = table[["a", "b", "site"]], mixed_table(20, seed=1).set_axis(range(100, 120))
    model = MixedGraphicalModel(
        0, interactions=False, calibrate=True, tol=1e-6, dtype="float64"
    ).fit(table)
    logistic = LogisticRegression(C=np.inf, tol=1e-9).fit(table[["a", "b"]], table["site"])
    chances = model.predict_proba(new.drop(columns="site").iloc[:, ::-1], "site")
    assert list(chances) == ["north", "south", "west"] and chances.index.equals(new.index)
    assert chances.to_numpy() == pytest.approx(logistic.predict_proba(new[["a", "b"]]), abs=1e-3)
    assert model.predict(new, "site").tolist() == logistic.predict(new[["a", "b"]]).tolist()
    old, fresh = (pd.get_dummies(t[["a", "site"]]) for t in (table, new))
    expected = LinearRegression().fit(old, table["b"]).predict(fresh)
    assert model.predict(new)["b"].to_numpy() == pytest.approx(expected, abs=1e-3)


def test_prediction_names_what_is_wrong(table):
    model = MixedGraphicalModel().fit(table)
    with pytest.raises(ValueError, match="'site'.*'moon'"):
        model.predict(table.assign(site="moon"), "a")
    with pytest.raises(ValueError, match="lacks 1 column: 'c'"):
        model.predict(table.drop(columns="c"), "a")
    with pytest.raises(ValueError, match="continuous"):
        model.predict_proba(table, "a")
    table.loc[2, "b"] = np.nan
    with pytest.warns(TableWarning, match="No prediction in 1 row"):
        assert model.predict(table, "c").isna().tolist() == (table.index == 2).tolist()


def test_the_score_prefers_the_right_amount_of_penalty(table):
    new = mixed_table(1000, seed=1)
    empty, good, full = (
        MixedGraphicalModel(rho).fit(table[:60]).score(new) for rho in (9, 0.08, 1e-3)
    )
    assert good > max(empty, full)


def test_predictability_is_out_of_sample():
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 20)))
    model = MixedGraphicalModel(0.01).fit(noise)
    assert model.predictability(noise, folds=None)["value"].mean() > 0.2
    assert model.predictability(noise)["value"].mean() < 0
    new = mixed_table(3000, seed=1)
    found = TunedMixedGraphicalModel().fit(mixed_table(1000)).predictability(new)
    assert found.loc["c", "measure"] == "R2" and found.loc["smoker", "measure"] == "accuracy"
    assert found.loc["c", "value"] == pytest.approx(1 - 1 / new["c"].var(), abs=0.03)
    assert found.loc["smoker", "baseline"] == pytest.approx(0.6, abs=0.03)
    assert found.loc["smoker", "value"] > 0.8


def test_imputation_keeps_most_of_the_graph(truth):
    table = truth.sample(600)
    holed = table.mask(np.random.default_rng(0).random(table.shape) < 0.1)
    with pytest.raises(ValueError, match="too many to drop.*--missing impute"):
        TunedMixedGraphicalModel().fit(holed)
    tuned = TunedMixedGraphicalModel(MixedGraphicalModel(calibrate=True, missing="impute"))
    with pytest.warns(TableWarning, match=f"Imputed {holed.isna().sum().sum():,} cells"):
        f1 = [metrics.rates(truth, tuned.fit(t)).loc["edges", "f1"] for t in (table, holed)]
    assert f1[1] >= 0.9 * f1[0] and tuned.n_rows_ == 600
    assert tuned.predict(holed, "y1").notna().all()


@pytest.mark.parametrize(
    "settings", [{"criterion": "aic"}, {"level": 2}, {"folds": 1}, {"random_state": "x"}]
)
def test_bad_settings(table, settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        TunedMixedGraphicalModel(**settings).fit(table)
