"""Tables whose rows are not observations: a correlation matrix, or variables in rows."""

import re
from collections.abc import Sequence

import numpy as np

from ..cells import Column
from ..kinds import named_like_id

_FEATURE = re.compile(
    r"(?i)(gene|probe|probeset|transcript|protein|peptide|metabolite|compound|feature|variable"
    r"|otu|asv|taxon|taxa|snp|marker|cpg|analyte|indicator|ensembl|id_ref)s?([\W_]?(id|name|symbol))?"
)
_SAMPLE = re.compile(
    r"(?i)(sample|subject|patient|participant|case|donor|mouse|gsm|srr|tcga)[\W_]?\d.*"
)
_FEWEST_ROWS = 3
_SAME_PROFILE = 0.9  # the median rank correlation of columns, which only rows of unlike scales give
_TRIED = 200  # rows and columns


def shape_notices(columns: Sequence[Column]) -> list[str]:
    """A notice if the table as a whole is not one of observations in rows."""
    if len(columns) < _FEWEST_ROWS or len(columns[0].cells) < _FEWEST_ROWS:
        return []
    rows = len(columns[0].cells)
    labelled = not columns[0].numeric
    numbers = columns[1:] if labelled or len(columns) == rows + 1 else columns
    if not all(column.numeric or not column.present.any() for column in numbers):
        return []
    if len(numbers) == rows and (kind := _matrix_kind(np.array([c.numbers for c in numbers]))):
        return [
            f"The table looks like a {kind} matrix of {rows} variables, but each row was taken for "
            "an observation, so no graph of it means anything. Give the table of observations "
            "that it was computed from."
        ]
    if labelled and _has_variables_in_rows(columns[0], numbers):
        first, second = columns[0].cell(0), columns[0].cell(1)
        return [
            f"The table looks transposed: its rows, such as {first} and {second}, seem to be the "
            "variables. If they are, add --transpose (read_table's transpose=True)."
        ]
    return []


def _matrix_kind(square: np.ndarray) -> str:
    """One triangle may be blank or zero, as papers print it."""
    diagonal, row, column = square.diagonal(), square[0, 1:], square[1:, 0]
    if (np.abs(row - column) > 0.01 * np.abs(row) + 1e-8)[(row != 0) & (column != 0)].any():
        return ""  # as the first row shows of most tables
    (upper, lower) = (x[np.triu_indices(len(square), 1)] for x in (square, square.T))
    halves = [half for half in (upper, lower) if np.nan_to_num(half).any()]
    if not halves or np.isnan(halves).any() or not np.allclose(halves[0], halves[-1], 1e-3, 1e-9):
        return ""
    if np.abs(halves[0]).max() <= 1 and (np.isnan(diagonal) | np.isclose(diagonal, 1)).all():
        return "correlation"
    return "covariance" if len(halves) == 2 and (diagonal > 0).all() else ""


def _has_variables_in_rows(names: Column, numbers: Sequence[Column]) -> bool:
    if names.cells.dtype.kind not in "OU" or not isinstance(names.cells[0], str):
        return False
    headed = _FEATURE.fullmatch(str(names.name).strip())
    of_samples = all(_SAMPLE.fullmatch(str(column.name)) for column in numbers)
    unnamed = str(names.name).startswith("Unnamed")
    try:
        if names.distinct < 0.9 * len(names.cells):
            return False
    except TypeError:  # cells that are lists, which typing refuses by name
        return False
    if headed or of_samples:
        return True
    if (named_like_id(names) and not unnamed) or len(numbers) < 5 or len(names.cells) < 5:
        return False
    cells = np.nan_to_num([column.numbers[:_TRIED] for column in numbers[:_TRIED]])
    correlations = np.asarray(np.corrcoef(cells.argsort().argsort()))[
        np.triu_indices(len(cells), 1)
    ]
    # Repeated measures of people agree as well, but people do not differ tenfold in size.
    sizes = np.quantile(np.abs(cells).mean(0), [0.1, 0.9])
    return bool(np.median(correlations) > _SAME_PROFILE and sizes[1] > 10 * sizes[0])
