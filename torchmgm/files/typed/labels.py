"""Value labels. No code is merged with another or lost, and each label remembers its code."""

from collections import Counter
from collections.abc import Collection, Hashable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ...common.notices import listing
from ..values import Label, as_level, is_missing_code


def apply_labels(
    frame: pd.DataFrame,
    labels: Mapping[Hashable, Mapping[Any, str]],
    missing: Collection[str],
    notices: list[str],
) -> None:
    """Make a column categorical if all its values have labels. Otherwise it keeps its numbers."""
    apart: dict[Any, list[str]] = {}
    for name, given in labels.items():
        # A dash or a dot only holds the place of a scale's unnamed point.
        own = {code: text.strip() for code, text in given.items() if any(map(str.isalnum, text))}
        unwanted = [code for code, text in own.items() if {text, f"{name}={text}"} & {*missing}]
        column = frame[name].mask(frame[name].isin(unwanted))
        codes = sorted(column.dropna().unique())
        for code in _codes_apart(codes, own):
            apart.setdefault(as_level(code), []).append(f"{name!r} ({own[code]!r})")
        frame[name] = _labelled(column, codes, own) if set(codes) <= own.keys() else column
    if apart:
        cases = (f"{code} in {listing(columns, 4)}" for code, columns in apart.items())
        flags = listing((f"--na {code}" for code in apart), 8, " ")
        notices.append(
            f"Kept labelled codes that lie apart from the other values: {listing(cases, 4, '; ')}. "
            f"If they mean that there is no answer, add {flags} (na_values=), or for one column "
            "--na COLUMN=CODE."
        )


def _codes_apart(codes: list[Any], labels: Mapping[Any, str]) -> list[Any]:
    """Labelled codes that look like those for a missing answer, and are no end of a scale."""
    if not all(isinstance(code, Real) for code in codes):
        return []
    plain = [code for code in codes if code not in labels]
    rest = plain or [code for code in codes if not is_missing_code(code)]
    if not rest:
        return []
    # Grow the rest over its neighbours: 7, 8 and 9 belong to a scale that reaches them one by one.
    low, high = min(rest), max(rest)
    while high + 1 in codes:
        high += 1
    while low - 1 in codes and (low > 0 or min(rest) < 0):
        low -= 1
    outside = [code for code in codes if code in labels and not low <= code <= high]
    return [code for code in outside if is_missing_code(code) or abs(code) > 2 * max(high, -low)]


def _labelled(column: pd.Series, codes: list[Any], labels: Mapping[Any, str]) -> pd.Categorical:
    times = Counter(labels[code].casefold() for code in codes)
    levels = [
        Label(
            labels[code]
            if times[labels[code].casefold()] == 1
            else f"{labels[code]} ({as_level(code)})",
            float(code) if isinstance(code, Real) else np.nan,
        )
        for code in codes
    ]
    return pd.Categorical.from_codes(
        pd.Index(codes).get_indexer(column), pd.Index(levels, dtype=object)
    )
