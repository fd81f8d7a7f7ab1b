"""Predict the memory of a whole fit, with its imputation and tests, before any of it is begun."""

import numpy as np

from ..model.factors import Factors
from ..model.problems.memory import predict_memory, refuse_past
from ..model.problems.settings import Settings
from ..solver import free_memory
from ..tables import Table
from .imputation import copies_for
from .samples import Kinds, terms_of

# Bytes on the host for each ordered pair of nodes. These are fitted to the peaks that
# `scripts/benchmark.py memory` measures.
_PAIR_BYTES_TO_MEASURE = 40  # weights, signs and strengths
_PAIR_BYTES_TO_TEST = 150  # statistics, p-values, rates and their temporaries
_PAIR_BYTES_PER_IMPUTATION = 60  # each one's own statistics
_CELL_BYTES = 24  # the coded table, and its standardised copy


def predict_whole_fit(table: Table, settings: Settings, tested: bool, kinds: Kinds) -> int:
    """The most bytes that a fit takes, if its device shares the host's memory."""
    on_device, on_host = _by_place(table, settings, tested, kinds)
    return on_device + on_host


def _by_place(table: Table, settings: Settings, tested: bool, kinds: Kinds) -> tuple[int, int]:
    factors, rows = Factors.of(table), len(table.rows)
    imputed = bool(np.isnan(table.cells).any())
    copies = copies_for(table.cells.size) if imputed else 1
    path = predict_memory(factors, rows * copies, settings, free_memory(settings.device))
    expanded = terms_of(table, kinds).factor_count - len(factors)
    columns = copies * rows * expanded * settings.dtype.itemsize
    pair_bytes = _PAIR_BYTES_TO_MEASURE + tested * _PAIR_BYTES_TO_TEST
    pair_bytes += (copies - 1) * (_PAIR_BYTES_PER_IMPUTATION if tested else _PAIR_BYTES_TO_MEASURE)
    on_host = pair_bytes * len(factors.variables) ** 2 + copies * _CELL_BYTES * table.cells.size
    return path + columns, on_host


def check_whole_fit(table: Table, settings: Settings, tested: bool, kinds: Kinds) -> None:
    """Raise ValueError if the device or the host would run out."""
    on_device, on_host = _by_place(table, settings, tested, kinds)
    factors, rows = Factors.of(table), len(table.rows)
    if settings.device.type == "cpu":
        refuse_past(on_device + on_host, factors, rows, settings)
    else:
        refuse_past(on_device, factors, rows, settings)
        refuse_past(on_host, factors, rows, settings.on_host())
