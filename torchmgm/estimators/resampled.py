"""What the estimators that refit a model on many sets of rows have in common."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone
from tqdm import tqdm

from ..model.problems.settings import Settings
from ..resampling.checkpoint import Checkpoint, Kept, fingerprint
from ..resampling.workers import Job, Resources, run_chunks
from ..tables import Table
from . import checks
from .feedback import progress_bar
from .fixed import MixedGraphicalModel


class Work(NamedTuple):
    """Some sets of a table's rows, and where to fit them."""

    table: Table
    settings: Settings
    samples: list[np.ndarray]
    where: Resources

    def checkpoint(self, path: Any, **run: Any) -> Checkpoint | None:
        """The checkpoint at `path`, if one is wanted. `run` goes into its `fingerprint`."""
        if path is None:
            return None
        stamp = fingerprint(self.table, self.settings, self.samples, **run)
        return Checkpoint.at(path, stamp, imputed=self.table.imputations is not None)


def base_model(estimator: Any, **defaults: Any) -> MixedGraphicalModel:
    """A copy of `estimator`, or else a model with `defaults`."""
    if estimator is None:
        return MixedGraphicalModel(**defaults)
    if not isinstance(estimator, MixedGraphicalModel):
        raise ValueError(f"estimator must be a MixedGraphicalModel or None, not {estimator!r}.")
    return clone(estimator)


def resources(model: MixedGraphicalModel, n_jobs: Any, chunk_size: Any = None) -> Resources:
    """Checked devices and workers."""
    if n_jobs is not None and checks.whole("n_jobs", n_jobs, least=-64) == 0:
        raise ValueError("n_jobs cannot be 0. Use None for one process, or -1 for one a core.")
    automatic = checks.is_auto(model.device)
    devices = [] if automatic else checks.devices(model.device, checks.precision(model.dtype))
    size = None if chunk_size is None else checks.whole("chunk_size", chunk_size)
    return Resources(tuple(devices), n_jobs, size)


def run_job(
    model: MixedGraphicalModel,
    where: Resources,
    table: Table,
    settings: Settings,
    job: Job[Any],
    samples: list[np.ndarray],
) -> list[Any]:
    """The results of `job`, chunk by chunk, under a progress bar."""
    results = []
    with progress_bar(model.verbose, len(samples), "Resampling", "fits") as bar:
        for numbers, result in run_chunks(job, table, settings, dict(enumerate(samples)), where):
            results.append(result)
            bar.update(len(numbers))
    return results


def run_to_the_end(
    job: Job[Kept],
    kind: type[Kept],
    work: Work,
    checkpoint: Checkpoint | None,
    bar: Callable[[int], tqdm],
) -> tuple[list[int], Kept]:
    """The numbers of the samples in the order that they finished, and the sum of their records."""
    done, record = checkpoint.read(kind) if checkpoint else ([], None)
    todo = {
        number: work.samples[number] for number in sorted({*range(len(work.samples))} - {*done})
    }
    with bar(len(todo)) as progress:
        for numbers, part in run_chunks(job, work.table, work.settings, todo, work.where):
            done = done + numbers
            record = record + part if record else part
            if checkpoint:
                checkpoint.write(done, record)
            progress.update(len(numbers))
    assert record is not None
    return done, record
