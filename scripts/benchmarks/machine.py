"""How well the cores are used, idle and busy, and how much work is left to the host."""

import cProfile
import os
import pstats
import subprocess
import sys
from contextlib import ExitStack
from functools import partial
from unittest.mock import patch

import torch

from torchmgm.solver import threads

from . import workloads
from .measuring import ROOT, Options, print_table
from .scale import race, runners

_BUSY_RUNS = 5
# Code that is the device's work, or that hands it over.
_ON_DEVICE = (
    "/solver/",
    "/torch/",
    "bends.py",
    "guards.py",
    "newton.py",
    "term_tests.py",
    "node_fits.py",
)


def cores(options: Options) -> None:
    data, count = options.shared / "data", os.cpu_count() or 1
    sides = {"one": (ROOT, {"threads": 1}), "all": (ROOT, {})}
    with runners(workloads.load("cal500", data), sides, "cpu") as started:
        one, every = race(started, options.runs).values()
    print(
        f"`cal500` takes {one:.2f} s on one thread and {every:.2f} s on all: {one / every:.2f}×.\n"
    )

    def row(engine: str) -> list[str]:
        own = {
            name: (home, settings | {"engine": engine}) for name, (home, settings) in sides.items()
        }
        with runners(workloads.load("default", data), own, "cpu") as started, ExitStack() as stack:
            for _ in range(count):
                spinner = subprocess.Popen([sys.executable, "-c", "while True: pass"])
                stack.callback(spinner.kill)
            times = [[run() for run in started.values()] for _ in range(_BUSY_RUNS)]
        single, worst = sorted(t for t, _ in times)[_BUSY_RUNS // 2], max(t for _, t in times)
        return [engine, f"{single:.2f}", f"{worst:.2f}", f"{worst / single:.2f}"]

    header = [
        f"`default`, beside {count} busy processes",
        "One thread, median",
        "All, worst",
        "Ratio",
    ]
    print_table(header, map(row, ("compiled", "tensor")))


def host_share(options: Options) -> None:
    """On one thread under a profiler, which overstates the host's many small calls."""

    def row(name: str) -> list[str]:
        run = partial(workloads.load(name, options.shared / "data").run, "cpu", engine="tensor")
        run_all, profile = threads.run_all, cProfile.Profile()
        with patch.object(threads, "run_all", lambda tasks, apart=False: run_all(tasks)):
            run()
            profile.runcall(run)
        own_times = {place: figures[2] for place, figures in pstats.Stats(profile).stats.items()}
        host = sum(time for place, time in own_times.items() if not _is_device_work(*place))
        return [name, f"{host / sum(own_times.values()):.1%}"]

    before = torch.get_num_threads()
    torch.set_num_threads(1)
    print_table(["Workload, on tensors", "Outside the device"], map(row, ("cal500", "default")))
    torch.set_num_threads(before)


def _is_device_work(file: str, _: int, function: str) -> bool:
    builtin = file == "~" and "torch" in function
    return builtin or any(part in file.replace(os.sep, "/") for part in _ON_DEVICE)
