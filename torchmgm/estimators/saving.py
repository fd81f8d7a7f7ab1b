"""Write fitted estimators to a file. docs/format.md describes it."""

import json
import os
from collections.abc import Callable, Mapping
from dataclasses import asdict, fields
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd
import torch
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from ..common.caller_state import with_own_errstate
from ..common.notices import Notice
from ..common.records import Arrays
from ..common.storage import PathLike, write_archive
from ..model.factors import Factors
from ..report.methods import methods_text
from .support import checks

Value = TypeVar("Value")


@with_own_errstate
class Saveable(BaseEstimator):
    """An estimator whose result is its variables, its notices and some plain arrays."""

    def save(self, path: PathLike) -> None:
        """Write the fitted estimator to one file, atomically. `torchmgm.load` reads it back."""
        self._require_fitted()
        write_archive(path, "model", *_contents(self))

    def methods(self) -> str:
        """A paragraph for a paper's methods section, from this fit, with the works to cite."""
        self._require_fitted()
        return methods_text(self._methods())

    def _parts(self) -> tuple[str, ...]:
        """The attributes that hold fitted estimators of their own, or None."""
        return ()

    def _require_fitted(self) -> None:
        check_is_fitted(self, "nodes_")

    def _describe(self, factors: Factors, rows: int, notices: list[str]) -> None:
        self._factors = factors
        self._made: dict[str, Any] = {}  # the attributes that were made on demand
        self.nodes_ = factors.names
        self.n_rows_ = rows
        self.hidden_ = sum(
            getattr(variable, "loadings", None) is not None for variable in factors.covariates
        )
        self.notices_ = notices

    def _summary(self) -> list[str]:
        """What was used, what was chosen and what was found, a sentence each."""
        raise NotImplementedError

    def _methods(self) -> list[str]:
        """The sentences of `methods`."""
        raise NotImplementedError

    def _state(self) -> Arrays:
        """What a saved file needs, besides what `_describe` sets."""
        raise NotImplementedError

    def _restore(self, state: Arrays) -> None:
        """The inverse of `_state`."""
        raise NotImplementedError


# An estimator's underscored parts are its own. Others get what they need of it through these.


def summary_of(estimator: Saveable) -> list[str]:
    return estimator._summary()


def methods_of(estimator: Saveable) -> list[str]:
    return estimator._methods()


def parts_of(estimator: Saveable) -> tuple[str, ...]:
    return estimator._parts()


def state_of(estimator: Saveable) -> Arrays:
    return estimator._state()


def restore(
    estimator: Saveable, factors: Factors, rows: int, notices: list[str], state: Arrays
) -> None:
    """Make `estimator` the fitted one that had this `state`."""
    estimator._describe(factors, rows, notices)
    estimator._restore(state)


def _contents(estimator: Saveable) -> tuple[dict[str, Any], Arrays]:
    """The header and the arrays of a file. Those of a part are under its name."""
    factors, arrays = estimator._factors, estimator._state()
    parts: dict[str, Any] = dict.fromkeys(estimator._parts())
    for name in parts:
        if (part := getattr(estimator, name)) is not None:
            parts[name], own = _contents(part)
            arrays |= {f"{name}/{key}": array for key, array in own.items()}
    variables = []
    for column, variable in enumerate(factors.columns):
        own = {field.name: getattr(variable, field.name) for field in fields(variable)}
        for name in ("knots", "loadings"):
            if (array := own.pop(name, None)) is not None:
                arrays[f"{name}_{column}"] = array
        variables.append(own | {"name": _encode(variable.name)})
    header = {
        "estimator": _encode(estimator),
        "variables": variables,
        "covariates": len(factors.covariates),
        **asdict(factors.rules),
        "rows": estimator.n_rows_,
        "notices": estimator.notices_,
        "notice_facts": [
            vars(own) if isinstance(own, Notice) else {} for own in estimator.notices_
        ],
        "parts": parts,
    }
    return header, arrays


def names_as_array(names: list[Any]) -> np.ndarray:
    """Names of columns, as JSON for a file."""
    return np.array(json.dumps(_encode(names)))


def names_from_array(saved: np.ndarray) -> list[Any]:
    def name(value: Any) -> Any:
        return tuple(map(name, value["tuple"])) if isinstance(value, dict) else value

    return [name(value) for value in json.loads(str(saved))]


def _encode(value: Any) -> Any:
    """A name or an argument as JSON."""
    if isinstance(value, BaseEstimator):
        # A user's subclass is saved as the class of ours that it extends.
        ours = next(cls for cls in type(value).__mro__ if cls.__module__.startswith("torchmgm."))
        name = ours.__name__
        defaults = ours().get_params(deep=False)
        arguments = {key: vars(value)[key] for key in defaults}
        return {"class": name, "arguments": {key: _encode(item) for key, item in arguments.items()}}
    if isinstance(value, torch.dtype | np.dtype | type):
        return {"dtype": str(checks.precision(value))}
    if isinstance(value, np.random.Generator | np.random.RandomState):
        return None  # its state has moved on, so it could not repeat the fit
    if isinstance(value, tuple):
        return {"tuple": [_encode(item) for item in value]}
    if isinstance(value, Mapping | pd.Series):
        return {"items": [[_encode(key), _encode(item)] for key, item in value.items()]}
    if isinstance(value, pd.DataFrame):  # of pairs
        value = value.iloc[:, :2].to_numpy(object)
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | set | frozenset | range):
        return [_encode(item) for item in value]
    if value is None or isinstance(value, str | int | float):
        return value
    return os.fspath(value) if isinstance(value, os.PathLike) else str(value)


class on_demand(Generic[Value]):
    """Like `cached_property`, but kept in the estimator's `_made`, which a new fit empties."""

    def __init__(self, make: Callable[[Any], Value]) -> None:
        self._make, self.__doc__ = make, make.__doc__

    def __get__(self, estimator: Any, owner: type | None = None) -> Value:
        if estimator is None:
            return self  # type: ignore[return-value]
        estimator._require_fitted()
        if (name := self._make.__name__) not in estimator._made:
            estimator._made[name] = self._make(estimator)
        return estimator._made[name]
