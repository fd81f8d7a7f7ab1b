"""Typing of columns, bad input, and scikit-learn's conventions."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV

from torchmgm import (
    MixedGraphicalModel,
    StabilitySelection,
    TableWarning,
    TunedMixedGraphicalModel,
    inspect_table,
)


def test_kinds_and_reference_levels(table):
    table["code"] = np.where(table["a"] > 0, 7, 2)
    table["arm"] = pd.Categorical(np.where(table["d"] > 0, "a", "b"), ["b", "a"])
    model = MixedGraphicalModel().fit(table)
    assert model.nodes_.tolist() == list(table)
    assert model.levels_ == {
        "smoker": [False, True],
        "site": ["south", "north", "west"],
        "ill": ["no", "yes"],
        "code": [2, 7],
        "arm": ["b", "a"],
    }
    edges = model.edges_.set_index(["source", "target"])
    assert edges.loc[("a", "code"), ["kind", "sign"]].tolist() == ["ZY", 1]
    assert edges.loc[("d", "arm"), ["kind", "sign"]].tolist() == ["ZY", 1]
    assert edges.loc[("smoker", "ill"), ["kind", "sign"]].tolist() == ["ZZ", 1]


def test_overrides_by_name_or_position(table):
    table["grade"] = np.arange(150) % 4
    with pytest.warns(TableWarning, match="few whole numbers: 'grade'.*discrete="):
        assert "grade" not in MixedGraphicalModel().fit(table).levels_
    model = MixedGraphicalModel(discrete=["grade"], continuous=[1]).fit(table)
    assert list(model.levels_) == ["site", "ill", "grade"] and not model.notices_


def test_an_edges_weight_is_the_norm_of_its_parameters(table):
    model = MixedGraphicalModel(0.05).fit(table)
    found, phi = model.parameters_, model.parameters_.phi
    between = phi.query("source == 'a' and target == 'b'")["value"]
    assert len(between)
    assert model.edge_weights_[0, 2] == pytest.approx(
        np.linalg.norm([found.phi0.loc["a", "b"], *between])
    )
    with_a = phi.query("discrete == 'smoker' and (source == 'a' or target == 'a')")["value"]
    assert model.edge_weights_[1, 0] == pytest.approx(
        np.linalg.norm([found.eta.loc["smoker", "a"], *with_a])
    )
    strict = MixedGraphicalModel(0.05, rule="min").fit(table)
    assert (strict.edge_weights_ <= model.edge_weights_).all()
    assert strict.adjacency_.sum() < model.adjacency_.sum()


def test_what_is_left_out_is_counted_and_named(table):
    table.loc[:2, "a"], table.loc[2, "site"] = np.nan, None
    extra = {
        "same": ("constant", 1.0),
        "n": ("row numbers", np.arange(150) + 1),
        "patient_id": ("an identifier", np.arange(150) * 7 % 150 + 1000),
        "seen": ("dates", pd.date_range("2020-01-01", periods=150).astype(str)),
        "remark": ("free text", [f"was seen by doctor {n} today" for n in range(150)]),
        "rarely": ("mostly empty", np.where(table.index < 20, table["d"], np.nan)),
    }
    with pytest.warns(TableWarning) as caught:
        model = MixedGraphicalModel().fit(table.assign(**{n: v for n, (_, v) in extra.items()}))
    columns, rows = (str(warning.message) for warning in caught)
    assert all(f"{name!r} ({reason}" in columns for name, (reason, _) in extra.items())
    assert "3 of 150 rows" in rows and "'a' (3), 'site' (1)" in rows
    assert model.notices_ == [columns, rows] and model.n_rows_ == 147
    assert model.edges_.equals(MixedGraphicalModel().fit(table.dropna()).edges_)
    assert inspect_table(table).set_index("column").loc["a", "missing"] == 3


def test_levels_that_differ_in_case_or_spaces_are_one(table):
    sloppy = table.assign(site=table["site"].mask(table.index < 9, " " + table["site"].str.upper()))
    with pytest.warns(TableWarning, match="'site': merged"):
        assert (
            MixedGraphicalModel().fit(sloppy).edges_.equals(MixedGraphicalModel().fit(table).edges_)
        )


@pytest.mark.parametrize(
    "convert",
    [
        pl.from_pandas,
        pd.DataFrame.convert_dtypes,
        lambda t: t.astype(object),
        lambda t: t.convert_dtypes(dtype_backend="pyarrow"),
    ],
)
def test_other_frames_and_nullable_types(table, convert):
    table.loc[3, "a"], table.loc[5, "site"] = np.nan, None
    with pytest.warns(TableWarning, match="2 of 150 rows"):
        found, expected = (MixedGraphicalModel().fit(t).edges_ for t in (convert(table), table))
    pd.testing.assert_frame_equal(found, expected)


def test_arrays_and_tensors(table):
    numbers = table[["a", "smoker", "b", "c"]].astype(float)
    expected = MixedGraphicalModel().fit(numbers).edge_weights_
    for data in (numbers.to_numpy(), torch.tensor(numbers.to_numpy(), requires_grad=True)):
        model = MixedGraphicalModel().fit(data)
        assert model.nodes_.tolist() == [0, 1, 2, 3] and np.array_equal(
            model.edge_weights_, expected
        )


BAD_TABLES = {
    r"'a' has an infinite value \(inf\) in row 4": lambda t: t.assign(
        a=t["a"].mask(t.index == 3, np.inf)
    ),
    r"'b' is numeric except for 'n/a\?' in row 17": lambda t: t.assign(
        b=t["b"].astype(object).mask(t.index == 16, "n/a?")
    ),
    "Too few rows": lambda t: t[:2],
    "at least 2 usable columns": lambda t: t[["a"]],
    "Duplicate column names: 'a'": lambda t: t.rename(columns={"b": "a"}),
    "rows and columns": lambda t: t["a"].to_numpy(),
    "read_table": lambda t: "table.csv",
    "limit is 200,000": lambda t: np.zeros((3, 200_001)),
    "limit is 250": lambda t: {
        "x": np.arange(3000.0) ** 2,
        "town": [f"t{n % 300}" for n in range(3000)],
    },
    "GB of memory.*interactions=False": lambda t: (
        np.random.default_rng(0)
        .normal(size=(12, 90_000))
        .clip(*np.where(np.arange(90_000) < 40_000, [[0], [1e-9]], [[-9], [9]]))
    ),
}


@pytest.mark.filterwarnings("ignore::torchmgm.TableWarning")
@pytest.mark.parametrize("message", BAD_TABLES)
def test_bad_tables(table, message):
    with pytest.raises(ValueError, match=message):
        MixedGraphicalModel().fit(BAD_TABLES[message](table))


@pytest.mark.parametrize(
    "setting",
    {
        "rho": -1,
        "kappa": np.nan,
        "penalty": "ridge",
        "rule": "and",
        "interactions": "no",
        "missing": "mean",
        "tol": 0,
        "device": "cuda:99",
        "dtype": torch.float16,
        "discrete": ["sight"],
        "continuous": ["site"],
        "transform": "log",
    }.items(),
)
def test_bad_settings(table, setting):
    with pytest.raises(ValueError, match=setting[0]):
        MixedGraphicalModel(**dict([setting])).fit(table)


@pytest.mark.parametrize(
    "weights", [np.ones(3), -np.ones(150), np.zeros(150), np.full(150, np.nan)]
)
def test_bad_weights(table, weights):
    with pytest.raises(ValueError, match="sample_weight"):
        MixedGraphicalModel().fit(table, sample_weight=weights)


@pytest.mark.parametrize(
    "estimator",
    [
        MixedGraphicalModel(0.2),
        TunedMixedGraphicalModel(),
        StabilitySelection(n_subsamples=4, threshold=0.7),
    ],
)
def test_clone_and_pickle(table, estimator):
    original, settings = table.copy(), estimator.get_params()
    with pytest.raises(NotFittedError):
        estimator.to_networkx()
    fitted = clone(estimator).fit(table)
    assert fitted.get_params() == settings and table.equals(original)
    assert pickle.loads(pickle.dumps(fitted)).edges_.equals(fitted.edges_)
    assert fitted.to_networkx().number_of_edges() == len(fitted.edges_) > 0


def test_grid_search(table):
    search = GridSearchCV(MixedGraphicalModel(), {"rho": [9, 0.05]}, cv=2).fit(table)
    assert search.best_params_ == {"rho": 0.05}
