"""Saved models and checkpoints, from this release and from every earlier format."""

import json
import shutil
import zipfile

import numpy as np
import pandas as pd
import pytest
import torch
from conftest import ROOT
from sklearn.base import clone

from torchmgm import MixedGraphicalModel, StabilitySelection, TunedMixedGraphicalModel, load
from torchmgm.common import storage
from torchmgm.model.problems.regressions import NodeRegressions

pytestmark = pytest.mark.filterwarnings("ignore::torchmgm.TableWarning")
DATA = ROOT / "tests" / "data"
VERSIONS = [DATA / f"format-{n}" for n in range(1, storage.FORMAT_VERSION + 1)]


def assert_equal(one, other):
    if isinstance(one, pd.DataFrame):
        pd.testing.assert_frame_equal(one, other)
    else:
        np.testing.assert_equal(one, other)


@pytest.mark.parametrize(
    "estimator",
    [
        MixedGraphicalModel(np.float32(0.05), discrete=np.array([1]), dtype=torch.float64),
        MixedGraphicalModel(penalty="group", transform="nonparanormal", missing="impute"),
        TunedMixedGraphicalModel(),
        TunedMixedGraphicalModel(MixedGraphicalModel(rule="min"), criterion="stars"),
        StabilitySelection(n_subsamples=6),
        StabilitySelection(
            rhos=np.array([0.2, 0.1]), kappas=(0.1, 1), n_subsamples=5, threshold=0.6
        ),
    ],
)
def test_a_loaded_estimator_is_the_one_that_was_saved(table, estimator, tmp_path):
    table = table.rename(columns={"a": 5, "d": ("year", 2020)})
    table.iloc[0, 0] = np.nan
    estimator.fit(table).save(tmp_path / "model")
    loaded = load(tmp_path / "model")
    assert type(loaded) is type(estimator) and vars(loaded).keys() == vars(estimator).keys()
    for name, value in vars(estimator).items():
        if name.endswith("_") and name != "parameters_":
            assert_equal(getattr(loaded, name), value)
    assert_equal(clone(loaded).fit(table).edges_, estimator.edges_)
    if isinstance(estimator, StabilitySelection):
        assert_equal(loaded.grid_frequencies_, estimator.grid_frequencies_)
    else:
        assert_equal(loaded.predict(table), estimator.predict(table))
        assert_equal(loaded.parameters_.phi0, estimator.parameters_.phi0)


def rewrite_header(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    change(header := json.loads(members["header.json"]))
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (members | {"header.json": json.dumps(header)}).items():
            archive.writestr(name, content)


@pytest.fixture
def saved(table, tmp_path):
    MixedGraphicalModel().fit(table).save(tmp_path / "model")
    return tmp_path / "model"


def test_a_model_from_a_gpu_loads_and_refits_without_it(saved, table):
    rewrite_header(saved, lambda header: header["estimator"]["arguments"].update(device="cuda:63"))
    assert np.array_equal(load(saved).adjacency_, load(saved).fit(table).adjacency_)


def test_a_newer_file(saved):
    rewrite_header(saved, lambda header: header.update(version=storage.FORMAT_VERSION + 1))
    with pytest.raises(ValueError, match="newer torchmgm"):
        load(saved)


@pytest.mark.parametrize("kept", [0, 0.5, 0.99])
def test_a_truncated_file(saved, kept):
    saved.write_bytes(saved.read_bytes()[: int(kept * saved.stat().st_size)])
    with pytest.raises(ValueError, match="truncated"):
        load(saved)


def test_a_pickled_array_is_refused(saved):
    with zipfile.ZipFile(saved, "a") as archive, archive.open("extra.npy", "w") as member:
        np.save(member, np.array([{}]), allow_pickle=True)
    with pytest.raises(ValueError, match="damaged"):
        load(saved)


@pytest.mark.parametrize("folder", VERSIONS, ids=lambda folder: folder.name)
@pytest.mark.parametrize("name", ["fixed", "tuned", "stability"])
def test_models_of_each_format_open_whole(folder, name):
    model = load(folder / f"{name}.mgm")
    pd.testing.assert_frame_equal(model.edges_, pd.read_csv(folder / f"{name}-edges.csv"))
    if folder.name != "format-1":
        evidence = pd.read_csv(folder / f"{name}-evidence.csv").drop(columns="level")
        pd.testing.assert_frame_equal(model.evidence_.drop(columns="level"), evidence)
    if name != "stability":
        found = model.predict(pd.read_csv(DATA / "table.csv").head(5))
        pd.testing.assert_frame_equal(found, pd.read_csv(folder / f"{name}-predictions.csv"))


@pytest.mark.parametrize("folder", VERSIONS, ids=lambda folder: folder.name)
def test_checkpoints_of_each_format_resume(folder, tmp_path, monkeypatch):
    sizes, walk = [], NodeRegressions.walk
    monkeypatch.setattr(NodeRegressions, "walk", lambda r, s: sizes.append(len(s)) or walk(r, s))
    finished = load(folder / "stability.mgm")
    resumed = clone(finished).set_params(
        checkpoint=shutil.copy(folder / "half.checkpoint", tmp_path)
    )
    resumed.fit(pd.read_csv(DATA / "table.csv"))
    assert sizes == [3] and np.array_equal(resumed.frequencies_, finished.frequencies_)
