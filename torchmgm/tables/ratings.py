"""The order of an ordinal column's levels, and which columns look like ratings."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..common.notices import quoted
from ..files.spelling import is_number
from ..files.values import Label, Level, as_level
from .answers import off_the_scale, places_by_number, words
from .cells import Column, level_key

MOST_POINTS = 11  # of what "auto" takes for a rating: 0 to 10 is the longest usual scale
_LONGEST_FILLED = 30  # a run of whole numbers up to this long keeps its unused points

# Each scale runs upwards. Answers joined by "/" stand at one point, in different questionnaires.
_SCALES = [
    """completely disagree/totally disagree/very strongly disagree, strongly disagree/disagree
    strongly, disagree/mostly disagree, moderately disagree, somewhat disagree/disagree somewhat/
    tend to disagree, slightly disagree/disagree a little/disagree slightly/mildly disagree,
    neutral/undecided/neither/neither agree nor disagree/neither disagree nor agree/neither agree
    or disagree, slightly agree/agree a little/agree slightly/mildly agree, somewhat agree/agree
    somewhat/tend to agree, moderately agree, agree/mostly agree, strongly agree/agree strongly,
    completely agree/totally agree/very strongly agree""",
    """never/not at all, almost never/hardly ever/very rarely, rarely/seldom, occasionally/once in
    a while, sometimes, about half the time, fairly often, often/frequently, very often/very
    frequently, usually/most of the time/mostly, almost always/nearly always,
    always/all the time""",
    """none of the time, a little of the time, some of the time, a good bit of the time, most of
    the time, all of the time""",
    "not at all, several days, more than half the days, nearly every day",
    "never, yearly, less than monthly, monthly, weekly, daily/daily or almost daily",
    """none/absent/normal/not present, minimal/very mild, slight, mild, moderate, moderately
    severe/marked, severe, very severe, extreme/extremely severe/profound""",
    """not at all, very little, a little/a little bit/slightly, somewhat, moderately, quite a bit,
    a lot/very/much, very much/a great deal, extremely""",
    "very low, low, medium/moderate/average, high, very high",
    "very poor/very bad, poor/bad, fair/average, good, very good, excellent",
    """extremely dissatisfied, very dissatisfied, dissatisfied, somewhat dissatisfied, neutral/
    neither satisfied nor dissatisfied, somewhat satisfied, satisfied, very satisfied, extremely
    satisfied""",
]
_POINTS = [
    {
        " ".join(answer.split()): point
        for point, answers in enumerate(scale.split(","))
        for answer in answers.split("/")
    }
    for scale in _SCALES
]


def _by_wording(names: Sequence[Level]) -> list[Level] | None:
    """`names` in order, if their numbers give one, or they are points of one usual scale."""
    answers = [" ".join(words(name)) for name in names]
    readings: list[Any] = [places_by_number(names) or [None]]
    readings += [[points.get(answer) for answer in answers] for points in _POINTS]
    for points in readings:
        if None not in points and len(set(points)) == len(names):
            return [names[place] for place in np.argsort(np.array(points))]
    return None


def _has_codes(column: Column) -> bool:
    labels = column.cells.categories if column.categorical else [None]
    return all(isinstance(label, Label) for label in labels) and column.measured


def ordered_levels(column: Column, given: Any = None) -> tuple[Level, ...]:
    """The levels of `column` from the lowest up. Raises ValueError if their order is unknown."""
    names = column.levels.names
    if given is not None:
        return _checked(column, given)
    if column.categorical and column.cells.ordered:
        declared = (as_level(level) for level in column.cells.categories)
        spelled = {level_key(level): level for level in declared if level != ""}
        off = off_the_scale([level for level in spelled.values() if level not in names])
        return tuple(level for level in spelled.values() if level not in off)
    if _has_codes(column):
        return names
    if not any(isinstance(name, str) for name in names):
        numbers = sorted(map(float, names))
        filled = column.whole and numbers[-1] - numbers[0] < _LONGEST_FILLED and len(names) > 2
        steps = np.diff(numbers)
        if filled and np.median(steps) == 1:
            return tuple(range(int(numbers[0]), int(numbers[-1]) + 1))
        return tuple(sorted(names))
    if ordered := _by_wording(names):
        return tuple(ordered)
    raise ValueError(
        f"The order of the levels of {column.name!r} is not known: {quoted(names)}. List them from "
        f"the lowest up, as in ordinal={{{column.name!r}: {list(names[:3])!r}}} or --ordinal "
        f'"{column.name}={"<".join(map(str, names[:3]))}". One that is no point of the scale can '
        "be made missing (--na)."
    )


def _checked(column: Column, given: Any) -> tuple[Level, ...]:
    """The caller's list, spelled as the column spells its levels."""
    if isinstance(given, str | set) or not hasattr(given, "__iter__"):
        raise ValueError(f"ordinal needs a list of the levels of {column.name!r}, not {given!r}.")
    spelled = {level_key(str(name)): name for name in column.levels.names}
    textual = isinstance(column.levels.names[0], str)
    levels = [
        spelled.get(level_key(str(level)), str(level) if textual else level)
        for level in map(as_level, given)
    ]
    if not textual:  # an unused point, given as text on the command line
        levels = [as_level(float(x)) if isinstance(x, str) and is_number(x) else x for x in levels]
    if len(set(levels)) < len(levels):
        raise ValueError(f"ordinal lists a level of {column.name!r} twice: {quoted(levels)}.")
    if unlisted := [name for name in column.levels.names if name not in levels]:
        raise ValueError(
            f"ordinal does not list {quoted(unlisted)} among the levels of {column.name!r}. "
            "Add each in its place, or make it missing (--na)."
        )
    return tuple(levels)


def looks_like_rating(column: Column) -> bool:
    """Whether a usable column has a few ordered points. Labelled codes alone may be regions."""
    if not 3 <= column.distinct <= MOST_POINTS:
        return False
    if column.numeric:
        return column.whole and np.nanmax(column.numbers) - np.nanmin(column.numbers) < MOST_POINTS
    return not off_the_scale(column.levels.names) and _in_order(column, column.levels.names)


def rating_but_for(column: Column) -> list[Level]:
    """The answers that are off the scale, if without them a column of levels would be a rating."""
    off = off_the_scale(column.levels.names)
    rest = [name for name in column.levels.names if name not in off]
    return off if off and 3 <= len(rest) <= MOST_POINTS and _in_order(column, rest) else []


def _in_order(column: Column, names: Sequence[Level]) -> bool:
    declared = column.categorical and column.cells.ordered
    return declared or (isinstance(names[0], str) and _by_wording(names) is not None)
