"""Check arguments, with messages that name the argument and what it may be."""

import math
import os
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch

from ...common.notices import listing
from ...selection.cuts import ErrorLevel
from ...solver import can_compile, hardware
from ...tables.frames import as_array


def number(name: str, value: Any, above: float = 0, most: float = math.inf) -> float:
    """A finite number in (above, most]."""
    real = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    if not (real and above < value <= most):
        limit = "" if most == math.inf else f" and at most {most:g}"
        raise ValueError(f"{name} must be a number above {above:g}{limit}, not {value!r}.")
    return float(value)


def strength(name: str, value: Any) -> float:
    """A value of ρ, which may be 0."""
    try:
        return 0.0 if isinstance(value, Real) and value == 0 else number(name, value)
    except ValueError:
        raise ValueError(f"{name} must be a finite number, 0 or more, not {value!r}.") from None


def grid(name: str, values: Any, positive: bool = False) -> np.ndarray:
    """One or more values of ρ, or of κ if `positive`."""
    items = np.atleast_1d(np.asarray(as_array(values), dtype=object))
    if items.ndim != 1 or not len(items):
        raise ValueError(f"{name} must be a list of one or more numbers, not {values!r}.")
    check = number if positive else strength
    return np.array([check(f"Each of {name}", item) for item in items])


def whole(name: str, value: Any, least: int = 1) -> int:
    """A whole number, `least` or more."""
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise ValueError(f"{name} must be a whole number, {least} or more, not {value!r}.")
    return int(value)


def number_or_auto(name: str, value: Any) -> int | str:
    """A whole number from 0, or "auto"."""
    try:
        return "auto" if is_auto(value) else whole(name, value, 0)
    except ValueError:
        raise ValueError(
            f"{name} must be a whole number, 0 or more, or 'auto', not {value!r}."
        ) from None


def choice(name: str, value: Any, *allowed: Any) -> Any:
    """One of `allowed`."""
    for option in allowed:
        if np.ndim(value) == 0 and value == option:
            return option
    raise ValueError(f"{name} must be one of {listing(map(repr, allowed))}, not {value!r}.")


def optional_path(name: str, value: Any) -> None:
    if value is not None and not isinstance(value, str | os.PathLike):
        raise ValueError(f"{name} must be a path, not {value!r}.")


def generator(random_state: Any) -> np.random.Generator:
    """A generator on the host, so that a seed means the same on every device."""
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(2**31)
    if random_state is not None and not isinstance(random_state, np.random.Generator):
        whole("random_state", random_state, least=0)
    return np.random.default_rng(random_state)


def sampling(
    n: Any, method: Any, sweeps: Any, random_state: Any
) -> tuple[int, str, int, np.random.Generator]:
    """The arguments of `sample`."""
    method = choice("method", method, "auto", "exact", "gibbs")
    return whole("n", n), method, whole("sweeps", sweeps), generator(random_state)


def precision(dtype: Any) -> torch.dtype:
    """float32 or float64, given as torch's, as NumPy's or by name."""
    name = getattr(dtype, "__name__", str(dtype)).removeprefix("torch.")
    if name not in ("float32", "float64"):
        raise ValueError(f"dtype must be torch.float32 or torch.float64, not {dtype!r}.")
    return getattr(torch, name)


def is_auto(device: Any) -> bool:
    return isinstance(device, str) and device == "auto"


def devices(device: Any, dtype: torch.dtype) -> list[torch.device]:
    """The devices that `device` names: one, or a list. Each has passed the probe."""
    if isinstance(device, list | tuple):
        if not device:
            raise ValueError("device is an empty list. Name at least one device, or use 'auto'.")
        return [found for item in device for found in devices(item, dtype)]
    if is_auto(device):
        return [hardware.best_device(dtype)[0]]
    try:
        named = torch.device(device)
    except (RuntimeError, TypeError) as error:
        failure: str | None = str(error).splitlines()[0][:160]
    else:
        failure = None if named.type == "cpu" else hardware.probe(named, dtype)
    if failure:
        raise ValueError(
            f"device {device!r} cannot be used with {dtype}: {hardware.why_no_cuda() or failure}. "
            "Try device='cpu' (--device cpu)."
        )
    return [named]


def engine(name: Any) -> str:
    """An engine that this installation has."""
    if choice("engine", name, "auto", "tensor", "compiled") == "compiled" and not can_compile():
        raise ValueError(
            "engine='compiled' needs Numba, which is absent, broken or switched off. Run "
            "pip install numba, or use engine='auto' (--engine auto)."
        )
    return name


def error_level(fdr: Any, max_false_edges: Any) -> ErrorLevel | None:
    """The arguments of `set_error`."""
    if fdr is not None and max_false_edges is not None:
        raise ValueError("Give fdr or max_false_edges, not both.")
    if fdr is not None:
        return ErrorLevel(number("fdr", fdr, most=1), None)
    return (
        None
        if max_false_edges is None
        else ErrorLevel(None, number("max_false_edges", max_false_edges))
    )
