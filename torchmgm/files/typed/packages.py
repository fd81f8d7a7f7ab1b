"""The files of SPSS, Stata and SAS, through pyreadstat."""

import re
import tempfile
from pathlib import Path

import pandas as pd

from ...common.extras import require
from ...common.notices import quoted
from ..blanks import blank_out
from ..spelling import MISSING
from .choosing import choose_table
from .labels import apply_labels

READERS = {
    "SPSS": "read_sav",
    "SPSS portable": "read_por",
    "Stata": "read_dta",
    "SAS": "read_sas7bdat",
    "SAS transport": "read_xport",
}
_RECORD = 80  # bytes, in a transport file
_MEMBER = re.compile(rb"HEADER RECORD\*{7}(MEMBER |MEMBV8 ) HEADER RECORD")


def read_package(
    data: bytes, kind: str, encoding: str | None, missing: frozenset[str], notices: list[str]
) -> pd.DataFrame:
    """A file of one of the `READERS`, less the cells whose code or label is among `missing`."""
    pyreadstat = require("pyreadstat", "formats", f"Reading {kind}")
    options = {"encoding": encoding} if encoding and kind != "SPSS portable" else {}
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "table").write_bytes(data)
        frame, meta = getattr(pyreadstat, READERS[kind])(str(path), **options)
    _blank_missing_text(frame, meta.variable_value_labels, notices)
    blank_out(frame, missing, everywhere=True)
    apply_labels(frame, meta.variable_value_labels, missing, notices)
    for name, measure in (meta.variable_measure or {}).items():
        by_number = meta.readstat_variable_types[name] != "string"  # codes of text have no order
        if measure == "ordinal" and by_number and frame[name].dtype == "category":
            frame[name] = frame[name].cat.as_ordered()
    return frame


def _blank_missing_text(frame: pd.DataFrame, labels: dict[str, dict], notices: list[str]) -> None:
    """These formats have no missing text, so it is written as in a CSV file."""
    spelled = []
    for name, column in frame.items():
        if column.dtype.kind == "O":
            absent = {
                v for v in column.dropna().unique() if isinstance(v, str) and v.strip() in MISSING
            }
            absent -= labels.get(name, {}).keys()
            frame[name] = column.mask(column.isin(absent))
            spelled += [name] * any(map(str.strip, absent))
    if spelled:
        notices.append(f"Read text such as 'NA' as missing, in {quoted(spelled)}.")


def transport_member(data: bytes, wanted: str | int | None) -> bytes:
    """A SAS transport file with just one of its tables. The library would run them together."""
    found = [match for match in _MEMBER.finditer(data) if match.start() % _RECORD == 0]
    if not found:
        return data
    starts, members = [match.start() for match in found], {}
    for match, end in zip(found, [*starts[1:], len(data)], strict=True):
        name_at = match.start() + 2 * _RECORD + 8
        length = 32 if b"V8" in match[1] else 8
        members[data[name_at : name_at + length].decode("latin-1").strip()] = data[
            match.start() : end
        ]
    return data[: starts[0]] + members[choose_table(list(members), wanted)]
