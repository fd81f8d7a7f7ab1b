"""Other devices, and the caller's global settings."""

import re
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import torch
from conftest import BEST_DEVICE, IS_SOONER, prepared

from torchmgm import MixedGraphicalModel, StabilitySelection, TunedMixedGraphicalModel, load
from torchmgm.estimators.support.options import Options
from torchmgm.model.factors import Factors
from torchmgm.model.problems import placement
from torchmgm.solver import hardware, memory
from torchmgm.solver.l1 import working_sets


@pytest.mark.long
def test_on_the_simulated_device():
    checks = Path(__file__).with_name("device_checks.py")
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", str(checks)]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout[-6000:] + result.stderr[-2000:]


def test_a_gpu_gets_larger_operations_than_a_cpu():
    cpu, other = (memory.budget_for(torch.device(kind), torch.float32) for kind in ("cpu", "meta"))
    assert other.bucket >= 32 * cpu.bucket and other.tile >= 32 * cpu.tile
    assert other.rows == cpu.rows
    assert memory.budget_for(torch.device("meta"), torch.float64).bucket == other.bucket // 2


def test_an_inherited_tf32_goes_on_being_inherited(table):
    torch.backends.fp32_precision = "tf32"
    try:
        MixedGraphicalModel(device="cpu").fit(table)
        assert torch.backends.cuda.matmul.fp32_precision == "tf32"
    finally:
        torch.backends.fp32_precision = "none"
    assert torch.backends.cuda.matmul.fp32_precision == "none"


def test_only_one_thread_probes_at_a_time(monkeypatch):
    inside, most, factorise = [], [], torch.linalg.cholesky_ex

    def slow(matrix):
        inside.append(1)
        time.sleep(0.05)
        most.append(len(inside))
        inside.pop()
        return factorise(matrix)

    monkeypatch.setattr(torch.linalg, "cholesky_ex", slow)
    with ThreadPoolExecutor(3) as pool:
        failures = list(pool.map(hardware.probe, [torch.device("cpu")] * 3, [torch.float32] * 3))
    assert failures == [None] * 3 and most == [1] * 3


@pytest.fixture
def auto(monkeypatch, table):
    """The device that "auto" takes for a job of some size, on a machine with an unusable card."""
    monkeypatch.setattr(hardware, "best_device", BEST_DEVICE)
    monkeypatch.setattr(placement, "is_sooner_on_a_gpu", IS_SOONER)
    monkeypatch.setattr(placement, "cores", lambda: 2)
    monkeypatch.setattr(hardware, "_has_nvidia_card", lambda: True)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    factors = Factors.of(prepared(MixedGraphicalModel(device="cpu"), table)[0])
    return lambda fits: (
        Options.of(MixedGraphicalModel()).placed(factors, len(table), fits).device.type
    )


@pytest.mark.parametrize(
    ("build", "reason"), [(None, "a CPU build"), ("13.0", "driver.*CUDA 13.0")]
)
def test_auto_says_why_a_card_is_not_used_and_never_takes_mps(auto, monkeypatch, build, reason):
    monkeypatch.setattr(torch.version, "cuda", build)
    with pytest.warns(UserWarning, match=f"NVIDIA card.*{reason}"):
        assert auto(10**6) == "cpu"


