"""Fuzz the text reader or `load`, guided by coverage. Needs atheris: pip install atheris

    python scripts/fuzz.py text 600     # for that many seconds
    python scripts/fuzz.py load 600

Each input must end in a result or in a ValueError of our own wording. Any other is kept in a file.
"""

import io
import sys
import tempfile
import traceback
import warnings
import zipfile
from collections.abc import Callable
from pathlib import Path

import atheris

with atheris.instrument_imports(
    include=["torchmgm"], exclude=["torchmgm.solver", "torchmgm.evidence"]
):
    from torchmgm import inspect_table, load, read_table

ROOT = Path(__file__).parent.parent
TEXTS = [
    'id,Q1,Q2\nID,"How,\nso?",Why?\n' + "".join(f"r{n},{n % 4},{'ab'[n % 2]}\n" for n in range(24)),
    "Title\n\nw;p;t\n"
    + "".join(f"{n},5 kg;${n}.000;{'x' * (n % 2)}\n" for n in range(24))
    + "Total;1;2",
    "sep=|\n|a|b\nx|1|0.5\ny|0.5|1\n",
    "a b\tc\r\n" + "1 -99\tNA\r\n2 1e3\t2020-01-01\r\n" * 12,
]
MODELS = [zipfile.ZipFile(path) for path in sorted(ROOT.glob("tests/data/format-*/*.mgm"))]
MEMBERS = [(model, name) for model in MODELS for name in model.namelist()]


def read(data: bytes) -> None:
    """The first byte chooses the options."""
    choice = data[0] if data else 0
    options = {"transpose": choice % 8 == 1, "header_rows": 2 if choice % 8 == 2 else None}
    inspect_table(read_table(io.BytesIO(data[1:]), na_values=["-99"] * (choice % 2), **options))


def load_changed(data: bytes) -> None:
    """Two bytes choose a member of a saved model, and the rest replace it, past the checksums."""
    model, changed = MEMBERS[int.from_bytes(data[:2]) % len(MEMBERS)]
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name in model.namelist():
            archive.writestr(name, data[2:] if name == changed else model.read(name))
    load(io.BytesIO(data if data.startswith(b"PK") else file.getvalue()))


def is_clear(error: ValueError) -> bool:
    """Whether the package raised it with a `raise`, and it did not merely escape from a library."""
    last = traceback.extract_tb(error.__traceback__)[-1]
    ours = "torchmgm" in Path(last.filename).parts and (last.line or "").startswith("raise")
    return ours and "valid text file" not in str(error)


def main(target: str, seconds: str) -> None:
    run: Callable[[bytes], None] = {"text": read, "load": load_changed}[target]
    seeds = [b"\0" + text.encode(code) for text in TEXTS for code in ("utf-8", "utf-16")]
    if target == "load":
        seeds = [
            place.to_bytes(2) + model.read(name) for place, (model, name) in enumerate(MEMBERS)
        ]
        seeds += [Path(str(model.filename)).read_bytes() for model in MODELS]

    def attempt(data: bytes) -> None:
        try:
            run(data)
        except ValueError as error:
            if not is_clear(error):
                raise

    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as corpus:
        for number, seed in enumerate(seeds):
            (Path(corpus) / str(number)).write_bytes(seed)
        atheris.Setup(
            [sys.argv[0], corpus, f"-max_total_time={seconds}", "-timeout=20", "-len_control=0"],
            attempt,
        )
        atheris.Fuzz()


if __name__ == "__main__":
    if len(sys.argv) != 3 or sys.argv[1] not in ("text", "load"):
        sys.exit(__doc__)
    main(*sys.argv[1:])
