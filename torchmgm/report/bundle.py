"""Write all the files of a run to a folder, or none of them."""

import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..common.extras import MissingExtra
from ..common.notices import quoted, warn
from . import exports

_FIGURES = (".png", ".pdf")
_OF_ALL = "methods.txt model.mgm report.html"
_OF_A_GRAPH = f"{_OF_ALL} edges.csv evidence.csv weights.csv strengths.csv graph.graphml graph"
# What each command writes. A name with no ending is that of a figure.
_RESULTS = {
    "fit": _OF_A_GRAPH,
    "stability": _OF_A_GRAPH,
    "bootstrap": f"{_OF_A_GRAPH} intervals.csv centrality_intervals.csv intervals centrality",
    "centrality": f"{_OF_A_GRAPH} centrality.csv stability.csv correlations.csv "
    "centrality stability",
    "compare": f"{_OF_ALL} tests.csv differences.csv centrality_differences.csv groups.csv "
    "evidence.csv graphs",
    "temporal": f"{_OF_ALL} temporal.csv contemporaneous.csv between.csv centrality.csv graph",
    "show": f"{_OF_A_GRAPH} neighbours.csv",
    "varying": f"{_OF_ALL} changes.csv points.csv changes",
}


def result_files(*commands: str) -> set[str]:
    """The names of the files that `commands` may write, or that any may."""
    names = {name for command in commands or _RESULTS for name in _RESULTS[command].split()}
    return {name + ending for name in names for ending in (("",) if "." in name else _FIGURES)}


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
        used_before = (folder / "model.mgm").exists()
        with staging(folder) as scratch:
            for name, text in self.texts.items():
                (scratch / name).write_bytes(text.encode())
            for name, write in self.files.items():
                write(scratch / name)
            try:
                for name, (size, draw) in self.figures.items():
                    exports.write_figures(size, draw, [scratch / (name + x) for x in _FIGURES])
            except MissingExtra as error:
                warn(f"No figure was written. {error}", UserWarning)
            written = {file.name for file in scratch.iterdir()}
        stale = sorted(name for name in result_files() - written if (folder / name).exists())
        if used_before and stale:
            warn(
                f"{str(folder)!r} also holds {quoted(stale, 20)}, from an earlier run. Those files "
                "do not describe this result, and were left as they are.",
                UserWarning,
            )
        return sorted(folder / name for name in written)
