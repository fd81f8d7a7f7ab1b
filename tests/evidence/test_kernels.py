"""The kernels of the edge tests against the tensor versions, which are the reference."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from conftest import prepared

from torchmgm import MixedGraphicalModel, TunedMixedGraphicalModel
from torchmgm.common.keys import find, pair_keys
from torchmgm.evidence import node_tests, strengths
from torchmgm.evidence.compiled import records
from torchmgm.evidence.equations import fit_equations
from torchmgm.evidence.fitter import Fitter
from torchmgm.evidence.held import Held, Moderations
from torchmgm.evidence.pairs import Pairs
from torchmgm.evidence.samples import Samples
from torchmgm.evidence.stand_ins import stand_ins
from torchmgm.model.problems.regressions import NodeRegressions
from torchmgm.model.terms import Role
from torchmgm.model.terms.curves import Curves
from torchmgm.solver.compiled.refit import Newton

pytestmark = pytest.mark.filterwarnings("ignore::torchmgm.TableWarning")


def rough_table(rows=700):
    """With a curve, unequal spread, skew, a near-copy, a rare class and many levels."""
    random = np.random.default_rng(0)
    x, *noise = random.normal(size=(7, rows))
    return pd.DataFrame(
        {
            "x": x,
            "copy": x + 0.05 * noise[0],
            "bowl": x**2 + noise[1] * (0.5 + np.abs(x)),
            "skewed": np.exp(0.4 * x + 0.7 * noise[2]),
            "rare": x + noise[3] > 2.4,
            "split": x + 0.1 * noise[4] > 0,
            "level": pd.Categorical(np.digitize(x + noise[5], [-2, -1, -0.3, 0.4, 1.5])),
        }
    )


def on_both_engines(kind, dtype):
    table = rough_table()
    if kind == "imputed":
        table = table.mask(np.random.default_rng(0).random(table.shape) < 0.03)
    model = MixedGraphicalModel(engine="compiled", dtype=dtype, missing="impute")
    coded, settings = prepared(model, table)
    if kind == "weighted":
        coded = replace(coded, weights=np.random.default_rng(1).uniform(0.2, 2, len(table)))
    for engine in ("tensor", "compiled"):
        samples = Samples.whole(coded, replace(settings, engine=engine), [Curves])
        assert samples.compiled == (engine == "compiled")
        terms = samples.terms
        allowed = terms.allowed(np.arange(terms.nodes), np.arange(len(terms)))
        node, term = np.nonzero(allowed & (np.random.default_rng(2).random(allowed.shape) < 0.4))
        held = Held.only_known(terms, 1).with_terms(0 * node, node, term)
        triple = samples.factors.first[[5, 0, 3], None]
        yield Fitter(samples), replace(held, moderations=Moderations(np.zeros(1, int), *triple))


def close(expected):
    """A fit may have a deviance of 0.001 left to gain, which moves a z-score by 0.03."""
    return pytest.approx(expected, rel=0.01, abs=0.04)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("kind", ["plain", "weighted", "imputed"])
def test_every_term_has_the_same_test(kind, dtype):
    found = []
    for fitter, held in on_both_engines(kind, dtype):
        tests = node_tests.test_nodes(fitter, held, Pairs.of(held.terms.factors))
        curves = held.terms.with_role(Role.SEARCHED)
        outside = node_tests.test_outside(fitter, held, curves, np.ones((1, 7), bool), 0.05)
        assert not fitter.failures.counts.any()
        squares = np.zeros((7, len(held.terms)))
        squares[outside.node, outside.term] = outside.squares
        parts = tests.of_pairs, tests.of_searched, tests.of_moderations
        figures = [*(part[..., field] for part in parts for field in range(3)), squares]
        found.append([np.sqrt(figure) for figure in figures])
    for expected, own in zip(*found, strict=True):
        assert expected.max() > 0.9 and own == close(expected)


def test_the_same_columns_can_stand_in():
    found = []
    for fitter, held in on_both_engines("plain", "float32"):
        lines = np.array([[0] * 5, [3, 4, 5, 6, 3], [0, 0, 0, 0, 6]])
        lean = Held.only_known(held.terms, 1).with_terms(*lines)
        found.append(stand_ins(fitter, lean).T.tolist())
    assert [3, 0, 1] in found[0] and found[0] == found[1]


def test_the_kernel_of_the_splines_gives_the_same_columns():
    random = np.random.default_rng(0)
    cells = np.stack([random.lognormal(size=1001), random.integers(6, size=1001), np.ones(1001)])
    arguments = np.arange(3), cells, random.dirichlet(np.ones(1001)), 6
    (_, expected), (curves, columns) = Curves.fit(*arguments), Curves.fit_compiled(*arguments)
    assert np.abs(columns) == pytest.approx(np.abs(expected), abs=1e-5)
    assert curves.columns(cells) == pytest.approx(columns, abs=1e-5)


def test_merging_equal_imputed_rows_leaves_the_objective_as_it_was():
    table = rough_table(200)[["x", "bowl", "split", "level"]]
    table.loc[::9, "level"] = np.nan
    coded, settings = prepared(MixedGraphicalModel(missing="impute"), table)
    copies = len(coded.imputations)
    merged = NodeRegressions(coded, settings)
    in_full = NodeRegressions(coded, settings)
    in_full.cells = np.hstack(list(coded.imputations))
    in_full.weights = np.tile(coded.weights, copies)
    assert merged.cells.shape[1] < 2 * len(table) < in_full.cells.shape[1]
    expected, found = (own.walk().solve([0.05]).objective for own in (in_full, merged))
    assert found == pytest.approx(expected, abs=1e-5)


def test_a_regression_that_the_kernel_cannot_finish_is_reported(monkeypatch):
    monkeypatch.setattr("torchmgm.evidence.fitter.DEVIANCE_TOLERANCE", -1.0)
    with_room = Newton.with_room  # with no allowance for rounding, nothing ends the iteration
    monkeypatch.setattr(Newton, "with_room", lambda *own: with_room(*own)._replace(epsilon=1e-30))
    model = TunedMixedGraphicalModel(MixedGraphicalModel(calibrate=True, engine="compiled"))
    with pytest.warns(UserWarning, match="did not converge"):
        model.fit(rough_table(200))


def equations_of(fitter, held):
    """By factor: the coefficients and their covariance."""
    found = {}
    for some in fit_equations(fitter, held, True, steps=9):
        for factor, right, value, covariance in zip(
            some.factor, some.right, some.value, some.covariance, strict=True
        ):
            count = np.count_nonzero(right) + 1
            found[factor] = np.r_[value[:count], covariance[:count, :count].ravel()]
    return np.concatenate([found[factor] for factor in sorted(found)])


@pytest.mark.parametrize("kind", ["plain", "weighted", "imputed"])
def test_the_records_of_earlier_fits_change_no_later_one(kind, monkeypatch):
    found = []
    for numbers in (0, 2000, records._NUMBERS):  # for none of the regressions, some, and all
        monkeypatch.setattr(records, "_NUMBERS", numbers)
        _, (fitter, held) = on_both_engines(kind, "float32")
        fewer = held.select(np.arange(len(held.keys)) % 3 > 0)
        found.append([equations_of(fitter, own) for own in (fewer, fewer, held, held, fewer)])
    for without, *others in zip(*found, strict=True):
        assert all(own == pytest.approx(without, rel=1e-3, abs=1e-4) for own in others)


def test_a_regression_that_has_not_changed_is_not_fitted_again():
    _, (fitter, held) = on_both_engines("plain", "float32")
    held = replace(held, moderations=Moderations.none())
    first = equations_of(fitter, held)
    fitter.samples.outcomes[:, fitter.samples.factors.levels > 0] = 0
    assert equations_of(fitter, held) == pytest.approx(first, rel=1e-5, abs=1e-7)


@pytest.mark.parametrize("kind", ["plain", "weighted", "imputed"])
def test_every_edge_has_the_same_strength(kind):
    found = []
    for fitter, held in on_both_engines(kind, "float32"):
        pairs = Pairs.of(held.terms.factors)
        edges = pairs.joined(held.neighbours, 1)
        held = held.with_neighbours(pairs.keys_of(edges))
        found.append(np.sqrt(strengths._deviance_of_edges(fitter, held, pairs, edges)))
    assert (found[0] > 2).sum() >= 3 and found[1] == close(found[0])


def test_a_pair_has_the_same_place_by_formula_and_by_search():
    (_, held), _ = on_both_engines("plain", "float32")
    pairs, (one, other) = Pairs.of(held.terms.factors), np.indices((7, 7))
    assert np.array_equal(pairs.place(one, other), find(pairs.keys, pair_keys(one, other, 7)))
