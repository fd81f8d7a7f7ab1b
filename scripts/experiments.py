"""Redraw the experiments of the paper's section 3, and test its claims.

    python scripts/experiments.py --out docs/figures     # 100 replicates
    python scripts/experiments.py --quick --out quick

The figures go to the folder, and the tables to standard output as Markdown.
"""

import argparse
from itertools import product
from pathlib import Path

from paper import claims, figures, graphs, hierarchy
from tqdm import tqdm

from torchmgm.simulation.recovery import SCOPES

DEGREES = ["degree 2", "degree 6", "degree 10"]
COMPARISONS = ["main effects", "cliques"]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--out", type=Path, required=True, help="the folder for the figures")
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument(
        "--quick", action="store_true", help="2 replicates of 30 variables, not 100"
    )
    parser.add_argument("--device", default="auto")
    options = parser.parse_args()
    replicates, continuous = (2, 20) if options.quick else (options.replicates, 90)
    options.out.mkdir(parents=True, exist_ok=True)

    paths = {
        name: hierarchy.paths(name, replicates, options.device) for name in hierarchy.STRENGTHS
    }
    figures.coefficient_paths(paths, options.out / "paper-paths.png")
    print(claims.approximation(paths), end="\n\n", flush=True)

    truths = {
        setting: [graphs.truth(setting, continuous, seed) for seed in range(replicates)]
        for setting in DEGREES + COMPARISONS
    }
    runs = [
        *product(DEGREES, claims.SCALINGS, ["weighted"]),
        *product(COMPARISONS, claims.SCALINGS, graphs.METHODS),
    ]
    results = {
        (setting, scaling, method): graphs.run(
            truths[setting], scaling != "raw Y", method, options.device
        )
        for setting, scaling, method in tqdm(runs, unit=" runs")
    }
    rows = {
        s: {degree: results[degree, s, "weighted"] for degree in DEGREES} for s in claims.SCALINGS
    }
    figures.roc_curves(rows, list(SCOPES), options.out / "paper-degree.png")
    for setting in COMPARISONS:
        rows = {s: {m: results[setting, s, m] for m in graphs.METHODS} for s in claims.SCALINGS}
        figures.roc_curves(
            rows, list(SCOPES[1:]), options.out / f"paper-{setting.replace(' ', '-')}.png"
        )
    print(claims.graph_claims(results), claims.levels(results), sep="\n\n")
    print(
        f"\nRegressions that did not converge: {sum(run.unconverged for run in results.values())}"
    )


if __name__ == "__main__":
    main()
