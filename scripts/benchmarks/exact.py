"""The cost of the exact group penalty, beside the weighted one and beside cvxpy."""

import time
from dataclasses import replace
from functools import partial
from itertools import combinations

import numpy as np

from torchmgm import MixedGraphicalModel

from . import peers, workloads
from .measuring import Options, medians, print_table, seconds

_SAMPLED_NODES = (2, 4)  # binary and continuous
_SAMPLED_STEPS = [4, 10, 16]


def against_weighted_and_cvxpy(options: Options) -> None:
    header = ["Table", "Weighted, s", "Group, s", "Ratio", "cvxpy, s", "Ratio", "Above cvxpy by"]
    print_table(header, (_compare(name, options) for name in ("wide", "cal500")))


def _compare(name: str, options: Options) -> list[str]:
    workload = replace(workloads.load(name, options.shared / "data"), subsamples=0)
    model = MixedGraphicalModel(penalty="group", device=options.device, verbose=False)
    objective = model.path(workload.table, workload.rhos).objective
    sides = {
        penalty: partial(
            seconds, partial(workload.run, options.device, penalty=penalty), options.device
        )
        for penalty in ("weighted", "group")
    }
    weighted, group = medians(sides, options.runs).values()
    slow, excess = _cvxpy(workload, objective)
    ours = [f"{weighted:.2f}", f"{group:.2f}", f"{group / weighted:.1f}×"]
    return [name, *ours, f"{slow:.0f}", f"{slow / group:.0f}×", f"{excess:.0e}"]


def _cvxpy(workload: workloads.Workload, objective: np.ndarray) -> tuple[float, float]:
    """Its seconds for the whole path, from a sample, and the most that we are above it there."""
    import cvxpy as cp

    binary = (workload.table.nunique() == 2).to_numpy()
    z, y = np.flatnonzero(binary), np.flatnonzero(~binary)
    total, excess = 0.0, -np.inf
    for family in peers.dense_families(workload.table, _SAMPLED_NODES):
        logistic = family.name == "binomial"
        products = combinations(y, 2) if logistic else ((j, k) for j in z for k in y)
        owners = np.array([*((j, j) for j in (*z, *y)), *products])
        for node, response in zip(family.nodes, family.responses, strict=True):
            used = (owners != node).all(1)
            beta, intercept, rho = cp.Variable(used.sum()), cp.Variable(), cp.Parameter(nonneg=True)
            eta = family.design[used].T @ beta + intercept
            loss = (
                cp.sum(cp.logistic(eta)) - response @ eta
                if logistic
                else cp.sum_squares(eta - response)
            )
            norms = sum(
                (0.1 if logistic and binary[other] else 1)
                * cp.norm(beta[(owners[used] == other).any(1)])
                for other in np.unique(owners[used])
            )
            problem = cp.Problem(cp.Minimize(loss / len(response) + rho * norms))
            for step in _SAMPLED_STEPS:
                rho.value, start = workload.rhos[step], time.perf_counter()
                best = problem.solve(cp.CLARABEL)
                total += (time.perf_counter() - start) / family.share
                excess = max(excess, objective[step, node] - best)
    return total * len(workload.rhos) / len(_SAMPLED_STEPS), excess
