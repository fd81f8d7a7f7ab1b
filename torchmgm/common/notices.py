"""How the package tells people what it did to their table."""

import inspect
import warnings
from collections.abc import Hashable, Iterable
from pathlib import Path

_PACKAGE = str(Path(__file__).parent.parent)


class TableWarning(UserWarning):
    """Rows or columns were left out, or were read in a way that deserves a look."""


def warn(message: str, category: type[Warning] = TableWarning) -> None:
    """Warn, pointing at the first caller outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def listing(items: Iterable[str], most: int = 12, between: str = ", ") -> str:
    """'a, b, c and 4 more'."""
    items = list(items)
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return between.join(items[:most]) + more


def quoted(names: Iterable[Hashable], most: int = 12) -> str:
    """`listing` of names in quotes."""
    return listing(map(repr, names), most)


def count(number: int, noun: str) -> str:
    """'1 row', '1,200 rows'."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
