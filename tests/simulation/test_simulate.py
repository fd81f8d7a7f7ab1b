"""The simulator, the recovery metrics, and the parameters that a fit gives back."""

from itertools import product

import numpy as np
import pandas as pd
import pytest

from torchmgm import MixedGraphicalModel, TunedMixedGraphicalModel, metrics
from torchmgm.simulate import random_graph, random_model


def small_model(levels=(2, 3), **settings):
    sizes = {"lambda_size": 0.5, "eta_size": 0.4, "phi_size": 0.5, "mixed_signs": True}
    graph = random_graph(2, 3, 0, cliques=[[0, 1], [0, 2, 3], [1, 3, 4]])
    return random_model(graph, levels, **sizes | settings)


def moments(truth):
    """For each discrete state: its probability, mean and covariance, from the paper's formulas."""
    p, found = truth.parameters_, {}
    for state in product(*truth.levels_.values()):
        at = dict(zip(truth.levels_, state, strict=True))
        on = {n if len(truth.levels_[n]) == 2 else f"{n}={v}" for n, v in at.items() if v}
        z = p.lambda0.index.isin(on).astype(float)
        precision = p.phi0.copy()
        for term in p.phi.itertuples():
            if at[term.discrete] == term.level:
                precision.loc[term.source, term.target] += term.value
                precision.loc[term.target, term.source] += term.value
        assert np.linalg.eigvalsh(precision).min() > 0
        covariance, h = np.linalg.inv(precision), (p.eta0 + z @ p.eta).to_numpy()
        g = z @ p.lambda0 + z @ p.lambda_ @ z / 2
        mass = np.exp(g + h @ covariance @ h / 2) * np.sqrt(np.linalg.det(covariance))
        found[state] = mass, covariance @ h, covariance
    total = sum(mass for mass, _, _ in found.values())
    return {state: (mass / total, *rest) for state, (mass, *rest) in found.items()}


@pytest.mark.parametrize("method", ["exact", "gibbs"])
def test_samplers_match_the_exact_moments(method):
    truth, n = small_model(), 40_000
    table = truth.sample(n, method=method, sweeps=40)
    for (z1, z2), (chance, mean, covariance) in moments(truth).items():
        y = table[(table["z1"] == z1) & (table["z2"] == z2)].filter(like="y").to_numpy()
        variances = covariance.diagonal()
        assert abs(len(y) / n - chance) < 4 * np.sqrt(chance * (1 - chance) / n)
        assert (abs(y.mean(0) - mean) < 4 * np.sqrt(variances / len(y))).all()
        error = np.sqrt((np.outer(variances, variances) + covariance**2) / len(y))
        assert (abs(np.cov(y.T) - covariance) < 4 * error).all()


def test_gibbs_reaches_hundreds_of_discrete_variables():
    graph = random_graph(200, 10, 150, max_degree=3)
    truth = random_model(graph, [2] * 195 + [4] * 5)
    table = truth.sample(400, sweeps=20)
    assert table.shape == (400, 210) and table["z200"].nunique() == 4
    strength = table.iloc[:, :195].corr().abs().to_numpy()
    linked = graph[:195, :195]
    assert strength[linked].mean() > 3 * np.median(strength[~linked])
    with pytest.raises(ValueError, match="gibbs"):
        truth.sample(5, method="exact")


@pytest.mark.parametrize("cap", [2, 6, 10])
def test_degree_caps_are_reached_and_kept(cap):
    graph = random_graph(10, 90, 80, max_degree=cap)
    assert graph.sum() == 160 and graph.sum(0).max() == cap
    assert np.array_equal(graph, graph.T) and not graph.diagonal().any()
    assert graph[:10, :10].any() and graph[:10, 10:].any() and graph[10:, 10:].any()


def test_cliques_are_planted_and_impossible_graphs_refused():
    assert random_graph(3, 7, 4, cliques=[range(1, 6)])[1:6, 1:6].sum() == 20
    with pytest.raises(ValueError, match="edges"):
        random_graph(2, 3, 9, max_degree=2)


@pytest.mark.parametrize(
    "estimator",
    [
        MixedGraphicalModel(1e-4, standardize=False),
        MixedGraphicalModel(1e-4, standardize=False, calibrate=True, rule="min"),
        MixedGraphicalModel(1e-4, standardize=False, penalty="group"),
        TunedMixedGraphicalModel(MixedGraphicalModel(standardize=False, calibrate=True)),
    ],
)
def test_canonical_parameters_come_back(estimator):
    truth = small_model(levels=(2, 2))
    found, known = estimator.fit(truth.sample(200_000)).parameters_, truth.parameters_
    for name in ("lambda0", "lambda_", "eta0", "eta", "phi0"):
        assert getattr(found, name).to_numpy() == pytest.approx(
            getattr(known, name).to_numpy(), abs=0.06
        )
    keys = ["discrete", "level", "source", "target"]
    phi = known.phi.merge(found.phi, how="outer", on=keys).fillna(0)
    assert known.phi["value"].abs().min() > 0.4
    assert phi["value_y"].to_numpy() == pytest.approx(phi["value_x"].to_numpy(), abs=0.06)


def test_a_fitted_model_draws_tables_like_its_own():
    table = small_model().sample(30_000).assign(y1=lambda t: 100 + 20 * t["y1"])
    table["z1"] = table["z1"].map({0: "no", 1: "yes"})
    drawn = MixedGraphicalModel(1e-3).fit(table).sample(30_000)
    assert list(drawn) == list(table)
    seen, made = (pd.get_dummies(t.astype({"z2": str})).astype(float) for t in (table, drawn))
    assert ((made.mean() - seen.mean()) / seen.std()).abs().max() < 0.05
    assert (made.corr() - seen.corr()).abs().max().max() < 0.05


def test_sampling_names_a_precision_matrix_that_is_not_positive_definite():
    random = np.random.default_rng(0)
    table = np.c_[random.random(12) < 0.5, random.normal(size=(12, 9))]
    with pytest.raises(ValueError, match="not positive definite"):
        MixedGraphicalModel(0.02).fit(table).sample(10)


def test_rates_count_each_kind_of_edge():
    truth = small_model()  # 1 ZZ, 4 ZY and 2 YY edges
    graph = truth.adjacency_.copy()
    graph[[0, 2], [2, 0]], graph[[2, 4], [4, 2]] = False, True
    rates = metrics.rates(truth, graph)
    assert rates.loc["edges", ["tp", "fp", "tpr", "fpr"]].tolist() == [6, 1, 6 / 7, 1 / 3]
    assert rates.loc[["ZZ", "ZY", "YY"], "tpr"].tolist() == [1, 0.75, 1]
    assert rates.loc[["ZY", "YY"], "fpr"].tolist() == [0, 1]


def test_the_roc_runs_from_nothing_to_everything():
    truth = small_model()
    table = truth.sample(3000).iloc[:, ::-1]  # nodes are matched by name
    curve = metrics.roc(truth, MixedGraphicalModel().path(table, [9, 0.05, 0]))
    for scope in ("parameters", "edges"):
        ends = curve[curve["scope"] == scope].iloc[[0, -1]]
        assert ends[["fpr", "tpr"]].to_numpy().tolist() == [[0, 0], [1, 1]]
    diagonal = pd.DataFrame({"scope": "edges", "fpr": [0.5, 1], "tpr": [0.5, 1]})
    assert metrics.mean_tpr(diagonal, max_fpr=0.2) == pytest.approx(0.1)
