"""The fits against cvxpy, the KKT conditions and reference optima."""

import numpy as np
import oracle
import pandas as pd
import pytest
import torch
from conftest import mixed_table
from sklearn.exceptions import ConvergenceWarning

from torchmgm import MixedGraphicalModel

pytestmark = pytest.mark.usefixtures("either_engine")


@pytest.mark.parametrize("penalty", ["weighted", "lasso", "group"])
@pytest.mark.parametrize("calibrate", [False, True])
def test_all_three_losses_reach_the_cvxpy_optimum(penalty, calibrate):
    table = mixed_table(80)
    model = MixedGraphicalModel(rho=0.06, penalty=penalty, calibrate=calibrate).fit(table)
    assert model.converged_.all()
    for node in ("b", "smoker", "site"):
        problem = oracle.regression(table, node, centre=calibrate)
        expected = oracle.optimum(problem, 0.06, 0.1, penalty, calibrate)
        assert model.objective_[list(table).index(node)] == pytest.approx(expected, abs=2e-5)


@pytest.mark.parametrize(
    "settings",
    [{}, {"interactions": False}, {"standardize": False}, {"dtype": torch.float64, "tol": 1e-9}],
)
def test_kkt_conditions_hold_on_an_independent_dense_design(table, settings):
    table["b"] /= 5
    weights = np.random.default_rng(1).uniform(0.2, 3, len(table))
    model = MixedGraphicalModel(rho=0.03, kappa=0.4, **settings).fit(table, sample_weight=weights)
    for node, reported in zip(model.nodes_, model.violation_, strict=True):
        problem = oracle.regression(table, node, model.interactions, weights, model.standardize)
        point = oracle.coefficients(model, problem, node)
        violation = oracle.kkt_violation(problem, *point, 0.03, 0.4)
        rounding = oracle.gradient_rounding(problem, *point, torch.finfo(model.dtype).eps)
        assert reported <= model.tol and rounding < model.tol
        assert violation == pytest.approx(reported, abs=rounding)


def test_multi_level_nodes_of_different_sizes_share_a_batch():
    table = mixed_table(120)[["a", "site", "c"]]
    table["grade"] = pd.qcut(
        table["a"] + np.random.default_rng(0).normal(size=120), [0, 0.1, 0.3, 0.6, 0.8, 1]
    ).cat.codes.astype(str)
    model = MixedGraphicalModel(rho=0.04).fit(table)
    expected = [oracle.optimum(oracle.regression(table, node), 0.04) for node in table]
    assert model.objective_ == pytest.approx(expected, abs=2e-5)


@pytest.mark.parametrize("columns", [["a", "b", "c"], ["smoker", "ill", "site"], ["a", "site"]])
@pytest.mark.parametrize("penalty", ["weighted", "group"])
def test_tables_with_no_products(table, columns, penalty):
    model = MixedGraphicalModel(rho=0.05, penalty=penalty).fit(table[columns])
    expected = oracle.optimum(oracle.regression(table[columns], columns[0]), 0.05, penalty=penalty)
    assert model.objective_[0] == pytest.approx(expected, abs=2e-5)


def test_the_group_optimum_is_never_above_the_weighted_one(table):
    rhos = [0.5, 0.2, 0.05, 0.01]
    group, weighted = (
        MixedGraphicalModel(penalty=p).path(table, rhos) for p in ("group", "weighted")
    )
    assert (group.objective <= weighted.objective + 1e-4).all()
    assert (group.objective < weighted.objective - 1e-3).any()


@pytest.mark.parametrize(
    "settings", [{}, {"rule": "min"}, {"penalty": "group"}, {"calibrate": True}, {"kappa": 3}]
)
def test_the_default_grid_starts_where_the_first_edge_enters(table, settings):
    model = MixedGraphicalModel(**settings, dtype=torch.float64, tol=1e-7)
    path = model.path(table)
    assert path.adjacency.shape == (20, 7, 7) and path.objective.shape == (20, 7)
    assert path.n_edges[0] == 0
    assert model.path(table, [path.rhos[0] * 0.998]).n_edges[0] > 0


def test_a_path_keeps_the_order_of_its_grid_and_agrees_with_single_fits(table):
    path = MixedGraphicalModel().path(table, [0.05, 0.4, 0.1])
    for step, rho in enumerate([0.05, 0.4, 0.1]):
        model = MixedGraphicalModel(rho).fit(table)
        assert np.array_equal(path.adjacency[step], model.adjacency_)
        assert path.objective[step] == pytest.approx(model.objective_, abs=1e-5)
        assert path.edges(step)["weight"].to_numpy() == pytest.approx(
            model.edges_["weight"], abs=5e-3
        )


def test_no_penalty_is_least_squares(table):
    numbers = table[["a", "b", "c", "d"]]
    model = MixedGraphicalModel(rho=0).fit(numbers)
    assert model.parameters_.phi0.to_numpy() == pytest.approx(
        np.linalg.inv(numbers.corr()), abs=1e-3
    )


def test_an_unconverged_node_is_named_and_spoils_no_other(table):
    table, settings = table[["a", "b", "c", "smoker", "ill", "d"]], {"rho": 0.02, "tol": 1e-5}
    expected = MixedGraphicalModel(**settings).fit(table)
    with pytest.warns(ConvergenceWarning) as caught:
        model = MixedGraphicalModel(**settings, max_iter=2).fit(table)
    done, message = model.converged_, str(caught[0].message)
    assert done.any() and message in model.notices_
    assert [repr(node) not in message for node in model.nodes_] == done.tolist()
    assert np.array_equal(done, model.violation_ <= 1e-5)
    assert model.objective_[done] == pytest.approx(expected.objective_[done], abs=1e-6)


@pytest.mark.parametrize("penalty", ["weighted", "group"])
def test_penguins_match_cvxpy(shared, penalty):
    table = pd.read_csv(shared / "data" / "penguins.csv").drop(columns="year").dropna()
    reference = pd.read_csv(shared / "reference" / "penguins_cvxpy.csv").query(
        "penalty == @penalty"
    )
    for rho, rows in reference.groupby("rho"):
        model = MixedGraphicalModel(rho, penalty=penalty).fit(table)
        assert model.objective_ == pytest.approx(
            rows.set_index("node")["objective"][model.nodes_], abs=1e-4
        )


@pytest.mark.parametrize("rho", [0.4, 0.2, 0.1, 0.05])
def test_cal500_matches_glmnet(shared, rho):
    table = pd.read_csv(shared / "data" / "cal500_paper.csv")
    reference = pd.read_csv(shared / "reference" / "cal500_glmnet.csv", keep_default_na=False)
    reference = reference[reference["rho"] == rho].set_index("node")
    model = MixedGraphicalModel(rho).fit(table)
    assert model.objective_[reference.index] == pytest.approx(reference["objective"], abs=1e-4)

    # The reference lists the variables in each node's own terms. A product adds a third edge.
    theirs = {
        frozenset([n, int(m)]) for n, row in reference["neighbours"].items() for m in row.split()
    }
    _, *factors, _ = model._fits.estimates.terms
    terms = model._fits.factors.node[np.array(factors)].T.tolist()
    own = {frozenset([node, other]) for node, *others in terms for other in others if other >= 0}
    third = {frozenset(others) for _, *others in terms if min(others) >= 0}
    assert set(map(frozenset, np.argwhere(model.adjacency_).tolist())) == own | third
    assert len(own ^ theirs) <= 0.01 * len(theirs)
