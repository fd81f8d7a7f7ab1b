"""`torchmgm check`: run each kind of fit on a device and on the CPU, and compare."""

import platform
import time
import warnings
from collections.abc import Callable
from importlib import metadata
from typing import Any

import numpy as np
import pandas as pd
import torch

from ..common.notices import TableWarning
from ..common.version import __version__
from ..estimators.fixed import MixedGraphicalModel
from ..estimators.resampled.stability import StabilitySelection
from ..estimators.support import checks
from ..estimators.tuned import TunedMixedGraphicalModel
from ..simulate import random_graph, random_model
from ..solver import free_memory, hardware
from ..solver.threads import cores

_LIBRARIES = ("numpy", "pandas", "scikit-learn", "numba")
_RHOS = np.geomspace(0.6, 0.06, 12)
_SUBSAMPLES = 20
_LARGE_ROWS, _LARGE_HALF, _LARGE_SUBSAMPLES = 1000, 40, 100  # a few seconds on two cores
_CLOSE = 1e-4  # for objectives: the tolerance of a certificate
_HEADER = ("Fit", "Compared", "Difference", "Limit", "Device, s", "CPU, s", "Verdict")
_WIDTHS = (22, 11, 10, 7, 9, 6, 7)

Measure = Callable[[MixedGraphicalModel], np.ndarray]


def _table(rows: int, discrete: list[int], others: int, **scored: Any) -> pd.DataFrame:
    graph = random_graph(len(discrete), others, len(discrete) + others, max_degree=3)
    return random_model(graph, discrete, eta_size=0.5, **scored).sample(rows, sweeps=50)


def _jobs() -> dict[str, tuple[str, float, Measure]]:
    """For each kind of fit: what is compared, by how much it may differ, and how to get it."""
    binary = _table(400, [2] * 10, 20)
    levels = _table(500, [2, 3, 5, 8], 8)
    tall = _table(20_000, [2] * 3, 6)
    scored = _table(400, [2], 7, ordinal=[4, 5, 5], counts=2)

    def path(
        table: pd.DataFrame, rhos: np.ndarray = _RHOS, **settings: Any
    ) -> tuple[str, float, Measure]:
        return "objectives", _CLOSE, lambda m: m.set_params(**settings).path(table, rhos).objective

    def p_values(model: MixedGraphicalModel) -> np.ndarray:
        tuned = TunedMixedGraphicalModel(model.set_params(calibrate=True), rhos=_RHOS)
        return np.asarray(tuned.fit(binary.iloc[:, ::2]).p_values_)

    def frequencies(model: MixedGraphicalModel) -> np.ndarray:
        stable = StabilitySelection(model, _RHOS[:8], n_subsamples=_SUBSAMPLES, threshold=0.9)
        return stable.fit(binary).frequencies_

    return {
        "linear and logistic": path(binary),
        "multinomial": path(levels),
        "ordinal and count": path(scored, ordinal=["r1", "r2", "r3"], counts=["n1", "n2"]),
        "20,000 rows": path(tall),
        "group penalty": path(levels, _RHOS[:6], penalty="group"),
        "edge tests": ("p-values", 0.02, p_values),
        # Two subsamples may tie on one edge, within the tolerance.
        "stability selection": ("frequencies", 2.5 / _SUBSAMPLES, frequencies),
    }


def _version(library: str) -> str:
    try:
        return f"{library} {metadata.version(library)}"
    except metadata.PackageNotFoundError:
        return f"no {library}"


def _print_row(*cells: str) -> None:
    padded = (cell.ljust(width) for cell, width in zip(cells, _WIDTHS, strict=True))
    print(f"| {' | '.join(padded)} |", flush=True)


def _timed(measure: Measure, **settings: Any) -> tuple[np.ndarray, str]:
    start = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)  # not converging is a failure here
        warnings.simplefilter("ignore", TableWarning)
        figures = measure(MixedGraphicalModel(verbose=False, **settings))
    return figures, f"{time.perf_counter() - start:.2f}"


def _compare(device: torch.device) -> bool:
    """Print a row for each kind of fit, and return whether all agree."""
    _print_row(*_HEADER)
    _print_row(*("-" * width for width in _WIDTHS))
    failures = []
    for name, (compared, limit, measure) in _jobs().items():
        expected, cpu_seconds = _timed(measure, device="cpu", engine="tensor", dtype=torch.float64)
        try:
            found, seconds = _timed(measure, device=device)
        except Exception as error:  # whatever a device does wrong belongs in the report
            failures.append(f"{name}: {type(error).__name__}: {error}")
            _print_row(name, compared, "", f"{limit:g}", "", cpu_seconds, "FAILED")
            continue
        difference = np.abs(found - expected).max()
        if not difference <= limit:
            failures.append(f"{name}: the {compared} differ by {difference:.2g}.")
        verdict = "ok" if difference <= limit else "FAILED"
        _print_row(name, compared, f"{difference:.1e}", f"{limit:g}", seconds, cpu_seconds, verdict)
    print("", *failures, sep="\n")
    return not failures


def _race(device: torch.device) -> None:
    """Print how long a small and a large job take on the device, and on the CPU at its fastest."""
    small, large = _table(500, [2] * 10, 20), _table(_LARGE_ROWS, [2] * _LARGE_HALF, _LARGE_HALF)

    def fit(model: MixedGraphicalModel) -> np.ndarray:
        return TunedMixedGraphicalModel(model.set_params(calibrate=True)).fit(small).adjacency_

    def select(model: MixedGraphicalModel) -> np.ndarray:
        stable = StabilitySelection(model, _RHOS[:8], n_subsamples=_LARGE_SUBSAMPLES, threshold=0.9)
        return stable.fit(large).frequencies_

    jobs = {
        "Small: one default fit of 500 × 30": fit,
        f"Large: {_LARGE_SUBSAMPLES} subsamples of {len(large):,} × {large.shape[1]}": select,
    }
    places = [torch.device("cpu")] if device.type == "cpu" else [device, torch.device("cpu")]
    print("Time of a second run, with the CPU on its fastest engine:")
    for name, measure in jobs.items():
        seconds = [[_timed(measure, device=place)[1] for _ in range(2)][1] for place in places]
        times = (f"{own} s on {place}" for own, place in zip(seconds, places, strict=True))
        print(f"  {name}: {', '.join(times)}", flush=True)
    print()


def check(name: str) -> bool:
    """Print a report on the device of this name, and return whether it is sound."""
    print(f"torchmgm {__version__}, Python {platform.python_version()}, {platform.platform()}")
    build = f"for CUDA {torch.version.cuda}" if torch.version.cuda else "without CUDA"
    print(f"torch {torch.__version__}, built {build}")
    print(", ".join(map(_version, _LIBRARIES)))
    try:
        passed_over = hardware.best_device(torch.float32)[1] if name == "auto" else None
        devices = checks.devices(name.split(","), torch.float32)
    except ValueError as error:
        print(f"\nNot sound: {error}")
        return False
    sound = True
    for device in devices:
        memory = f"{free_memory(device) / 1e9:.1f} GB free"
        print(f"\nDevice: {hardware.device_name(device)}, {memory}, in float32.")
        print(f"CPU: the tensor engine in float64, on {cores()} threads.\n")
        if agrees := _compare(device):
            _race(device)
        sound &= agrees
    if passed_over:
        print(f"Not sound: {passed_over}.")
    else:
        print("The device is sound." if sound else "Not sound. Use --device cpu, and report this.")
    return sound and not passed_over
