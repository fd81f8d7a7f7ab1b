"""Fit the names of nodes into the room that a picture or a terminal has for them."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

_NEGATION = re.compile(r"(?i)not?|never|none|nor|without|cannot|\w+n['’]t|nicht|nie|keine?|pas")
_VERY_LONG = 48  # characters; such names are machine-made, and share words that others lack


def wrapped(names: Iterable[Any], width: int) -> list[str]:
    """Whole names, on lines of at most `width` characters. A cut could lose a "not"."""

    def lines(name: str) -> Iterator[str]:
        line = ""
        for word in re.findall(rf"[^\s_]{{1,{width}}}[\s_]?|[\s_]", " ".join(name.split())):
            if line and len(line + word.rstrip()) > width:
                yield line.rstrip()
                line = ""
            line += word
        yield line

    return ["\n".join(lines(str(name))) for name in names]


def short_names(names: list[str], most: int) -> list[str]:
    """Names of at most `most` characters, for where the whole ones are a step away.

    Words that most of the long ones share go first. A negation is never cut out.
    """
    names = [" ".join(name.split()) for name in names]
    limit = max(most, _VERY_LONG) if max(map(len, names), default=0) > _VERY_LONG else most
    long = [set(re.split("[ _]", name)) for name in names if len(name) > limit]
    counts = Counter(word for words in long for word in words)
    # A word can go if it is common, unless that would make two names alike.
    dropped: set[str] = set()

    def without(name: str, words: set[str]) -> str:
        if len(name) <= limit or not words:
            return name
        kept = " ".join(word for word in re.split("[ _]", name) if word not in words)
        return name if len(kept) in (0, len(name)) else f"{kept}…"

    for word in sorted(
        word
        for word in counts
        if counts[word] > max(2, len(long) / 3) and not _NEGATION.fullmatch(word)
    )[:50]:
        if len({without(name, dropped | {word}) for name in names}) == len(set(names)):
            dropped.add(word)
    return [_cut(without(name, dropped), most) for name in names]


def _cut(name: str, most: int) -> str:
    if len(name) <= most:
        return name
    head = (most - 1) // 2
    start, end = name[:head], name[head + 1 - most :]
    negation = next(filter(_NEGATION.fullmatch, re.split("[ _]", name)), None)
    if negation is None or negation in re.split("[ _]", f"{start} {end}"):
        return f"{start}…{end}"
    return f"…{name[name.index(negation) :]}"[: most - 1] + "…"
