"""Halve and double each constant of the tests, and print what that does to the default's graphs.

python scripts/ablation.py [constants]

The tables are drawn from seeds that set no constant. One that moves no edge here, and that no test
needs, can go.
"""

import warnings
from dataclasses import asdict
from pathlib import Path

import numpy as np
from benchmarks.measuring import print_table, run_studies
from benchmarks.workloads import wide_beside
from recovery import Case, Edges, edges, fresh_cases

from torchmgm import TunedMixedGraphicalModel
from torchmgm.evidence.constants import TUNED

SEED = 100


def graphs_with(cases: list[Case], name: str, value: float) -> list[Edges]:
    shipped = getattr(TUNED, name)
    object.__setattr__(TUNED, name, type(shipped)(value))  # it is frozen to all but this script
    try:
        return [edges(TunedMixedGraphicalModel().fit(table).edges_) for _, table, _ in cases]
    finally:
        object.__setattr__(TUNED, name, shipped)


def constants(shared: Path) -> None:
    """The change in mean F1, and the edges that move"""
    wide = wide_beside(shared / "data")
    cases = [
        *fresh_cases(range(SEED, SEED + 1)),
        ("twin", *wide["twin"](wide["expression"]("riboflavin", 120), 70, 2, SEED)),
        ("confounded", *wide["confounded"](150, 100, seed=SEED)),
    ]
    shipped = graphs_with(cases, "clear_rate", TUNED.clear_rate)

    def mean_f1(graphs: list[Edges]) -> float:
        pairs = zip(graphs, (true for *_, true in cases), strict=True)
        return np.mean([2 * len(found & true) / (len(found) + len(true)) for found, true in pairs])

    def effect(name: str, value: float) -> list[str]:
        graphs = graphs_with(cases, name, value)
        moved = sum(len(one ^ other) for one, other in zip(graphs, shipped, strict=True))
        return [f"{mean_f1(graphs) - mean_f1(shipped):+.3f}", str(moved)]

    print_table(
        ["Constant", "Value", "Halved: F1", "Moved", "Doubled: F1", "Moved"],
        (
            [name, f"{value:.3g}", *effect(name, value / 2), *effect(name, 2 * value)]
            for name, value in asdict(TUNED).items()
        ),
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_studies(__doc__, constants)
