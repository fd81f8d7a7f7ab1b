"""Measure the errors of the comparison of groups, and the stability of centralities.

python scripts/comparisons.py                # everything, in about half an hour
python scripts/comparisons.py power
"""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from benchmarks.measuring import print_table, run_studies
from joblib import Parallel, delayed
from sklearn.metrics import adjusted_rand_score

from torchmgm import CentralityStability, NetworkComparison, TableWarning
from torchmgm.simulate import random_graph, random_model

TABLES, PERMUTATIONS, LEVEL = 200, 39, 0.05  # with 39, a test can reject at exactly 5%
POWER_TABLES, POWER_PERMUTATIONS = 20, 599  # the fewest that let one of 28 pairs reach q = 0.05


def mixed(rows: int, seed: int) -> pd.DataFrame:
    """Two binary, one three-level and five continuous columns. The last two have no edges."""
    graph = np.pad(random_graph(3, 3, 6, max_degree=3, random_state=seed), (0, 2))
    sizes = {"lambda_size": 0.7, "eta_size": 0.5, "phi_size": 0.5}
    return random_model(graph, [2, 2, 3], **sizes, random_state=seed).sample(rows, seed)


def _null(seed: int, sizes: tuple[int, int], moved: bool) -> list[bool]:
    warnings.simplefilter("ignore", TableWarning)
    table = mixed(sum(sizes), seed)
    second = np.arange(sum(sizes)) >= sizes[0]
    if moved:
        table.loc[second, "y1":] = 2.5 * table.loc[second, "y1":] + 3
    test = NetworkComparison(n_permutations=PERMUTATIONS, random_state=seed).fit(table, by=second)
    return [test.p_structure_ <= LEVEL, test.p_strength_ <= LEVEL]


def errors(_: Path) -> None:
    """Rejections at 5%, where the groups have one graph."""
    cases = {
        "250 and 250 rows": ((250, 250), False),
        "100 and 400, with other means and spreads": ((100, 400), True),
    }
    rows = (
        [
            name,
            *map(
                "{:.1%}".format,
                np.mean(Parallel(-1)(delayed(_null)(seed, *case) for seed in range(TABLES)), 0),
            ),
        ]
        for name, case in cases.items()
    )
    print_table(["Groups", "Structure", "Total strength"], rows)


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
    run_studies(__doc__, errors, power, stability)
