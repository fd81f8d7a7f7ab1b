"""Batched regressions with any overlapping groups."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from ..common.caller_state import with_own_errstate
from ..model.coefficients import Failures
from ..solver.plain_regressions import GroupedProblem, solve_grouped
from ..tables.frames import as_array
from .support import checks


@dataclass(frozen=True)
class GroupLassoPath:
    """The result of `group_lasso_path`. The batch axis is absent if `y` had none."""

    rhos: np.ndarray  # (r,)
    coef: np.ndarray  # (r, batch, columns)
    intercept: np.ndarray  # (r, batch), like the rest
    objective: np.ndarray
    violation: np.ndarray
    converged: np.ndarray


@with_own_errstate
def group_lasso_path(
    X: Any,
    y: Any,
    groups: Sequence[Sequence[int]],
    rhos: Any,
    *,
    exact: bool = True,
    weights: Any = None,
    loss: str = "squared",
    tol: float = 1e-4,
    max_iter: int = 300,
    device: Any = "auto",
    dtype: Any = torch.float32,
) -> GroupLassoPath:
    """Minimise ``mean loss + rho * Σ_g weights[g] * ‖coef[groups[g]]‖`` for a batch of responses.

    The intercept and the columns in no group are free. Nothing is standardised.

    Parameters
    ----------
    X : array of shape (rows, columns), or (batch, rows, columns) for one design each
    y : array of shape (rows,) or (batch, rows)
    groups : lists of column positions, which may overlap
    rhos : list of float
    exact : bool, default True
        The ℓ2 norm. False takes the ℓ1 norm, which is the paper's weighted surrogate.
    weights : list of float, optional
        One for each group, 1 by default.
    loss : {"squared", "logistic"}, default "squared"
        The squared error has no ½. The logistic loss needs `y` to be 0 or 1.
    tol, max_iter, device, dtype
        As in `MixedGraphicalModel`.

    Examples
    --------
    >>> import numpy as np
    >>> from torchmgm import group_lasso_path
    >>> X = np.random.default_rng(0).normal(size=(200, 4))
    >>> path = group_lasso_path(X, X[:, 0] + X[:, 1], [[0, 1, 2], [2, 3]], rhos=[0.5])
    >>> (path.coef[0] != 0).tolist()
    [True, True, False, False]
    """
    designs, responses = _numbers("X", X), _numbers("y", y)
    batch = responses.shape[:-1]
    if responses.ndim not in (1, 2) or designs.shape[:-1] not in (
        responses.shape,
        responses.shape[-1:],
    ):
        raise ValueError(f"X of shape {designs.shape} does not match y of shape {responses.shape}.")
    if (
        checks.choice("loss", loss, "squared", "logistic") == "logistic"
        and not np.isin(responses, (0, 1)).all()
    ):
        raise ValueError("With the logistic loss, y must hold only 0 and 1.")
    radii = np.ones(len(groups)) if weights is None else checks.grid("weights", weights)
    if len(radii) != len(groups):
        raise ValueError(f"There are {len(groups)} groups and {len(radii)} weights.")
    members = [_members(group, designs.shape[-1]) for group in groups]
    designs = designs.reshape(-1, *designs.shape[-2:])
    problem = GroupedProblem(
        designs,
        responses.reshape(len(designs), -1, responses.shape[-1]),
        members,
        radii,
        exact,
        loss,
    )
    rhos, dtype = checks.grid("rhos", rhos), checks.precision(dtype)
    order = np.argsort(-rhos, kind="stable")
    limits = checks.number("tol", tol), checks.whole("max_iter", max_iter)
    found = solve_grouped(problem, rhos[order], *limits, checks.devices(device, dtype)[0], dtype)
    coef, objective, violation, converged = (array[np.argsort(order)] for array in found)
    Failures((~converged).sum(0), violation.max()).report(np.arange(coef.shape[1], dtype=object))
    shape = (len(rhos), *batch)
    figures = (array.reshape(shape) for array in (coef[..., 0], objective, violation, converged))
    return GroupLassoPath(rhos, coef[..., 1:].reshape(*shape, -1), *figures)


def _numbers(name: str, values: Any) -> np.ndarray:
    array = np.asarray(as_array(values), float)
    if not array.size or not np.isfinite(array).all():
        raise ValueError(f"{name} must hold finite numbers, and cannot be empty.")
    return array


def _members(group: Sequence[int], columns: int) -> list[int]:
    members = sorted({checks.whole("A group's column", column, 0) for column in group})
    if members and members[-1] >= columns:
        raise ValueError(f"A group names column {members[-1]}, but X has {columns} columns.")
    return members
