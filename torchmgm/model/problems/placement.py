"""Where a job runs, and on which engine. Both follow from its size and the cores."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from ...common.notices import warn
from ...solver import can_compile, hardware
from ...solver.assemble import path_is_ready
from ...solver.threads import cores
from ..factors import Factors
from .memory import count_coefficients
from .settings import Settings

# Coefficients times rows. Below this, tensors finish in the time that loading the kernels takes.
_WORTH_COMPILING = 400_000
_WORTH_COMPILING_TESTS = 400_000  # likewise, over all the samples of a job
_COMPILING_SECONDS = 30  # for the kernels of a path, and again for those of the tests
# For "auto". A core's `work` in a second, on each engine: rough, as workloads differ tenfold.
_CORE_RATES = {"compiled": 5e9, "tensor": 1e9}
# No GPU was measured: these are cautious guesses, and `torchmgm check` times the real one.
_GPU_RATE = 5e11
_GPU_START = 1.0  # seconds, for CUDA
_LAUNCH_SECONDS = 8e-6
_LAUNCHES = 30_000  # of one chunk of resamples. A default fit has somewhat fewer.
_CHUNK_WORK = 1e12  # that a card holds at once
FITS_PER_TEST = 60  # what testing all pairs of one table costs, with its screen
_GROUP_COST = 6  # of the exact group penalty, over the compiled ℓ1 path


class Place(NamedTuple):
    """Where some regressions were solved."""

    device: str
    engine: str


def work(factors: Factors, rows: int, settings: Settings, fits: int) -> float:
    """The multiplications of one full gradient for each of `fits`, or their like in time."""
    cost = _GROUP_COST if settings.penalty == "group" else 1
    return float(count_coefficients(factors, settings)) * rows * fits * cost


def with_engines(
    factors: Factors,
    rows: int,
    settings: Settings,
    fits: int,
    tests_are_ready: Callable[[np.dtype], bool],
) -> Settings:
    """`settings` with the kernels that a job of `fits` should use, if it runs on a CPU.

    Kernels that are ready are used for all but tiny tables. Others are compiled only if this job
    would save more time than that takes.
    """
    if settings.engine != "auto":
        return settings
    one_fit, precision = work(factors, rows, settings, fits=1), np.dtype(settings.precision)
    tests_pay = one_fit * max(fits / FITS_PER_TEST, 1) >= _WORTH_COMPILING_TESTS
    if not ((one_fit >= _WORTH_COMPILING or tests_pay) and can_compile()):
        return settings
    saved = one_fit * fits * (1 / _CORE_RATES["tensor"] - 1 / _CORE_RATES["compiled"]) / cores()
    repays = saved >= 2 * _COMPILING_SECONDS
    grouped = settings.penalty == "group"
    return replace(
        settings,
        path_kernels=repays or (one_fit >= _WORTH_COMPILING and path_is_ready(grouped, precision)),
        test_kernels=repays or (tests_pay and tests_are_ready(precision)),
    )


def place_of(settings: Settings) -> Place:
    engine = "compiled" if settings.compiled_paths or settings.compiled_tests else "tensor"
    return Place(hardware.device_name(settings.device), engine)


def is_sooner_on_a_gpu(factors: Factors, rows: int, settings: Settings, fits: int) -> bool:
    """Whether a GPU, with its start and its launches, should finish before the CPU's cores."""
    size = work(factors, rows, settings, fits)
    engine = "compiled" if settings.on_host().compiled_paths else "tensor"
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
