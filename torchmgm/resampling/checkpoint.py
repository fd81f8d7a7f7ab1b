"""Keep a run's record on disk as it grows, so that a stopped run resumes."""

import hashlib
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol, Self, TypeVar

import numpy as np

from ..common.notices import warn
from ..common.storage import PathLike, read_archive, write_archive
from ..model.factors import Factors
from ..model.problems.settings import Settings
from ..tables import Table


class Record(Protocol):
    """The results of some samples, to which those of more can be added."""

    def __add__(self, other: Self) -> Self: ...

    def arrays(self) -> dict[str, np.ndarray]: ...

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> Self: ...


Kept = TypeVar("Kept", bound=Record)


def fingerprint(
    table: Table,
    settings: Settings,
    samples: list[np.ndarray],
    rhos: np.ndarray | None = None,
    budget: int | None = None,
    estimator: str | None = None,
) -> dict[str, object]:
    """All that decides the counts. Devices, workers and chunk sizes do not."""
    # Single precision forgives the last bits of standardising on another machine.
    data = [table.cells.astype("<f4"), table.weights.astype("<f4")]
    names = np.array([str(variable.name) for variable in table.variables])
    kinds = Factors.of(table).kinds.tolist()
    return {
        "data": _digest([*data, names]),
        "subsamples": _digest([np.append(rows, -1).astype("<i8") for rows in samples]),
        "rhos": None if rhos is None else _digest([rhos.astype("<f4")]),
        "kappas": list(settings.kappas),
        "edge budget": budget,
        # These are None for a run that format 1 could hold.
        "estimator": estimator,
        "kinds": kinds if {"ordinal", "count"} & {*kinds} else None,
        "covariates": table.covariates or None,
        "forbidden": [list(pair) for pair in table.forbidden] or None,
        **{
            n: getattr(settings, n) for n in ("penalty", "interactions", "rule", "calibrate", "tol")
        },
    }


def _digest(arrays: list[np.ndarray]) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(array.tobytes())
    return digest.hexdigest()


@dataclass(frozen=True)
class Checkpoint:
    """One file, which is replaced whole after each chunk."""

    path: Path
    fingerprint: dict[str, object]
    imputed: bool  # whether the data's digest depends on how cells are imputed

    @classmethod
    def at(cls, path: PathLike, fingerprint: dict[str, object], imputed: bool) -> "Checkpoint":
        """`path` is the file, or an existing folder to hold it."""
        path = Path(path)
        return cls(path / "stability.checkpoint" if path.is_dir() else path, fingerprint, imputed)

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
        saved = header["fingerprint"]
        if (
            self.imputed
            and header["version"] == 1
            and saved.get("data") != self.fingerprint["data"]
        ):
            saved["data"] = self.fingerprint["data"]
            warn(
                "The checkpoint is from release 0.1.0, which imputed other cells, so its data "
                "could not be checked. If its other settings match, its subsamples are kept."
            )
        if changed := [
            name for name, value in self.fingerprint.items() if saved.get(name) != value
        ]:
            raise ValueError(
                f"The checkpoint {str(self.path)!r} is from a run with other {', '.join(changed)}. "
                "It was left as it is. Use that run's data, settings and seed, or another path."
            )
        done = arrays["done"].tolist()
        return done, kind.from_arrays(arrays) if done else None

    def write(self, done: list[int], record: Record | None) -> None:
        arrays = {"done": np.array(done, int), **(record.arrays() if record else {})}
        write_archive(self.path, "checkpoint", {"fingerprint": self.fingerprint}, arrays)
