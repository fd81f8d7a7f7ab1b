"""What the estimators that refit a model on many sets of rows have in common."""

from typing import Any

import numpy as np
from sklearn.base import clone

from ..model.problems.settings import Settings
from ..resampling.workers import Job, Resources, run_chunks
from ..tables import Table
from . import checks
from .feedback import progress_bar
from .fixed import MixedGraphicalModel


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
