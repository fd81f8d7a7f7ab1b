"""Switch off, halve and double each constant of the tests, and print what that changes.

python scripts/ablation.py [constants]

The tables are drawn from seeds that set no constant. One whose absence changes nothing can go,
unless it only bounds the time that a fit takes.
"""

import warnings
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from benchmarks.measuring import print_table, run_studies
from benchmarks.workloads import wide_beside
from recovery import Edges, edges, fresh_cases

from torchmgm import MixedGraphicalModel, TunedMixedGraphicalModel
from torchmgm.evidence.constants import TUNED

SEED = 100
HUGE, TINY = 1e6, 1e-12
# The value at which a constant has no effect. The others have no such value.
OFF = {
    **dict.fromkeys(["rows_to_hold_all", "allowance", "strict_allowance", "large_gain"], HUGE),
    **dict.fromkeys(["best_few", "most_rounds", "most_trials", "most_columns"], HUGE),
    **dict.fromkeys(["events_to_hold_all", "chance_loss", "least_odds"], TINY),
    **dict.fromkeys(["negligible_loss", "faint_price", "chance_edges", "rows_per_column"], TINY),
    **dict.fromkeys(["inflated_share", "rival_share", "lasso_odds"], 1),
    **dict.fromkeys(["fewest_events", "events_to_search", "faint_as_false", "hidden_ratio"], 1),
    **{"columns_per_row": TINY, "chance_share": HUGE, "guarded_level": 1 - 1e-9},
}


class Case(NamedTuple):
    table: pd.DataFrame
    true: Edges
    settings: dict[str, Any]


class Outcome(NamedTuple):
    graph: Edges
    details: set[tuple[Any, ...]]  # what else a user reads


def chain(names: list[str]) -> Edges:
    return set(map(frozenset, zip(names, names[1:], strict=False)))


def special_cases(random: np.random.Generator) -> Iterator[Case]:
    """With curves, a moderator, rare levels, near-copies and few rows."""
    x, *noise = random.normal(size=(9, 600))
    bowl, wave = x**2 + noise[0], np.sin(2 * x) + noise[1] / 2
    curved = pd.DataFrame({"bowl": bowl, "x": x, "wave": wave, "idle": noise[2]})
    yield Case(curved, chain(["bowl", "x", "wave"]), {})

    y = 0.2 * x * noise[3] + noise[4]
    moderated = pd.DataFrame({"x": x, "m": noise[3], "y": y, "a": noise[5], "b": noise[6]})
    yield Case(moderated, chain(["x", "m", "y", "x"]), {"moderators": ["m"]})

    rare = pd.DataFrame(random.zipf(1.8, (6, 600)).clip(max=12).T).add_prefix("z")
    rare["z1"] = rare["z1"].mask(random.random(600) < 0.3, rare["z0"])
    rare = rare.astype("category").assign(x=x + 0.4 * (rare["z1"] > 1))
    yield Case(rare, chain(["z0", "z1", "x"]), {})

    for rows, spread in ((600, 0.1), (35, 0.4)):
        copies = pd.DataFrame(x[:rows, None] + spread * random.normal(size=(rows, 6)))
        table = copies.add_prefix("copy").assign(y=(x + 0.3 * noise[7])[:rows])
        yield Case(table, {frozenset([a, b]) for a in table for b in table if a != b}, {})


def cases(shared: Path) -> Iterator[Case]:
    wide = wide_beside(shared / "data")
    for _, table, true in fresh_cases(range(SEED, SEED + 1)):
        yield Case(table, true, {})
    twin = wide["twin"](wide["expression"]("riboflavin", 120), 70, 2, SEED)
    yield Case(*twin, {})
    yield Case(*twin, {"criterion": "ebic", "gamma": 0, "rhos": [0.3, 0.1]})
    yield Case(*wide["confounded"](150, 100, seed=SEED), {})
    targeted = MixedGraphicalModel(calibrate=True, targets="outcome")
    yield Case(
        *wide["planted"](wide["expression"]("breast", 300), seed=SEED), {"estimator": targeted}
    )
    for name in ("insurance", "ecoli70"):
        stem = shared / "data" / "networks" / name
        table = pd.read_csv(f"{stem}.csv.gz").sample(200, random_state=SEED)
        yield Case(table, edges(pd.read_csv(f"{stem}.edges.csv")), {})
    yield from special_cases(np.random.default_rng(SEED))


def outcome_of(case: Case) -> Outcome:
    model = TunedMixedGraphicalModel(**case.settings).fit(case.table)
    read = model.evidence_[["source", "target", "shape", "stand_ins", "strength"]].round(2)
    details = {*read.itertuples(index=False), (round(model.expected_false_edges_),)}
    return Outcome(edges(model.edges_), details)


def outcomes_with(tables: list[Case], name: str, value: float) -> list[Outcome]:
    shipped = getattr(TUNED, name)
    object.__setattr__(TUNED, name, type(shipped)(value))  # it is frozen to all but this script
    try:
        return [outcome_of(case) for case in tables]
    finally:
        object.__setattr__(TUNED, name, shipped)


def constants(shared: Path) -> None:
    """The change in mean F1, the edges that move, and the other figures that do"""
    tables = list(cases(shared))
    shipped = [outcome_of(case) for case in tables]

    def mean_f1(outcomes: list[Outcome]) -> float:
        pairs = [(own.graph, case.true) for own, case in zip(outcomes, tables, strict=True)]
        return np.mean([2 * len(found & true) / (len(found) + len(true)) for found, true in pairs])

    def effect(name: str, value: float) -> str:
        found = outcomes_with(tables, name, value)
        pairs = list(zip(found, shipped, strict=True))
        moved = sum(len(one.graph ^ other.graph) for one, other in pairs)
        changed = sum(len(one.details - other.details) for one, other in pairs)
        return f"{mean_f1(found) - mean_f1(shipped):+.3f}, {moved}, {changed}"

    def row(name: str, value: float) -> list[str]:
        off = effect(name, OFF[name]) if name in OFF else ""
        return [name, f"{value:.3g}", off, effect(name, value / 2), effect(name, 2 * value)]

    header = ["Constant", "Value", "Off", "Halved", "Doubled"]
    print_table(header, (row(name, value) for name, value in asdict(TUNED).items()))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_studies(__doc__, constants)
