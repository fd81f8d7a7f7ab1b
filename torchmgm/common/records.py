"""Dataclasses and named tuples as the plain arrays of a file, and back.

A field's array has the field's name. The arrays of a record inside another lie beside its owner's,
unless it may be None: then they have its name before theirs, as do those of a dict or a matrix.
"""

from collections.abc import Collection
from dataclasses import is_dataclass
from types import NoneType
from typing import Any, TypeVar, get_args, get_origin, get_type_hints

import numpy as np
from scipy import sparse

Arrays = dict[str, np.ndarray]
Record = TypeVar("Record")


def to_arrays(record: Any, prefix: str = "", without: Collection[str] = ()) -> Arrays:
    """All fields, but those that are None and those named in `without`."""
    arrays: Arrays = {}
    for name, kind, optional in _fields(type(record), without):
        if (value := getattr(record, name)) is None:
            continue
        if kind is sparse.csr_array:
            entries = value.tocoo()
            value = {
                "place": np.stack(entries.coords),
                "value": entries.data,
                "shape": entries.shape,
            }
        if isinstance(value, dict):
            arrays |= {f"{prefix}{name}_{key}": np.asarray(x) for key, x in value.items()}
        elif _is_record(kind):
            arrays |= to_arrays(value, f"{prefix}{name}_" if optional else prefix)
        else:
            arrays[prefix + name] = np.asarray(value)
    return arrays


def from_arrays(
    kind_of_record: type[Record], arrays: Arrays, prefix: str = "", **given: Any
) -> Record:
    """The inverse of `to_arrays`. The fields that it went without must be `given`."""
    values = dict(given)
    for name, kind, optional in _fields(kind_of_record, given):
        start = f"{prefix}{name}_"
        parts = {key.removeprefix(start): x for key, x in arrays.items() if key.startswith(start)}
        if optional and not (parts if _is_record(kind) else prefix + name in arrays):
            values[name] = None
        elif kind is sparse.csr_array:
            values[name] = kind((parts["value"], tuple(parts["place"])), tuple(parts["shape"]))
        elif get_origin(kind) is dict:
            values[name] = parts
        elif _is_record(kind):
            values[name] = from_arrays(kind, arrays, start if optional else prefix)
        else:
            array = arrays[prefix + name]
            values[name] = array if kind is np.ndarray else kind(array)
    return kind_of_record(**values)


def _fields(kind_of_record: type, without: Collection[str]) -> list[tuple[str, Any, bool]]:
    """Each one's name and type, and whether it may be None."""
    found = []
    for name, kind in get_type_hints(kind_of_record).items():
        optional = NoneType in get_args(kind)
        if name not in without and str(get_origin(kind)) != "typing.ClassVar":
            found.append((name, get_args(kind)[0] if optional else kind, optional))
    return found


def _is_record(kind: Any) -> bool:
    return is_dataclass(kind) or hasattr(kind, "_fields")
