"""Compare the ways to read ratings and counts, and print Markdown tables.

python scripts/scores.py            # everything
python scripts/scores.py nulls      # only the tables that have no edge
"""

import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from benchmarks.awkward import Case, autoregression
from benchmarks.measuring import print_table, run_studies
from joblib import Parallel, delayed
from recovery import edges

from torchmgm import MixedGraphicalModel, TableWarning, TunedMixedGraphicalModel
from torchmgm.simulate import random_graph, random_model

Random = np.random.Generator
SEEDS, ROWS, COLUMNS = 20, 600, 12


def _changed_chain(
    change: Callable[[np.ndarray, Random], np.ndarray], rows: int, random: Random
) -> Case:
    case = autoregression(random, rows, COLUMNS)
    return case._replace(table=pd.DataFrame(change(case.table.to_numpy(), random)).add_prefix("x"))


def _cut(values: np.ndarray, _: Random) -> np.ndarray:
    return np.digitize(values, [0, 0.7, 1.3])  # 50%, 26%, 14% and 10%


def _counted(values: np.ndarray, random: Random) -> np.ndarray:
    return random.poisson(np.exp(0.5 + 0.8 * values))


def _ordinal_model(rows: int, random: Random) -> Case:
    graph = random_graph(0, COLUMNS, 16, max_degree=4, random_state=random)
    truth = random_model(graph, [], ordinal=[4] * COLUMNS, theta_size=0.35, random_state=random)
    pairs = truth.nodes_[np.argwhere(graph)]
    return Case(truth.sample(rows, random, sweeps=60), frozenset(map(frozenset, pairs)))


def _measure(
    make: Callable[[Random], Case], seed: int, reading: str, criterion: str
) -> list[float]:
    """F1, false edges, and the share of absent pairs with p < 0.05."""
    warnings.simplefilter("ignore", TableWarning)
    case = make(np.random.default_rng(seed))
    nodes = [name for name in case.table if name != "shared"]
    covariates = ["shared"] if "shared" in case.table else None
    base = MixedGraphicalModel(calibrate=True, covariates=covariates, **{reading: nodes})
    model = TunedMixedGraphicalModel(base, criterion=criterion).fit(case.table)
    found, pairs = edges(model.edges_), model.evidence_at(1)
    absent = [frozenset(pair) not in case.edges for pair in pairs[["source", "target"]].to_numpy()]
    f1 = 2 * len(found & case.edges) / max(len(found) + len(case.edges), 1)
    return [f1, len(found - case.edges), (pairs["p_value"][absent] < 0.05).mean()]


def _means(make: Callable[[Random], Case], reading: str, criterion: str = "lfdr") -> np.ndarray:
    runs = (delayed(_measure)(make, seed, reading, criterion) for seed in range(SEEDS))
    return np.mean(Parallel(-1)(runs), axis=0)


def readings(_: Path) -> None:
    """Mean F1 by how the columns are read, and absent pairs with p < 0.05 as declared."""
    tables = {
        "chain cut into four skewed levels": (partial(_changed_chain, _cut, ROWS), "ordinal"),
        "the same, 150 rows": (partial(_changed_chain, _cut, 150), "ordinal"),
        "ordinal model": (partial(_ordinal_model, ROWS), "ordinal"),
        "the same, 5,000 rows": (partial(_ordinal_model, 5000), "ordinal"),
        "chain of Poisson counts, lognormal rates": (
            partial(_changed_chain, _counted, ROWS),
            "counts",
        ),
    }

    def row(name: str) -> list[str]:
        make, declared = tables[name]
        own, *others = (_means(make, reading) for reading in (declared, "continuous", "discrete"))
        return [name, *(f"{means[0]:.3f}" for means in (own, *others)), f"{own[2]:.1%}"]

    print_table(["Table", "Declared", "Continuous", "Unordered", "p < 0.05"], map(row, tables))


def _overdispersed(zeros: float, random: Random) -> Case:
    counts = random.negative_binomial(0.5, 0.1, (300, 20)) * (random.random((300, 20)) >= zeros)
    return Case(pd.DataFrame(counts).add_prefix("x"))


def _sharing(change: Callable[[np.ndarray, Random], np.ndarray], random: Random) -> Case:
    shared = random.normal(size=(ROWS, 1))
    values = change(0.7 * shared + 0.7 * random.normal(size=(ROWS, COLUMNS)), random)
    return Case(pd.DataFrame(values).add_prefix("x").assign(shared=shared))


def nulls(_: Path) -> None:
    """False edges, by criterion, among columns that are independent given any covariate."""
    tables = {
        "overdispersed counts": (partial(_overdispersed, 0), "counts"),
        "the same, 80% excess zeros": (partial(_overdispersed, 0.8), "counts"),
        "normal columns that share a covariate": (partial(_sharing, lambda x, _: x), "continuous"),
        "ratings that share one": (partial(_sharing, _cut), "ordinal"),
        "counts that share one": (partial(_sharing, _counted), "counts"),
    }
    rows = (
        [name, *(f"{_means(*case, criterion)[1]:.2f}" for criterion in ("lfdr", "ebic"))]
        for name, case in tables.items()
    )
    print_table(["Table", "Default", "EBIC"], rows)


if __name__ == "__main__":
    run_studies(__doc__, readings, nulls)
