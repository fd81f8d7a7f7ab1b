"""How well the cores are used, idle and busy, and how much work is left to the host."""

import os
import subprocess
import sys
from contextlib import ExitStack
from functools import partial
from statistics import median
from unittest.mock import patch

import torch

from torchmgm.model.problems.regressions import NodeRegressions
from torchmgm.model.problems.walk import Walk
from torchmgm.solver import threads

from . import workloads
from .measuring import ROOT, Options, print_table, seconds, timed
from .scale import race, runners

_BUSY_RUNS = 5
_ON_DEVICE = (
    (threads, "run_all"),
    (NodeRegressions, "_gather"),
    (NodeRegressions, "_walk"),
    (Walk, "entry"),
)


def cores(options: Options) -> None:
    data, count = options.shared / "data", os.cpu_count() or 1
    sides = {"one": (ROOT, {"threads": 1}), "all": (ROOT, {})}
    for name in ("cal500", "refits"):
        with runners(workloads.load(name, data), sides, "cpu") as started:
            one, every = race(started, options.runs).values()
        print(f"`{name}`: {one:.2f} s on one thread, {every:.2f} s on all, {one / every:.2f}×.\n")

    def row(engine: str) -> list[str]:
        own = {
            name: (home, settings | {"engine": engine}) for name, (home, settings) in sides.items()
        }
        with runners(workloads.load("default", data), own, "cpu") as started, ExitStack() as stack:
            for run in started.values():  # a first run also loads the kernels
                run()
            for _ in range(count):
                spinner = subprocess.Popen([sys.executable, "-c", "while True: pass"])
                stack.callback(spinner.kill)
            times = [[run() for run in started.values()] for _ in range(_BUSY_RUNS)]
        single = sorted(t for t, _ in times)[_BUSY_RUNS // 2]
        worst = max(t for _, t in times)
        return [engine, f"{single:.2f}", f"{worst:.2f}", f"{worst / single:.2f}"]

    header = [
        f"`default`, beside {count} busy processes",
        "One thread, median",
        "All, worst",
        "Ratio",
    ]
    print_table(header, map(row, ("compiled", "tensor")))


def host_share(options: Options) -> None:
    """On one thread, the time that is not in posing, solving or testing regressions."""

    def row(name: str) -> list[str]:
        run = partial(workloads.load(name, options.shared / "data").run, "cpu", engine="tensor")
        inside: list[float] = []

        def share() -> float:
            inside.clear()
            total = seconds(run, "cpu")
            return 1 - sum(inside) / total

        with ExitStack() as stack:
            for owner, function in _ON_DEVICE:
                stack.enter_context(
                    patch.object(owner, function, timed(getattr(owner, function), inside))
                )
            return [name, f"{median(share() for _ in range(options.runs)):.1%}"]

    before = torch.get_num_threads()
    torch.set_num_threads(1)
    print_table(["Workload, on tensors", "Outside the device"], map(row, ("default", "cal500")))
    torch.set_num_threads(before)
