"""Read files, type columns and code them. Imports nothing else from the package, nor torch."""

from .frames import as_frame, find_columns, find_names, row_values, row_weights
from .notices import TableWarning, count, listing, quoted, warn
from .table import Coding, Table, encode, prepare
from .variables import Continuous, Discrete, Variable

__all__ = [
    "Coding",
    "Continuous",
    "Discrete",
    "Table",
    "TableWarning",
    "Variable",
    "as_frame",
    "count",
    "encode",
    "find_columns",
    "find_names",
    "listing",
    "prepare",
    "quoted",
    "row_values",
    "row_weights",
    "warn",
]
