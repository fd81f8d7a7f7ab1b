"""Tell a file's format from its first bytes."""

import re

_FORMATS = {
    "xlsx": rb"PK\x03\x04",
    "xls": rb"\xd0\xcf\x11\xe0",
    "Parquet": rb"PAR1",
    "h5ad": rb"\x89HDF",
    "Matrix Market": rb"%%MatrixMarket",
    "SPSS": rb"\$FL[23]",
    "SPSS portable": rb"(?s).{400,480}S\r?\n?P\r?\n?S\r?\n?S\r?\n?PORT",
    "Stata": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01",
    "SAS": rb"\x00{12}\xc2\xea\x81\x60",
    "SAS transport": rb"HEADER RECORD\*{7}LIB",
    "R": rb"RD[XAB][23]\r?\n|[XB]\n\x00\x00\x00[\x02\x03]\x00|A\r?\n[23]\r?\n\d{6}\r?\n\d{6}\r?\n",
}
_NOT_TABLES = {
    "a PDF document": rb"%PDF-",
    "an image": rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\x00|MM\x00\*",
    "an SQLite database": rb"SQLite format 3\x00",
    "a MATLAB file": rb"MATLAB \d\.\d MAT-file",
    "a NumPy array": rb"\x93NUMPY",
    "an Arrow or Feather file": rb"ARROW1|FEA1",
    "a Python pickle": rb"\x80[\x04\x05]\x95|\x80[\x02\x03][\]}(c]",
    "an archive": rb"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd|\x1f\x8b|(?s:.{257})ustar[\x00 ]",
}
READABLE = "CSV, xlsx, xls, Parquet, ARFF, SPSS, Stata, SAS, R, h5ad and mtx files"


def not_a_table(what: str = "") -> ValueError:
    """The error for a binary file of no format that is read."""
    kind = f" ({what})" if what else ""
    return ValueError(f"It is a binary file{kind}, not a text table. torchmgm reads {READABLE}.")


def format_of(data: bytes) -> str:
    """The name of a format, or "text"."""
    for name, signature in _FORMATS.items():
        if re.match(signature, data):
            return name
    for what, signature in _NOT_TABLES.items():
        if re.match(signature, data):
            raise not_a_table(what)
    start = data[:100_000].replace(b"\0", b"").replace(b"\r", b"\n").lstrip(b"\xef\xbb\xbf\xff\xfe")
    lines = (line.strip() for line in start.split(b"\n"))
    first = next((line for line in lines if line[:1] not in b"%"), b"")
    return "ARFF" if first.lower().startswith(b"@relation") else "text"
