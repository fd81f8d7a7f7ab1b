"""One seed gives one answer, however the work is cut up, spread out or interrupted."""

import os
import signal
import subprocess
import sys
import threading
import time

import joblib
import numpy as np
import pytest
import torch
from conftest import ROOT, mixed_table, prepared
from distributed import Client, LocalCluster

from torchmgm import MixedGraphicalModel, StabilitySelection
from torchmgm.model.problems import memory
from torchmgm.model.problems.regressions import NodeRegressions
from torchmgm.resampling import pacing, workers
from torchmgm.resampling.checkpoint import Checkpoint
from torchmgm.solver import memory as device_memory
from torchmgm.solver.threads import raise_if_stopped
from torchmgm.tables import Table

pytestmark = pytest.mark.filterwarnings("ignore::torchmgm.TableWarning")


def selection(**settings):
    model = MixedGraphicalModel(dtype="float64", tol=1e-7)
    grid = {"rhos": [0.4, 0.2, 0.1], "kappas": [0.1, 1], "n_subsamples": 12, "threshold": 0.8}
    return StabilitySelection(model, **grid).set_params(**settings)


@pytest.fixture(scope="module")
def expected():
    return selection().fit(mixed_table())


def assert_same(found, expected):
    assert np.array_equal(found.subsamples_, expected.subsamples_)
    assert np.array_equal(found.grid_frequencies_, expected.grid_frequencies_)
    assert found.edge_weights_ == pytest.approx(expected.edge_weights_, abs=1e-4)


@pytest.fixture
def chunks(monkeypatch):
    """The size of each chunk that is started."""
    sizes, walk = [], NodeRegressions.walk
    monkeypatch.setattr(NodeRegressions, "walk", lambda r, s: sizes.append(len(s)) or walk(r, s))
    return sizes


@pytest.mark.parametrize(
    "settings",
    [{"chunk_size": 1}, {"chunk_size": 5}, {"n_jobs": 2}, {"estimator__device": ["cpu", "cpu"]}],
)
def test_chunks_and_workers(table, expected, settings):
    assert_same(selection(**settings).fit(table), expected)


def test_a_long_run_divides_the_threads_and_gives_them_back(table, expected, monkeypatch):
    seen, walk, before = set(), NodeRegressions.walk, torch.get_num_threads()

    def spy(regressions, samples):
        seen.add((threading.current_thread().name, torch.get_num_threads()))
        return walk(regressions, samples)

    monkeypatch.setattr(NodeRegressions, "walk", spy)
    monkeypatch.setattr(memory, "_CPU_PROBLEMS", 30)
    torch.set_num_threads(2)
    try:
        assert_same(selection(estimator__device="cpu").fit(table), expected)
        assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(before)
    assert seen == {("torchmgm_0", 1), ("torchmgm_1", 1)}


def test_error_control_ignores_the_chunks(table):
    one, other = (selection(threshold=None, rhos=None, chunk_size=n).fit(table) for n in (3, 12))
    assert_same(one, other)


def test_another_seed_draws_other_subsamples(table, expected):
    assert not np.array_equal(
        selection(random_state=1).fit(table).subsamples_, expected.subsamples_
    )


@pytest.mark.parametrize("room", [4, 0])
def test_running_out_of_memory_halves_the_chunk(table, expected, monkeypatch, room):
    sizes, walk = [], NodeRegressions.walk

    def cramped(regressions, samples):
        sizes.append(len(samples))
        if len(samples) > room:
            raise torch.OutOfMemoryError("CUDA out of memory")
        return walk(regressions, samples)

    monkeypatch.setattr(NodeRegressions, "walk", cramped)
    if room:
        assert_same(selection().fit(table), expected)
        assert sizes == [12, 6, 3, 3, 3, 3]
    else:
        with pytest.raises(MemoryError, match="One resample does not fit"):
            selection().fit(table)


def test_ctrl_c_and_resume(table, expected, tmp_path, monkeypatch, chunks):
    write = Checkpoint.write

    def interrupted(self, done, tally):
        write(self, done, tally)
        if len(done) == 6:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Checkpoint, "write", interrupted)
        selection(checkpoint=tmp_path / "run", chunk_size=3).fit(table)
    for _ in range(2):
        assert_same(selection(checkpoint=tmp_path / "run").fit(table), expected)
    assert chunks == [3, 3, 6]


def test_a_kill_while_writing_and_resume(table, expected, tmp_path, chunks):
    script = """
import os, signal, sys
from resampling.test_workers import mixed_table, selection
writes = []
def fsync(_):
    writes.append(1)
    if len(writes) == 4:  # the empty file, two chunks, and a third that never lands
        os.kill(os.getpid(), signal.SIGKILL)
os.fsync = fsync
selection(checkpoint=sys.argv[1], chunk_size=2).fit(mixed_table())
"""
    killed = subprocess.run([sys.executable, "-c", script, tmp_path / "run"], cwd=ROOT / "tests")
    assert killed.returncode == -signal.SIGKILL
    assert_same(selection(checkpoint=tmp_path / "run").fit(table), expected)
    assert chunks == [8]


@pytest.mark.parametrize(
    ("settings", "cell", "cause"),
    [
        ({}, 1, "data"),
        ({"random_state": 1}, 0, "subsamples"),
        ({"rhos": [0.3]}, 0, "rhos"),
        ({"estimator__rule": "min"}, 0, "rule"),
    ],
)
def test_another_runs_checkpoint_is_refused_and_left_intact(table, tmp_path, settings, cell, cause):
    selection(checkpoint=(path := tmp_path / "run")).fit(table)
    saved = path.read_bytes()
    table.iloc[7, 0] += cell
    with pytest.raises(ValueError, match=f"other {cause}"):
        selection(checkpoint=path, **settings).fit(table)
    assert path.read_bytes() == saved


