"""Predict the memory of a fit from its counts alone, so that too large a one is refused at once."""

import numpy as np

from ...solver import free_memory
from ..factors import Factors
from .settings import Settings

_HOST_BYTES_PER_PAIR = 64  # adjacency along a grid, and weights at its end
# On a CPU a larger chunk is no faster, and it delays checkpoints and the progress bar.
_CPU_BYTES = 1 << 29
_CPU_PROBLEMS = 5000


def count_coefficients(factors: Factors, settings: Settings) -> int:
    """The number of coefficients of all regressions, for one sample."""
    z, y = len(factors.indicators), len(factors.continuous)
    discrete = continuous = len(factors)
    if settings.interactions:
        discrete, continuous = discrete + y * (y - 1) // 2, continuous + z * y
    return len(settings.kappas) * z * discrete + y * continuous


def sample_memory(factors: Factors, rows: int, settings: Settings) -> int:
    """Bytes on the device for each sample of `rows` rows in a batch."""
    z, y = len(factors.indicators), len(factors.continuous)
    responses = len(settings.kappas) * z + y
    # Small designs and Gram matrices are built; `pose` caps their size.
    built = min((len(factors) + y * y // 2) * rows, 1 << 22) + min(
        ((z + 1) * (y + 1)) ** 2, 1 << 23
    )
    elements = rows * (4 * len(factors) + 2 * responses) + built + 1500 * responses
    if settings.penalty == "group":  # dense points, gradients and dual vectors
        elements += 24 * count_coefficients(factors, settings)
    return elements * settings.dtype.itemsize


def check_memory(factors: Factors, rows: int, settings: Settings) -> None:
    """Raise ValueError if one fit would not fit on its device."""
    weights = count_coefficients(factors, settings) * (settings.dtype.itemsize + 2)
    needed, free = weights + sample_memory(factors, rows, settings), free_memory(settings.device)
    if needed > free:
        z, y = np.count_nonzero(factors.levels), len(factors.continuous)
        pairwise = "drop the products (--no-interactions, interactions=False), "
        raise ValueError(
            f"A fit of {z:,} discrete and {y:,} continuous variables on {rows:,} rows needs about "
            f"{needed / 1e9:,.1f} GB of memory, and {settings.device} has {free / 1e9:,.1f} GB "
            f"free. To go on, {pairwise if settings.interactions else ''}merge rare levels, "
            "or use fewer columns (--columns)."
        )


def chunk_capacity(factors: Factors, rows: int, settings: Settings, workers: int = 1) -> int:
    """How many samples of `rows` rows to solve at once."""
    nodes, kappas = len(factors.variables), len(settings.kappas)
    each = sample_memory(factors, rows, settings) + _HOST_BYTES_PER_PAIR * kappas * nodes**2
    room = free_memory(settings.device) // 2
    if settings.device.type != "cpu":
        return max(room // each, 1)
    problems = kappas * int(np.count_nonzero(factors.levels)) + len(factors.continuous)
    return max(min(min(room // workers, _CPU_BYTES) // each, _CPU_PROBLEMS // problems), 1)
