"""Curved relations, near-copies, strong relations and moderators."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from conftest import edge_set, mixed_table
from matplotlib import pyplot
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import RidgeCV

from torchmgm import (
    MixedGraphicalModel,
    StabilitySelection,
    TableWarning,
    TunedMixedGraphicalModel,
    cli,
    load,
)
from torchmgm.estimators.resampled.refitting import recipe_of, refit_all
from torchmgm.estimators.support.jobs import Resamples
from torchmgm.evidence import node_fits
from torchmgm.model import terms
from torchmgm.resampling.workers import Resources

pytestmark = pytest.mark.filterwarnings("ignore::torchmgm.TableWarning")
STAR = {frozenset(["hub", leaf]) for leaf in "abc"}


def star(curve, rows=600, seed=0):
    """Three leaves that follow one curve of the hub, and two columns that follow nothing."""
    table = pd.DataFrame(np.random.default_rng(seed).normal(size=(rows, 6)))
    table.columns = ["hub", "a", "b", "c", "spare", "other"]
    signal = curve(table["hub"])
    table[["a", "b", "c"]] = (
        0.6 * table[["a", "b", "c"]] + (signal / signal.std()).to_numpy()[:, None]
    )
    return table


def strict(table, **rows):
    model = MixedGraphicalModel(calibrate=True, missing="impute")
    return TunedMixedGraphicalModel(model, fdr=0.001).fit(table, **rows)


@pytest.mark.parametrize(
    ("curve", "sign"),
    [(np.abs, 0), (lambda x: -np.tanh(3 * x), -1), (lambda x: x.clip(lower=0.5), 1)],
)
def test_a_curve_is_an_edge_and_joins_none_of_its_outcomes(curve, sign):
    model = strict(star(curve))
    assert edge_set(model) == STAR and set(model.evidence_["shape"]) == {"curved"}
    assert set(model.evidence_["sign"]) == set(model.edges_["sign"]) == {sign}
    assert (model.edges_["weight"] > 0.3).all() and (model.evidence_["strength"] > 0.4).all()


def test_without_curves_the_outcomes_are_joined_instead():
    assert not edge_set(TunedMixedGraphicalModel(curves=False).fit(star(np.abs))) >= STAR


def test_straight_edges_stay_straight():
    assert set(strict(star(lambda x: x)).evidence_["shape"]) == {"straight"}


@pytest.mark.parametrize("form", ["weights", "clusters", "gaps", "levels", "rating"])
def test_curves_on_other_tables(form):
    table, random, rows = star(np.abs, 1500), np.random.default_rng(1), {}
    if form == "weights":
        rows = {"sample_weight": random.uniform(0.3, 3, 1500)}
    elif form == "clusters":
        rows = {"groups": np.arange(1500) // 10}
    elif form == "gaps":
        table = table.mask(random.random(table.shape) < 0.1)
    elif form == "levels":
        table = table.assign(a=table["a"] > 1.2, b=pd.qcut(table["b"], 3, list("xyz")).astype(str))
    else:
        table = star(lambda x: x.round().clip(-2, 2).abs(), 1500)
        table["hub"] = table["hub"].round().clip(-2, 2)
    assert edge_set(strict(table, **rows)) == STAR


def test_a_covariate_may_curve():
    model = MixedGraphicalModel(calibrate=True, covariates=["hub"])
    assert TunedMixedGraphicalModel(model, fdr=0.01).fit(star(np.abs)).edges_.empty


def test_predictions_use_the_curve_and_do_not_run_wild(tmp_path):
    table = star(np.abs)
    strict(table).save(tmp_path / "model")
    model = load(tmp_path / "model")
    rows = table.head(4).assign(hub=[-2, 0, 2, 1000])
    found = model.predict(rows, "a")
    assert found[:3].tolist() == pytest.approx(
        np.array([2, 0, 2]) / np.sqrt(1 - 2 / np.pi), abs=0.45
    )
    assert abs(found[3]) < 0.2 * 1000
    assert model.predictability(table).loc["a", "value"] > 0.65


def test_what_cannot_use_a_curve_says_so():
    table = star(np.abs)
    model = strict(table)
    for method in (model.partial_correlations, lambda: model.sample(5)):
        with pytest.warns(TableWarning, match="cannot show the curves.*'hub' – 'a'"):
            method()
    for other in (StabilitySelection(n_subsamples=10), TunedMixedGraphicalModel(criterion="ebic")):
        with pytest.warns(TableWarning, match="clearly curve: 'hub' – "):
            other.fit(table)


def near_copies():
    random = np.random.default_rng(0)
    hidden = random.normal(size=(200, 1))
    copies = pd.DataFrame(hidden + 0.1 * random.normal(size=(200, 5)), columns=list("abcde"))
    return copies.assign(outcome=hidden[:, 0] + random.normal(size=200))


def test_a_node_is_joined_to_one_of_its_near_copies_and_the_others_stand_in():
    model = TunedMixedGraphicalModel().fit(near_copies())
    (edge,) = model.evidence_.query("target == 'outcome'").itertuples()
    assert {edge.source, *edge.stand_ins.split("; ")} == set("abcde")
    assert edge.p_value > 0.01 and edge.sign == 1
    assert "has stand-ins" in [text.get_text() for text in model.plot().get_legend().get_texts()]
    pyplot.close("all")


def test_the_graph_at_an_fdr_gains_no_edge_but_names_the_node():
    with pytest.warns(TableWarning, match="unexplained: .*'outcome'"):
        model = TunedMixedGraphicalModel(fdr=0.01).fit(near_copies())
    assert np.array_equal(model.adjacency_, model.q_values_ <= 0.01)


def test_strength_rises_as_classes_move_apart_and_is_what_its_test_implies_at_least():
    random = np.random.default_rng(0)
    marked, noise = random.random(400) < 0.5, random.normal(size=(400, 4))
    models = [strict(np.c_[marked, noise + gap * marked[:, None]]) for gap in (1, 2, 8)]
    means = [model.edge_strengths_[0, 1:].mean() for model in models]
    assert means == sorted(means) and means[-1] == pytest.approx(0.5, abs=0.03)
    squares = np.square(models[0].z_scores_[: len(models[0].edges_)])
    assert (models[0].evidence_["strength"] >= np.sqrt(squares / (squares + 400))).all()


def test_the_mean_of_a_ranked_column_is_predicted():
    random = np.random.default_rng(0)
    table = pd.DataFrame(random.normal(size=(3000, 3)), columns=list("abc"))
    table["b"] = np.exp(0.6 * table["a"] + 0.8 * table["b"])
    for model in (TunedMixedGraphicalModel(), MixedGraphicalModel(0.02, transform="nonparanormal")):
        found = model.fit(table).predict(table, "b")
        assert found.mean() == pytest.approx(table["b"].mean(), rel=0.03)
        assert (found / np.exp(0.6 * table["a"] + 0.32)).median() == pytest.approx(1, abs=0.06)


def test_predictions_keep_up_with_a_ridge_on_all_columns():
    table = load_breast_cancer(as_frame=True).frame
    train, test = table[::3], table[1::3]
    model, lost = TunedMixedGraphicalModel().fit(train), []
    assert (model.predict(test, "target") == test["target"]).mean() > 0.92
    standard = (table - table.mean()) / table.std()
    for node in table.columns[:-1]:
        others = standard.drop(columns=node)
        ridge = RidgeCV(np.geomspace(0.01, 1000, 11)).fit(others[::3], train[node])
        errors = [model.predict(test, node) - test[node], ridge.predict(others[1::3]) - test[node]]
        lost.append((np.mean(errors[0] ** 2) - np.mean(errors[1] ** 2)) / test[node].var())
    assert np.mean(lost) < 0.02


def moderated(kind):
    random = np.random.default_rng(0)
    table = pd.DataFrame(random.normal(size=(1200, 5)), columns=["m", "x", "y", "p", "q"])
    table["y"] += 0.7 * table["x"] * (table["m"] if kind != "all levels" else np.sign(table["m"]))
    levelled = {"numbers": "", "a two-level end": "y", "all levels": "mxy"}[kind]
    return table.assign(**{name: table[name] > 0 for name in levelled})


@pytest.mark.parametrize("kind", ["numbers", "a two-level end", "all levels"])
def test_any_column_may_moderate_any_pair(kind, tmp_path):
    table = moderated(kind)
    TunedMixedGraphicalModel(fdr=0.01, moderators=["m"]).fit(table).save(tmp_path / "model")
    model = load(tmp_path / "model")
    assert edge_set(model) == set(map(frozenset, ["mx", "my", "xy"]))
    (row,) = model.interactions_.itertuples()
    assert (row.discrete, {row.source, row.target}) == ("m", {"x", "y"}) and row.change > 0.25
    assert set(model.evidence_["sign"]) == {0}
    assert model.predictability(table, folds=None).eval("value - baseline")["y"] > 0.1
    assert len(model.plot_edge(table, "x", "y").get_legend().get_texts()) == 2
    pyplot.close("all")


def test_the_flags(tmp_path, capsys):
    moderated("numbers").to_csv(path := str(tmp_path / "table.csv"), index=False)
    assert cli.main(["fit", path, "--moderators", "m", "--no-curves", "--fdr", "0.01"]) == 0
    assert len(capsys.readouterr().out.splitlines()) == 4
    assert cli.main(["fit", path, "--moderators", "m", "--covariates", "m"]) == 2
    assert "moderator is a node" in capsys.readouterr().err


def test_plot_edge_draws_the_curve_whichever_way_it_is_asked():
    table = star(np.abs)
    model = strict(table)
    for ends in (("hub", "a"), ("a", "hub")):
        ax = model.plot_edge(table, *ends)
        x, y = ax.lines[0].get_data()
        assert ax.get_xlabel() == "hub" and np.corrcoef(np.abs(x), y)[0, 1] > 0.98
        assert len(ax.collections[0].get_offsets()) == len(table)
    with pytest.raises(ValueError, match="no edge"):
        model.plot_edge(table, "spare", "a")
    pyplot.close("all")


def test_plot_edge_draws_every_kind_of_edge():
    table = mixed_table(400).assign(region=lambda t: t["site"].where(t.index % 3 > 0, "north"))
    table["rating"] = np.digitize(table["c"], [-1, 0, 1, 2])
    model = TunedMixedGraphicalModel(MixedGraphicalModel(calibrate=True, ordinal=["rating"]))
    for edge in model.fit(table).evidence_.itertuples():
        ax = model.plot_edge(table, edge.source, edge.target)
        assert np.isfinite(ax.lines[0].get_ydata(orig=False)).all()
        pyplot.close("all")
    ax = model.plot_edge(table, "smoker", "ill")
    assert [label.get_text() for label in ax.get_xticklabels()] == ["False", "True"]
    assert 0 < ax.lines[0].get_ydata()[0] < ax.lines[0].get_ydata()[1] < 1


@pytest.mark.parametrize("options", [{}, {"moderators": ["c"]}, {"criterion": "ebic"}])
def test_a_refit_equals_a_fit_of_those_rows(options):
    table = mixed_table(500).assign(bowl=lambda t: t["d"] ** 2 + np.cos(7 * t.index))
    table["b"] += 6 * table["a"]  # so that the moderated edge has a sign
    recipe = recipe_of(TunedMixedGraphicalModel(**options))
    samples = [np.arange(0, 500, 2), np.arange(400), np.arange(100, 500)]
    resamples = Resamples(*recipe.prepare(table, None, None), samples, Resources())
    for rows, (strengths, signs) in zip(
        samples, refit_all(recipe, resamples, None, "")[0], strict=True
    ):
        model = TunedMixedGraphicalModel(**options).fit(table.iloc[rows])
        assert strengths == pytest.approx(model.edge_strengths_, abs=0.005)
        ends = [model.evidence_[end].map(list(table).index) for end in ("source", "target")]
        assert signs[*ends].tolist() == model.evidence_["sign"].tolist()


@dataclass(frozen=True)
class Zeros(terms.Expansion):
    """A kind of term of this file's own: whether a number is exactly its commonest value."""

    kind = "spike"
    commonest: np.ndarray

    @classmethod
    def width(cls, cells, rows):
        return 1

    @classmethod
    def fit(cls, variables, cells, shares, width):
        spike = cls(variables, np.array([pd.Series(own).mode()[0] for own in cells]))
        return spike, spike.columns(cells)

    def columns(self, cells):
        return 2.0 * (cells == self.commonest[:, None])[:, None]


