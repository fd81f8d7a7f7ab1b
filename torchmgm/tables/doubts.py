"""Notices about readings of columns that could be wrong."""

import re
from collections.abc import Hashable, Sequence

from ..common.notices import listing, quoted
from ..files.values import FEW_VALUES, Level
from .answers import begin_with_numbers, off_the_scale
from .cells import MAX_LEVELS, Column, level_key
from .declarations import Declarations
from .ratings import looks_like_rating, rating_but_for
from .traps.advice import column_flag, flag
from .variables import Continuous, Count, Discrete, Ordinal, Variable

_ROWS_PER_CODE = 3  # with fewer, whole numbers are too many to be the codes of groups
_PLAIN_AMOUNT = re.compile(
    r"(?i)(.*[\W_])?(age|alter|edad|years?|income|bmi|height|weight)([\W_].*)?"
)


def looks_like_codes(column: Column) -> bool:
    """Whether a numeric column has a few whole values, as coded categories do."""
    return column.distinct <= FEW_VALUES and column.whole


def doubts(
    columns: list[Column], variables: Sequence[Variable], declared: Declarations
) -> list[str]:
    guessed: dict[type, list[Column]] = {Continuous: [], Discrete: [], Ordinal: [], Count: []}
    for column, variable in zip(columns, variables, strict=True):
        guessed[type(variable)] += [] if column.name in declared.kinds else [column]
    pairs = zip(columns, variables, strict=True)
    levelled = [c for c, v in pairs if isinstance(v, Discrete | Ordinal) and not c.numeric]
    numbers, unordered = (
        [column for column in guessed[kind] if column.name not in declared.covariates]
        for kind in (Continuous, Discrete)
    )
    notices = _spellings(levelled)
    if text := [column.name for column in guessed[Continuous] if not column.numeric]:
        notices.append(f"Read as numbers, although stored as text: {quoted(text)}.")
    if codes := [column.name for column in numbers if looks_like_codes(column)]:
        notices.append(
            f"Read as continuous, although they hold only a few whole numbers: {quoted(codes)}. "
            "Declare those that are categories (--discrete, discrete=), ratings (--ordinal, "
            "ordinal=; 'auto' finds them) or counts (--counts, counts=)."
        )
    covariates = (c for c in guessed[Continuous] if c.name in declared.covariates)
    if codes := [column.name for column in covariates if _may_be_codes(column)]:
        notices.append(
            f"Adjusted for {quoted(codes)} as numbers. Codes for sites or groups must be declared, "
            f"or they will leave false edges: {column_flag('--discrete', codes[:3])} (discrete=). "
            "If they are amounts, --continuous (continuous=) says so."
        )
    notices += _unordered(unordered, declared.find_ratings)
    if ratings := [column.name for column in guessed[Ordinal]]:
        notices.append(
            f"Read as ordinal: {quoted(ratings, 40)}. Declare any that are codes for categories "
            "(--discrete, discrete=)."
        )
    return notices


def _may_be_codes(column: Column) -> bool:
    few = column.distinct <= min(MAX_LEVELS, len(column.cells) / _ROWS_PER_CODE)
    amount = _PLAIN_AMOUNT.fullmatch(str(column.name)) and not looks_like_codes(column)
    return column.whole and (few or looks_like_codes(column)) and not amount


def _spellings(columns: list[Column]) -> list[str]:
    notices = []
    if merged := [column for column in columns if column.levels.merged]:
        cases = (f"Column {c.name!r}: merged {quoted(c.levels.merged, 4)}" for c in merged)
        notices.append(
            f"{listing(cases, 3, '; ')} with levels that differ only in case, width or "
            "outer spaces."
        )
    stopped = []
    for column in columns:
        spelled = {level_key(name): name for name in column.levels.names}
        for key, name in spelled.items():
            if isinstance(key, str) and key.endswith(".") and key[:-1].rstrip() in spelled:
                stopped.append(f"{spelled[key[:-1].rstrip()]!r} and {name!r} in {column.name!r}")
    if stopped:
        notices.append(
            f"Some levels differ only by a final full stop, and were kept apart: "
            f"{listing(stopped, 3, '; ')}. If they are the same, spell them alike."
        )
    return notices


def _unordered(columns: list[Column], wanted_ratings: bool) -> list[str]:
    notices = []
    if scales := [column.name for column in columns if looks_like_rating(column)]:
        notices.append(
            f"Read as unordered, although they look like ratings: {quoted(scales)}. For signed "
            "edges, use --ordinal auto (ordinal='auto')."
        )
    if spoiled := {c.name: off for c in columns if not c.numeric and (off := rating_but_for(c))}:
        notices.append(
            f"Read as unordered, although they look like ratings but for {_off_scale(spoiled)}. "
            f"For signed edges, add {_na_flags(spoiled)} (na_values=), with --ordinal auto."
        )
    texts = (c for c in columns if wanted_ratings and not c.numeric and c.distinct > 2)
    if amounts := [c.name for c in texts if begin_with_numbers(c.levels.names)]:
        notices.append(
            "Read as unordered, because their numbers may be of different units: "
            f"{quoted(amounts)}. "
            'To order one, list its levels from the lowest up, as in --ordinal "NAME=a<b<c".'
        )
    return notices


def _off_scale(answers: dict[Hashable, list[Level]]) -> str:
    distinct = dict.fromkeys(answer for own in answers.values() for answer in own)
    return f"{quoted(distinct, 4)} in {quoted(answers, 6)}"


def _na_flags(answers: dict[Hashable, list[Level]]) -> str:
    distinct = dict.fromkeys(str(answer) for own in answers.values() for answer in own)
    return listing((flag("--na", answer) for answer in distinct), 4, " ")


def without_off_scale_answers(
    columns: list[Column], declared: Declarations
) -> tuple[list[Column], list[str]]:
    """`columns`, with such answers missing in those that are ordinal by no list of levels."""
    found = {
        c.name: off
        for c in columns
        if declared.kinds.get(c.name) == "ordinal" and declared.orders.get(c.name) is None
        if (off := off_the_scale(c.levels.names))
    }
    if not found:
        return columns, []
    notice = (
        f"Read answers that are no point of a scale as missing: {_off_scale(found)}. To do so "
        f"without this notice, add {_na_flags(found)} (na_values=). To keep one, list the levels."
    )
    return [c.without(found[c.name]) if c.name in found else c for c in columns], [notice]
