"""Hand the same regressions to glmnet and adelie, and check what comes back.

The designs are built here, densely and without the package, and outside the peers' timing.
"""

import os
import shutil
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import expit

from .measuring import ROOT
from .workloads import Workload

HERE = Path(__file__).parent
ONE_THREAD = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


@dataclass(frozen=True)
class DenseFamily:
    """The regressions of all binary nodes, or of all continuous ones."""

    name: str  # "binomial" or "gaussian"
    design: np.ndarray  # (columns, rows)
    responses: np.ndarray  # (nodes, rows)
    weights: np.ndarray  # (nodes, columns), infinite for a node's own columns
    nodes: np.ndarray  # (nodes,): positions in the table
    share: float  # the fraction of the family's nodes that are here


def dense_families(
    table: pd.DataFrame, nodes: tuple[int, int] | None, calibrate: bool = False
) -> list[DenseFamily]:
    """Both families of a table of 0/1 and continuous columns, or evenly spaced `nodes` of them."""
    binary = (table.nunique() == 2).to_numpy()
    z, y = table.to_numpy(float).T[binary], table.to_numpy(float).T[~binary]
    y = (y - y.mean(1, keepdims=True)) / y.std(1, keepdims=True)
    q, p = len(z), len(y)
    some_z, some_y = (
        np.linspace(0, total - 1, count).round().astype(int)
        for total, count in zip((q, p), nodes or (q, p), strict=True)
    )
    products = [y[i] * y[i + 1 :] for i in range(p)]
    weights = np.tile(np.r_[np.full(q, 0.1), np.ones(p), np.full(p * (p - 1) // 2, 2.0)], (q, 1))
    weights[range(q), range(q)] = np.inf
    design = np.concatenate([z, y, *products])
    at_z, at_y = np.flatnonzero(binary)[some_z], np.flatnonzero(~binary)[some_y]
    logistic = DenseFamily("binomial", design, z[some_z], weights[some_z], at_z, len(at_z) / q)
    owner = np.r_[np.full(q, -1), np.tile(np.arange(p), q + 1)]
    weights = np.where(owner == some_y[:, None], np.inf, np.r_[np.ones(q + p), np.full(q * p, 2.0)])
    moderators = z - z.mean(1, keepdims=True) if calibrate else z
    design = np.concatenate([z, y, *(row * y for row in moderators)])
    linear = DenseFamily("gaussian", design, y[some_y], weights, at_y, len(at_y) / p)
    return [_calibrated(logistic), _calibrated(linear)] if calibrate else [logistic, linear]


def _calibrated(family: DenseFamily) -> DenseFamily:
    """With κ = 1, and each weight times the deviations of its column and its response."""
    scales = family.responses.std(1, keepdims=True) / (2 if family.name == "binomial" else 1)
    return replace(family, weights=family.weights.clip(min=1) * family.design.std(1) * scales)


class Peers:
    """A workload written to `folder`, where the peers' scripts read it."""

    def __init__(self, workload: Workload, samples: list[np.ndarray], folder: Path) -> None:
        self.rhos, self.samples, self.folder = workload.rhos, samples, folder
        calibrate = workload.control is not None
        self.families = dense_families(workload.table, workload.peer_nodes, calibrate)
        for family in self.families:
            (place := folder / family.name).mkdir()
            shape = [*family.design.shape, len(family.responses), len(samples), len(self.rhos)]
            arrays = {"design": family.design, "responses": family.responses, "rhos": self.rhos}
            arrays |= {"weights": family.weights, "samples": np.array(samples), "shape": shape}
            for name, array in arrays.items():
                np.asarray(array, float).tofile(place / name)

    def seconds(self, peer: str, command: list[str]) -> float:
        """The time that a peer reports, scaled up to all nodes."""
        total = 0.0
        for family in self.families:
            place = self.folder / family.name
            output = subprocess.check_output([*command, str(place), family.name], env=ONE_THREAD)
            (place / "answers").replace(place / peer)
            total += float(output.split()[-1]) / family.share
        return total

    def violation(self, peer: str) -> float:
        """The worst KKT violation of a peer that has run."""
        return max(self._violation(peer, family) for family in self.families)

    def _violation(self, peer: str, family: DenseFamily) -> float:
        answers = np.fromfile(self.folder / family.name / peer).reshape(-1, 5)
        sample, node, step, column = answers[:, :4].T.astype(int)
        steps, worst = len(self.rhos), 0.0
        shape = (len(family.responses) * steps, len(family.design) + 1)
        thresholds = (family.weights[:, None] * self.rhos[:, None]).reshape(shape[0], -1)
        for number, rows in enumerate(self.samples):
            own = sample == number
            places = (node[own] * steps + step[own], column[own])
            beta = sparse.csr_array((answers[own, 4], places), shape)
            design = family.design if len(self.samples) == 1 else family.design[:, rows]
            fitted = beta[:, 1:] @ design + beta[:, [0]].toarray()
            response = family.responses[:, rows].repeat(steps, axis=0)
            slope = (
                expit(fitted) - response if family.name == "binomial" else 2 * (fitted - response)
            )
            gradient, sign = slope @ design.T / len(rows), np.sign(beta[:, 1:].toarray())
            pull = np.where(sign != 0, thresholds, 0) * sign
            gaps = np.abs(gradient + pull) - np.where(sign != 0, 0, thresholds)
            solved = np.unique(places[0])  # glmnet refuses a class with fewer than two rows
            worst = max(worst, gaps[solved].max(), np.abs(slope.mean(1))[solved].max())
        return worst


def commands(wanted: Sequence[str] = ("glmnet", "adelie")) -> dict[str, list[str]]:
    """How to start each of the `wanted` peers that can be had."""
    found = {}
    if "glmnet" in wanted:
        if shutil.which("Rscript") and _succeeds("Rscript", "-e", "library(glmnet)"):
            found["glmnet"] = ["Rscript", str(HERE / "peer_glmnet.R")]
        else:
            print("glmnet is left out, because R or its glmnet package is not installed.")
    if "adelie" in wanted:
        python = str((environment := ROOT / ".venv-adelie") / "bin" / "python")
        if not environment.exists():
            subprocess.run([sys.executable, "-m", "venv", environment], check=True)
        if _succeeds(python, "-m", "pip", "install", "adelie>=1.1,<1.2", "numpy<2"):
            found["adelie"] = [python, str(HERE / "peer_adelie.py")]
        else:
            print(f"adelie is left out, because pip could not install it in {environment}.")
    return found


def _succeeds(*command: str) -> bool:
    return subprocess.run(command, capture_output=True).returncode == 0
