"""Hand the same regressions to glmnet and adelie, and check what comes back.

The designs are built here, densely and without the package, and outside the peers' timing.
"""

import os
import subprocess
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import expit

from .workloads import Workload

HERE = Path(__file__).parent


@dataclass(frozen=True)
class DenseFamily:
    """The regressions of all binary nodes, or of all continuous ones."""

    name: str  # "binomial" or "gaussian"
    design: np.ndarray  # (columns, rows)
    responses: np.ndarray  # (nodes, rows)
    weights: np.ndarray  # (nodes, columns), infinite for a node's own columns
    share: float  # the fraction of the family's nodes that are here


def dense_families(table: pd.DataFrame, nodes: tuple[int, int] | None) -> list[DenseFamily]:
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
    logistic = DenseFamily("binomial", design, z[some_z], weights[some_z], len(some_z) / q)
    owner = np.r_[np.full(q, -1), np.tile(np.arange(p), q + 1)]
    weights = np.where(owner == some_y[:, None], np.inf, np.r_[np.ones(q + p), np.full(q * p, 2.0)])
    design = np.concatenate([z, y, *(row * y for row in z)])
    return [logistic, DenseFamily("gaussian", design, y[some_y], weights, len(some_y) / p)]


class Peers:
    """A workload written to `folder`, where the peers' scripts read it."""

    def __init__(self, workload: Workload, samples: list[np.ndarray], folder: Path) -> None:
        self.rhos, self.samples, self.folder = workload.rhos, samples, folder
        self.families = dense_families(workload.table, workload.peer_nodes)
        for family in self.families:
            (place := folder / family.name).mkdir()
            shape = [*family.design.shape, len(family.responses), len(samples), len(self.rhos)]
            arrays = {"design": family.design, "responses": family.responses, "rhos": self.rhos}
            arrays |= {"weights": family.weights, "samples": np.array(samples), "shape": shape}
            for name, array in arrays.items():
                np.asarray(array, float).tofile(place / name)

    def seconds(self, command: list[str]) -> float:
        """The time that a peer reports, scaled up to all nodes."""
        single = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        total = 0.0
        for family in self.families:
            arguments = [*command, str(self.folder / family.name), family.name]
            output = subprocess.run(arguments, env=single, check=True, stdout=subprocess.PIPE)
            total += float(output.stdout.split()[-1]) / family.share
        return total

    def violation(self) -> float:
        """The worst KKT violation of the peer that ran last."""
        return max(self._violation(family) for family in self.families)

    def _violation(self, family: DenseFamily) -> float:
        answers = np.fromfile(self.folder / family.name / "answers").reshape(-1, 5)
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


def commands(adelie_python: str | None) -> dict[str, list[str]]:
    """How to start each peer."""
    found = {"glmnet": ["Rscript", str(HERE / "peer_glmnet.R")]}
    if adelie_python:
        found["adelie"] = [adelie_python, str(HERE / "peer_adelie.py")]
    return found
