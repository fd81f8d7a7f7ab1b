"""Write all the files of a run to a folder, or none of them."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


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
