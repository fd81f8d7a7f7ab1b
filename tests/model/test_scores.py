"""Ordinal nodes, counts, covariates and forbidden pairs, wherever a variable can go."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pyreadstat
import pytest
import torch
from conftest import edge_set, mixed_table
from sklearn.base import clone

from torchmgm import (
    EdgeBootstrap,
    MixedGraphicalModel,
    StabilitySelection,
    TableWarning,
    TunedMixedGraphicalModel,
    cli,
    load,
    read_table,
)
from torchmgm.simulate import random_graph, random_model
from torchmgm.solver import AdjacentCategories, Logistic

pytestmark = pytest.mark.filterwarnings("ignore::torchmgm.TableWarning")

DECLARED = {"ordinal": ["mood"], "counts": ["visits"], "covariates": ["age", "clinic"]}


def scored_table(rows=200, seed=0):
    random, table = np.random.default_rng(seed + 100), mixed_table(rows, seed)
    age, clinic = random.normal(size=rows), random.choice(list("pqr"), rows)
    mood = np.digitize(table["d"] + age / 2 + random.normal(size=rows), [-1.5, 0, 0.8])
    visits = random.poisson(np.exp(0.5 * mood + 0.3 * age + random.normal(0, 0.3, rows)))
    return table.assign(age=40 + 9 * age, mood=mood + 1, clinic=clinic, visits=visits)


def optimum(table, node, rho, penalty):
    """From the definition in docs/model.md, for the columns of `SMALL`."""

    def standard(column):
        return ((column - column.mean()) / column.std(ddof=0)).to_numpy()[:, None]

    blocks = {
        "d": standard(table["d"]),
        "site": (table[["site"]].to_numpy() == [["north", "west"]]) * 1.0,
        "mood": table[["mood"]].to_numpy() - 1.0,
        "visits": standard(np.log1p(table["visits"])),
    }
    own = blocks.pop(node)[:, 0]
    free = np.c_[
        np.ones(len(table)),
        standard(table["age"]),
        pd.get_dummies(table["clinic"], drop_first=True),
    ]
    betas = [cp.Variable(block.shape[1]) for block in blocks.values()]
    eta = free.astype(float) @ cp.Variable(4) + sum(
        x @ b for x, b in zip(blocks.values(), betas, strict=True)
    )
    if node == "mood":
        mu = cp.hstack([0, cp.Variable(3)])
        logits = cp.vstack([mu[c] + c * eta for c in range(4)])
        loss = (
            cp.sum(cp.log_sum_exp(logits, axis=0)) - own @ eta - np.bincount(own.astype(int)) @ mu
        )
    elif node == "visits":
        loss = (
            cp.sum(cp.exp(eta)) - (table["visits"] / table["visits"].std(ddof=0)).to_numpy() @ eta
        )
    else:
        loss = cp.sum_squares(eta - own)
    cost = sum(cp.norm(beta, 2 if penalty == "group" else 1) for beta in betas)
    return cp.Problem(cp.Minimize(loss / len(table) + rho * cost)).solve(cp.CLARABEL)


SMALL = ["d", "site", "age", "mood", "clinic", "visits"]


@pytest.mark.parametrize(
    ("penalty", "engine"), [("weighted", "tensor"), ("weighted", "compiled"), ("group", "tensor")]
)
def test_the_losses_reach_the_cvxpy_optimum_with_free_covariates(penalty, engine):
    table = scored_table(120)[SMALL]
    model = MixedGraphicalModel(0.02, penalty=penalty, engine=engine, **DECLARED).fit(table)
    assert model.nodes_.tolist() == ["d", "site", "mood", "visits"] and model.converged_.all()
    for place, node in ((0, "d"), (2, "mood"), (3, "visits")):
        assert model.objective_[place] == pytest.approx(
            optimum(table, node, 0.02, penalty), abs=2e-5
        )


def test_the_ordinal_derivatives_match_autograd():
    generator, loss = torch.Generator().manual_seed(0), AdjacentCategories(4)
    columns, value = (torch.randn(*s, generator=generator).double() for s in [(1, 6, 9), (6,)])
    columns[:, :3], output = 1, torch.tensor([0, 1, 2, 0, 0, 0])
    response = loss.contrasts_like(value)[torch.arange(9) % 4].T[None]
    weight = torch.rand(1, 1, 9, generator=generator).double()
    selector = (output == torch.arange(3)[:, None]).double()

    def total(beta):
        return (loss.value((selector * beta) @ columns, response) * weight[0]).sum()

    predictor = (selector * value) @ columns
    gradient = ((loss.slope(predictor, response) * weight) @ columns.mT * selector).sum((0, 1))
    torch.testing.assert_close(gradient, torch.autograd.functional.jacobian(total, value))
    hessian = loss.hessian(predictor, weight, columns, output[None])[0]
    torch.testing.assert_close(hessian, torch.autograd.functional.hessian(total, value))


def test_two_ordered_levels_are_logistic(table):
    predictor, response = torch.linspace(-3, 3, 8)[None, None], (torch.arange(8) % 2.0)[None, None]
    found = AdjacentCategories(2).value(predictor, response - 0.5)
    torch.testing.assert_close(found, Logistic().value(predictor, response))
    ordinal, plain = (
        MixedGraphicalModel(ordinal=o).fit(table) for o in ({"ill": ["no", "yes"]}, None)
    )
    assert ordinal.edges_.equals(plain.edges_)


@pytest.mark.parametrize(
    "estimator",
    [
        MixedGraphicalModel(0, ordinal="auto"),
        TunedMixedGraphicalModel(MixedGraphicalModel(calibrate=True, ordinal="auto")),
    ],
)
def test_the_parameters_of_an_ordinal_model_come_back(estimator):
    truth = random_model(random_graph(0, 4, 4), [], ordinal=[3, 4, 5, 4], theta_size=0.35)
    found = estimator.fit(truth.sample(20_000, sweeps=40)).parameters_
    assert found.theta.to_numpy() == pytest.approx(truth.parameters_.theta.to_numpy(), abs=0.03)
    for name, thresholds in truth.parameters_.thresholds.items():
        assert found.thresholds[name].to_numpy() == pytest.approx(thresholds.to_numpy(), abs=0.25)
    drawn = estimator.sample(4000, sweeps=40).corr()
    assert drawn.to_numpy() == pytest.approx(
        truth.sample(4000, sweeps=40).corr().to_numpy(), abs=0.08
    )


def test_the_simulator_draws_every_kind_and_the_default_finds_its_graph():
    truth = random_model(random_graph(2, 10, 12, max_degree=3), [2, 2], ordinal=[4, 5, 5], counts=3)
    model = MixedGraphicalModel(calibrate=True, ordinal=truth.ordinal_, counts=truth.counts_)
    found = TunedMixedGraphicalModel(model, fdr=0.01).fit(truth.sample(3000, sweeps=60))
    assert (found.adjacency_ != truth.adjacency_).sum() <= 2


WORDS = ["Never", "Rarely", "Sometimes", "Often"]
ORDERS = {
    "scale": (WORDS, ["mood"]),
    "agreement": (["strongly disagree", "Disagree", "Agree", "Strongly Agree"], "auto"),
    "severity": (["None", "Mild", "Moderate", "Severe"], "auto"),
    "numbered": (["1 - gar nicht", "2 - etwas", "3 - ziemlich", "4 - sehr"], "auto"),
    "listed": (list("zayb"), {"mood": list("zayb")}),
    "categorical": (pd.Categorical(list("zayb"), list("zayb"), ordered=True), "auto"),
}


@pytest.mark.parametrize("source", ORDERS)
def test_every_source_of_an_order_gives_the_graph_of_the_numbers(source):
    table, (levels, ordinal) = scored_table()[["d", "a", "mood"]], ORDERS[source]
    worded = table.assign(mood=pd.Series(levels)[table["mood"] - 1].array)
    found = MixedGraphicalModel(ordinal=ordinal).fit(worded)
    expected = MixedGraphicalModel(ordinal=[2]).fit(table)
    assert found.edges_.equals(expected.edges_) and found.levels_["mood"] == list(levels)
    assert found.edges_.set_index(["source", "target"]).loc[("d", "mood"), "sign"] == 1


def test_the_codes_of_spss_give_an_order(tmp_path):
    labels = {"mood": dict(enumerate("zayb", 1))}
    pyreadstat.write_sav(
        scored_table()[["d", "mood"]], path := str(tmp_path / "t"), variable_value_labels=labels
    )
    assert MixedGraphicalModel(ordinal=["mood"]).fit(read_table(path)).levels_["mood"] == list(
        "zayb"
    )


def test_undeclared_ratings_are_read_as_before_and_the_option_is_named():
    table = scored_table()[["d", "mood"]]
    for cells in (table["mood"], np.array(WORDS)[table["mood"] - 1]):
        with pytest.warns(TableWarning, match="'mood'.*--ordinal"):
            model = MixedGraphicalModel().fit(table.assign(mood=cells))
        assert model.to_networkx().nodes["mood"]["kind"] != "ordinal"


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"ordinal": ["site"]}, r"order of the levels of 'site' is not known.*ordinal=\{'site'"),
        ({"ordinal": {"site": ["north", "west"]}}, "does not list 'south'"),
        ({"ordinal": ["a"]}, "too many to be ordinal"),
        ({"counts": ["a"]}, "'a' is declared a count, but holds '.*' in row 1"),
        ({"counts": ["below"]}, "holds '-1' in row 4"),
        ({"counts": ["mood"], "ordinal": ["mood"]}, "both ordinal and count"),
        ({"forbidden": ["a", "b"]}, "must list pairs"),
        ({"forbidden": [("a", "age")], "covariates": ["age"]}, "no pair of two nodes"),
        ({"covariates": ["agee"]}, "Did you mean 'age'"),
    ],
)
def test_bad_declarations(settings, message):
    table = scored_table()
    with pytest.raises(ValueError, match=message):
        MixedGraphicalModel(**settings).fit(
            table.assign(below=table["visits"].mask(table.index == 3, -1))
        )


def everywhere(model):
    return {
        "fixed": model,
        "group": clone(model).set_params(penalty="group", rho=0.15),
        "imputed": TunedMixedGraphicalModel(clone(model).set_params(missing="impute")),
        **{
            c: TunedMixedGraphicalModel(model, criterion=c, folds=3)
            for c in ("lfdr", "ebic", "cv", "stars")
        },
        "stability": StabilitySelection(model, n_subsamples=8, edge_budget=12, max_false_edges=9),
    }


ESTIMATORS = everywhere(MixedGraphicalModel(calibrate=True, forbidden=[("b", "c")], **DECLARED))


@pytest.mark.parametrize("name", ESTIMATORS)
def test_they_work_in_every_estimator(name, tmp_path):
    table = scored_table(300)
    holed = table.mask(np.random.default_rng(0).random(table.shape) < 0.08 * (name == "imputed"))
    fitted = clone(ESTIMATORS[name]).fit(holed)
    assert fitted.adjacency_.shape == (9, 9) and frozenset("bc") not in edge_set(fitted)
    evidence = fitted.evidence_.set_index(["source", "target"])
    assert (
        evidence.loc[("mood", "visits"), "sign"] == 1
        and evidence.loc[("mood", "visits"), "strength"] > 0.3
    )
    fitted.save(tmp_path / "model")
    loaded = load(tmp_path / "model")
    assert (
        loaded.evidence_.equals(fitted.evidence_)
        and loaded._base().get_params() == fitted._base().get_params()
    )
    if name != "stability":
        assert loaded.predict(table).equals(fitted.predict(table)) and np.isfinite(
            fitted.score(table)
        )
        assert fitted.predict(table, "visits").mean() == pytest.approx(
            table["visits"].mean(), rel=0.1
        )
        assert fitted.predict_proba(table, "mood").mean().to_numpy() == pytest.approx(
            table["mood"].value_counts(normalize=True).sort_index().to_numpy(), abs=0.03
        )


def test_paths_resamples_and_predictability():
    table, model = scored_table(), MixedGraphicalModel(**DECLARED)
    path = model.path(table)
    assert path.n_edges[0] == 0 < model.path(table, [path.rhos[0] * 0.99]).n_edges[0]
    assert EdgeBootstrap(model, 5).fit(table).frequencies_[-1, -2] == 1
    found = model.fit(table).predictability(table)
    assert found.loc["visits", "value"] > 0.3 and found.loc["mood", "measure"] == "accuracy"
    with pytest.raises(ValueError, match="no joint distribution.*'visits'"):
        model.sample(5)
    alone = MixedGraphicalModel(9, counts=["visits"]).fit(table[["d", "visits"]])
    assert alone.sample(5000)["visits"].mean() == pytest.approx(table["visits"].mean(), rel=0.05)


def test_a_forbidden_pair_is_no_candidate_and_bars_its_products(table):
    model = MixedGraphicalModel(0.02, calibrate=True, forbidden=[("a", "b")])
    assert frozenset("ab") not in edge_set(model.fit(table))
    tuned = TunedMixedGraphicalModel(model).fit(table)
    assert len(tuned.evidence_at(1)) == 20 and tuned.p_values_[0, 2] == 1
    stable = StabilitySelection(model, n_subsamples=4, edge_budget=3, assumption="none").fit(table)
    assert stable.false_edge_bound_ == pytest.approx(9 / 20 / (2 * stable.threshold_ - 1))


def overdispersed(random):
    counts = random.negative_binomial(0.4, 0.1, (300, 10)) * (random.random((300, 10)) < 0.6)
    counts[0, :3] = 10**6
    return counts, {"counts": range(10)}


def sharing_a_covariate(random):
    shared = random.normal(size=(300, 1))
    latent = 1.5 * shared + random.normal(size=(300, 10))
    return np.c_[latent[:, :6], latent[:, 6:] > 0, shared], {"covariates": [10]}


@pytest.mark.parametrize("make", [overdispersed, sharing_a_covariate])
def test_independent_columns_stay_apart(make):
    cases = (make(np.random.default_rng(seed)) for seed in range(5))
    models = (
        TunedMixedGraphicalModel(MixedGraphicalModel(calibrate=True, **s)).fit(t) for t, s in cases
    )
    assert np.mean([len(model.edges_) for model in models]) <= 1


def test_the_command_line(tmp_path, capsys):
    table = scored_table()
    table.assign(mood=np.array(list("zayb"))[table["mood"] - 1]).to_csv(
        path := tmp_path / "t.csv", index=False
    )
    flags = (
        "--ordinal mood=z<a<y<b --counts visits --covariates age,clinic --forbidden b,c --rho 0.1"
    )
    assert cli.main(["fit", str(path), *flags.split(), "--out", str(tmp_path)]) == 0
    assert (
        "1 ordinal (Z), 4 continuous (Y) and 1 count (Y) variables, adjusted"
        in capsys.readouterr().err
    )
    expected = MixedGraphicalModel(forbidden=[("b", "c")], **DECLARED).fit(table)
    assert load(tmp_path / "model.mgm").edge_weights_ == pytest.approx(expected.edge_weights_)