def test_a_new_kind_of_term_needs_only_its_own_class(monkeypatch, tmp_path):
    monkeypatch.delitem(terms.EXPANSIONS, "curved")
    monkeypatch.setitem(terms.EXPANSIONS, Zeros.kind, Zeros)
    table = star(lambda x: 1.0 * (x.abs() < 0.4))
    table["hub"] *= table["hub"].abs() >= 0.4
    strict(table).save(tmp_path / "model")
    model = load(tmp_path / "model")
    assert edge_set(model) == STAR and set(model.evidence_["shape"]) == {"spike"}
    assert np.corrcoef(model.predict(table, "a"), table["hub"] == 0)[0, 1] > 0.95


def test_a_test_whose_regression_does_not_converge_is_reported(monkeypatch):
    monkeypatch.setattr(node_fits, "MOST_STEPS", 1)
    with pytest.warns(Warning, match="did not converge.*'smoker'"):
        TunedMixedGraphicalModel().fit(mixed_table())


def test_faint_curves_of_a_covariate_do_not_join_its_outcomes():
    edges = 0
    for seed in range(4):
        shared, *noise = np.random.default_rng(seed).normal(size=(13, 600))
        table = pd.DataFrame(np.digitize(0.7 * (shared + noise), [0, 0.8, 1.5]).T).add_prefix("x")
        model = MixedGraphicalModel(calibrate=True, covariates=["shared"])
        edges += len(TunedMixedGraphicalModel(model).fit(table.assign(shared=shared)).edges_)
    assert edges <= 1
