"""Atomic writes, and the container of saved models and checkpoints.

The container is a zip archive of `header.json` and NumPy `.npy` arrays. Nothing is pickled.
"""

import json
import os
import secrets
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from .errors import DoesNotFit
from .host_memory import free_host_memory
from .version import __version__

FORMAT_VERSION = 4

PathLike = str | os.PathLike[str]


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A temporary path that takes the place of `path` if the block succeeds."""
    path = Path(path)
    temporary = path.with_name(f".{secrets.token_hex(4)}.{path.name}")
    try:
        yield temporary
        with temporary.open("r+b") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def write_archive(
    path: PathLike, kind: str, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]
) -> None:
    """Write a "model" or a "checkpoint"."""
    stamp = {"format": f"torchmgm {kind}", "version": FORMAT_VERSION, "written_by": __version__}
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    with (
        replacing(path) as temporary,
        zipfile.ZipFile(temporary, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.writestr("header.json", json.dumps({**stamp, **header}, indent=1))
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def read_archive(path: PathLike, kind: str) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and arrays of a file. Raises ValueError if it is not a whole `kind`."""
    name = repr(str(path))
    try:
        with zipfile.ZipFile(path) as archive:
            header = json.loads(archive.read("header.json"))
            known = header["format"] == f"torchmgm {kind}"
            newer = header["version"] > FORMAT_VERSION
            members = [m for m in archive.namelist() if m.endswith(".npy") and known and not newer]
            if sum(member.file_size for member in archive.infolist()) > free_host_memory():
                raise DoesNotFit(f"{name} expands to more than the free memory.")
            arrays = {m[:-4]: np.load(archive.open(m), allow_pickle=False) for m in members}
    except DoesNotFit as error:
        raise ValueError(str(error)) from None
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise ValueError(f"Cannot read {name}: {error.strerror}.") from None
    except Exception:  # zipfile, zlib, json and NumPy each have errors of their own
        raise ValueError(f"{name} is truncated or damaged, or is not a torchmgm {kind}.") from None
    if not known:
        raise ValueError(f"{name} is a {header['format']}, not a torchmgm {kind}.")
    if newer:
        raise ValueError(
            f"{name} has format version {header['version']}, from a newer torchmgm. "
            f"This one reads up to version {FORMAT_VERSION}. Upgrade torchmgm."
        )
    return header, arrays
