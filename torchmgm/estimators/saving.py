"""Write fitted estimators to a file. docs/format.md describes it."""

import os
from typing import Any

import numpy as np
import torch
from sklearn.base import BaseEstimator

from ..common.storage import PathLike, write_archive
from ..tables import Discrete
from . import checks


def save(estimator: Any, path: PathLike) -> None:
    """Write a fitted estimator's arguments, variables and `_state`."""
    arrays, variables = estimator._state(), []
    for node, variable in enumerate(estimator._factors.variables):
        if isinstance(variable, Discrete):
            fields = {"levels": list(variable.levels), "reference": variable.reference}
        else:
            fields = {"centre": variable.centre, "scale": variable.scale}
            arrays |= {} if variable.knots is None else {f"knots_{node}": variable.knots}
        variables.append({"name": _encode(variable.name), **fields})
    header = {"estimator": _encode(estimator), "variables": variables}
    write_archive(
        path, "model", header | {"rows": estimator.n_rows_, "notices": estimator.notices_}, arrays
    )


def _encode(value: Any) -> Any:
    """A name or an argument as JSON."""
    if isinstance(value, BaseEstimator):
        # A user's subclass is saved as the class of ours that it extends.
        ours = next(cls for cls in type(value).__mro__ if cls.__module__.startswith("torchmgm."))
        name, defaults = ours.__name__, ours().get_params(deep=False)
        arguments = {key: vars(value)[key] for key in defaults}
        return {"class": name, "arguments": {key: _encode(item) for key, item in arguments.items()}}
    if isinstance(value, torch.dtype | np.dtype | type):
        return {"dtype": str(checks.precision(value))}
    if isinstance(value, np.random.Generator | np.random.RandomState):
        return None  # its state has moved on, so it could not repeat the fit
    if isinstance(value, tuple):
        return {"tuple": [_encode(item) for item in value]}
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | set | range):
        return [_encode(item) for item in value]
    if value is None or isinstance(value, str | int | float):
        return value
    return os.fspath(value) if isinstance(value, os.PathLike) else str(value)
