"""Repeat the paper's analysis of the CAL500 songs (Turnbull, Barrington, Torres and Lanckriet).

    python scripts/cal500.py CAL500.arff --out cal500

The file is Mulan's. This prints the frequency of each pair that the paper's section 4 names.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from benchmarks.measuring import print_table

from torchmgm import MixedGraphicalModel, StabilitySelection, read_table

FEATURES = ("ZeroCrossings", "Centroid", "Flux", "MFCC0")
LABELS, LEAST_SONGS = 149, 16
# By the paper's numbers: a feature or a label, and the labels that it is said to be joined to.
NAMED = {
    ("label", 84): [74, 89, 107, 25],
    ("label", 97): [78, 99, 21],
    ("label", 98): [78, 99, 21],
    ("label", 67): [86, 32, 17],
    ("feature", 1): [34, 2, 66],
}


def papers_columns(songs: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Its 16 features, with short names, and its 118 labels."""
    features = songs.select_dtypes("number").filter(regex=f"_({'|'.join(FEATURES)})_")
    features = features.rename(columns=lambda name: "{4} {0} of {2}".format(*name.split("_")))
    labels = songs.select_dtypes("category").iloc[:, :LABELS].astype(int)
    return {"feature": features, "label": labels.loc[:, labels.sum() >= LEAST_SONGS]}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("arff", type=Path, help="the path to CAL500.arff")
    parser.add_argument("--out", type=Path, help="a folder for the edges, the figure and the page")
    parser.add_argument("--subsamples", type=int, default=100)
    parser.add_argument("--device", default="auto")
    options = parser.parse_args()
    try:
        columns = papers_columns(read_table(options.arff))
    except ValueError as error:
        parser.error(str(error))
    if [part.shape[1] for part in columns.values()] != [16, 118]:
        parser.error(f"{options.arff} is not Mulan's CAL500.arff")

    stable = StabilitySelection(
        MixedGraphicalModel(device=options.device),
        rhos=0.5 ** np.arange(6),
        kappas=0.1 + 0.3 * np.arange(6),
        n_subsamples=options.subsamples,
        threshold=0.99,
    ).fit(pd.concat(columns.values(), axis=1))
    if options.out:
        stable.export(options.out, "CAL500")
    print(f"Kept {len(stable.edges_)} edges: {stable.edges_['kind'].value_counts().to_dict()}\n")
    frequencies, rows = pd.DataFrame(stable.frequencies_, stable.nodes_, stable.nodes_), []
    for (kind, number), others in NAMED.items():
        for other in others:
            one, two = columns[kind].columns[number - 1], columns["label"].columns[other - 1]
            rows.append(
                [f"{kind} {number}: {one}", f"{other}: {two}", f"{frequencies[one][two]:.2f}"]
            )
    print_table(["Variable", "Label", "Frequency"], rows)


if __name__ == "__main__":
    main()
