"""From the flags that name a file and its columns to a frame and the columns' roles."""

import csv
from argparse import Namespace
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from ..common.notices import count
from ..files.reading import read_table
from ..tables import find_columns
from ..tables.declarations import find_pairs
from . import terminal

_FILE_OPTIONS = ["sheet", "sep", "decimal", "encoding", "header", "skip_rows", "header_rows"]
_FILE_OPTIONS += ["transpose", "max_size"]
_ROLES = {"weights": "sample_weight", "groups": "groups", "by": "by", "paired": "paired"}
_ROLES |= {role: role for role in ("along", "subject", "day", "time")}


def named(frame: pd.DataFrame, values: list[str] | None, flag: str) -> list[Hashable]:
    """The columns in lists like A,B."""
    return find_columns(
        frame, [item for value in values or [] for item in _items(frame, value)], flag
    )


def _items(frame: pd.DataFrame, value: str) -> list[str | int]:
    """A name that holds a comma may stand alone, or in quotes."""
    parts = [value] if value in frame else next(csv.reader([value], skipinitialspace=True), [])
    return [
        int(part) if part not in frame and part.isdecimal() else part
        for part in filter(None, map(str.strip, parts))
    ]


def _pairs(
    frame: pd.DataFrame, values: list[str], flag: str, covariates: Sequence[Hashable]
) -> list[list[Hashable]]:
    """From values like A,B or A*,B or a file. One pattern or range gives all pairs within it."""
    pairs: list[list[Hashable]] = []
    for value in values:
        sides = _items(frame, value)
        listed = value if Path(value).is_file() else [sides * 2 if len(sides) == 1 else sides]
        pairs += map(list, find_pairs(frame, listed, flag, covariates))
    return pairs


def _ordinal(frame: pd.DataFrame, values: list[str], chosen: set[Hashable]) -> Any:
    """The argument `ordinal`, from values like A,B or auto or A=low<mid<high."""
    orders: dict[Hashable, list[str] | None] = {}
    for value in values:
        name, _, levels = value.partition("=")
        if value == "auto" and value not in frame:
            orders[value] = None
        elif "<" in levels and value not in frame:
            orders |= dict.fromkeys(
                chosen.intersection(named(frame, [name], "--ordinal")), levels.split("<")
            )
        else:
            orders = {
                name: None for name in named(frame, [value], "--ordinal") if name in chosen
            } | orders
    return "auto" if values == ["auto"] else orders or None


def read(options: Namespace) -> tuple[pd.DataFrame, dict[str, Any], dict[str, Any]]:
    """The chosen columns, the kinds declared for them, and the weights and groups."""
    reading = {key: getattr(options, key) for key in _FILE_OPTIONS}
    every_column = not any(getattr(options, flag, None) for flag in ("columns", "exclude", *_ROLES))
    frame = read_table(options.table, na_values=options.na, _every_column=every_column, **reading)
    if not getattr(options, "quiet", False):
        terminal.say(f"Read {count(len(frame), 'row')} and {count(frame.shape[1], 'column')}.")
    roles, with_roles = {}, set()
    for flag, role in _ROLES.items():
        if value := getattr(options, flag, None):
            names = named(frame, [value], f"--{flag}")
            if not names or (len(names) > 1 and flag != "day"):
                raise ValueError(f"--{flag} takes one column, not {value!r}.")
            roles[role] = frame[names if len(names) > 1 else names[0]]
            with_roles.update(names)
    chosen = set(named(frame, options.columns, "--columns") or frame.columns)
    chosen -= {
        *named(frame, options.exclude, "--exclude"),
        *with_roles,
    }
    kinds: dict[str, Any] = {}
    for kind in ("covariates", "discrete", "continuous", "counts"):
        names = named(frame, getattr(options, kind), f"--{kind}")
        chosen |= {*names} if kind == "covariates" else set()  # they need not be in --columns too
        kinds[kind] = [name for name in names if name in chosen] or None
    if moderators := named(frame, getattr(options, "moderators", None), "--moderators"):
        kinds["moderators"] = moderators
        chosen |= {*moderators}
    kinds["ordinal"] = _ordinal(frame, options.ordinal or [], chosen)
    if targets := named(frame, getattr(options, "target", None), "--target"):
        kinds["targets"] = targets
        chosen |= {*targets}
    if parts := named(frame, getattr(options, "composition", None), "--composition"):
        kinds["composition"] = [name for name in parts if name in chosen]
    for option in ("forbidden", "known"):
        if values := getattr(options, option, None):
            pairs = _pairs(frame, values, f"--{option}", kinds["covariates"] or ())
            kinds[option] = [pair for pair in pairs if chosen.issuperset(pair)]
    used = frame.loc[:, frame.columns.isin(chosen)]
    by_name = [
        item for value in options.columns or [] for item in _items(frame, value) if item in used
    ]
    used.attrs["asked_for"] = [name for name in by_name if used[name].hasnans]
    return used, kinds, roles


def communities(frame: pd.DataFrame, values: list[str] | None) -> dict[str, list[Hashable]] | None:
    """From values like mood=A1:A5, or from a file with a column of nodes and one of communities."""
    found: dict[str, list[Hashable]] = {}
    for value in values or []:
        if "=" in value and not Path(value).is_file():
            name, _, members = value.partition("=")
            found.setdefault(name.strip(), []).extend(named(frame, [members], "--communities"))
        elif Path(value).is_file() and (listed := read_table(value, header=False)).shape[1] == 2:
            for place, (node, name) in enumerate(listed.astype(str).to_numpy()):
                if place or node in frame:  # the first row may be a header
                    found.setdefault(name, []).extend(named(frame, [node], "--communities"))
        else:
            raise ValueError(
                "--communities takes NAME=COLUMNS, as in mood=A1:A5, or a file with two columns: "
                f"the node and its community. {value!r} is neither."
            )
    return found or None
