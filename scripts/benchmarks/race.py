"""torchmgm against glmnet and adelie on the same problems."""

import subprocess
import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from torchmgm import MixedGraphicalModel, StabilitySelection, TunedMixedGraphicalModel

from . import peers, workloads
from .measuring import Options, matrix_product_rate, medians, print_table, seconds


def against_peers(options: Options) -> None:
    commands, rate = peers.commands(), matrix_product_rate(options.device)
    print(f"Matrix products run at {rate / 1e9:.0f} GFLOP/s.\n")
    header = ["Workload", "torchmgm, s", "KKT", "Over the limit"]
    header += [title for name in commands for title in (f"{name}, s", "KKT", "Ratio")]
    print_table(
        header,
        (
            _race(name, commands, rate, options)
            for name in options.workloads
            if name in workloads.PATHS
        ),
    )


def _race(name: str, commands: dict[str, list[str]], rate: float, options: Options) -> list[str]:
    try:
        workload = workloads.load(name, options.shared / "data")
    except FileNotFoundError as error:
        return [name, f"skipped: {error.filename} is absent"]
    violation, samples = workload.run(options.device)  # this also warms up
    with tempfile.TemporaryDirectory() as folder:
        rivals = peers.Peers(workload, samples, Path(folder))
        sides = {"ours": partial(seconds, partial(workload.run, options.device), options.device)}
        sides |= {
            peer: partial(rivals.seconds, peer, command) for peer, command in commands.items()
        }
        times = medians(sides, options.runs)
        limit = _gradient_operations(workload, samples) / rate
        row = [name, f"{times['ours']:.2f}", f"{violation:.2e}", f"{times['ours'] / limit:.1f}×"]
        for peer in commands:
            ratio = times[peer] / times["ours"]
            row += [f"{times[peer]:.2f}", f"{rivals.violation(peer):.1e}", f"{ratio:.1f}×"]
    return row


def _gradient_operations(workload: workloads.Workload, samples: list[np.ndarray]) -> float:
    """One full gradient for each node, sample and ρ, from the rows."""
    q = int((workload.table.nunique() == 2).sum())
    p = workload.table.shape[1] - q
    coefficients = q * (q + p + p * (p - 1) / 2) + p * (q + 1) * p
    return 2 * coefficients * sum(map(len, samples)) * len(workload.rhos)


def on_half_samples(options: Options) -> None:
    """`genes-stability`, against glmnet on a few of its nodes and half-samples, scaled up."""
    if "glmnet" not in (commands := peers.commands(["glmnet"])):
        return
    workload = workloads.load("genes-stability", options.shared / "data")
    model = MixedGraphicalModel(calibrate=True, device=options.device, verbose=False)
    stable = StabilitySelection(model)
    ours = min(seconds(partial(stable.fit, workload.table), options.device) for _ in range(2))
    posed, samples = (
        replace(workload, rhos=stable.rhos_, peer_nodes=(2, 50)),
        stable.subsamples_[:4],
    )
    with tempfile.TemporaryDirectory() as folder:
        rival = peers.Peers(posed, list(samples), Path(folder))
        theirs = (
            rival.seconds("glmnet", commands["glmnet"]) * len(stable.subsamples_) / len(samples)
        )
        violations = f"{stable.violation_:.1e}", f"{rival.violation('glmnet'):.1e}"
    row = [f"{ours:.1f}", violations[0], f"{theirs:.0f}", violations[1], f"{theirs / ours:.0f}×"]
    print_table(["torchmgm, s", "KKT", "glmnet, s", "KKT", "Ratio"], [row])


def against_cross_validation(options: Options) -> None:
    """The default fit against the work that R's mgm does by default."""
    if "glmnet" not in peers.commands(["glmnet"]):
        return
    tuned = TunedMixedGraphicalModel(
        MixedGraphicalModel(calibrate=True, device=options.device, verbose=False)
    )

    def row(setting: str) -> list[str]:
        path = options.shared / "data" / "recovery" / f"{setting}-1.csv"
        command = ["Rscript", str(peers.HERE / "peer_cv.R"), str(path)]
        fit = partial(tuned.fit, pd.read_csv(path))
        sides = {
            "ours": partial(seconds, fit, options.device),
            "theirs": lambda: float(subprocess.check_output(command, env=peers.ONE_THREAD)),
        }
        ours, theirs = medians(sides, min(options.runs, 3)).values()
        return [setting, f"{ours:.2f}", f"{theirs:.1f}", f"{theirs / ours:.0f}×"]

    header = ["Table", "torchmgm, s", "cv.glmnet, s", "Ratio"]
    print_table(header, map(row, ["pairwise-n100", "pairwise-n500"]))
