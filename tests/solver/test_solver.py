"""The parts of the solver, each against a dense or independent form."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import torch
from conftest import mixed_table

from torchmgm import MixedGraphicalModel, group_lasso_path
from torchmgm.model.factors import Factors
from torchmgm.model.problems import families
from torchmgm.solver import Logistic, Multinomial, Poisson, Squared, assemble, memory, owner_layers
from torchmgm.solver.cholesky import Cholesky
from torchmgm.solver.group.overlap import Groups, prox
from torchmgm.solver.l1 import working_sets
from torchmgm.solver.ledger import Ledger
from torchmgm.tables import Coding, prepare


@pytest.mark.parametrize("interactions", [True, False])
def test_implicit_designs_equal_their_dense_form(table, interactions, monkeypatch):
    monkeypatch.setattr(families, "_STRIP", 2)
    factors = Factors(prepare(table, Coding()).variables)
    generator = torch.Generator().manual_seed(0)
    values = torch.randn(3, len(factors), 11, generator=generator, dtype=torch.float64)
    values[:, 0], samples = 1, torch.tensor([2, 0])
    for family in families.families(factors, interactions):
        design, (left, right) = family.predictors.design(values), family.predictors.pairs
        dense = (values[:, left] * values[:, right])[samples]
        residual = torch.randn(2, 4, 11, generator=generator, dtype=torch.float64)
        index = torch.randint(design.width, (2, 5), generator=generator)
        columns = dense[torch.arange(2)[:, None], index]
        torch.testing.assert_close(design.correlate(samples, residual), residual @ dense.mT)
        torch.testing.assert_close(design.columns(samples, index), columns)
        value = residual[:, 0, :5]
        torch.testing.assert_close(
            design.combine(samples, index, value), (value[:, None] @ columns)[:, 0]
        )


@pytest.mark.parametrize(
    ("loss", "outputs"), [(Squared(), 1), (Logistic(), 1), (Poisson(), 1), (Multinomial(), 3)]
)
def test_derivatives_match_autograd(loss, outputs):
    generator = torch.Generator().manual_seed(0)
    columns, value = (torch.randn(*s, generator=generator).double() for s in [(1, 6, 9), (6,)])
    response = torch.eye(outputs + 1).double()[1:, torch.arange(9) % (outputs + 1)][None]
    weight, output = torch.rand(1, 1, 9, generator=generator).double(), torch.arange(6) % outputs
    selector = (output == torch.arange(outputs)[:, None]).double()

    def total(beta):
        return (loss.value((selector * beta) @ columns, response) * weight[0]).sum()

    predictor = (selector * value) @ columns
    gradient = ((loss.slope(predictor, response) * weight) @ columns.mT * selector).sum((0, 1))
    torch.testing.assert_close(gradient, torch.autograd.functional.jacobian(total, value))
    hessian = loss.hessian(predictor, weight, columns, output[None])[0]
    torch.testing.assert_close(hessian, torch.autograd.functional.hessian(total, value))


@pytest.mark.parametrize("penalty", ["weighted", "group"])
@pytest.mark.parametrize("gram", [0, 1 << 23])
def test_blocks_tiles_buckets_and_gram_matrices_change_no_answer(monkeypatch, penalty, gram):
    table, model = mixed_table(100), MixedGraphicalModel(penalty=penalty, device="cpu")
    expected = model.path(table, [0.3, 0.05])
    tiny = memory.Budget(tile=400, bucket=400, small_bucket=1, rows=37, idle=0)
    monkeypatch.setattr(memory, "_CPU_BUDGET", tiny)
    monkeypatch.setattr(assemble, "_LARGEST_GRAM", gram)
    monkeypatch.setattr(assemble, "_LARGEST_DESIGN", 0)
    monkeypatch.setattr(assemble, "_TINY_DESIGN", 0)
    assert model.path(table, [0.3, 0.05]).objective == pytest.approx(expected.objective, abs=1e-5)


@pytest.mark.parametrize("penalty", ["weighted", "group"])
def test_lanes_give_the_same_path_in_fewer_rounds(table, penalty, monkeypatch):
    rounds, record = [], Ledger.record
    monkeypatch.setattr(Ledger, "record", lambda *a: rounds.append(1) or record(*a))
    model, rhos = MixedGraphicalModel(penalty=penalty, device="cpu"), np.geomspace(0.8, 0.05, 14)
    found, in_lanes = model.path(table, rhos), len(rounds)
    monkeypatch.setattr(memory, "_CPU_BUDGET", replace(memory._CPU_BUDGET, idle=0))
    expected = model.path(table, rhos)
    assert found.objective == pytest.approx(expected.objective, abs=1e-5)
    assert in_lanes < 0.8 * (len(rounds) - in_lanes)


@pytest.mark.parametrize("size", [1, 20, 57, 130])
def test_whole_and_cut_factors_solve_their_systems(size):
    generator = torch.Generator().manual_seed(0)
    rows = torch.randn(3, 2 * size + 1, size, generator=generator, dtype=torch.float64)
    matrices, vectors = rows.mT @ rows, rows[:, :1]
    torch.testing.assert_close(Cholesky(matrices).solve(vectors) @ matrices, vectors)
    assert Cholesky(matrices * 0).solve(vectors).isfinite().all()


def test_a_step_that_overshoots_is_rejected(table, monkeypatch):
    expected = MixedGraphicalModel().path(table, [0.05]).objective
    exact = Logistic.hessian
    monkeypatch.setattr(Logistic, "hessian", lambda *arguments: exact(*arguments) / 20)
    assert MixedGraphicalModel().path(table, [0.05]).objective == pytest.approx(expected, abs=1e-5)


def test_working_sets_stay_far_smaller_than_the_design(monkeypatch):
    widths, solve = [], working_sets.QuadraticLasso
    monkeypatch.setattr(
        working_sets, "QuadraticLasso", lambda h, t: widths.append(h.shape[1]) or solve(h, t)
    )
    random = np.random.default_rng(0)
    MixedGraphicalModel(0.2, engine="tensor").fit(
        np.c_[random.random((200, 10)) < 0.5, random.normal(size=(200, 40))]
    )
    assert 0 < max(widths) < 40  # of 451 and 831 columns


def random_groups(seed):
    random = np.random.default_rng(seed)
    groups = [random.choice(14, random.integers(1, 7), replace=False).tolist() for _ in range(7)]
    groups += [[], groups[0][:2], groups[1], [14, 15]]  # empty, nested, repeated, and all zero
    radii = random.uniform(0.1, 1.2, len(groups)) * (np.arange(len(groups)) != 2)
    return groups, radii, np.r_[random.normal(size=14) * random.uniform(0.3, 2), 0, 0]


@pytest.mark.parametrize("seed", range(25))
def test_the_prox_agrees_with_cvxpy_in_value_and_support(seed):
    groups, radii, target = random_groups(seed)
    beta = cp.Variable(len(target))
    norms = sum(
        radius * cp.norm(beta[group]) for group, radius in zip(groups, radii, strict=True) if group
    )
    problem = cp.Problem(cp.Minimize(cp.sum_squares(beta - target) / 2 + norms))
    problem.solve(cp.SCS, eps=1e-11)

    overlap = Groups(owner_layers(groups, len(target)), torch.from_numpy(radii))
    found = prox(overlap, torch.from_numpy(target)[:, None, None], tol=1e-16)
    point = found.point.flatten().numpy()
    assert found.gap.item() <= 1e-16
    assert point == pytest.approx(beta.value, abs=1e-6)
    assert np.array_equal(point != 0, np.abs(beta.value) > 1e-7)


def test_the_gap_bounds_the_error_and_a_warm_start_closes_it():
    groups, radii, target = random_groups(8)
    overlap = Groups(owner_layers(groups, len(target)), torch.from_numpy(radii))
    target = torch.from_numpy(target)[:, None, None]
    exact, rough = prox(overlap, target, 1e-20), prox(overlap, target, 0, max_rounds=1)
    assert 0 < (rough.point - exact.point).square().sum() / 2 <= rough.gap
    assert prox(overlap, target, 0, exact.t, max_rounds=1).gap < 1e-18 < rough.gap


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_regressions_with_any_groups(exact, loss):
    random = np.random.default_rng(0)
    groups, radii, _ = random_groups(1)
    X = random.normal(1, 1, size=(2, 60, 17))
    y = X[:, :, :4].sum(2) - 4 + 2 * random.normal(size=(2, 60))
    y = y if loss == "squared" else (y > 0).astype(float)
    path = group_lasso_path(X, y, groups, [0.03, 0.3], exact=exact, weights=radii, loss=loss)
    assert path.coef.shape == (2, 2, 17) and path.converged.all()
    for step, rho in enumerate(path.rhos):
        beta, intercept = cp.Variable(17), cp.Variable()
        eta = X[1] @ beta + intercept
        fit = (
            cp.sum_squares(eta - y[1])
            if loss == "squared"
            else cp.sum(cp.logistic(eta)) - y[1] @ eta
        )
        norms = sum(
            w * cp.norm(beta[g], 2 if exact else 1) for g, w in zip(groups, radii, strict=True) if g
        )
        objective = fit / 60 + rho * norms
        best = cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
        beta.value, intercept.value = path.coef[step, 1], path.intercept[step, 1]
        assert objective.value == pytest.approx(best, abs=2e-5)
        assert path.objective[step, 1] == pytest.approx(best, abs=2e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"groups": [[0, 3]]}, "column 3"),
        ({"y": np.ones(4)}, "does not match"),
        ({"loss": "logistic"}, "0 and 1"),
        ({"weights": [1, 2]}, "1 groups and 2 weights"),
        ({"X": np.full((5, 3), np.nan)}, "finite"),
    ],
)
def test_regressions_refuse_bad_input(change, message):
    arguments = {"X": np.eye(5, 3), "y": np.arange(5), "groups": [[0, 1]], "rhos": [0.1]}
    with pytest.raises(ValueError, match=message):
        group_lasso_path(**arguments | change)
