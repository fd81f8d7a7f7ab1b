"""From a frame to typed, coded and checked columns. Does not import torch."""

from .declarations import Coding
from .frames import (
    as_frame,
    find_column,
    find_columns,
    find_names,
    row_values,
    row_weights,
    split_off,
)
from .pair_rules import PairRules
from .preparation import prepare
from .table import Table, encode
from .variables import Continuous, Count, Discrete, Ordinal, Variable

__all__ = [
    "Coding",
    "Continuous",
    "Count",
    "Discrete",
    "Ordinal",
    "PairRules",
    "Table",
    "Variable",
    "as_frame",
    "encode",
    "find_column",
    "find_columns",
    "find_names",
    "prepare",
    "row_values",
    "row_weights",
    "split_off",
]
