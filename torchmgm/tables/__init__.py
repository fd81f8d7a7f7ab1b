"""From a frame to typed, coded and checked columns. Does not import torch."""

from .frames import as_frame, find_columns, find_names, row_values, row_weights
from .table import Coding, Table, encode, prepare
from .variables import Continuous, Discrete, Variable

__all__ = [
    "Coding",
    "Continuous",
    "Discrete",
    "Table",
    "Variable",
    "as_frame",
    "encode",
    "find_columns",
    "find_names",
    "prepare",
    "row_values",
    "row_weights",
]
