"""Tell whether a checkpoint is from the same job, on whatever machine and release it was begun."""

import ast
import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..common.notices import warn
from ..model.factors import Factors
from ..model.problems.settings import Settings
from ..tables import Table
from ..tables.scales import continuous_columns, standardized

# Coded cells differ between machines by about 1e-15, and a changed cell by far more than this.
_ROUNDING = 1e-9
_GAP = -7.3  # stands for a missing cell in a sketch. Any unusual number would do.
_NUMERIC = ("data", "rhos")  # the entries that are compared up to rounding
_SETTINGS = ("penalty", "interactions", "rule", "calibrate", "tol")


@dataclass(frozen=True)
class Fingerprint:
    """All that decides a job's results. Devices, workers and chunk sizes do not."""

    table: Table
    settings: Settings
    samples: list[np.ndarray]
    rhos: np.ndarray | None = None
    budget: int | None = None
    estimator: Mapping[str, Any] | None = None  # the arguments of the one that is refitted

    @cached_property
    def current(self) -> dict[str, Any]:
        """As JSON, in today's format."""
        table = self.table
        kinds = Factors.of(table).kinds.tolist()
        return {
            "data": self._sketch(),
            "columns": [str(variable.name) for variable in table.variables],
            "subsamples": _digest([np.append(rows, -1).astype("<i8") for rows in self.samples]),
            "rhos": None if self.rhos is None else self.rhos.tolist(),
            "kappas": list(self.settings.kappas),
            "edge budget": self.budget,
            # These are None for a run that format 1 could hold.
            "estimator": self.estimator,
            "kinds": kinds if {"ordinal", "count"} & {*kinds} else None,
            "covariates": table.covariates or None,
            "forbidden": [list(pair) for pair in table.rules.forbidden] or None,
            "known": [list(pair) for pair in table.rules.known] or None,
            "targets": list(table.rules.targets) or None,
            **{name: getattr(self.settings, name) for name in _SETTINGS},
        }

    def differences(self, saved: dict[str, Any], version: int) -> list[str]:
        """The names of the entries in which `saved`, of format `version`, is of another job."""
        if version < 3:
            saved = self._migrated(saved)
        if version < 4 and (saved.get("estimator") or {}).get("seed") == 0:
            # A seed that was one of NumPy's integers was recorded as 0.
            saved = saved | {
                "estimator": saved["estimator"] | {"seed": (self.estimator or {}).get("seed")}
            }
        return [
            name for name, value in self.current.items() if not _same(name, saved.get(name), value)
        ]

    def _sketch(self) -> list[float]:
        """Two weighted sums of each column. Unlike a digest, they barely move with rounding.

        Imputed cells are left out: one bit of rounding sends their random draws another way.
        """
        table = self.table
        observed = Table(table.variables, table.observed, table.weights, table.rows, 0)
        if self.estimator and self.estimator["standardize"]:  # so that scales cannot matter
            observed = standardized(observed, continuous_columns(observed))
        columns = np.vstack([np.nan_to_num(observed.cells, nan=_GAP), table.weights])
        phases = np.square(np.arange(1.0, len(table.rows) + 1)) % (2 * np.pi)
        waves = np.column_stack([np.cos(phases), np.sin(phases)])
        return (columns @ waves / np.sqrt(len(phases))).ravel().tolist()

    def _migrated(self, saved: dict[str, Any]) -> dict[str, Any]:
        """Formats 1 and 2 held digests in single precision, and the estimator as a `repr`."""
        table, current = self.table, self.current
        names = np.array(current["columns"])
        digest = _digest([table.cells.astype("<f4"), table.weights.astype("<f4"), names])
        migrated = saved | {"columns": current["columns"]}
        if saved["data"] == digest:
            migrated["data"] = current["data"]
        elif table.imputations is not None:
            migrated["data"] = current["data"]
            warn(
                "The checkpoint is from an earlier release, which imputed other cells, so its data "
                "could not be checked. If its other settings match, its samples are kept."
            )
        if self.rhos is not None and saved["rhos"] == _digest([self.rhos.astype("<f4")]):
            migrated["rhos"] = current["rhos"]
        if saved.get("estimator"):
            migrated["estimator"] = _keywords(saved["estimator"])
        return migrated


def _same(name: str, saved: Any, current: Any) -> bool:
    if name in _NUMERIC and isinstance(saved, list) and isinstance(current, list):
        alike = len(saved) == len(current)
        return alike and np.allclose(saved, current, rtol=_ROUNDING, atol=_ROUNDING)
    if name == "estimator" and saved and current:  # a later release may add arguments
        return all(current.get(argument) == value for argument, value in saved.items())
    return bool(saved == current)


def _keywords(text: str) -> dict[str, Any]:
    """The plain keyword arguments in a `repr`, at any depth. Nothing is evaluated."""
    found = {}
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.keyword) and node.arg and not isinstance(node.value, ast.Call):
            value = ast.literal_eval(node.value)
            # Both the refits and their criterion had `ranks`, as a word and as a truth value.
            name = "ranks for strengths" if (node.arg, type(value)) == ("ranks", bool) else node.arg
            found[name] = list(value) if isinstance(value, tuple) else value
    return found


def _digest(arrays: list[np.ndarray]) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(array.tobytes())
    return digest.hexdigest()


def with_current_tallies(arrays: dict[str, np.ndarray], kappas: int) -> dict[str, np.ndarray]:
    """The arrays of a checkpoint or of a resampled model, as format 4 names them."""
    if "failures" not in arrays:
        return arrays
    # It was not recorded where samples stopped, so none is taken to have.
    steps = arrays["grid_shape"][0] // kappas if "grid_shape" in arrays else 0
    tally = {
        "reached": np.full(steps, len(arrays.get("done", ()))),
        "kappa_count": np.array(kappas),
    }
    return arrays | tally | {"counts": arrays["failures"], "worst": arrays["violation"]}
