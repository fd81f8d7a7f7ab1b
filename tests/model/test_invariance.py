"""Changes to a table that must not change its graph, and tables that are hard to fit."""

import numpy as np
import pandas as pd
import pytest
import torch
from conftest import edge_set, mixed_table
from hypothesis import given
from hypothesis import strategies as st

from torchmgm import MixedGraphicalModel, TunedMixedGraphicalModel

seeds = st.integers(0, 10_000)
pytestmark = pytest.mark.filterwarnings("ignore::torchmgm.TableWarning")


def graph(table, weights=None, **settings):
    model = MixedGraphicalModel(0.15, dtype=torch.float64, tol=1e-7, **settings)
    return edge_set(model.fit(table, sample_weight=weights))


@given(seeds)
def test_order_of_rows_and_columns(seed):
    table = mixed_table(seed=seed)
    assert graph(
        table.sample(frac=1, random_state=seed).sample(frac=1, axis=1, random_state=seed)
    ) == graph(table)


@given(seeds, st.floats(1e-6, 1e6), st.floats(-1e3, 1e3), st.sampled_from([-1, 1]))
def test_units(seed, scale, shift, sign):
    table = mixed_table(seed=seed)
    assert graph(table.assign(a=sign * scale * (table["a"] + shift))) == graph(table)


@given(seeds, st.permutations(["x", "Y", "z"]))
def test_names_of_levels(seed, names):
    table = mixed_table(seed=seed)
    renamed = table["site"].map(dict(zip(["north", "south", "west"], names, strict=True)))
    assert graph(table.assign(site=renamed)) == graph(table)


@given(seeds)
def test_weights_in_place_of_repeated_rows(seed):
    table, times = mixed_table(seed=seed), np.random.default_rng(seed).integers(0, 4, 150)
    assert graph(table, times) == graph(table.loc[table.index.repeat(times)])


@pytest.mark.parametrize(
    "settings", [{}, {"rule": "min"}, {"penalty": "group"}, {"penalty": "lasso"}]
)
@pytest.mark.parametrize("seed", range(3))
def test_calibration_makes_the_order_of_two_levels_irrelevant(settings, seed):
    table = mixed_table(seed=seed)
    swapped = table.assign(smoker=~table["smoker"])
    assert graph(swapped, calibrate=True, **settings) == graph(table, calibrate=True, **settings)


def test_the_tuned_model_ignores_the_order_of_two_levels(table):
    swapped = TunedMixedGraphicalModel().fit(table.assign(smoker=~table["smoker"]))
    assert edge_set(swapped) == edge_set(TunedMixedGraphicalModel().fit(table))


def test_the_nonparanormal_ignores_monotone_changes(table):
    skewed = table.assign(a=np.exp(3 * table["a"]), c=table["c"] ** 3)
    assert graph(skewed, transform="nonparanormal") == graph(table, transform="nonparanormal")
    assert graph(skewed) != graph(table)


def wide_table(seed):
    random = np.random.default_rng(seed)
    return pd.DataFrame(np.c_[random.random((10, 8)) < 0.5, random.normal(size=(10, 40))])


HARD = {
    "separable": lambda t: t.assign(
        ill=t["a"] > 0, site=pd.qcut(t["c"], 3, labels=["x", "y", "z"])
    ),
    "duplicated": lambda t: t.assign(
        a2=t["a"], a3=-2 * t["a"], smoker2=t["smoker"], site2=t["site"]
    ),
    "few rows": lambda t: wide_table(0),
    "three rows": lambda t: t.iloc[[0, 5, 9]],
    "lone level": lambda t: t.assign(site=["east", *t["site"][1:]], rare=t.index == 3),
    "near 1e9": lambda t: t.assign(a=1e9 + t["a"] / 100),
    "outlier": lambda t: t.assign(a=[1e6, *t["a"][1:]], b=[-1e4, *t["b"][1:]]),
}


@pytest.mark.parametrize("case", HARD)
@pytest.mark.parametrize("penalty", ["weighted", "group", "tuned"])
@pytest.mark.usefixtures("either_engine")
def test_hard_tables_converge(table, case, penalty):
    models = [TunedMixedGraphicalModel()]
    if penalty != "tuned":
        models = [MixedGraphicalModel(rho, penalty=penalty) for rho in (0.1, 0.01)]
    for model in models:
        model.fit(HARD[case](table))
        assert model.converged_.all()
        assert ((model.edge_strengths_ >= 0) & (model.edge_strengths_ <= 1)).all()
        assert np.isfinite(model.edge_weights_).all() and np.isfinite(model.objective_).all()


def test_a_large_offset_loses_nothing(table):
    assert graph(table.assign(a=1e9 + table["a"] / 100)) == graph(table)
