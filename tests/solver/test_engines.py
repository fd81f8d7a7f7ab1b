"""The compiled engine against the tensor engine, and how it copes with its surroundings."""

import _thread
import ast
import os
import signal
import subprocess
import sys
import threading
from dataclasses import replace

import numba
import numpy as np
import pandas as pd
import pytest
import torch
from conftest import ROOT, mixed_table, prepared
from hypothesis import given, settings
from hypothesis import strategies as st

from torchmgm import MixedGraphicalModel, StabilitySelection, TunedMixedGraphicalModel
from torchmgm.model.factors import Factors
from torchmgm.model.problems import placement, walk
from torchmgm.model.problems.regressions import NodeRegressions
from torchmgm.model.problems.walk import Walk
from torchmgm.selection.tuning import explore
from torchmgm.solver.compiled import compiling, dense
from torchmgm.solver.l1.compiled import path

pytestmark = pytest.mark.filterwarnings("ignore::torchmgm.TableWarning")

ENGINES = ("tensor", "compiled")


@settings(max_examples=40)
@given(
    seed=st.integers(0, 10**6),
    rows=st.sampled_from([12, 33, 200, 1100]),
    levels=st.lists(st.sampled_from([2, 2, 3, 6]), max_size=3),
    numbers=st.integers(2, 6),
    dtype=st.sampled_from([torch.float32, torch.float64]),
    options=st.fixed_dictionaries(
        {
            "calibrate": st.booleans(),
            "interactions": st.booleans(),
            "penalty": st.sampled_from(["weighted", "group"]),
        }
    ),
    weighted=st.booleans(),
)
def test_the_engines_reach_one_optimum(seed, rows, levels, numbers, dtype, options, weighted):
    random = np.random.default_rng(seed)
    latent = random.normal(size=(rows, 1)) + random.normal(size=(rows, len(levels) + numbers + 1))
    table = pd.DataFrame(latent[:, :numbers]).assign(
        n=random.poisson(np.exp(latent[:, numbers] / 2))
    )
    table["score"] = pd.qcut(latent[:, 0] + random.normal(size=rows), 2 + seed % 5, labels=False)
    for place, count in enumerate(levels):
        table[f"z{place}"] = pd.Categorical(pd.qcut(latent[:, -1 - place], count, labels=False))
    weights, rhos = random.uniform(0.2, 2, rows) if weighted else None, [0.5, 0.2, 0.08, 0.04]
    models = (
        MixedGraphicalModel(
            engine=e, dtype=dtype, counts=["n"], ordinal=["score"], device="cpu", **options
        )
        for e in ENGINES
    )
    tensor, compiled = (model.path(table, rhos, sample_weight=weights) for model in models)
    assert compiled.converged.all() and tensor.converged.all()
    assert compiled.objective == pytest.approx(tensor.objective, abs=3e-5)


@pytest.mark.parametrize(
    "make", [TunedMixedGraphicalModel, lambda model: StabilitySelection(model, n_subsamples=10)]
)
def test_the_engines_choose_one_graph(make):
    fits = [
        make(MixedGraphicalModel(calibrate=True, engine=e, device="cpu")).fit(mixed_table(300))
        for e in ENGINES
    ]
    assert tuple(fit.engine_ for fit in fits) == ENGINES
    assert np.array_equal(fits[0].adjacency_, fits[1].adjacency_)
    assert fits[0].edge_weights_ == pytest.approx(fits[1].edge_weights_, abs=5e-3)


@pytest.mark.parametrize("penalty", ["weighted", "group"])
@pytest.mark.parametrize("samples", [None, [np.arange(90), np.arange(40, 150)]])
def test_a_walk_in_pieces_reaches_the_same_optima(table, penalty, samples):
    models = (MixedGraphicalModel(penalty=penalty, covariates=["d"], engine=e) for e in ENGINES)
    tensor, compiled = (NodeRegressions(*prepared(model, table)).walk(samples) for model in models)
    assert compiled.entry() == pytest.approx(tensor.entry(), rel=1e-3)
    wanted = np.ones(6, bool)
    for place, rhos in enumerate(([0.4, 0.3], [0.2], [0.1, 0.05])):
        expected, found = (own.solve(rhos, wanted) for own in (tensor, compiled))
        assert found.converged[:, wanted].all()
        assert found.objective == pytest.approx(expected.objective, abs=3e-5)
        wanted[2 * place] = False


