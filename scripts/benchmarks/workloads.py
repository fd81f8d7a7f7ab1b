"""The tables and grids that are timed. Paths use κ=0.1 and 20 values of ρ."""

import runpy
import sys
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import torchmgm
from torchmgm.simulate import SimulatedModel, random_graph, random_model

PATHS = ("cal500", "tall", "wide", "large")
NAMES = (
    *PATHS,
    "default",
    "census",
    "census-all",
    "large-default",
    "gaps",
    "refits",
    "group-wide",
    "group-cal500",
    "genes",
    "genes-stability",
)


@dataclass(frozen=True)
class Workload:
    """A path on a table, or on each of `subsamples` halves of it.

    Without `rhos` it is the default fit, or its bootstrap of `subsamples` resamples.
    """

    table: pd.DataFrame
    rhos: np.ndarray | None = None
    subsamples: int = 0
    peer_nodes: tuple[int, int] | None = None  # peers solve this many (discrete, continuous) nodes
    missing: str = "drop"
    penalty: str = "weighted"
    control: dict[str, float] | None = None  # arguments of stability selection under error control

    def run(self, device: str, **settings: object) -> tuple[float, list[np.ndarray]]:
        """From the DataFrame to the graphs. Returns the worst violation and each fit's rows."""
        model = torchmgm.MixedGraphicalModel(device=device, verbose=False, penalty=self.penalty)
        model.set_params(**settings)
        if self.control is not None:
            stable = torchmgm.StabilitySelection(
                model.set_params(calibrate=True), n_subsamples=self.subsamples, **self.control
            ).fit(self.table)
            return stable.violation_, list(stable.subsamples_)
        if self.rhos is None:
            tuned = torchmgm.TunedMixedGraphicalModel(
                model.set_params(calibrate=True, missing=self.missing)
            )
            if self.subsamples:
                torchmgm.EdgeBootstrap(tuned, self.subsamples).fit(self.table)
            return tuned.fit(self.table).violation_.max(), [np.arange(len(self.table))]
        if not self.subsamples:
            return model.path(self.table, self.rhos).violation.max(), [np.arange(len(self.table))]
        stable = torchmgm.StabilitySelection(
            model, rhos=self.rhos, n_subsamples=self.subsamples, threshold=0.9
        ).fit(self.table)
        return stable.violation_, list(stable.subsamples_)


def cliques_model(continuous: int, seed: int = 0) -> SimulatedModel:
    """The paper's second comparison: 10 binary variables, three cliques and 40 other edges."""
    cliques = [range(4), range(7, 16), range(20, 30)]
    graph = random_graph(10, continuous, 40, max_degree=6, cliques=cliques, random_state=seed)
    sizes = {"lambda_size": 0.6, "eta_size": 0.1, "phi_size": 0.2}
    return random_model(graph, [2] * 10, **sizes, random_state=seed)


def sparse_table(discrete: int, continuous: int, edges: int) -> pd.DataFrame:
    """1,000 rows from a random graph with the paper's default parameter sizes."""
    return random_model(random_graph(discrete, continuous, edges), [2] * discrete).sample(1000)


def surveys_beside(data: Path) -> dict[str, Any]:
    """The functions of surveys.py, which is kept with the public tables."""
    sys.path.append(str(data.parent))
    return runpy.run_path(str(data.parent / "surveys.py"))


def wide_beside(data: Path) -> dict[str, Any]:
    """The functions of wide.py, which is kept with the public tables."""
    return runpy.run_path(str(data.parent / "wide.py"))


def load(name: str, data: Path) -> Workload:
    """`data` is the folder that holds the public tables. `wide` is drawn anew if it is absent."""
    if name.startswith("group-"):
        return replace(load(name.removeprefix("group-"), data), subsamples=0, penalty="group")
    if name == "genes":
        return Workload(wide_beside(data)["genes"](200, 2000)[0])
    if name == "genes-stability":
        return Workload(wide_beside(data)["genes"](200, 1000)[0], subsamples=100, control={})
    if name == "cal500":
        return Workload(pd.read_csv(data / "cal500_paper.csv"), np.geomspace(1, 1 / 16, 20), 100)
    if name == "wide":
        stored = data / "recovery" / "cliques-n100-1.csv"
        table = pd.read_csv(stored) if stored.exists() else cliques_model(90).sample(100)
        return Workload(table, np.geomspace(0.6, 0.06, 20))
    if name == "default":
        return Workload(pd.read_csv(data / "cal500_paper.csv"))
    if name.startswith("census"):
        table = pd.read_csv(data / "adult.data.gz", skipinitialspace=True, na_values="?")
        return Workload(table[:4000] if name == "census" else table)
    if name == "large-default":
        return Workload(load("large", data).table)
    if name == "gaps":
        make = surveys_beside(data)["categories_with_gaps"]
        return Workload(make(np.random.default_rng(0)), missing="impute")
    if name == "refits":
        return Workload(pd.read_csv(data / "bfi.csv").filter(regex=r"^[ACENO]\d"), subsamples=1000)
    if name == "tall":
        return Workload(cliques_model(30).sample(5000), np.geomspace(0.3, 0.015, 20))
    return Workload(sparse_table(50, 500, 1000), np.geomspace(0.8, 0.16, 20), peer_nodes=(4, 40))
