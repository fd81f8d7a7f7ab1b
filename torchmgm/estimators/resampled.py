"""What the estimators that refit a model on many sets of rows have in common."""

from typing import Any

from sklearn.base import clone

from ..resampling.workers import Resources
from . import checks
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
    automatic = isinstance(model.device, str) and model.device == "auto"
    devices = [] if automatic else checks.devices(model.device, checks.precision(model.dtype))
    size = None if chunk_size is None else checks.whole("chunk_size", chunk_size)
    return Resources(tuple(devices), n_jobs, size)
