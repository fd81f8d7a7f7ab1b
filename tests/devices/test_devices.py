"""Other devices, and the caller's global settings."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

from torchmgm import MixedGraphicalModel, StabilitySelection, TunedMixedGraphicalModel, load
from torchmgm.solver import hardware
from torchmgm.solver.l1 import working_sets


@pytest.mark.long
def test_on_the_simulated_device():
    checks = Path(__file__).with_name("device_checks.py")
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", str(checks)]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout[-6000:] + result.stderr[-2000:]


def test_a_gpu_gets_larger_operations_than_a_cpu():
    cpu, other = (hardware.budget_for(torch.device(kind)) for kind in ("cpu", "meta"))
    assert other.bucket >= 32 * cpu.bucket and other.tile >= 32 * cpu.tile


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
