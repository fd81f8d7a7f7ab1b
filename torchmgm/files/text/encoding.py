"""From the bytes of a text file to UTF-8 with plain line ends. Most files need no copy for it."""

import codecs
import re

from ..signatures import not_a_table

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_SAMPLE = 4096  # bytes from which the encoding is judged
_PIECE = 1 << 22
_CONTROL = re.compile("[\x00-\x08\x0e-\x19\x1c-\x1e\ufffd]")
_MOST_CONTROLS = 0.02  # of the characters of a text; random bytes have a tenth
_WINDOWS = {byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)}


def as_utf8(data: bytes, encoding: str | None, notices: list[str]) -> bytes:
    """The text of `data`. Raises ValueError if it is a binary file."""
    encoding = encoding or _evident_encoding(data)
    if encoding:
        data = _recode(data, encoding)
    elif (stray := _first_stray_byte(data)) is not None:
        line = data.count(b"\n", 0, stray) + 1
        data, scope = _from_windows(data)
        notices.append(
            f"Line {line} is not UTF-8, so {scope} read as Windows-1252. "
            "If names look wrong, give its code page (--encoding, encoding=)."
        )
    while data.startswith(codecs.BOM_UTF8):
        data = data[len(codecs.BOM_UTF8) :]
    data = data.rstrip(b"\x1a\0")
    if (place := data.find(0)) >= 0:
        line = data.count(b"\n", 0, place) + 1
        raise not_a_table(f"line {line} holds a NUL byte")
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def _is_text(sample: str) -> bool:
    return len(_CONTROL.findall(sample)) <= _MOST_CONTROLS * len(sample)


def _evident_encoding(data: bytes) -> str | None:
    """The encoding that a byte-order mark or the zeros of UTF-16 show, if they do."""
    if marked := next((name for mark, name in _MARKS if data.startswith(mark)), None):
        return marked
    sample = data[:_SAMPLE]
    if sample.count(0) > len(sample) / 5:
        wide = "utf-16-le" if sample[1::2].count(0) > sample[::2].count(0) else "utf-16-be"
        if _is_text(sample.decode(wide, "replace").rstrip("\0\ufffd") or "\0"):
            return wide
    if not _is_text(sample.rstrip(b"\0").decode("latin-1") or "\0" * len(sample)):
        raise not_a_table()
    return None


def _recode(data: bytes, encoding: str) -> bytes:
    try:
        return data.decode(encoding).encode()
    except LookupError:
        raise ValueError(f"The encoding {encoding!r} is unknown. Try utf-8 or cp1252.") from None
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise ValueError(f"Line {line} is not {encoding} text. Set --encoding.") from None


def _first_stray_byte(data: bytes) -> int | None:
    """Where `data` first fails to be UTF-8. It is decoded in pieces, which are not kept."""
    start = len(data) if data.isascii() else 0
    while start < len(data):
        piece = data[start : start + _PIECE]
        try:
            start += codecs.utf_8_decode(piece, "strict", start + _PIECE >= len(data))[1]
        except UnicodeDecodeError as error:
            return start + error.start
    return None


def _from_windows(data: bytes) -> tuple[bytes, str]:
    """The text, and what was recoded: only the stray bytes, if most other letters are UTF-8."""
    mixed = data.decode("utf-8", "surrogateescape")
    strays = len(re.findall("[\udc80-\udcff]", mixed))
    if len(re.findall("[^\x00-\x7f]", mixed)) > 2 * strays:
        escapes = {0xDC00 + byte: letter for byte, letter in _WINDOWS.items()}
        return mixed.translate(escapes).encode(), "its stray bytes were"
    del mixed
    return data.decode("latin-1").translate(_WINDOWS).encode(), "the file was"
