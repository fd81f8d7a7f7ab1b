"""What the user says about the columns, resolved against a frame."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .cells import Column
from .frames import find_column, find_columns
from .kinds import Kind, Reading, as_covariate, classify
from .ratings import looks_like_rating


@dataclass(frozen=True)
class Coding:
    """The user's choices about how columns are read. `MixedGraphicalModel` documents them."""

    discrete: Any = None
    continuous: Any = None
    missing: str = "drop"
    standardize: bool = True
    transform: str | None = None
    frequency_weights: bool = False
    clustered: bool = False  # whether the rows' groups are given
    ordinal: Any = None
    counts: Any = None
    covariates: Any = None
    forbidden: Any = None
    moderators: Sequence[Hashable] = ()  # by name


@dataclass(frozen=True)
class Declarations:
    """A `Coding`'s columns, by name."""

    kinds: dict[Hashable, Kind]
    orders: dict[Hashable, Any]  # the levels of ordinal columns, where they were listed
    find_ratings: bool
    covariates: list[Hashable]
    forbidden: list[list[Hashable]]

    @classmethod
    def of(cls, frame: pd.DataFrame, coding: Coding) -> "Declarations":
        automatic = isinstance(coding.ordinal, str) and coding.ordinal == "auto"
        ordinal = None if automatic else coding.ordinal
        orders: dict[Hashable, Any] = {}
        if isinstance(ordinal, Mapping):
            automatic = "auto" in ordinal and "auto" not in frame
            listed = {
                key: levels for key, levels in ordinal.items() if not automatic or key != "auto"
            }
            for key, levels in listed.items():
                orders |= dict.fromkeys(find_columns(frame, [key], "ordinal"), levels)
            ordinal = list(orders)
        options: dict[str, tuple[Kind, Any]] = {
            "discrete": ("discrete", coding.discrete),
            "continuous": ("continuous", coding.continuous),
            "ordinal": ("ordinal", ordinal),
            "counts": ("count", coding.counts),
        }
        kinds: dict[Hashable, Kind] = {}
        for option, (kind, wanted) in options.items():
            for name in find_columns(frame, wanted, option):
                if kinds.setdefault(name, kind) != kind:
                    raise ValueError(f"Column {name!r} is declared both {kinds[name]} and {kind}.")
        covariates = find_columns(frame, coding.covariates, "covariates")
        return cls(
            kinds, orders, automatic, covariates, _pairs(frame, coding.forbidden, covariates)
        )

    def read(self, columns: Sequence[Column], rows: np.ndarray) -> dict[Hashable, Reading]:
        """How each of `columns` is read. `rows` are their cells' positions in the input."""
        readings = {}
        for column in columns:
            reading = classify(column, self.kinds.get(column.name), rows)
            if column.name in self.covariates and column.name not in self.kinds:
                reading = as_covariate(column, reading, rows)
            free = self.find_ratings and reading.usable and column.name not in self.kinds
            rating = free and column.name not in self.covariates and looks_like_rating(column)
            readings[column.name] = Reading("ordinal") if rating else reading
        return readings


def _pairs(frame: pd.DataFrame, forbidden: Any, covariates: list[Hashable]) -> list[list[Hashable]]:
    if isinstance(forbidden, pd.DataFrame):  # such as some rows of `edges_`
        forbidden = forbidden.iloc[:, :2].to_numpy(object)
    pairs = []
    for pair in [] if forbidden is None else forbidden if np.iterable(forbidden) else [forbidden]:
        if isinstance(pair, str) or not np.iterable(pair) or len([*pair]) != 2:
            raise ValueError(f"forbidden must list pairs, as in [('a', 'b')], and not {pair!r}.")
        names = [find_column(frame, name, "forbidden") for name in pair]
        if names[0] == names[1] or not {*names}.isdisjoint(covariates):
            raise ValueError(f"forbidden names {tuple(names)!r}, which is no pair of two nodes.")
        pairs.append(names)
    return pairs
