"""Check that float32 keeps its p-values on long tables, and print Markdown tables.

python scripts/long_tables.py [independent] [linked]
"""

import sys
import warnings
from importlib import import_module
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from benchmarks.measuring import ROOT, print_table, run_studies
from scipy import stats

from torchmgm import MixedGraphicalModel, TunedMixedGraphicalModel

sys.path.append(str(ROOT / "tests" / "devices"))

COLUMNS = 8


def fit(table: pd.DataFrame, **settings: object) -> TunedMixedGraphicalModel:
    model = MixedGraphicalModel(calibrate=True, **settings)
    return TunedMixedGraphicalModel(model, fdr=0.05).fit(table)


def _row(rows: int, levels: int, place: str) -> list[object]:
    random = np.random.default_rng(rows + levels)
    table = pd.DataFrame(random.normal(size=(rows, COLUMNS)))
    if levels:
        table = pd.DataFrame(random.integers(levels, size=(rows, COLUMNS))).astype("category")
    if place == "simulated":
        model = fit(table, device=import_module("simulated_device").DEVICE)
    else:
        model = fit(table, engine=place)
    p_values = model.p_values_[np.triu_indices(COLUMNS, 1)]
    uniform = stats.kstest(p_values, "uniform").pvalue
    return [f"{rows:,}", levels or "continuous", place, len(model.edges_), f"{uniform:.2f}"]


def independent(_: Path) -> None:
    """Independent columns: the edges at fdr=0.05, and Kolmogorov's test of the 28 p-values."""
    cases = product((300_000, 1_000_000), (2, 4, 0), ("compiled", "tensor", "simulated"))
    print_table(
        ["Rows", "Levels", "Engine", "Edges", "Uniform, p"], (_row(*case) for case in cases)
    )


def linked(_: Path) -> None:
    """A mixed chain of 1,000,000 rows: the largest relative difference from float64, over its
    edges.
    """
    values = np.random.default_rng(0).normal(size=(1_000_000, COLUMNS))
    for column in range(1, COLUMNS):
        values[:, column] += 0.02 * values[:, column - 1]
    table = pd.DataFrame(values)
    table[[0, 1, 4]] = table[[0, 1, 4]] > 0
    single, double = fit(table), fit(table, dtype="float64")
    edges = double.adjacency_
    errors = [
        single.edge_strengths_[edges] / double.edge_strengths_[edges] - 1,
        np.log(single.p_values_[edges]) / np.log(double.p_values_[edges]) - 1,
    ]
    print_table(["Strength", "log p"], [[f"{np.abs(error).max():.1e}" for error in errors]])


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    run_studies(__doc__, independent, linked)
