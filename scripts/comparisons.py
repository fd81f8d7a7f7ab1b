"""Measure the errors of the comparison of groups, and the stability of centralities.

python scripts/comparisons.py                # everything, in about half an hour
python scripts/comparisons.py power
"""

import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from benchmarks.measuring import print_table, run_studies
from joblib import Parallel, delayed
from sklearn.metrics import adjusted_rand_score

from torchmgm import (
    CentralityStability,
    EdgeBootstrap,
    NetworkComparison,
    TableWarning,
    TunedMixedGraphicalModel,
)
from torchmgm.simulate import random_graph, random_model

TABLES, PERMUTATIONS, LEVEL = 200, 39, 0.05  # with 39, a test can reject at exactly 5%
TESTS = ["Structure", "Total strength", "A node's strength"]
POWER_TABLES, POWER_PERMUTATIONS = 20, 599  # the fewest that let one of 28 pairs reach q = 0.05


def mixed(rows: int, seed: int) -> pd.DataFrame:
    """Two binary, one three-level and five continuous columns. The last two have no edges."""
    graph = np.pad(random_graph(3, 3, 6, max_degree=3, random_state=seed), (0, 2))
    sizes = {"lambda_size": 0.7, "eta_size": 0.5, "phi_size": 0.5}
    return random_model(graph, [2, 2, 3], **sizes, random_state=seed).sample(rows, seed)


def _null(seed: int, sizes: tuple[int, int], moved: bool) -> list[float]:
    warnings.simplefilter("ignore", TableWarning)
    table = mixed(sum(sizes), seed)
    second = np.arange(sum(sizes)) >= sizes[0]
    if moved:
        table.loc[second, "y1":] = 2.5 * table.loc[second, "y1":] + 3
    test = NetworkComparison(n_permutations=PERMUTATIONS, random_state=seed).fit(table, by=second)
    return _rejections(test)


def _rejections(test: NetworkComparison) -> list[float]:
    by_node = test.centrality_differences_.query("measure == 'strength'")["p_value"]
    return [test.p_structure_ <= LEVEL, test.p_strength_ <= LEVEL, (by_node <= LEVEL).mean()]


def _mean_over(tables: int, measure: Callable[..., list[float]], *arguments: object) -> list[str]:
    found = Parallel(-1)(delayed(measure)(seed, *arguments) for seed in range(tables))
    return [f"{share:.1%}" for share in np.mean(found, 0)]


def _chain(rows: int, seed: int, r: float | np.ndarray) -> np.ndarray:
    """Eight normal columns. `r` is each one's correlation with the one before, perhaps by row."""
    values = np.random.default_rng(seed).normal(size=(8, rows))
    for node, own in enumerate(np.broadcast_to(r, (7, rows)), 1):
        values[node] = own * values[node - 1] + np.sqrt(1 - own**2) * values[node]
    return values.T


def _floor(seed: int, planted: bool) -> list[float]:
    warnings.simplefilter("ignore", TableWarning)
    low, r = np.arange(800) >= 400, np.full((7, 800), 0.5)
    r[-1] = 0.7 * low if planted else r[-1]
    ratings = np.digitize(_chain(800, seed, r) + np.where(low, -0.8, 0.8)[:, None], [0, 0.7, 1.4])
    test = NetworkComparison(n_permutations=PERMUTATIONS, random_state=seed).fit(ratings, by=low)
    return _rejections(test)


def floor(_: Path) -> None:
    """Rejections at 5%, where one of two groups of 400 rows mostly answers 0."""
    cases = {
        "one latent chain": (TABLES, False),
        "a latent edge of 0.7 in one": (POWER_TABLES, True),
    }
    rows = (
        [name, *_mean_over(tables, _floor, planted)] for name, (tables, planted) in cases.items()
    )
    print_table(["Groups", *TESTS], rows)


def _covered(seed: int) -> list[float]:
    warnings.simplefilter("ignore", TableWarning)
    precision = np.linalg.inv(0.5 ** np.abs(np.subtract.outer(range(8), range(8))))
    truth = np.abs(precision / np.sqrt(np.outer(*[np.diag(precision)] * 2)) - np.eye(8))
    found = EdgeBootstrap(TunedMixedGraphicalModel(), random_state=seed).fit(_chain(500, seed, 0.5))
    edges = ((found.lower_ <= truth) & (truth <= found.upper_))[truth > 0.01]
    nodes = found.centrality_intervals_.query("measure == 'strength'")
    return [
        edges.mean(),
        ((nodes["lower"] <= truth.sum(1)) & (truth.sum(1) <= nodes["upper"])).mean(),
    ]


def coverage(_: Path) -> None:
    """How often 95% intervals hold the truth, on 50 normal chains of 500 rows."""
    print_table(["Edges", "Strength centrality"], [_mean_over(50, _covered)])


def errors(_: Path) -> None:
    """Rejections at 5%, where the groups have one graph."""
    cases = {
        "250 and 250 rows": ((250, 250), False),
        "100 and 400, with other means and spreads": ((100, 400), True),
    }
    rows = ([name, *_mean_over(TABLES, _null, *case)] for name, case in cases.items())
    print_table(["Groups", *TESTS], rows)


def _planted(seed: int) -> list[bool]:
    warnings.simplefilter("ignore", TableWarning)
    table, second = mixed(600, seed), np.arange(600) >= 300
    table["y5"] += second * table["y4"] / np.sqrt(3)  # a correlation of 0.5
    test = NetworkComparison(n_permutations=POWER_PERMUTATIONS, random_state=seed).fit(
        table, by=second
    )
    first = test.differences_.iloc[0]
    named = (first["source"], first["target"]) == ("y4", "y5")
    return [test.p_structure_ <= LEVEL, named, named and first["q_value"] <= LEVEL]


def power(_: Path) -> None:
    """One edge of strength 0.5 in one of two groups of 300 rows."""
    found = np.mean(Parallel(-1)(delayed(_planted)(seed) for seed in range(POWER_TABLES)), 0)
    print_table(
        ["Structure differs", "The edge is first", "and has q ≤ 0.05"],
        [map("{:.0%}".format, found)],
    )


def stability(shared: Path) -> None:
    """CS coefficients: of bfi's items, and the highest among ten tables of independent columns."""
    warnings.simplefilter("ignore", TableWarning)
    tables = (np.random.default_rng(seed).normal(size=(500, 12)) for seed in range(10))
    highest = pd.concat(
        [CentralityStability(n_resamples=200).fit(t).cs_ for t in tables], axis=1
    ).max(axis=1)
    bfi = CentralityStability().fit(
        pd.read_csv(shared / "data" / "bfi.csv").filter(regex=r"^[ACENO]\d")
    )
    rows = [
        [name, *map("{:.2f}".format, cs)]
        for name, cs in (("bfi", bfi.cs_), ("independent", highest))
    ]
    print_table(["Table", *highest.index], rows)
    agreement = adjusted_rand_score([name[0] for name in bfi.nodes_], bfi.communities_)
    print(f"\nThe adjusted Rand index of bfi's communities and its five traits is {agreement:.2f}.")


if __name__ == "__main__":
    run_studies(__doc__, errors, floor, power, coverage, stability)
