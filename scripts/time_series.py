"""Measure how well the temporal and the varying graph find the truth, and print Markdown tables.

python scripts/time_series.py [temporal] [varying] [forecasts]
"""

import runpy
import warnings

import numpy as np
import pandas as pd
from benchmarks.measuring import print_table, run_studies

from torchmgm import TemporalGraphicalModel, VaryingGraphicalModel, read_table

SEEDS = range(20)


def f1(found, true):
    return 2 * len(found & true) / (len(found) + len(true)) if true else np.nan


def arrows_of(table):
    return {(s, t) for s, t in zip(table["source"], table["target"], strict=True) if s != t}


def pairs_of(table):
    return set(map(frozenset, arrows_of(table)))


def score_series(case):
    best, strict = (
        TemporalGraphicalModel(fdr=fdr).fit(case.table, **case.roles) for fdr in (None, 0.1)
    )
    arrows, edges = arrows_of(best.temporal_), pairs_of(best.contemporaneous_.edges_)
    sure_arrows, sure_edges = arrows_of(strict.temporal_), pairs_of(strict.contemporaneous_.edges_)
    return {
        "arrows F1": f1(arrows, case.temporal),
        "edges F1": f1(edges, case.contemporaneous),
        "false arrows": len(arrows - case.temporal),
        "false edges": len(edges - case.contemporaneous),
        "arrow share at 0.1": len(sure_arrows - case.temporal) / max(len(sure_arrows), 1),
        "edge share at 0.1": len(sure_edges - case.contemporaneous) / max(len(sure_edges), 1),
    }


def score_varying(case):
    changes = VaryingGraphicalModel().fit(case.table, "age").changes_
    found = pairs_of(changes[changes["q_value"] <= 0.1])
    return {
        "changing": len(case.changing),
        "found": len(found & case.changing),
        "false": len(found - case.changing),
    }


def report(cases, score):
    means = {
        name: pd.DataFrame([score(make(np.random.default_rng(seed))) for seed in SEEDS]).mean()
        for name, make in cases.items()
    }
    table = pd.DataFrame(means).T
    table.loc["mean"] = table.mean()
    print_table(["Case", *table], table.round(3).itertuples())


def temporal(shared):
    """Temporal graphs, as means over 20 seeds"""
    report(runpy.run_path(shared / "series.py")["SERIES"], score_series)


def varying(shared):
    """Edges that change, at q ≤ 0.1"""
    report(runpy.run_path(shared / "series.py")["VARYING"], score_varying)


def forecasts(shared):
    """Forecasts of the mood diary's last fifth, against the mean and the previous value"""
    diary = read_table(shared / "data" / "mood_diary.csv").drop(columns=["dayno", "soc_who1"])
    roles, first = {"day": "date", "time": "beepno"}, len(diary) * 4 // 5
    model = TemporalGraphicalModel().fit(diary[:first], **roles)
    forecast = model.forecast(diary)[first:].dropna()
    values = diary[forecast.columns]
    own, by_mean, by_last = (
        ((guess - values).loc[forecast.index] ** 2).mean()
        for guess in (forecast, values * 0 + values[:first].mean(), values.shift())
    )
    print(f"Rows with a lag: {TemporalGraphicalModel().fit(diary, **roles).n_rows_}")
    print(f"Forecasts beat both for {((own < by_mean) & (own < by_last)).sum()} of {len(own)}.")


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    run_studies(__doc__, temporal, varying, forecasts)
