"""Which rows a comparison of groups may exchange, and what that design cannot show."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from ...analysis.comparison import Exchanges, contrasts
from ...common.notices import quoted
from ...tables import Table, find_column, row_values

_LOW_FLOOR = 0.01  # a least possible p-value under this hinders nobody


def split_off_labels(frame: pd.DataFrame, role: Any, option: str) -> tuple[pd.DataFrame, Any]:
    """`frame` without the column that `role` names, if it does, and the value of each row."""
    if role is None:
        return frame, None
    if isinstance(role, Hashable):
        name = find_column(frame, role, option)
        return frame.drop(columns=[name]), frame[name]
    values = (
        role if isinstance(role, pd.Series) else pd.Series(row_values(role, len(frame), option))
    )
    row_values(values, len(frame), option)
    # A column that is constant within each group could have no edge.
    own = values.name in frame.columns and frame[values.name].equals(values)
    return frame.drop(columns=[values.name] * own), values


def exchanges_of(table: Table, labels: np.ndarray, paired: pd.Series | None) -> list[Exchanges]:
    people = None if paired is None else table.numbered(paired, "paired")
    sets = contrasts(labels, people if table.groups is None else table.groups)
    if paired is not None and all((exchanges.blocks < 0).all() for exchanges in sets):
        raise ValueError("paired has no value that occurs in two groups, so no rows are pairs.")
    return sets


def design_notices(recoded: np.ndarray, sets: list[Exchanges]) -> list[str]:
    notices = []
    if len(recoded):
        notices.append(
            f"The groups answer {quoted(recoded, 8)} so differently, as with a floor, that one "
            "graph would look like two. These were cut only where all groups have answers, so the "
            "groups' graphs are weaker here than when fitted alone."
        )
    if len(sets) > 1:
        notices.append(
            f"Only some groups are paired, so each of the {len(sets)} pairs of groups was permuted "
            f"by itself, and the least p-value was multiplied by {len(sets)}."
        )
    least = min(len(sets) * min(exchanges.least_p_value() for exchanges in sets), 1)
    if least > _LOW_FLOOR:
        notices.append(
            f"With so few clusters or pairs, no p-value can be under {least:.2g}, however much the "
            "groups differ. If the clusters are a few sites, adjust for them (--covariates) "
            "instead."
        )
    return notices
