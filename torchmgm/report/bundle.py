"""Write all the files of a run to a folder, or none of them."""

import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..common.extras import MissingExtra
from ..common.notices import warn
from . import exports


@contextmanager
def staging(folder: Path) -> Iterator[Path]:
    """A scratch folder whose files move into `folder` if the block succeeds."""
    check_folder(folder)
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".torchmgm-", dir=folder) as scratch:
        yield Path(scratch)
        files = sorted(Path(scratch).iterdir())
        for file in files:
            if (folder / file.name).is_dir():
                raise ValueError(f"Cannot write {str(folder / file.name)!r}, which is a folder.")
            with file.open("r+b") as opened:
                os.fsync(opened.fileno())
        for file in files:
            file.replace(folder / file.name)


def check_folder(folder: Path) -> None:
    """Raise ValueError unless `folder` can be made and written to."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir():
        raise ValueError(f"Cannot write to {str(folder)!r}, because {str(nearest)!r} is a file.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise ValueError(f"Cannot write to {str(folder)!r}: permission denied.")


@dataclass
class Bundle:
    """The files of a run, by name. A figure has a size in inches, and becomes a PNG and a PDF."""

    texts: dict[str, str] = field(default_factory=dict)
    files: dict[str, Callable[[Path], object]] = field(default_factory=dict)
    figures: dict[str, tuple[tuple[float, float], Callable[[Any], object]]] = field(
        default_factory=dict
    )

    def write(self, folder: Path) -> list[Path]:
        with staging(folder) as scratch:
            for name, text in self.texts.items():
                (scratch / name).write_bytes(text.encode())
            for name, write in self.files.items():
                write(scratch / name)
            try:
                for name, (size, draw) in self.figures.items():
                    exports.write_figures(
                        size, draw, [scratch / f"{name}.png", scratch / f"{name}.pdf"]
                    )
            except MissingExtra as error:
                warn(f"No figure was written. {error}", UserWarning)
            return sorted(folder / file.name for file in scratch.iterdir())
