"""Tables of very many columns: time, peak memory and F1, each in a process of its own."""

import subprocess
import sys
import time
import warnings
from pathlib import Path

import torch

from torchmgm import MixedGraphicalModel, StabilitySelection, TunedMixedGraphicalModel

from .measuring import ROOT, Options, peak_bytes, print_table, seconds
from .workloads import wide_beside

ROWS = 200
_BLOCK = 1000  # nodes, whose gradient is timed and scaled up


def _table(jobs: list[tuple[str, int, str]], options: Options) -> None:
    def row(job: tuple[str, int, str]) -> list[str]:
        command = [sys.executable, "-m", __name__, *map(str, job), options.shared, options.device]
        return subprocess.check_output(command, cwd=ROOT / "scripts", text=True).strip().split("|")

    header = [
        "Job",
        "Columns",
        "Seconds",
        "One full gradient, s",
        "Peak, GB",
        "True",
        "False",
        "F1",
    ]
    print_table(header, map(row, jobs))


def genome(options: Options) -> None:
    _table([("default", 2000, ""), ("default", 20_000, ""), ("stability", 20_000, "")], options)


def outcome(options: Options) -> None:
    jobs = [
        *(("default", columns) for columns in (25_000, 100_000, 199_950)),
        ("stability", 100_000),
    ]
    _table([(*job, "trait0") for job in jobs], options)


def _measure(job: str, columns: str, target: str, shared: str, device: str) -> None:
    warnings.simplefilter("ignore")
    table, true = wide_beside(Path(shared) / "data")["genes"](ROWS, int(columns))
    true = {pair for pair in true if not target or target in pair}
    model = MixedGraphicalModel(
        calibrate=True, targets=target or None, device=device, verbose=False
    )
    estimator = (
        TunedMixedGraphicalModel(model) if job == "default" else StabilitySelection(model, fdr=0.1)
    )
    start = time.perf_counter()
    edges = estimator.fit(table).edges_
    spent, peak = time.perf_counter() - start, peak_bytes() / 1e9
    found = set(map(frozenset, zip(edges["source"], edges["target"], strict=True)))

    # Of the whole table, without the products.
    cells = torch.ones(ROWS, table.shape[1], device=device)
    block, blocks = (1, 1) if target else (_BLOCK, table.shape[1] / _BLOCK)
    gradient = blocks * min(seconds(lambda: cells[:, :block].T @ cells, device) for _ in range(5))
    f1 = 2 * len(found & true) / (len(found) + len(true))
    figures = (
        f"{spent:.1f}|{gradient:.2g}|{peak:.2f}|{len(found & true)}|{len(found - true)}|{f1:.3f}"
    )
    print(f"{job}{', one target' * bool(target)}|{int(columns):,}|{figures}")


if __name__ == "__main__":
    _measure(*sys.argv[1:])
