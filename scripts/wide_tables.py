"""Measure stability selection and the default fit on wide tables, and print Markdown tables.

python scripts/wide_tables.py [stability] [outcomes] [default]
"""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from benchmarks.measuring import run_studies
from benchmarks.workloads import cliques_model, wide_beside
from recovery import Case, Edges, by_setting, edges, show

from torchmgm import MixedGraphicalModel, StabilitySelection, TunedMixedGraphicalModel
from torchmgm.simulate import random_graph, random_model

SEEDS = range(5)


def twins(shared: Path, seed: int) -> Iterator[Case]:
    wide = wide_beside(shared / "data")
    for name, rows, parents in (("breast", 300, 3), ("riboflavin", 70, 1)):
        yield f"twin of {name}", *wide["twin"](wide["expression"](name, 200), rows, parents, seed)


def cases(shared: Path) -> Iterator[Case]:
    wide = wide_beside(shared / "data")
    for seed in SEEDS:
        graph = random_graph(10, 90, 125, max_degree=5, random_state=seed)
        pairwise = random_model(graph, [2] * 10, interactions=False, random_state=seed)
        simulated = (("pairwise", pairwise, 100), ("cliques", cliques_model(90, seed), 500))
        for name, truth, rows in simulated:
            true = set(map(frozenset, truth.nodes_[np.argwhere(truth.adjacency_)]))
            yield f"{name}, n={rows}", truth.sample(rows, seed), true
        for name in ("child", "ecoli70", "magic-niab"):
            stem = shared / "data" / "networks" / name
            table = pd.read_csv(f"{stem}.csv.gz").sample(500, random_state=seed)
            yield f"{name}, n=500", table, edges(pd.read_csv(f"{stem}.edges.csv"))
        yield "genes, 100 × 500", *wide["genes"](100, 500, seed=seed)
        yield "noise, 100 × 300", *wide["noise"](100, 300, seed=seed)
        yield from twins(shared, seed)


def counts(name: str, model: Any, true: Edges) -> dict[str, float]:
    found = edges(model.edges_)
    return {f"{name}: true": len(found & true), f"{name}: false": len(found - true)}


def stability(shared: Path) -> None:
    """Stability selection: by the bound, at one false edge, and at an FDR of 0.1"""

    def measure(table: pd.DataFrame, true: Edges) -> dict[str, float]:
        tested = StabilitySelection(fdr=0.1).fit(table)
        at_rate = counts("FDR 0.1", tested, true)
        at_one = counts("One false", tested.set_error(max_false_edges=1), true)
        return counts("Bound", StabilitySelection().fit(table), true) | at_one | at_rate

    show(by_setting(cases(shared), measure), 1)


def outcomes(shared: Path) -> None:
    """Three causes planted in an outcome, among 500 probes of breast"""
    wide = wide_beside(shared / "data")
    real = wide["expression"]("breast", 500)

    def measure(table: pd.DataFrame, true: Edges) -> dict[str, float]:
        (outcome,) = frozenset.intersection(*true)
        one = MixedGraphicalModel(calibrate=True, targets=outcome)
        whole = set(TunedMixedGraphicalModel().fit(table).neighbours(outcome)["target"])
        return (
            {"Whole fit: true": len(whole & frozenset.union(*true))}
            | counts("Target", TunedMixedGraphicalModel(one).fit(table), true)
            | counts("Stability", StabilitySelection(one, assumption="normal").fit(table), true)
        )

    kinds = (("numeric", False), ("binary", True))
    planted = (
        (name, *wide["planted"](real, binary=binary, seed=seed))
        for name, binary in kinds
        for seed in SEEDS
    )
    show(by_setting(planted, measure), 1)


def default(shared: Path) -> None:
    """The default fit: its F1, and the false edges that it has and expects"""
    wide = wide_beside(shared / "data")

    def tables() -> Iterator[Case]:
        for seed in SEEDS:
            yield "genes, 200 × 500", *wide["genes"](200, 500, seed=seed)
            yield "three hidden causes", *wide["confounded"](200, 300, seed=seed)
            yield from twins(shared, seed)

    def measure(table: pd.DataFrame, true: Edges) -> dict[str, float]:
        plain, hidden = (
            TunedMixedGraphicalModel(MixedGraphicalModel(calibrate=True, hidden=own)).fit(table)
            for own in (0, "auto")
        )
        found, beyond = edges(plain.edges_), edges(hidden.edges_)
        return {
            "F1": 2 * len(found & true) / (len(found) + len(true)),
            "False": len(found - true),
            "Expected false": plain.expected_false_edges_,
            'F1 with hidden="auto"': 2 * len(beyond & true) / (len(beyond) + len(true)),
        }

    show(by_setting(tables(), measure), 2)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_studies(__doc__, stability, outcomes, default)
