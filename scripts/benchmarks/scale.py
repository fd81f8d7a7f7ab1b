"""Time and peak memory as tables grow, each in a fresh process, and the time to start."""

import multiprocessing
import resource
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
import torch

from . import workloads
from .measuring import ROOT, Options, medians, print_table, seconds
from .workloads import Workload


def _subsamples(number: int, data: Path) -> Workload:
    return replace(workloads.load("cal500", data), subsamples=number)


def _rows(number: int, data: Path) -> Workload:
    return replace(workloads.load("tall", data), table=workloads.cliques_model(30).sample(number))


def _widest(data: Path) -> Workload:
    return Workload(workloads.sparse_table(100, 1900, 4000), np.geomspace(0.8, 0.19, 20))


CASES = {
    "`cal500`, 100 subsamples": partial(_subsamples, 100),
    "`cal500`, 1,000 subsamples": partial(_subsamples, 1000),
    "`tall`, 10,000 rows": partial(_rows, 10_000),
    "`tall`, 100,000 rows": partial(_rows, 100_000),
    "`tall`, 1,000,000 rows": partial(_rows, 1_000_000),
    "`large`": partial(workloads.load, "large"),
    "n=1000, p=1900, q=100": _widest,
}


def _peak_bytes() -> int:
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage would count the parent's peak too
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _measure(case: str, workload: Workload, device: str) -> list[str]:
    Workload(workload.table.iloc[:50, :20], workload.rhos[:2]).run(device)  # loads the code
    violations: list[float] = []
    times: list[float] = []
    while len(times) < 5 and sum(times) < 60:  # short jobs would show mostly the machine's drift
        times.append(seconds(lambda: violations.append(workload.run(device)[0]), device))
    peak = f"{_peak_bytes() / 1e9:.2f}"
    if device.startswith("cuda"):
        peak += f", and {torch.cuda.max_memory_allocated(device) / 1e9:.2f} on the GPU"
    return [case, f"{median(times):.1f}", peak, f"{max(violations):.2e}"]


def sizes(options: Options) -> None:
    def row(case: str) -> list[str]:
        try:
            workload = CASES[case](options.shared / "data")
        except FileNotFoundError as error:
            return [case, f"skipped: {error.filename} is absent"]
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return pool.submit(_measure, case, workload, options.device).result()

    print_table(["Job", "Seconds", "Peak of the process, GB", "KKT"], map(row, CASES))


def startup(options: Options) -> None:
    commands = {
        "`torchmgm --help`": [sys.executable, "-m", "torchmgm", "--help"],
        "`scripts/run`, once set up": [str(ROOT / "scripts" / "run")],
    }
    call = partial(subprocess.run, check=True, capture_output=True)
    sides = {
        name: partial(seconds, partial(call, command), "cpu") for name, command in commands.items()
    }
    times = medians(sides, options.runs)
    print_table(["Command", "Seconds"], ([name, f"{time:.2f}"] for name, time in times.items()))
