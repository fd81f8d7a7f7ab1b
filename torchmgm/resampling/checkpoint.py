"""Keep a run's record on disk as it grows, so that a stopped run resumes."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol, Self, TypeVar

import numpy as np

from ..common.notices import count, warn
from ..common.records import from_arrays, to_arrays
from ..common.storage import PathLike, read_archive, write_archive
from ..common.version import __version__
from .fingerprints import Fingerprint, with_current_tallies


class Record(Protocol):
    """The results of some samples, as a record to which those of more can be added."""

    def __add__(self, other: Self) -> Self: ...


Kept = TypeVar("Kept", bound=Record)


@dataclass(frozen=True)
class Checkpoint:
    """One file, which is replaced whole after each chunk."""

    path: Path
    fingerprint: Fingerprint

    @classmethod
    def at(cls, path: PathLike, fingerprint: Fingerprint) -> "Checkpoint":
        """`path` is the file, or an existing folder to hold it."""
        return cls(_file_at(path), fingerprint)

    @staticmethod
    def arguments_at(path: PathLike | None) -> dict[str, Any] | None:
        """What the job that began a checkpoint said of its estimator: nothing, before format 3."""
        if path is None or not (file := _file_at(path)).exists():
            return None
        described = read_archive(file, "checkpoint")[0]["fingerprint"].get("estimator")
        return described if isinstance(described, dict) else {}

    def read(self, kind: type[Kept]) -> tuple[list[int], Kept | None]:
        """The samples that are done, and their record. A new file is begun, as a test."""
        if not self.path.exists():
            try:
                self.write([], None)
            except OSError as error:
                raise ValueError(
                    f"Cannot write the checkpoint {str(self.path)!r}: {error}"
                ) from None
        header, arrays = read_archive(self.path, "checkpoint")
        if changed := self.fingerprint.differences(header["fingerprint"], header["version"]):
            raise ValueError(
                f"The checkpoint {str(self.path)!r} is from a run with other {', '.join(changed)}. "
                "It was left as it is. Use that run's data, settings and seed, or another path."
            )
        done = arrays["done"].tolist()
        if done and header["written_by"] != __version__ and header["fingerprint"].get("estimator"):
            warn(
                f"The checkpoint's {count(len(done), 'refit')} are from release "
                f"{header['written_by']}, whose graphs can differ from this one's. They are kept. "
                "For a result from one release alone, delete the checkpoint and run again."
            )
        return done, from_arrays(
            kind, with_current_tallies(arrays, len(self.fingerprint.settings.kappas))
        ) if done else None

    def write(self, done: list[int], record: Record | None) -> None:
        arrays = {"done": np.array(done, int), **({} if record is None else to_arrays(record))}
        write_archive(self.path, "checkpoint", {"fingerprint": self.fingerprint.current}, arrays)


def _file_at(path: PathLike) -> Path:
    return Path(path) / "stability.checkpoint" if Path(path).is_dir() else Path(path)
