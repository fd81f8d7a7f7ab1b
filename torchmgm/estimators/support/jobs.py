"""Run a job over many sets of rows, under a progress bar and with a checkpoint."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from ...model.problems.settings import Settings
from ...resampling.checkpoint import Checkpoint, Kept
from ...resampling.fingerprints import Fingerprint
from ...resampling.workers import Job, Resources, run_chunks
from ...tables import Table
from .feedback import progress_bar


class Resamples(NamedTuple):
    """Some sets of a table's rows, and where to fit them."""

    table: Table
    settings: Settings
    samples: list[np.ndarray]
    where: Resources

    def checkpoint(self, path: Any, **run: Any) -> Checkpoint | None:
        """The checkpoint at `path`, if one is wanted. `run` goes into its `Fingerprint`."""
        if path is None:
            return None
        return Checkpoint.at(path, Fingerprint(self.table, self.settings, self.samples, **run))


def run_job(job: Job[Any], resamples: Resamples, verbose: Any) -> list[Any]:
    """The results of `job`, chunk by chunk."""
    table, settings, samples, where = resamples
    results = []
    with progress_bar(verbose, len(samples), "Resampling", "fits") as bar:
        for numbers, result in run_chunks(job, table, settings, dict(enumerate(samples)), where):
            results.append(result)
            bar.update(len(numbers))
    return results


def run_to_the_end(
    job: Job[Kept],
    kind: type[Kept],
    resamples: Resamples,
    checkpoint: Checkpoint | None,
    bar: Callable[[int], tqdm],
) -> tuple[list[int], Kept]:
    """The numbers of the samples in the order that they finished, and the sum of their records."""
    table, settings, samples, where = resamples
    done, record = checkpoint.read(kind) if checkpoint else ([], None)
    todo = {number: samples[number] for number in sorted({*range(len(samples))} - {*done})}
    with bar(len(todo)) as progress:
        for numbers, part in run_chunks(job, table, settings, todo, where):
            done = done + numbers
            record = part if record is None else record + part
            if checkpoint:
                checkpoint.write(done, record)
            progress.update(len(numbers))
    assert record is not None
    return done, record
