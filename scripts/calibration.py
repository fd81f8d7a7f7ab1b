"""Measure how far the edge tests can be trusted, and print Markdown tables.

python scripts/calibration.py                  # everything
python scripts/calibration.py unseen normal    # the parts that need no table from outside
"""

import runpy
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from benchmarks import awkward
from benchmarks.awkward import Case
from benchmarks.measuring import print_table, run_studies
from joblib import Parallel, delayed
from recovery import edges, fresh_cases, stored_cases
from scipy import stats

from torchmgm import MixedGraphicalModel, TableWarning, TunedMixedGraphicalModel

SEEDS, KINDS = 20, ("YY", "ZY", "ZZ")
NETWORKS = ("healthcare", "child", "ecoli70", "magic-niab")


def fit(case: Case) -> TunedMixedGraphicalModel:
    warnings.simplefilter("ignore", TableWarning)
    model = TunedMixedGraphicalModel(MixedGraphicalModel(calibrate=True, missing="impute"))
    return model.fit(case.table, sample_weight=getattr(case, "weights", None), groups=case.groups)


def measure(name: str, case: Case) -> dict[str, object]:
    model = fit(case)
    pairs = model.evidence_at(1)
    pairs = pairs[(pairs["source"] != case.ignored) & (pairs["target"] != case.ignored)]
    keys = list(map(frozenset, zip(pairs["source"], pairs["target"], strict=True)))
    default = edges(model.edges_)
    true, kept = (np.array([key in graph for key in keys]) for graph in (case.edges, default))
    passed = pairs["q_value"] <= 0.1
    record = {
        "Setting": name,
        "True edges": len(case.edges),
        "Found": (kept & true).sum(),
        "False": (kept & ~true).sum(),
        "Expected false": model.expected_false_edges_,
        "F1": 2 * (kept & true).sum() / (kept.sum() + len(case.edges)) if case.edges else np.nan,
        "False share at 0.1": (passed & ~true).sum() / max(passed.sum(), 1),
    }
    for kind in KINDS:
        absent = pairs["p_value"][~true & (pairs["kind"] == kind)]
        record |= {kind: (absent < 0.05).sum(), f"absent {kind}": len(absent)}
    return record


def report(cases: Iterator[tuple[str, Case]]) -> None:
    """Means by setting. The last columns are the shares of absent pairs with p < 0.05."""
    records = pd.DataFrame(Parallel(-1)(delayed(measure)(*case) for case in cases))
    table = records.groupby("Setting", sort=False).mean()
    table.loc["all"] = table.mean()
    for kind in KINDS:
        table[kind] /= table.pop(f"absent {kind}")
    forms = ["{:.0f}", "{:.1f}", "{:.2f}", "{:.1f}", "{:.3f}", "{:.3f}", *["{:.1%}"] * 3]
    rows = (
        [name, *("" if np.isnan(x) else form.format(x) for form, x in zip(forms, row, strict=True))]
        for name, row in table.iterrows()
    )
    print_table(["Setting", *table], rows)


def seeded(makers: dict) -> Iterator[tuple[str, Case]]:
    for name, make in makers.items():
        for seed in range(SEEDS):
            yield name, Case(*make(np.random.default_rng(seed)))


def stored(shared: Path) -> None:
    """The stored simulations."""
    report(
        (name, Case(table, frozenset(true)))
        for name, table, true in stored_cases(shared / "data" / "recovery")
    )


def networks(shared: Path) -> None:
    """Four published networks, and then a fifth with many near-certain relations."""

    def cases(names: tuple[str, ...]) -> Iterator[tuple[str, Case]]:
        for stem in (shared / "data" / "networks" / name for name in names):
            table = pd.read_csv(f"{stem}.csv.gz", keep_default_na=False)
            true = frozenset(edges(pd.read_csv(f"{stem}.edges.csv")))
            yield from ((f"{stem.name}, {rows}", Case(table[:rows], true)) for rows in (500, 2000))

    report(cases(NETWORKS))
    report(cases(("insurance",)))


def broken(shared: Path) -> None:
    """The awkward tables that the tests were designed on."""
    report(seeded(runpy.run_path(str(shared / "awkward.py"))["CASES"]))


def unseen(_: Path) -> None:
    """Other awkward tables, and new simulations."""
    report(seeded(awkward.CASES))
    report(
        (name, Case(table, frozenset(true))) for name, table, true in fresh_cases(range(100, 103))
    )


def partial_correlations(covariance: np.ndarray) -> np.ndarray:
    precision = np.linalg.inv(covariance)
    return -precision / np.sqrt(np.outer(*[precision.diagonal()] * 2))


def normal(_: Path) -> None:
    """Normal chains of 10 columns: the worst errors of each table, averaged over the tables."""
    records, upper = [], np.triu_indices(10, 1)
    truth = partial_correlations(0.7 ** np.abs(np.subtract.outer(*[np.arange(10)] * 2)))
    for random in map(np.random.default_rng, range(SEEDS)):
        case = awkward.autoregression(random, 1000, 10, 0.7)
        model = fit(case)
        exact = partial_correlations(case.table.cov())
        t = exact[upper] * np.sqrt(990 / (1 - exact[upper] ** 2))
        holed = fit(case._replace(table=case.table.mask(random.random((1000, 10)) < 0.3)))
        records.append(
            [
                np.abs(model.edge_strengths_ - np.abs(exact))[model.adjacency_].max(),
                np.abs(model.p_values_[upper] - 2 * stats.t.sf(np.abs(t), 990)).max(),
                np.diag(holed.partial_correlations() - truth, 1).mean(),
                np.diag(holed.edge_strengths_ - truth, 1).mean(),
            ]
        )
    header = ["Strength", "p-value", "30% missing: bias of partial correlations", "of strengths"]
    print_table(header, [[f"{value:.4f}" for value in np.mean(records, 0)]])


if __name__ == "__main__":
    run_studies(__doc__, stored, networks, broken, unseen, normal)
