"""The bytes of a file, expanded if they are compressed, and never more of them than the limit."""

import bz2
import gzip
import io
import lzma
import os
import re
import sys
import zipfile
import zlib
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from ..common.host_memory import free_host_memory

DEFAULT_GIGABYTES = 1.0
_MEMORY_PER_BYTE = 8  # reading takes up to five, and the fit needs room too
_PIECE = 1 << 24
_COMPRESSIONS: dict[str, tuple[re.Pattern[bytes], Any]] = {
    "gzip": (re.compile(rb"\x1f\x8b"), gzip.open),
    "bzip2": (re.compile(rb"BZh[1-9]1AY&SY"), bz2.open),
    "xz": (re.compile(rb"\xfd7zXZ\x00"), lzma.open),
}


@dataclass(frozen=True)
class Limit:
    """The most bytes that a file may expand to."""

    size: int
    reason: str

    @classmethod
    def of(cls, gigabytes: float | None) -> "Limit":
        if gigabytes is not None:
            return cls(int(gigabytes * 1e9), "the limit that was given")
        affordable = free_host_memory() // _MEMORY_PER_BYTE
        if affordable < DEFAULT_GIGABYTES * 1e9:
            return cls(affordable, "an eighth of the free memory")
        return cls(int(DEFAULT_GIGABYTES * 1e9), "the default limit")

    def check(self, size: int) -> None:
        if size > self.size:
            raise ValueError(
                f"It is too large: expanded, it passes {self.size / 1e9:.3g} GB, {self.reason}. "
                "Save fewer rows or columns, or raise the limit (--max-size GB, max_size=)."
            )

    def read(self, file: IO[Any]) -> bytes:
        content = io.BytesIO()
        while piece := file.read(_PIECE):
            content.write(piece.encode() if isinstance(piece, str) else piece)
            self.check(content.tell())
        return content.getvalue()


def describe(source: Any) -> str:
    """What a message calls `source`."""
    if isinstance(source, str | os.PathLike):
        return "standard input" if source == "-" else repr(str(source))
    if not hasattr(source, "read"):
        raise ValueError(f"Expected a path or an open file, not {type(source).__name__}.")
    return "the table"


def load(source: Any, limit: Limit) -> bytes:
    """The content of a path, an open file or "-"."""
    try:
        with ExitStack() as stack:
            if isinstance(source, str | os.PathLike) and source != "-":
                source = stack.enter_context(Path(source).expanduser().open("rb"))
                limit.check(os.fstat(source.fileno()).st_size)
            data = limit.read(sys.stdin.buffer if source == "-" else source)
    except OSError as error:
        raise ValueError(f"{error.strerror or error}.") from None
    return _expand(data, limit)


def _expand(data: bytes, limit: Limit) -> bytes:
    for name, (signature, opener) in _COMPRESSIONS.items():
        if signature.match(data):
            try:
                return limit.read(opener(io.BytesIO(data)))
            except (OSError, EOFError, lzma.LZMAError, zlib.error) as error:
                raise ValueError(f"It is not a whole, valid {name} file ({error}).") from None
    return data


def zip_members(data: bytes, limit: Limit) -> list[str]:
    """The names in a zip archive that is within the `limit` once expanded."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        limit.check(sum(member.file_size for member in archive.infolist()))
        return archive.namelist()
