"""Predict the memory of a fit from its counts alone, so that too large a one is refused at once."""

from typing import NamedTuple

import numpy as np

from ...common.host_memory import ALWAYS_FITS
from ...solver import budget_for, free_memory
from ...solver.l1.weights import MOST_LISTED
from ...solver.memory import TEMPORARIES
from ...solver.threads import cores
from ..factors import Factors
from .families import count_in_products, node_groups
from .settings import Settings

_HOST_BYTES_PER_NODE = 8000  # its coefficients and edges along a grid
_COLUMN_BYTES = 80  # its factors, its place among the gradients, its mean and its weight
# On a CPU a larger chunk is no faster, and it delays checkpoints and the progress bar.
_CPU_BYTES = 1 << 28
_CPU_PROBLEMS = 5000
_LARGEST_BUILT = 1 << 22  # elements of a design that `pose` builds; a Gram matrix may have twice
_STATE = 1500  # elements for each output: its working set, its last points and its answers
_GROUP_STATE = 24  # copies of the coefficients: dense points, gradients and dual vectors
_COMPILED_COPIES = 3  # of the factors' values: as they are, centred, and as residuals
_USUAL_SUPPORT = 128  # coefficients of a regression; a larger one takes a bucket of its own
WAYS_OUT = (
    "drop the products (--no-interactions, interactions=False), merge rare levels, "
    "or use fewer columns (--columns)"
)


class _Size(NamedTuple):
    """The extent of a family on one sample."""

    targets: int
    outputs: int
    columns: int

    @property
    def coefficients(self) -> int:
        return self.targets * self.outputs * self.columns


def _sizes(factors: Factors, settings: Settings) -> list[_Size]:
    z, y = len(factors.indicators), len(factors.continuous)
    screened, sizes = count_in_products(factors), []
    for _, nodes, outputs in node_groups(factors, settings.linear_scores, settings.fitted(factors)):
        discrete = bool(factors.levels[nodes[0]])
        products = (screened * (screened - 1) // 2 if discrete else z * y) * settings.interactions
        products *= not factors.scored[nodes[0]]
        copies = len(settings.kappas) if discrete else 1
        sizes.append(_Size(copies * len(nodes), outputs, len(factors) + products))
    return sizes


def count_coefficients(factors: Factors, settings: Settings) -> int:
    """The number of coefficients of all regressions, for one sample."""
    return sum(size.coefficients for size in _sizes(factors, settings))


def sample_memory(factors: Factors, rows: int, settings: Settings) -> int:
    """Bytes that stay on the device for each sample of `rows` rows in a batch."""
    elements = 6 * rows * len(factors)  # as they are and centred, for the fit and for the tests
    for size in _sizes(factors, settings):
        design = min(size.columns * rows, _LARGEST_BUILT)
        gram = min(size.columns**2, 2 * _LARGEST_BUILT) * (size.outputs == 1)
        elements += max(design, gram) + size.targets * size.outputs * (2 * rows + _STATE)
        elements += _GROUP_STATE * size.coefficients * (settings.penalty == "group")
    return elements * settings.dtype.itemsize


def predict_memory(factors: Factors, rows: int, settings: Settings, free: int) -> int:
    """The most bytes that one fit takes on its device, if that has `free` bytes to plan with."""
    itemsize = settings.dtype.itemsize
    budget = budget_for(settings.device, settings.dtype)
    resident = _penalty_memory(factors, settings) + sample_memory(factors, rows, settings)
    spare = max(free - resident, 0) // (2 * TEMPORARIES * itemsize)
    threads = cores() if settings.device.type == "cpu" else 1
    block, largest = min(rows, budget.rows), 0
    for size in _sizes(factors, settings):
        support = min(size.outputs * size.columns, _USUAL_SUPPORT)
        one = size.outputs * (size.columns + block) + support * (block + support)
        everything = size.targets * max(one, size.outputs * len(factors) * rows // 4)
        largest = max(largest, one, min(everything, threads * budget.bucket, spare))
    return resident + TEMPORARIES * largest * itemsize


def predict_path(factors: Factors, rows: int, settings: Settings, compiled: bool) -> int:
    """The most bytes that one path takes now. The `compiled` engine builds no designs."""
    if not compiled:
        return predict_memory(factors, rows, settings, free_memory(settings.device))
    copies = _COMPILED_COPIES * rows * len(factors) * settings.dtype.itemsize
    return _penalty_memory(factors, settings) + copies


def _penalty_memory(factors: Factors, settings: Settings) -> int:
    """The group penalty has a scale for every coefficient, and ℓ1 lists them only if few."""
    listed = count_coefficients(factors, settings)
    listed = listed if settings.penalty == "group" else min(listed, MOST_LISTED)
    columns = sum(size.columns for size in _sizes(factors, settings))
    return listed * (settings.dtype.itemsize + 2) + columns * _COLUMN_BYTES


def refuse_past(needed: int, factors: Factors, rows: int, settings: Settings) -> None:
    """Raise ValueError unless the device has `needed` bytes free."""
    on_host = settings.device.type == "cpu"
    if not (on_host and needed <= ALWAYS_FITS) and needed > (free := free_memory(settings.device)):
        z = np.count_nonzero(factors.levels)
        y = np.count_nonzero(factors.levels == 0)
        ways = WAYS_OUT if settings.interactions else WAYS_OUT.split("), ", 1)[1]
        raise ValueError(
            f"A fit of {z:,} discrete and {y:,} other variables on {rows:,} rows needs about "
            f"{needed / 1e9:,.2f} GB of memory, and {settings.device} has {free / 1e9:,.2f} GB "
            f"free. To go on, {ways}."
        )


def chunk_capacity(factors: Factors, rows: int, settings: Settings) -> int:
    """How many samples of `rows` rows one worker can solve at once."""
    problems = sum(size.targets for size in _sizes(factors, settings))
    each = sample_memory(factors, rows, settings) + _HOST_BYTES_PER_NODE * problems
    room = free_memory(settings.device) // 2
    if settings.device.type != "cpu":
        return max(room // each, 1)
    return max(min(min(room, _CPU_BYTES) // each, _CPU_PROBLEMS // problems), 1)