def test_the_screen_does_not_depend_on_how_many_rhos_go_at_once(table, monkeypatch):
    model = TunedMixedGraphicalModel(MixedGraphicalModel(calibrate=True, engine="compiled"))
    in_segments = model.fit(table).rho_
    monkeypatch.setattr(walk, "_LONG_STEP", 0)
    assert model.fit(table).rho_ == pytest.approx(in_segments)


def test_a_small_job_compiles_nothing_and_uses_kernels_that_are_kept(tmp_path):
    script = """
import numpy, torchmgm
table = numpy.random.default_rng(0).normal(size=(2500, 25))
print(torchmgm.TunedMixedGraphicalModel().fit(table).engine_)
"""
    TunedMixedGraphicalModel(MixedGraphicalModel(engine="compiled")).fit(mixed_table())
    for cache, engine in (({"NUMBA_CACHE_DIR": str(tmp_path)}, "tensor"), ({}, "compiled")):
        command, settings = [sys.executable, "-c", script], os.environ | cache
        done = subprocess.run(command, env=settings, capture_output=True, text=True, check=True)
        assert done.stdout.split() == [engine] and "Compiling" not in done.stderr


def test_resamples_count_towards_compiling(monkeypatch):
    monkeypatch.setattr(placement, "path_is_ready", lambda *_: False)
    table = np.random.default_rng(0).normal(size=(2500, 25))
    coded, settings = prepared(MixedGraphicalModel(device="cpu", engine="tensor"), table)
    job = Factors.of(coded), 2500, replace(settings, engine="auto")
    one, many = (placement.with_engines(*job, fits, lambda _: False) for fits in (60, 600_000))
    assert not (one.compiled_paths or one.compiled_tests)
    assert many.compiled_paths and many.compiled_tests


@pytest.mark.parametrize("penalty", ["weighted", "group"])
def test_the_number_of_threads_changes_no_bit(table, penalty):
    before, found = torch.get_num_threads(), []
    for threads in (1, 2):
        torch.set_num_threads(threads)
        model = MixedGraphicalModel(0.03, penalty=penalty, engine="compiled").fit(table)
        found.append([model.edge_weights_, model.edge_strengths_])
    torch.set_num_threads(before)
    assert np.array_equal(*found)


def test_progress_is_told_of_every_answer_while_the_kernel_runs(table, monkeypatch):
    monkeypatch.setattr(path, "_WORK_PER_CALL", 1)
    own = NodeRegressions(*prepared(MixedGraphicalModel(engine="compiled"), table)).walk()
    told = []
    own.solve(np.geomspace(0.5, 0.05, 10), progress=told.append)
    assert sum(told) == 10 * own.problems and len(told) >= 30


@pytest.mark.parametrize("penalty", ["weighted", "group"])
def test_ctrl_c_reaches_a_running_kernel(table, penalty):
    """No regression can meet this tolerance, so only the interrupt can end the fit."""
    model = MixedGraphicalModel(
        1e-4, penalty=penalty, engine="compiled", tol=1e-30, max_iter=10**15
    )
    MixedGraphicalModel(penalty=penalty, engine="compiled").fit(table)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs ignore it
    threading.Timer(0.5, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        model.fit(table)
    signal.signal(signal.SIGINT, before)
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("torchmgm")]


def double_in_place(values):
    values[0] *= 2


def doubled_by_a_new_kernel():
    values = np.full(1, 4, np.float32)
    kernel = compiling.compile_kernel(double_in_place, values.dtype, values)
    kernel(values)
    return values[0], kernel.stats


def test_an_install_with_nowhere_to_cache_still_gets_a_kernel(monkeypatch, capsys):
    monkeypatch.setattr(compiling, "_announced", threading.Event())
    monkeypatch.setattr("numba.core.caching.CacheImpl._locator_classes", [])
    doubled, stats = doubled_by_a_new_kernel()
    assert doubled == 8 and stats.cache_path is None
    assert "No cache can be written" in (said := capsys.readouterr().err) and "keeps" not in said


