"""Where a job runs, and on which engine. Both follow from its size, never from a cache."""

from dataclasses import replace
from typing import NamedTuple

import torch

from ...common.notices import warn
from ...solver import can_compile, hardware
from ..factors import Factors
from .memory import count_coefficients
from .settings import Settings

# Coefficients times rows. Below this, tensors finish in the time that loading the kernels takes.
_WORTH_COMPILING = 400_000
# Likewise for the tests. Tensors take a few tenths of a second, which would not repay compiling.
_WORTH_COMPILING_TESTS = 5_000_000
# `work` that two cores finish in about a second, which is less than starting CUDA takes.
_WORTH_A_GPU = 5e9
_GROUP_COST = 6  # of the exact group penalty, over the compiled ℓ1 path


class Place(NamedTuple):
    """Where some regressions were solved."""

    device: str
    engine: str


def work(factors: Factors, rows: int, settings: Settings, fits: int) -> float:
    """The multiplications of one full gradient for each of `fits`, or their like in time."""
    cost = _GROUP_COST if settings.penalty == "group" else 1
    return float(count_coefficients(factors, settings)) * rows * fits * cost


def is_compiled(factors: Factors, rows: int, settings: Settings) -> bool:
    """Whether the compiled engine takes this table."""
    if settings.engine == "tensor" or settings.device.type != "cpu":
        return False
    worthwhile = work(factors, rows, settings, fits=1) >= _WORTH_COMPILING
    return (worthwhile or settings.engine == "compiled") and can_compile()


def has_compiled_tests(factors: Factors, rows: int, settings: Settings, samples: int) -> bool:
    """Whether the compiled engine takes the unpenalised regressions of `samples` of this table."""
    if settings.engine == "tensor" or settings.device.type != "cpu":
        return False
    size = float(count_coefficients(factors, settings)) * rows * max(samples, settings.fits)
    return (size >= _WORTH_COMPILING_TESTS or settings.engine == "compiled") and can_compile()


def place_of(factors: Factors, rows: int, settings: Settings) -> Place:
    engine = "compiled" if is_compiled(factors, rows, settings) else "tensor"
    return Place(hardware.device_name(settings.device), engine)


def on_best_device(factors: Factors, rows: int, settings: Settings, fits: int) -> Settings:
    """`settings` on the device that "auto" means for a job of `fits`. Warns of an unused GPU."""
    large = work(factors, rows, settings, fits) >= _WORTH_A_GPU and settings.engine != "compiled"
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
