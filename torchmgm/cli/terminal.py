"""Text for a person at a terminal."""

import shutil
import sys
import textwrap
import unicodedata
from typing import Any

import pandas as pd
from tqdm import tqdm

_STRONGEST = 12
_FORMATS: dict[str, Any] = {
    "strength": "{:.2f}".format,
    "difference": "{:+.2f}".format,
    **dict.fromkeys(["lower", "upper", "frequency"], "{:.2f}".format),
    "sign": {1: "+", -1: "-", 0: ""},
    **dict.fromkeys(["p_value", "q_value"], lambda p: "<0.001" if p < 0.001 else f"{p:.3f}"),
}


def say(*lines: str) -> None:
    """Write to standard error, clear of any progress bar."""
    for line in map(_printable, lines):
        if sys.stderr.isatty():
            width = shutil.get_terminal_size().columns
            line = textwrap.fill(line, width, subsequent_indent="  ", break_on_hyphens=False)
        tqdm.write(line, sys.stderr)


def _printable(text: str) -> str:
    """`text` with control characters spelled out, so that a name cannot steer the terminal."""
    return "".join(repr(c)[1:-1] if unicodedata.category(c) == "Cc" else c for c in text)


def _width(text: str) -> int:
    return sum(2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in text)


def aligned(table: pd.DataFrame) -> str:
    """`table` in columns."""
    rows = [[_printable(str(cell)) for cell in row] for row in [table.columns, *table.to_numpy()]]
    widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]
    padded = (
        [cell + " " * (w - _width(cell)) for cell, w in zip(row, widths, strict=True)]
        for row in rows
    )
    return "\n".join("  ".join(row).rstrip() for row in padded)


def show_strongest(edges: pd.DataFrame) -> None:
    """Print the first edges, and say how to get the rest."""
    from ..report.names import short_names

    if not len(edges):
        return
    top = edges.head(_STRONGEST)
    formats = {name: form for name, form in _FORMATS.items() if name in top}
    top = top.assign(**{name: top[name].map(form) for name, form in formats.items()})
    top = top if "strength" not in top else top.drop(columns=["p_value"], errors="ignore")
    if "shape" in top:  # the files have the stand-ins' names
        marks = {"curved": top["shape"] != "straight", "swappable": top["stand_ins"] != ""}
        notes = [", ".join(word for word in marks if marks[word][row]) for row in top.index]
        top = top.drop(columns=["shape", "stand_ins"]).assign(
            **{"note": notes} if any(notes) else {}
        )
    if "level" in top:
        levels = ["" if level is None else str(level) for level in edges["level"].head(_STRONGEST)]
        top = (
            top.assign(level=short_names(levels, 16)) if any(levels) else top.drop(columns="level")
        )
    rest = max(map(_width, aligned(top.drop(columns=["source", "target"])).splitlines()))
    room = max((shutil.get_terminal_size().columns - rest - 5) // 2, 12)
    names = short_names([str(name) for name in [*top["source"], *top["target"]]], room)
    top = top.assign(source=names[: len(top)], target=names[len(top) :])
    print(aligned(top), flush=True)
    _say_how_to_get_the_rest(len(edges) - len(top))


def show_central(table: pd.DataFrame) -> None:
    """Print the nodes of the most strength."""
    from ..report.names import short_names

    top = table.sort_values("strength", ascending=False, kind="stable").head(_STRONGEST)
    shown = {
        "node": short_names([str(name) for name in top["node"]], 20),
        "community": top["community"],
        "strength": top["strength"].map("{:.2f}".format),
        "influence": top["expected_influence"].map("{:+.2f}".format),
        "closeness": top["closeness"].map("{:.4f}".format).replace("nan", ""),
        "between": top["betweenness"].map("{:g}".format),
        "bridge": top["bridge_strength"].map("{:.2f}".format),
    }
    print(aligned(pd.DataFrame(shown)), flush=True)
    _say_how_to_get_the_rest(len(table) - len(top))


def _say_how_to_get_the_rest(rest: int) -> None:
    if rest:
        say(f"... and {rest:,} more. For all, pipe the output or use --out DIR.")