@pytest.mark.parametrize("ending", ["nbi", "nbc"])
@pytest.mark.parametrize("kept", [0, 0.5])
def test_a_damaged_kernel_cache_is_rebuilt(ending, kept, tmp_path, monkeypatch):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    doubled_by_a_new_kernel()
    (file,) = tmp_path.rglob(f"*.{ending}")
    file.write_bytes(file.read_bytes()[: int(kept * file.stat().st_size)])
    assert doubled_by_a_new_kernel()[0] == 8
    assert doubled_by_a_new_kernel()[1].cache_hits


@pytest.mark.parametrize("folder", ["solver/l1", "solver/group", "evidence"])
def test_the_digest_of_the_cache_covers_every_constant_that_a_kernel_imports(folder):
    covered = compiling.source_files(ROOT / "torchmgm" / folder / "compiled")
    homes = {
        file.parents[node.level - 1].joinpath(*node.module.split(".")).with_suffix(".py")
        for file in covered
        if "@kernel" in file.read_text("utf-8")
        for node in ast.walk(ast.parse(file.read_text("utf-8")))
        if isinstance(node, ast.ImportFrom) and node.level and node.module
    }
    homes = {home for home in homes if home.exists()}  # the others are packages
    assert any("compiled" not in home.parts for home in homes) and homes <= set(covered)


def test_everything_works_without_numba():
    script = """
import sys
sys.modules["numba"] = None
import numpy, pytest, torchmgm
table = numpy.random.default_rng(0).normal(size=(500, 40))
assert torchmgm.TunedMixedGraphicalModel().fit(table).engine_ == "tensor"
with pytest.raises(ValueError, match="needs Numba"):
    torchmgm.MixedGraphicalModel(engine="compiled").fit(table)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_rough_multinomial_hessian_still_converges(table, monkeypatch):
    """In one of these folds, undamped steps swing around the optimum for ever."""
    monkeypatch.setattr("torchmgm.solver.smooth.losses._LEAST_SAMPLED_ROWS", 0)
    model = MixedGraphicalModel(calibrate=True, engine="tensor", device="cpu")
    tuned = TunedMixedGraphicalModel(model, criterion="cv", random_state=3)
    assert tuned.fit(table).converged_.all()


@pytest.mark.parametrize("engine", ["tensor", "compiled"])
@pytest.mark.parametrize("stages", [1, 40])
def test_an_engine_leaves_each_node_where_the_search_would(table, engine, stages, monkeypatch):
    model = MixedGraphicalModel(engine=engine, calibrate=True, dtype="float64", tol=1e-7)
    regressions, rhos = NodeRegressions(*prepared(model, table)), np.geomspace(1, 0.001, 40)
    told = []
    own = explore(regressions.walk(stages=stages), rhos, 15.0, told.append, patient=False)
    monkeypatch.setattr(Walk, "heeds_patience", False)
    stepwise = explore(regressions.walk(), rhos, 15.0, patient=False)

    steps = stepwise.reached.any(1).sum()
    assert steps < len(rhos) and not own.reached[steps:].any()
    assert np.array_equal(own.reached[:steps], stepwise.reached[:steps])
    assert own.criterion[:steps] == pytest.approx(stepwise.criterion[:steps], 1e-6, nan_ok=True)
    assert np.isnan(own.estimates.loss).any() and sum(told) == len(rhos) * len(table.columns)


@pytest.mark.parametrize("size", [1, 3, 4, 9])
def test_the_kernels_invert_a_small_matrix_or_say_that_it_is_indefinite(size):
    def invert(matrix, size):
        return dense.invert(matrix, size)

    kernel = numba.njit(invert)
    root = np.random.default_rng(size).normal(size=(size, size + 2))
    matrix = np.zeros((size, 16))
    matrix[:, :size] = root @ root.T
    assert kernel(matrix, size)
    assert matrix[:, :size] == pytest.approx(np.linalg.inv(root @ root.T))
    matrix[size - 1, size - 1] = -1
    assert not kernel(matrix, size) and not matrix.any()
