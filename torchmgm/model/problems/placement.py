"""Where a job runs, and on which engine. Both follow from its size and the cores, never a cache."""

from dataclasses import replace
from typing import NamedTuple

import torch

from ...common.notices import warn
from ...solver import can_compile, hardware
from ...solver.threads import cores
from ..factors import Factors
from .memory import count_coefficients
from .settings import Settings

# Coefficients times rows. Below this, tensors finish in the time that loading the kernels takes.
_WORTH_COMPILING = 400_000
# Likewise for the tests. Tensors take a few tenths of a second, which would not repay compiling.
_WORTH_COMPILING_TESTS = 5_000_000
# For "auto". A core's `work` in a second, on each engine: rough, as workloads differ tenfold.
_CORE_RATES = {"compiled": 5e9, "tensor": 1e9}
# No GPU was measured: these are cautious guesses, and `torchmgm check` times the real one.
_GPU_RATE = 5e11
_GPU_START = 1.0  # seconds, for CUDA
_LAUNCH_SECONDS = 8e-6
_LAUNCHES = 30_000  # of a default fit, or of one chunk of resamples
_CHUNK_WORK = 1e12  # that a card holds at once
_GROUP_COST = 6  # of the exact group penalty, over the compiled ℓ1 path


class Place(NamedTuple):
    """Where some regressions were solved."""

    device: str
    engine: str


def work(factors: Factors, rows: int, settings: Settings, fits: int) -> float:
    """The multiplications of one full gradient for each of `fits`, or their like in time."""
    cost = _GROUP_COST if settings.penalty == "group" else 1
    return float(count_coefficients(factors, settings)) * rows * fits * cost


def _compiles(settings: Settings, worthwhile: bool) -> bool:
    if settings.engine == "tensor" or settings.device.type != "cpu":
        return False
    return (worthwhile or settings.engine == "compiled") and can_compile()


def is_compiled(factors: Factors, rows: int, settings: Settings) -> bool:
    """Whether the compiled engine takes this table."""
    return _compiles(settings, work(factors, rows, settings, fits=1) >= _WORTH_COMPILING)


def has_compiled_tests(factors: Factors, rows: int, settings: Settings, samples: int) -> bool:
    """Whether the compiled engine takes the unpenalised regressions of `samples` of this table."""
    size = float(count_coefficients(factors, settings)) * rows * max(samples, settings.fits)
    return _compiles(settings, size >= _WORTH_COMPILING_TESTS)


def place_of(factors: Factors, rows: int, settings: Settings) -> Place:
    compiled = is_compiled(factors, rows, settings) or has_compiled_tests(
        factors, rows, settings, 1
    )
    engine = "compiled" if compiled else "tensor"
    return Place(hardware.device_name(settings.device), engine)


def is_sooner_on_a_gpu(factors: Factors, rows: int, settings: Settings, fits: int) -> bool:
    """Whether a GPU, with its start and its launches, should finish before the CPU's cores."""
    size = work(factors, rows, settings, fits)
    engine = "compiled" if is_compiled(factors, rows, settings.on_host()) else "tensor"
    on_cpu = size / (_CORE_RATES[engine] * cores())
    launching = _LAUNCHES * _LAUNCH_SECONDS * (1 + size // _CHUNK_WORK)
    return _GPU_START + launching + size / _GPU_RATE < on_cpu


def on_best_device(factors: Factors, rows: int, settings: Settings, fits: int) -> Settings:
    """`settings` on the device that "auto" means for a job of `fits`. Warns of an unused GPU."""
    large = settings.engine != "compiled" and is_sooner_on_a_gpu(factors, rows, settings, fits)
    if large:
        device, reason = hardware.best_device(settings.dtype)
    else:
        device = torch.device("cpu")
        reason = hardware.why_no_cuda()
    if reason:
        warn(
            f"Running on the CPU: {reason}. The README says how to get a build of torch for the "
            "card, and `torchmgm check` tests it. To silence this, use --device cpu.",
            UserWarning,
        )
    return replace(settings, device=device, wants_gpu=large)