def test_auto_keeps_a_job_that_many_cores_finish_first(auto, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(hardware, "probe", lambda *_: None)
    least = next(fits for fits in 2 ** np.arange(30) if auto(int(fits)) == "cuda")
    monkeypatch.setattr(placement, "cores", lambda: 32)
    assert (auto(4 * int(least)), auto(1000 * int(least))) == ("cpu", "cuda")


@pytest.mark.filterwarnings("error")
def test_auto_takes_cuda_for_a_large_job_after_a_probe(auto, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(hardware, "probe", lambda *_: None)
    assert (auto(1), auto(10**6)) == ("cpu", "cuda")
    monkeypatch.setattr(hardware, "probe", lambda *_: "no kernel image is available")
    with pytest.warns(UserWarning, match="failed a small test: no kernel image"):
        assert auto(10**6) == "cpu"


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces ulimit -v")
def test_a_fit_beyond_ulimit_is_one_line(tmp_path):
    random = np.random.default_rng(0)
    values = np.c_[random.normal(size=(15, 20_000)).round(2), random.random((15, 8000)) < 0.5]
    np.savetxt(path := tmp_path / "wide.csv", values, "%g", ",")
    command = f"ulimit -v 8000000; exec '{sys.executable}' -m torchmgm fit '{path}' --device cpu"
    result = subprocess.run(["bash", "-c", command], capture_output=True, text=True)
    assert result.returncode == 2 and "Traceback" not in result.stderr
    assert re.search(r"cpu has [0-7]\.\d+ GB free.*--no-interactions", result.stderr)


def test_windows_words_for_no_memory():
    assert memory.is_out_of_memory(
        RuntimeError("DefaultCPUAllocator: not enough memory: you tried")
    )
    assert not memory.is_out_of_memory(RuntimeError("shape mismatch"))


@pytest.fixture
def backends():
    both = (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)
    before = [backend.fp32_precision for backend in both]
    yield both
    both[0].fp32_precision, both[1].fp32_precision = before


@pytest.mark.parametrize("penalty", ["weighted", "group"])
def test_the_callers_settings_change_nothing_and_are_restored(table, backends, penalty):
    model = MixedGraphicalModel(0.2, penalty=penalty, device="cpu")
    expected = model.fit(table).edge_weights_
    backends[0].fp32_precision, backends[1].fp32_precision = "tf32", "bf16"
    torch.set_default_dtype(torch.float64)
    try:
        with torch.autocast("cpu", torch.bfloat16), torch.device("meta"):
            found = model.fit(table).edge_weights_
            assert torch.is_autocast_enabled("cpu") and torch.is_grad_enabled()
        assert torch.get_default_dtype() == torch.float64
    finally:
        torch.set_default_dtype(torch.float32)
    assert np.array_equal(found, expected)
    assert [backend.fp32_precision for backend in backends] == ["tf32", "bf16"]


def test_tf32_is_off_inside_and_restored_after_an_error(table, backends, monkeypatch):
    def fail(*_):
        raise RuntimeError(torch.backends.cuda.matmul.fp32_precision)

    backends[0].fp32_precision = "tf32"
    monkeypatch.setattr(working_sets, "QuadraticLasso", fail)
    with pytest.raises(RuntimeError, match="ieee"):
        MixedGraphicalModel().fit(table)
    assert torch.backends.cuda.matmul.fp32_precision == "tf32"


def real(name, available):
    absent = pytest.mark.skipif(not available, reason=f"there is no {name} device")
    return pytest.param(name, marks=[getattr(pytest.mark, name), absent])


GPUS = [real("cuda", torch.cuda.is_available()), real("mps", torch.backends.mps.is_available())]


@pytest.mark.parametrize("device", GPUS)
@pytest.mark.parametrize("penalty", ["weighted", "group"])
def test_a_real_gpu_gives_the_graph_of_the_cpu(table, device, penalty, tmp_path):
    cpu, gpu = (
        MixedGraphicalModel(0.15, penalty=penalty, device=d).fit(table) for d in ("cpu", device)
    )
    assert gpu.objective_ == pytest.approx(cpu.objective_, abs=1e-5)
    assert np.array_equal(gpu.adjacency_, cpu.adjacency_)
    gpu.save(tmp_path / "model")
    assert load(tmp_path / "model").edges_.equals(gpu.edges_)


@pytest.mark.parametrize("device", GPUS)
@pytest.mark.parametrize("estimator", [StabilitySelection, TunedMixedGraphicalModel])
def test_selection_on_a_real_gpu(table, device, estimator):
    cpu, gpu = (
        estimator(MixedGraphicalModel(calibrate=True, device=d)).fit(table) for d in ("cpu", device)
    )
    assert np.array_equal(gpu.adjacency_, cpu.adjacency_)
