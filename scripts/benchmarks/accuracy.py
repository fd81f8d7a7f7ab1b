"""The answers of a device against optima that were found elsewhere."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from torchmgm import MixedGraphicalModel

from . import workloads
from .measuring import Options, print_table


def against_references(options: Options) -> None:
    rows = list(_comparisons(options))
    header = ["Table", "Penalty", "Reference", "Largest difference in objective"]
    print_table(header, ([*names, f"{difference:.0e}"] for *names, difference in rows))
    if not all(difference <= 1e-4 for *_, difference in rows):
        raise SystemExit("An objective is more than 1e-4 from its reference.")


def _comparisons(options: Options) -> Iterator[tuple[str, str, str, float]]:
    table, rhos = workloads.cliques_model(30).sample(500), [0.3, 0.15, 0.08]
    for penalty in ("weighted", "group"):
        exact = MixedGraphicalModel(penalty=penalty, device="cpu", dtype="float64", tol=1e-5)
        model = MixedGraphicalModel(penalty=penalty, device=options.device)
        difference = model.path(table, rhos).objective - exact.path(table, rhos).objective
        yield "simulated", penalty, "float64 on the CPU", np.abs(difference).max()
    data, references = options.shared / "data", options.shared / "reference"
    if not references.exists():
        print(f"{references} is absent, so only a simulated table is checked.\n")
        return
    table = pd.read_csv(data / "penguins.csv").drop(columns="year").dropna()
    for penalty, known in pd.read_csv(references / "penguins_cvxpy.csv").groupby("penalty"):
        model = MixedGraphicalModel(penalty=penalty, device=options.device)
        yield "penguins", penalty, "cvxpy", _difference(model, table, known)
    table = pd.read_csv(data / "cal500_paper.csv").set_axis(range(134), axis=1)
    known = pd.read_csv(references / "cal500_glmnet.csv")
    model = MixedGraphicalModel(device=options.device)
    yield "CAL500", "weighted", "glmnet", _difference(model, table, known)


def _difference(model: MixedGraphicalModel, table: pd.DataFrame, known: pd.DataFrame) -> float:
    expected = known.pivot(index="rho", columns="node", values="objective")
    found = [model.set_params(rho=rho).fit(table).objective_ for rho in expected.index]
    found_table = pd.DataFrame(found, expected.index, model.nodes_)[expected.columns]
    return np.abs((found_table - expected).to_numpy()).max()
