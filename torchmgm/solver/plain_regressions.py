"""Pose plain regressions with overlapping groups of columns to the solver."""

from typing import NamedTuple

import numpy as np
import torch

from .assemble import pose
from .group.descent import OverlappingGroups
from .group.overlap import owner_layers
from .hardware import full_precision
from .l1.weights import FREE, Weights
from .l1.working_sets import WeightedL1
from .path import PathSolver, Penalty
from .smooth.designs import DenseDesign
from .smooth.losses import Logistic, Squared
from .threads import all_cores_together


class GroupedProblem(NamedTuple):
    """Checked arguments of `group_lasso_path`."""

    designs: np.ndarray  # (samples, rows, columns)
    responses: np.ndarray  # (samples, targets, rows)
    groups: list[list[int]]
    radii: np.ndarray
    exact: bool
    loss: str


def solve_grouped(
    problem: GroupedProblem,
    rhos: np.ndarray,
    tol: float,
    max_rounds: int,
    device: torch.device,
    dtype: torch.dtype,
) -> list[np.ndarray]:
    """Coefficients (rhos, batch, 1 + columns), objectives, violations and convergence."""

    def move(array: np.ndarray) -> torch.Tensor:
        return torch.from_numpy(np.array(array, order="C")).to(dtype).to(device)

    samples, targets, rows = problem.responses.shape
    means = problem.designs.mean(1, keepdims=True)
    matrix = np.concatenate(
        [np.ones((samples, 1, rows)), (problem.designs - means).swapaxes(1, 2)], 1
    )
    width = matrix.shape[1]
    owners = owner_layers([[column + 1 for column in group] for group in problem.groups], width)
    penalty: Penalty
    if problem.exact:
        penalty = OverlappingGroups(
            move(np.ones((targets, width))), owners.to(device), move(problem.radii)
        )
    else:
        weights = np.r_[problem.radii, 0][owners.numpy()].sum(0).clip(min=FREE)
        penalty = WeightedL1(Weights.alike(move(weights), targets))
    loss = Squared() if problem.loss == "squared" else Logistic()
    with full_precision(device), all_cores_together():
        response, weight = move(problem.responses)[:, :, None], move(np.ones((samples, rows)))
        smooth = pose(DenseDesign(move(matrix)), loss, response, weight, penalty).smooth
        found = PathSolver(smooth, penalty, tol, max_rounds, len(rhos)).solve(rhos.tolist())
    coef = np.zeros((len(rhos), samples, targets, width))
    coef.reshape(-1, width)[found.slot.numpy(), found.index.numpy()] = found.value.numpy()
    coef[..., 0] -= (coef[..., 1:] * means).sum(-1)
    figures = (f.flatten(1).numpy() for f in (found.objective, found.violation, found.converged))
    return [coef.reshape(len(rhos), -1, width), *figures]