def test_a_file_that_is_no_checkpoint_is_left_intact(table, tmp_path):
    (path := tmp_path / "thesis.txt").write_text("Chapter 1")
    with pytest.raises(ValueError, match="not a torchmgm checkpoint"):
        selection(checkpoint=path).fit(table)
    assert path.read_text() == "Chapter 1"


def test_dask_goes_on_after_a_worker_is_lost(table, expected):
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **options) as cluster, Client(cluster) as client:
        pids, killed = client.run(os.getpid), threading.Event()

        def kill_a_busy_worker():
            deadline = time.monotonic() + 60
            while not killed.wait(0.02) and time.monotonic() < deadline:
                if busy := [worker for worker, tasks in client.processing().items() if tasks]:
                    os.kill(pids[busy[0]], signal.SIGKILL)
                    killed.set()

        (killer := threading.Thread(target=kill_a_busy_worker)).start()
        with joblib.parallel_config("dask"):
            found = selection(chunk_size=2).fit(table)
        assert killed.is_set()
        killer.join()
    assert_same(found, expected)


def test_a_dask_cluster_of_one_worker_does_the_work(table, expected, chunks):
    options = {"n_workers": 1, "threads_per_worker": 1, "dashboard_address": None}
    with (
        LocalCluster(host="127.0.0.1", **options) as cluster,
        Client(cluster),
        joblib.parallel_config("dask"),
    ):
        assert_same(selection().fit(table), expected)
    assert not chunks  # this process walked nothing


@pytest.mark.parametrize("seconds_each", [0.001, 0.4, 9, 40])
@pytest.mark.parametrize("count", [1, 2])
def test_chunks_grow_until_one_would_delay_a_checkpoint(seconds_each, count):
    pacer, sizes = pacing.Pacer(count, capacity=500, work=2e9), []
    for chunk in pacer.chunks(list(range(1000))):
        pacer.record(len(chunk), seconds_each * len(chunk))
        sizes.append(len(chunk))
    assert sum(sizes) == 1000 and sizes[0] == 1
    assert max(sizes) * seconds_each <= max(15, seconds_each)
    assert max(sizes) * seconds_each > 7 or len(sizes) <= 7 * count


def test_workers_on_one_device_share_its_memory(table, monkeypatch):
    monkeypatch.setattr(device_memory, "_unallocated", lambda _: 12 << 30)
    coded, settings = prepared(MixedGraphicalModel(device="cpu"), table)
    samples, cpu = {number: np.arange(50) for number in range(3)}, settings.device

    def free(*_):
        return device_memory.free_memory(cpu)

    with joblib.parallel_config("threading"):
        found = workers.run_chunks(free, coded, settings, samples, workers.Resources((cpu,), 3))
        assert [result for _, result in found] == [4 << 30] * 3


def test_ctrl_c_stops_the_threads_and_keeps_finished_chunks(table, tmp_path, monkeypatch):
    walk, write, stopped = NodeRegressions.walk, Checkpoint.write, []

    def endless_after_the_first(regressions, samples):
        if not any(np.array_equal(samples[0], rows) for rows in first):
            try:
                while True:
                    raise_if_stopped()
                    time.sleep(0.01)
            finally:
                stopped.append(True)
        return walk(regressions, samples)

    def write_and_interrupt(self, done, tally):
        write(self, done, tally)
        if done:
            raise KeyboardInterrupt

    first = selection().fit(table).subsamples_[:1]
    monkeypatch.setattr(NodeRegressions, "walk", endless_after_the_first)
    monkeypatch.setattr(Checkpoint, "write", write_and_interrupt)
    with pytest.raises(KeyboardInterrupt):
        run = selection(checkpoint=tmp_path / "run", chunk_size=2)
        run.set_params(estimator__device=["cpu", "cpu"]).fit(table)
    assert stopped and np.load(tmp_path / "run")["done"].tolist() == [0, 1]


def worker_and_room(regressions, samples):
    time.sleep(0.4)
    return os.getpid(), device_memory.free_memory(torch.device("cpu"))


@pytest.mark.long
def test_dask_workers_that_start_late_get_work_and_plan_within_their_limit(table, monkeypatch):
    coded, settings = prepared(MixedGraphicalModel(device="cpu"), table)
    pickled = []
    monkeypatch.setattr(Table, "__getstate__", lambda own: pickled.append(1) or vars(own), False)
    options = {"threads_per_worker": 1, "dashboard_address": None, "memory_limit": 2_000_000_000}
    with (
        LocalCluster(host="127.0.0.1", n_workers=1, **options) as cluster,
        Client(cluster),
        joblib.parallel_config("dask"),
    ):
        samples, rooms = {number: np.arange(50) for number in range(200)}, {}
        chunks = workers.run_chunks(
            worker_and_room, coded, settings, samples, workers.Resources(chunk_size=1)
        )
        for done, (_, (process, room)) in enumerate(chunks):
            cluster.scale(2)
            rooms[process] = room
            if len(rooms) == 2 and done > 6:
                break
        chunks.close()
    assert len(rooms) == 2 and max(rooms.values()) < 1.6e9
    assert len(pickled) <= 3 < done  # Dask may pickle one task more than once
