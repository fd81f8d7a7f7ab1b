"""How the package tells people what it did to their table."""

import inspect
import warnings
from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import accumulate
from pathlib import Path
from typing import Any, Self

_PACKAGE = str(Path(__file__).parent.parent)
_LONGEST_LIST = 200  # characters, so that a notice stays within a few lines
_TOPIC = ContextVar("topic", default="")


class TableWarning(UserWarning):
    """Rows or columns were left out, or were read in a way that deserves a look."""


class Notice(str):
    """The text of a notice, with what a program needs of it: its `kind`, and the `facts` in it."""

    kind: str
    facts: dict[str, Any]

    def __new__(cls, text: str, kind: str = "", **facts: Any) -> Self:
        notice = super().__new__(cls, text)
        notice.kind, notice.facts = kind, facts
        return notice


def facts_of(notices: Iterable[str], kind: str) -> list[dict[str, Any]]:
    """Those of each of the `notices` that is of this kind."""
    return [own.facts for own in notices if isinstance(own, Notice) and own.kind == kind]


def warn(message: str, category: type[Warning] = TableWarning) -> None:
    """Warn, pointing at the first caller outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(_TOPIC.get() + message if _TOPIC.get() else message, category, stacklevel=level)


@contextmanager
def about(topic: str) -> Iterator[None]:
    """Begin each warning with `topic`, where a result has several graphs."""
    token = _TOPIC.set(f"{topic}: ")
    try:
        yield
    finally:
        _TOPIC.reset(token)


def listing(items: Iterable[str], most: int = 12, between: str = ", ") -> str:
    """'a, b, c and 4 more'. Long items make it stop sooner."""
    items = list(items)
    lengths = accumulate(len(item) + len(between) for item in items[:most])
    shown = max(sum(length <= _LONGEST_LIST for length in lengths), 1)
    more = f" and {len(items) - shown:,} more" if len(items) > shown else ""
    return between.join(items[:shown]) + more


def quoted(names: Iterable[Hashable], most: int = 12) -> str:
    """`listing` of names in quotes."""
    return listing(map(repr, names), most)


def count(number: int, noun: str, plural: str = "") -> str:
    """'1 row', '1,200 rows'."""
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"
