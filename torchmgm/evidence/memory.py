"""Predict the memory of a whole fit, with its imputation and tests, before any of it is begun."""

import numpy as np

from ..model.factors import Factors
from ..model.problems.memory import predict_path, refuse_past
from ..model.problems.settings import Settings
from ..tables import Table
from .imputation import copies_for
from .samples import Kinds, terms_of
from .sieve import most_pairs

# Bytes on the host. These are fitted to the peaks that `scripts/benchmark.py memory` measures.
_PAIR_BYTES = 260  # for each that is tested: statistics, p-values, rates and their temporaries
_PAIR_BYTES_PER_IMPUTATION = 170  # each one's own statistics
_CELL_BYTES = 10  # the coded table, and the marks of its missing cells
_CELL_BYTES_TO_TEST = 50  # its copies, and the columns of the regressions that run at once
# The buckets of regressions take this much for each cell, until they reach their full size.
_BUCKET_BYTES = 400, 200_000_000


def predict_whole_fit(table: Table, settings: Settings, tested: bool, kinds: Kinds) -> int:
    """The most bytes that a fit takes, if its device shares the host's memory."""
    on_device, on_host = _by_place(table, Factors.of(table), settings, tested, kinds)
    return on_device + on_host


def _by_place(
    table: Table, factors: Factors, settings: Settings, tested: bool, kinds: Kinds
) -> tuple[int, int]:
    rows = len(table.rows)
    imputed = bool(np.isnan(table.cells).any())
    copies = copies_for(table.cells.size) if imputed else 1
    path = predict_path(factors, rows * copies, settings, settings.compiled_paths)
    expanded = terms_of(table, factors, kinds).factor_count - len(factors)
    columns = copies * rows * expanded * settings.dtype.itemsize
    pair_bytes = (
        tested * most_pairs(factors) * (_PAIR_BYTES + (copies - 1) * _PAIR_BYTES_PER_IMPUTATION)
    )
    starts = copies * len(factors.indicators) * (len(factors) + expanded) * 4  # the fitter's
    cells = copies * table.cells.size
    tests = _CELL_BYTES_TO_TEST * cells + min(_BUCKET_BYTES[0] * cells, _BUCKET_BYTES[1])
    on_host = pair_bytes + starts + _CELL_BYTES * cells
    return path + columns + tested * tests, on_host


def check_whole_fit(
    table: Table, factors: Factors, settings: Settings, tested: bool, kinds: Kinds
) -> None:
    """Raise ValueError if the device or the host would run out."""
    on_device, on_host = _by_place(table, factors, settings, tested, kinds)
    rows = len(table.rows)
    if settings.device.type == "cpu":
        refuse_past(on_device + on_host, factors, rows, settings)
    else:
        refuse_past(on_device, factors, rows, settings)
        refuse_past(on_host, factors, rows, settings.on_host())
