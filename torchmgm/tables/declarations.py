"""What the user says about the columns, resolved against a frame."""

import os
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..files.reading import read_table
from .cells import Column
from .frames import find_columns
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
    known: Any = None
    targets: Any = None
    composition: Any = None
    hidden: int | str = 0
    cluster_option: str = "groups"  # the argument that notices advise for repeated rows
    moderators: Sequence[Hashable] = ()  # by name

    @property
    def ranks_all(self) -> bool:
        return self.transform == "nonparanormal"


@dataclass(frozen=True)
class Declarations:
    """A `Coding`'s columns, by name."""

    kinds: dict[Hashable, Kind]
    orders: dict[Hashable, Any]  # the levels of ordinal columns, where they were listed
    find_ratings: bool
    covariates: list[Hashable]
    forbidden: list[tuple[Hashable, Hashable]]
    known: list[tuple[Hashable, Hashable]]
    targets: list[Hashable]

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
        forbidden, known = (
            find_pairs(frame, getattr(coding, option), option, covariates)
            for option in ("forbidden", "known")
        )
        targets = find_columns(frame, coding.targets, "targets")
        if coding.targets is not None and not targets:
            raise ValueError("targets is empty. Name at least one column, or leave it out.")
        return cls(kinds, orders, automatic, covariates, forbidden, known, targets)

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


def find_pairs(
    frame: pd.DataFrame, listed: Any, option: str, covariates: Collection[Hashable] = ()
) -> list[tuple[Hashable, Hashable]]:
    """The pairs of names that `listed` gives. Either side of a pair may be a pattern or a range."""
    if isinstance(listed, str | os.PathLike) and Path(listed).is_file():
        listed = _read_pairs(frame, listed, option)
    if isinstance(listed, pd.DataFrame):  # such as some rows of `edges_`
        listed = listed.iloc[:, :2].to_numpy(object)
    names, pairs = {name: [name] for name in frame.columns}, []
    for pair in (
        []
        if listed is None
        else listed
        if np.iterable(listed) and not isinstance(listed, str)
        else [listed]
    ):
        if isinstance(pair, str) or not np.iterable(pair) or len([*pair]) != 2:
            raise ValueError(
                f"{option} must list pairs, as in [('a', 'b')], or name a file of them, and not "
                f"{pair!r}."
            )
        sides = [
            (isinstance(side, Hashable) and names.get(side)) or find_columns(frame, [side], option)
            for side in pair
        ]
        nodes = ([name for name in side if name not in covariates] for side in sides)
        if not (own := [(one, other) for one, other in product(*nodes) if one != other]):
            raise ValueError(f"{option} names {tuple(pair)!r}, which is no pair of two nodes.")
        pairs += own
    return pairs


def _read_pairs(frame: pd.DataFrame, path: Any, option: str) -> list[list[Hashable]]:
    """The first two columns of a file, such as edges.csv. It may have a header."""
    cells = read_table(path, header=False)
    if cells.shape[1] < 2:
        raise ValueError(f"{option}: {str(path)!r} needs two columns, with a pair in each row.")
    # Exports put an apostrophe before a name that a spreadsheet would run.
    names = {mark + str(name): name for mark in ("'", "") for name in frame.columns}
    rows = cells.iloc[:, :2].astype(str).to_numpy().tolist()
    has_header = not any(text in names or {*text} & {*"*?:"} for text in rows[0])
    return [[names.get(text, text) for text in row] for row in rows[has_header:]]
