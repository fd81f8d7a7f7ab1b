"""A fit neither trips on its caller's settings nor leaves them changed."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from threadpoolctl import threadpool_info, threadpool_limits

from torchmgm import MixedGraphicalModel, StabilitySelection, TunedMixedGraphicalModel
from torchmgm.model.problems.walk import Walk

pytestmark = pytest.mark.filterwarnings("ignore::torchmgm.TableWarning")


def test_fits_that_overlap_restore_the_threads(table, monkeypatch):
    """The first to begin is the first to end, the order that a plain restore gets wrong."""
    first_inside, second_inside, first_done = (threading.Event() for _ in range(3))

    def solve(walk, *arguments, solve=Walk.solve, **keywords):
        own, awaited = (
            (second_inside, first_done) if first_inside.is_set() else (first_inside, second_inside)
        )
        own.set()
        assert awaited.wait(60)
        return solve(walk, *arguments, **keywords)

    def blas_threads():
        return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]

    monkeypatch.setattr(Walk, "solve", solve)
    with threadpool_limits(2, "blas"), ThreadPoolExecutor(2) as pool:
        before = blas_threads(), torch.get_num_threads()
        first = pool.submit(MixedGraphicalModel().fit, table)
        assert first_inside.wait(60)
        second = pool.submit(MixedGraphicalModel().fit, table)
        first.result()
        first_done.set()
        second.result()
        assert (blas_threads(), torch.get_num_threads()) == before and 2 in before[0]


@pytest.mark.parametrize(
    "estimator",
    [
        TunedMixedGraphicalModel(),
        MixedGraphicalModel(),
        StabilitySelection(n_subsamples=4, threshold=0.6),
    ],
)
def test_numpy_may_be_told_to_raise_on_everything(table, estimator, tmp_path):
    table["copy"] = table["a"] + 1e-3 * table["d"] ** 3
    with np.errstate(all="raise"):
        estimator.fit(table).export(tmp_path)
        if hasattr(estimator, "predict"):
            assert np.isfinite(estimator.predict_proba(table.assign(d=1e4), "ill")).all(axis=None)
        assert set(np.geterr().values()) == {"raise"} and len(estimator.edges_)
