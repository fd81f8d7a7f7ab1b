"""Saved models and checkpoints, from this release and from every earlier format."""

import json
import runpy
import shutil
import zipfile
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from conftest import ROOT
from data import make_format, make_release
from sklearn.base import clone

import torchmgm
from torchmgm import MixedGraphicalModel, StabilitySelection, TunedMixedGraphicalModel, load
from torchmgm.common import storage
from torchmgm.estimators.support import options
from torchmgm.evidence import imputation
from torchmgm.model.problems.regressions import NodeRegressions
from torchmgm.resampling import workers

pytestmark = pytest.mark.filterwarnings("ignore::torchmgm.TableWarning")
DATA = ROOT / "tests" / "data"
VERSIONS = [DATA / f"format-{n}" for n in (1, 2)]
COMPLETE = [DATA / f"format-{n}" / "complete" for n in (2, 3, 4)]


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
        pd.testing.assert_frame_equal(model.evidence_[list(evidence)], evidence)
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


def assert_as_written(found, path):
    """On the columns that the file has, where text and truth values have become plain text."""
    expected = pd.read_csv(path, keep_default_na=False, dtype=str)
    for name, column in expected.items():
        if pd.api.types.is_float_dtype(found[name]):
            assert found[name].to_numpy() == pytest.approx(
                pd.to_numeric(column, errors="coerce").to_numpy(), nan_ok=True
            )
        else:
            assert ["" if cell is None else str(cell) for cell in found[name]] == column.tolist()


@pytest.mark.parametrize("folder", COMPLETE, ids=lambda folder: folder.parent.name)
@pytest.mark.parametrize("name", make_format.models())
def test_every_kind_of_model_keeps_its_evidence_and_predictions(folder, name, tmp_path):
    table = make_format.models()[name][1].head(5)
    load(folder / f"{name}.mgm").export(tmp_path)
    for model in (load(folder / f"{name}.mgm"), load(tmp_path / "model.mgm")):
        assert_as_written(model.evidence_, folder / f"{name}-evidence.csv")
        assert_as_written(model.predict(table), folder / f"{name}-predictions.csv")


@pytest.mark.parametrize("folder", COMPLETE, ids=lambda folder: folder.parent.name)
@pytest.mark.parametrize("name", ["stability", "centrality", "comparison"])
def test_every_kind_of_analysis_opens_whole(folder, name):
    result = getattr(load(folder / f"{name}.mgm"), make_format.jobs()[name][3])
    assert_as_written(result, folder / f"{name}-result.csv")


@pytest.fixture
def fitted_samples(monkeypatch):
    """The numbers of the samples that workers are given."""
    numbers, run = [], workers._Worker.run
    monkeypatch.setattr(
        workers._Worker, "run", lambda self, turn, own: numbers.extend(own) or run(self, turn, own)
    )
    return numbers


@pytest.mark.parametrize("folder", COMPLETE, ids=lambda folder: folder.parent.name)
@pytest.mark.parametrize("name", make_format.jobs())
def test_every_kind_of_job_resumes_after_an_upgrade(folder, name, tmp_path, fitted_samples):
    job, table, arguments, _ = make_format.jobs()[name]
    job.set_params(checkpoint=shutil.copy(folder / f"{name}.checkpoint", tmp_path))
    job.fit(table, **arguments)
    assert min(fitted_samples) == make_format.CHUNK
    with pytest.raises(ValueError, match="from a run with other data"):
        job.fit(table.assign(d=table["d"].replace(table["d"][0], 0.123)), **arguments)


def test_a_job_with_imputed_cells_resumes_where_rounding_differs(
    tmp_path, monkeypatch, fitted_samples
):
    job, table, *_ = make_format.jobs()["stability"]
    expected = job.set_params(checkpoint=tmp_path / "job").fit(table).frequencies_

    def with_other_rounding(coded, *rest):
        imputed = imputation.impute(coded, *rest)
        return replace(imputed, cells=imputed.cells * (1 + 1e-15) + 0.01 * imputed.gaps)

    monkeypatch.setattr(options, "impute", with_other_rounding)
    fitted_samples.clear()
    assert np.array_equal(job.fit(table).frequencies_, expected) and not fitted_samples


def test_a_checkpoint_of_refits_holds_the_arguments_of_its_estimator(tmp_path):
    job, table, *_ = make_format.jobs()["bootstrap"]
    job.set_params(checkpoint=tmp_path / "job", n_resamples=2).fit(table)
    header, _ = storage.read_archive(tmp_path / "job", "checkpoint")
    assert header["fingerprint"]["estimator"]["level"] == 0.8
    with pytest.raises(ValueError, match="other estimator"):
        job.set_params(estimator__curves=False).fit(table)


def test_graphs_of_rows_in_time_open_from_format_3():
    folder = ROOT / "tests" / "data" / "format-3" / "complete"
    temporal, varying = (torchmgm.load(folder / f"{name}.mgm") for name in ("temporal", "varying"))
    rows = runpy.run_path(str(folder.parents[1] / "make_format.py"))["tables"]()[0].head(5)
    for found, name in (
        (temporal.temporal_, "temporal-result"),
        (temporal.forecast(rows.assign(who=0)), "temporal-forecasts"),
        (varying.changes_, "varying-result"),
    ):
        saved = pd.read_csv(folder / f"{name}.csv")
        assert list(found) == list(saved) and len(found) == len(saved)
        numbers = [column for column in found if found[column].dtype.kind == "f"]
        assert found[numbers].to_numpy() == pytest.approx(
            saved[numbers].to_numpy(float), nan_ok=True
        )


def test_a_bootstrap_opens_from_format_3():
    folder = DATA / "format-3" / "complete"
    assert_as_written(load(folder / "bootstrap.mgm").intervals_, folder / "bootstrap-result.csv")


@pytest.mark.parametrize("name", make_release.models())
def test_every_number_of_release_0_3_is_as_it_was_saved(name, tmp_path):
    opened = load(DATA / "release-0.3" / f"{name}.mgm")
    opened.save(tmp_path / "again")
    for found in map(make_release.offered, (opened, load(tmp_path / "again"))):
        for key, expected in np.load(DATA / "release-0.3" / f"{name}.npz").items():
            if expected.dtype.kind == "f":
                assert found[key] == pytest.approx(expected, rel=1e-9, nan_ok=True), key
            else:
                assert np.array_equal(found[key], expected), key


def test_error_control_goes_on_as_release_0_3_began_it(tmp_path, fitted_samples):
    job, table = make_release.models()["bounded"]
    job.set_params(checkpoint=shutil.copy(DATA / "release-0.3" / "bounded.checkpoint", tmp_path))
    finished = load(DATA / "release-0.3" / "bounded.mgm")
    assert np.array_equal(job.fit(table).frequencies_, finished.frequencies_)
    assert min(fitted_samples) == make_release.CHUNK and job.edge_budget_ == finished.edge_budget_
    fitted_samples.clear()  # the checkpoint is now one that this release wrote
    assert np.array_equal(job.fit(table).frequencies_, finished.frequencies_) and not fitted_samples
