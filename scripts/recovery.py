"""Measure how well each way of choosing edges finds known graphs, and print Markdown tables.

python scripts/recovery.py                 # everything
python scripts/recovery.py fresh null      # the parts that need no table from outside
"""

import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from benchmarks.measuring import print_table, run_studies
from benchmarks.workloads import cliques_model

from torchmgm import MixedGraphicalModel, StabilitySelection, TableWarning, TunedMixedGraphicalModel
from torchmgm.simulate import random_graph, random_model

Edges = set[frozenset[str]]
Case = tuple[str, pd.DataFrame, Edges]  # a setting, a table and its true edges
CRITERIA = ("lfdr", "ebic", "cv", "stars")
STORED = Path("data", "recovery")


def edges(table: pd.DataFrame) -> Edges:
    return set(map(frozenset, zip(table["source"], table["target"], strict=True)))


def f1(estimator: Any, table: pd.DataFrame, true: Edges) -> float:
    found = edges(estimator.fit(table).edges_)
    return 2 * len(found & true) / (len(found) + len(true))


def stored_cases(folder: Path) -> Iterator[Case]:
    for run in pd.read_csv(folder / "mgm.csv").itertuples():
        stem = folder / f"{run.setting}-{run.seed}"
        yield run.setting, pd.read_csv(f"{stem}.csv"), edges(pd.read_csv(f"{stem}.edges.csv"))


def fresh_cases(seeds: range) -> Iterator[Case]:
    for seed in seeds:
        graph = random_graph(10, 40, 60, max_degree=5, random_state=seed)
        pairwise = {"interactions": False, "random_state": seed}
        settings = {
            "pairwise, n=150": (random_model(graph, [2] * 10, **pairwise), 150),
            "pairwise, n=2000": (random_model(graph, [2] * 10, **pairwise), 2000),
            "three levels, n=400": (random_model(graph, [3] * 10, eta_size=0.5, **pairwise), 400),
            "cliques, n=500": (cliques_model(40, seed), 500),
        }
        for name, (truth, rows) in settings.items():
            true = set(map(frozenset, truth.nodes_[np.argwhere(truth.adjacency_)]))
            yield name, truth.sample(rows, seed), true


def independent_table(seed: int) -> np.ndarray:
    random = np.random.default_rng(seed)
    return np.c_[
        random.random((500, 10)) < random.uniform(0.2, 0.8, 10), random.normal(size=(500, 30))
    ]


def by_setting(cases: Iterator[Case], measure: Callable[..., dict[str, float]]) -> pd.DataFrame:
    records = [{"Setting": name, **measure(table, true)} for name, table, true in cases]
    return pd.DataFrame(records).groupby("Setting", sort=False).mean()


def show(table: pd.DataFrame, digits: int) -> None:
    rows = ([name, *(f"{value:.{digits}f}" for value in row)] for name, row in table.iterrows())
    print_table(["Setting", *table], [*rows, ["mean", *(f"{v:.{digits}f}" for v in table.mean())]])


def criteria(table: pd.DataFrame, true: Edges) -> dict[str, float]:
    return {name: f1(TunedMixedGraphicalModel(criterion=name), table, true) for name in CRITERIA}


def stored(shared: Path) -> None:
    """Edge F1 on the tables on which R's mgm was run."""
    mgm = pd.read_csv(shared / STORED / "mgm.csv").groupby("setting")["mgm_f1"].mean()
    show(by_setting(stored_cases(shared / STORED), criteria).assign(mgm=mgm), 3)


def fresh(_: Path) -> None:
    """Edge F1 on new simulations, three of each setting."""
    show(by_setting(fresh_cases(range(100, 103)), criteria), 3)


def null(_: Path) -> None:
    """Mean edges on 20 tables of 40 independent columns."""
    rows = (
        [type(e).__name__, np.mean([len(e.fit(independent_table(s)).edges_) for s in range(20)])]
        for e in (TunedMixedGraphicalModel(), StabilitySelection())
    )
    print_table(["Estimator", "Edges"], rows)


def missing(shared: Path) -> None:
    """Edge F1 with a tenth of the cells missing at random."""
    random = np.random.default_rng(0)
    tuned = TunedMixedGraphicalModel(MixedGraphicalModel(calibrate=True, missing="impute"))

    def measure(table: pd.DataFrame, true: Edges) -> dict[str, float]:
        holed = table.mask(random.random(table.shape) < 0.1)
        return {"complete": f1(tuned, table, true), "imputed": f1(tuned, holed, true)}

    show(
        by_setting((c for c in stored_cases(shared / STORED) if c[0] == "pairwise-n500"), measure),
        3,
    )


def stability(shared: Path) -> None:
    """Stability selection at its defaults."""

    def measure(table: pd.DataFrame, true: Edges) -> dict[str, float]:
        found = edges(StabilitySelection().fit(table).edges_)
        return {"True edges": len(true), "Found": len(found & true), "False": len(found - true)}

    show(by_setting(stored_cases(shared / STORED), measure), 1)


if __name__ == "__main__":
    warnings.simplefilter("ignore", TableWarning)
    run_studies(__doc__, stored, fresh, null, missing, stability)
