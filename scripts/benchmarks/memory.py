"""The memory that a fit is predicted to take, against the peak that it does take."""

import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd
import psutil

from torchmgm import MixedGraphicalModel, TunedMixedGraphicalModel
from torchmgm.estimators.resampled.refitting import recipe_of
from torchmgm.evidence.memory import predict_whole_fit

from . import workloads
from .measuring import Options, peak_bytes, print_table

# Rows, columns, whether half are binary, and whether a cell is imputed.
DEFAULT_FITS = [
    (100, 2000, False, False),
    (100, 800, False, True),
    (1000, 500, False, False),
    (200_000, 20, True, False),
    (20_000, 20, True, True),
]
PATHS = [100_000, 1_000_000, "large"]  # rows of `tall`, or a workload


def _default_job(rows: int, columns: int, binary: bool, gap: bool):
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(rows, columns)))
    table += 0.6 * table.shift(axis=1, fill_value=0)
    if binary:
        table[table.columns[: columns // 2]] = table.iloc[:, : columns // 2] > 0
    if gap:
        table.iloc[0, -1] = np.nan
    model = TunedMixedGraphicalModel(MixedGraphicalModel(calibrate=True, missing="impute"))
    name = f"default, {rows:,} × {columns:,}{', one cell imputed' * gap}"
    return name, table, model, model.fit


def _path_job(size: int | str):
    job = workloads.load("large" if size == "large" else "tall", None)
    if size != "large":
        job = replace(job, table=workloads.cliques_model(30).sample(size))
    model = MixedGraphicalModel()
    name = "path, {:,} × {:,}".format(*job.table.shape)
    return name, job.table, model, lambda table: model.path(table, job.rhos)


def _measure(case) -> list[str]:
    warnings.simplefilter("ignore")
    tuned = isinstance(case, tuple)
    name, table, model, run = _default_job(*case) if tuned else _path_job(case)
    MixedGraphicalModel(engine="compiled").path(table.iloc[1:100, :15])  # loads the kernels
    before = psutil.Process().memory_info().rss
    run(table)
    peak, recipe = peak_bytes() - before, recipe_of(model)
    coded, settings = recipe.prepare(table, None, None, imputed=False)
    predicted = predict_whole_fit(
        coded, settings, tuned, recipe.search(coded).kinds if tuned else ()
    )
    return [name, f"{predicted / 1e6:.0f}", f"{peak / 1e6:.0f}", f"{predicted / peak:.2f}"]


def against_prediction(_: Options) -> None:
    fresh = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, fresh, max_tasks_per_child=1) as pool:
        rows = pool.map(_measure, [*DEFAULT_FITS, *PATHS])
        print_table(["Job", "Predicted, MB", "Peak, MB", "Ratio"], rows)
