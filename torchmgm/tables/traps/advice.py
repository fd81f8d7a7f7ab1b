"""Flags in a form that can be pasted into a shell."""

import csv
import io
import shlex
from collections.abc import Hashable, Iterable


def flag(name: str, value: str) -> str:
    """'--na 99'. A value that would pass for a flag itself is joined with '='."""
    negative_number = value[1:].replace(".", "", 1).isdigit()
    joint = "=" if value.startswith("-") and not negative_number else " "
    return f"{name}{joint}{shlex.quote(value)}"


def column_flag(name: str, columns: Iterable[Hashable]) -> str:
    """'--exclude a,b'."""
    text = io.StringIO()
    csv.writer(text, lineterminator="").writerow(columns)
    return flag(name, text.getvalue())
