"""Solve one family of regressions with adelie on two processes, and print the seconds.

adelie needs NumPy 1, so this runs in an environment of its own.
"""

import multiprocessing
import sys
import time
from pathlib import Path

import adelie
import numpy as np

FOLDER, FAMILY = Path(sys.argv[1]), sys.argv[2]
COLUMNS, ROWS, NODES, SAMPLES, _ = np.fromfile(FOLDER / "shape").astype(int)
DESIGN = np.fromfile(FOLDER / "design").reshape(COLUMNS, ROWS)
RESPONSES = np.fromfile(FOLDER / "responses").reshape(NODES, ROWS)
# A node's own columns are priced out, which saves copying the design without them.
WEIGHTS = np.fromfile(FOLDER / "weights").reshape(NODES, COLUMNS).clip(max=1e6)
ROW_SETS = np.fromfile(FOLDER / "samples").reshape(SAMPLES, -1).astype(int)
LAMBDAS = np.fromfile(FOLDER / "rhos") / (2 if FAMILY == "gaussian" else 1)


def solve(task: tuple[int, range]) -> list[np.ndarray]:
    """Rows of (sample, node, step, column, value), with the intercept as column 0."""
    sample, nodes = task
    rows, answers = ROW_SETS[sample], []
    design = (DESIGN if SAMPLES == 1 else np.ascontiguousarray(DESIGN[:, rows])).T
    for node in nodes:
        loss = getattr(adelie.glm, FAMILY)(RESPONSES[node, rows])
        fit = adelie.grpnet(
            design,
            loss,
            penalty=WEIGHTS[node],
            lmda_path=LAMBDAS,
            early_exit=False,
            progress_bar=False,
        )
        beta, steps = fit.betas.tocoo(), np.arange(len(fit.intercepts))
        step, column = np.r_[steps, beta.row], np.r_[0 * steps, beta.col + 1]
        value = np.r_[fit.intercepts, beta.data]
        answers.append(np.c_[sample + 0 * step, node + 0 * step, step, column, value])
    return answers


if __name__ == "__main__":
    halves = [range(0, NODES, 2), range(1, NODES, 2)] if SAMPLES == 1 else [range(NODES)]
    tasks = [(sample, nodes) for sample in range(SAMPLES) for nodes in halves]
    with multiprocessing.get_context("fork").Pool(2) as pool:
        pool.map(abs, range(2))  # both workers have started
        start = time.perf_counter()
        results = pool.map(solve, tasks, chunksize=1)
        seconds = time.perf_counter() - start
    np.concatenate([answer for result in results for answer in result]).tofile(FOLDER / "answers")
    print(seconds)
