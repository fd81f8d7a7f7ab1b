"""Bounded gradients give the same answers as full ones, on both engines."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

from torchmgm import MixedGraphicalModel
from torchmgm.model.problems import families
from torchmgm.solver.l1 import watch, working_sets
from torchmgm.solver.l1.compiled import blocks

pytestmark = pytest.mark.filterwarnings("ignore::torchmgm.TableWarning")
CASES = {
    "the paper's weights": {},
    "calibrated": {"calibrate": True},
    "main effects alone": {"interactions": False},
    "counts": {"counts": ["reads"]},
    "free and barred columns": {
        "covariates": ["site"],
        "known": [("g0", "g69"), ("ill", "g5")],
        "forbidden": [("g0", "g1"), ("ill", "g2")],
    },
}


def genes(rows=45):
    """A chain, a moderated pair, and more copies of one column than a problem watches."""
    random = np.random.default_rng(0)
    values = random.normal(size=(rows, 70))
    ill = values[:, 2] + random.normal(size=rows) > 0
    values[:, 1:20] += 0.8 * values[:, :19]
    values[:, 30] += np.where(ill, 2, -2) * values[:, 31]
    values[:, 40:52] = values[:, [1]]
    table = pd.DataFrame(values).add_prefix("g")
    site = random.choice(["north", "south", "west"], rows)
    return table.assign(ill=ill, site=site, reads=random.poisson(np.exp(1 + values[:, 3] / 2)))


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("engine", ["tensor", "compiled"])
def test_the_objectives_are_those_of_full_gradients(engine, case, monkeypatch):
    # The products of screened columns lie scattered over the panels.
    monkeypatch.setattr(families, "_MOST_IN_PRODUCTS", 60 if case == "calibrated" else 100)
    monkeypatch.setattr(families, "_SCREENED", 40)
    table, weights = genes(), np.random.default_rng(1).uniform(0.5, 2, 45)
    model = MixedGraphicalModel(engine=engine, device="cpu", dtype="float64", tol=1e-7)
    model.set_params(**CASES[case])
    paths = []
    for least in (10**9, 1):
        is_wide = partial(watch.is_wide, least=least)
        monkeypatch.setattr(working_sets, "is_wide", is_wide)
        monkeypatch.setattr(blocks, "is_wide", lambda smooth, _, own=is_wide: own(smooth))
        paths.append(model.path(table, np.geomspace(1.5, 0.35, 8), weights))
    full, bounded = paths
    assert bounded.n_edges[-1] > 50 and bounded.violation.max() <= 1e-7
    assert bounded.objective == pytest.approx(full.objective, abs=1e-7)
