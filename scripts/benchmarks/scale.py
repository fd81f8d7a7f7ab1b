"""This checkout against release 0.3.0: the workloads, larger jobs, and start-up."""

import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from . import release, workloads
from .measuring import ROOT, Options, medians, print_table, seconds
from .workloads import Workload

Side = tuple[Path, dict[str, Any]]  # a package's home, and its settings

_ENOUGH = 100  # seconds in one round of all sides, after which it is not repeated


@contextmanager
def runners(
    workload: Workload, sides: Mapping[str, Side], device: str
) -> Iterator[dict[str, release.Runner]]:
    with ExitStack() as stack:
        path = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "workload"
        path.write_bytes(pickle.dumps(workload))
        yield {
            name: stack.enter_context(release.runner(home, path, device=device, **settings))
            for name, (home, settings) in sides.items()
        }


def race(started: Mapping[str, Callable[[], float]], runs: int) -> dict[str, float]:
    """Median seconds. Long jobs are repeated less, and short ones, which drift the most, more."""
    first = medians(started, 1)
    runs = min(runs * (4 if sum(first.values()) < 3 else 1), int(_ENOUGH / sum(first.values())))
    return medians(started, runs) if runs > 1 else first


def _rows(
    cases: Mapping[str, Callable[[Path], Workload]], row: Callable[..., list[str]], options: Options
) -> Iterator[list[str]]:
    with release.checked_out() as old:
        for name, make in cases.items():
            try:
                yield row(name, make(options.shared / "data"), old)
            except FileNotFoundError as error:
                yield [name, f"skipped: {error.filename} is absent"]


def against_release(options: Options) -> None:
    def row(name: str, workload: Workload, old: Path) -> list[str]:
        with runners(workload, {"now": (ROOT, {}), "old": (old, {})}, options.device) as started:
            now, then = race(started, options.runs).values()
        peaks = [f"{runner.peak / 1e9:.2f}" for runner in started.values()]
        violation = f"{started['now'].violation:.2e}"
        return [name, f"{now:.3g}", f"{then:.3g}", f"{then / now:.2f}×", *peaks, violation]

    cases = {name: partial(workloads.load, name) for name in options.workloads}
    header = ["Workload", "Seconds", "0.3.0, s", "Ratio", "Peak, GB", "0.3.0, GB", "KKT"]
    print_table(header, _rows(cases, row, options))


def _changed(name: str, data: Path, **changes: Any) -> Workload:
    return replace(workloads.load(name, data), **changes)


def _tall(rows: int, data: Path) -> Workload:
    return _changed("tall", data, table=workloads.cliques_model(30).sample(rows))


def _widest(_: Path) -> Workload:
    return Workload(workloads.sparse_table(100, 1900, 4000), np.geomspace(0.8, 0.19, 20))


CASES: dict[str, Callable[[Path], Workload]] = {
    "`cal500`, 100 subsamples": partial(workloads.load, "cal500"),
    "`cal500`, 1,000 subsamples": partial(_changed, "cal500", subsamples=1000),
    "`tall`, 10,000 rows": partial(_tall, 10_000),
    "`tall`, 100,000 rows": partial(_tall, 100_000),
    "`tall`, 1,000,000 rows": partial(_tall, 1_000_000),
    "`large`": partial(workloads.load, "large"),
    "n=1000, p=1900, q=100": _widest,
}


def sizes(options: Options) -> None:
    def row(name: str, workload: Workload, old: Path) -> list[str]:
        with runners(workload, {"now": (ROOT, {}), "old": (old, {})}, options.device) as started:
            now, then = race(started, options.runs).values()
        peaks = [f"{runner.peak / 1e9:.2f}" for runner in started.values()]
        return [name, f"{now:.3g}", f"{then:.3g}", *peaks, f"{started['now'].violation:.2e}"]

    header = ["Job", "Seconds", "0.3.0, s", "Peak, GB", "0.3.0, GB", "KKT"]
    print_table(header, _rows(CASES, row, options))


def startup(options: Options) -> None:
    call = partial(subprocess.run, check=True, capture_output=True)
    with release.checked_out() as old:
        # From its own folder, Python imports the release in place of this checkout.
        fit = [sys.executable, "-m", "torchmgm", "fit", options.shared / "data" / "penguins.csv"]
        commands = {
            "`torchmgm --help`": partial(call, [sys.executable, "-m", "torchmgm", "--help"]),
            "importing torch and pandas": partial(
                call, [sys.executable, "-c", "import torch, pandas"]
            ),
            "`torchmgm fit penguins.csv`": partial(call, fit, cwd=ROOT),
            "the same by 0.3.0": partial(call, fit, cwd=old),
        }
        times = medians(
            {name: partial(seconds, run, "cpu") for name, run in commands.items()}, options.runs
        )
        bfi = [*fit[:-1], options.shared / "data" / "bfi.csv"]
        for name, home in (("the first fit of bfi, with its compiling", ROOT), ("by 0.3.0", old)):
            with tempfile.TemporaryDirectory() as empty:
                environment = os.environ | {"NUMBA_CACHE_DIR": empty}
                times[name] = seconds(partial(call, bfi, cwd=home, env=environment), "cpu")
    print_table(["Command", "Seconds"], ([name, f"{time:.2f}"] for name, time in times.items()))
