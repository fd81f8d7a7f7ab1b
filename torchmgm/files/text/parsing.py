"""Cut the rows of a text into columns, in little more memory than the text itself takes.

pandas' parser holds 16 bytes for each cell, and a one-digit cell is 2 bytes of text. So it gets a
few rows at a time, and each piece is kept in the narrowest type that holds it exactly.
"""

import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

_CELLS_AT_ONCE = 1 << 18
_FEWEST_ROWS_AT_ONCE = 500  # each piece costs about 30 µs a column
_PANDAS = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT_FLOATS = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}  # now the default


class Words(NamedTuple):
    """A column of text, as codes into its distinct cells. -1 is a missing one."""

    codes: np.ndarray
    values: np.ndarray


Cells = np.ndarray | Words


def ragged(line: int, found: int | str, expected: int) -> ValueError:
    return ValueError(
        f"Line {line} has {found} cells, where {expected} were expected. Put quotes around cells "
        "that hold the separator, or name the right one (--sep, sep=)."
    )


@dataclass(frozen=True)
class Body:
    """The rows of a table: those of `data` from its line `first`, counted from 0."""

    data: bytes
    first: int
    sep: str
    width: int
    missing: frozenset[str]

    def columns(self, as_text: set[int]) -> list[Cells]:
        """Plain numbers as numbers, which is fast, and the rest as text. Blank lines are rows."""
        pieces: list[list[Cells]] = [[] for _ in range(self.width)]
        for frame in self._frames(as_text):
            for own, (_, cells) in zip(pieces, frame.items(), strict=False):
                own.append(_narrow(cells))
        # Numbers among words must keep their spelling, so such columns are read again as text.
        if mixed := {place for place, own in enumerate(pieces) if _is_mixed(own)} - as_text:
            del pieces
            return self.columns(as_text | mixed)
        return [_join(pieces.pop()) for _ in range(self.width)][::-1]

    def _frames(self, as_text: set[int]) -> Iterator[pd.DataFrame]:
        file = io.BytesIO(self.data)
        for _ in range(self.first):
            file.readline()
        options: dict[str, Any] = {
            # The parser does not count the cells in a piece's first row, so one more is asked for.
            "names": range(self.width + 1),
            "index_col": False,
            "dtype": dict.fromkeys(as_text, object),
            "na_values": list(self.missing),
            "chunksize": max(_CELLS_AT_ONCE // self.width, _FEWEST_ROWS_AT_ONCE),
            **dict.fromkeys(["keep_default_na", "low_memory", "skip_blank_lines"], False),
            **_EXACT_FLOATS,
        }
        try:
            for frame in pd.read_csv(
                file, sep=self.sep, header=None, skipinitialspace=True, **options
            ):
                if (longer := frame[self.width].first_valid_index()) is not None:
                    raise ragged(self.first + longer + 1, self.width + 1, self.width)
                yield frame
        except pd.errors.ParserError as error:
            raise self._explain(str(error)) from None

    def _explain(self, message: str) -> Exception:
        if found := re.search(r"Expected \d+ fields in line (\d+), saw (\d+)", message):
            return ragged(self.first + int(found[1]), found[2], self.width)
        if found := re.search(r"EOF inside string starting at row (\d+)", message):
            line = self.first + int(found[1]) + 1
            return ValueError(f"A quote that opens near line {line} never closes. Fix that cell.")
        if "out of memory" in message:
            return MemoryError("Memory ran out while the file was being read. Save fewer rows.")
        return ValueError(f"Its rows cannot be cut into cells ({message.strip()}).")


def _narrow(column: pd.Series) -> Cells:
    if column.dtype.kind not in "iuf":
        codes, values = pd.factorize(column)
        return Words(codes.astype(np.min_scalar_type(-1 - len(values))), np.asarray(values, object))
    numbers = column.to_numpy()
    with np.errstate(over="ignore", invalid="ignore"):
        for kind in (
            (np.int8, np.int16, np.int32) if numbers.dtype.kind == "i" else (np.float16, np.float32)
        ):
            if np.array_equal(narrow := numbers.astype(kind), numbers, equal_nan=True):
                return narrow
    return numbers.copy()  # a view would keep the whole piece alive


def _is_empty(piece: Cells) -> bool:
    return isinstance(piece, np.ndarray) and piece.dtype.kind == "f" and bool(np.isnan(piece).all())


def _is_mixed(pieces: list[Cells]) -> bool:
    spelled = [isinstance(piece, Words) for piece in pieces if not _is_empty(piece)]
    return any(spelled) and not all(spelled)


def _join(pieces: list[Cells]) -> Cells:
    if not any(isinstance(piece, Words) for piece in pieces):
        return np.concatenate(pieces)
    nothing = np.zeros(0, object)
    words = [p if isinstance(p, Words) else Words(np.full(len(p), -1), nothing) for p in pieces]
    merged, values = pd.factorize(np.concatenate([piece.values for piece in words]))
    kind = np.min_scalar_type(-1 - len(values))
    ends = np.cumsum([len(p.values) for p in words])
    recoded = (
        np.append(own, -1).astype(kind)[piece.codes]
        for own, piece in zip(np.split(merged, ends[:-1]), words, strict=True)
    )
    return Words(np.concatenate(list(recoded)), values)
