"""Accelerated proximal gradient for overlapping groups: the inner iteration of the group lasso.

Each problem has its own step length and restarts. Nothing here reads a value on the host.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .overlap import Norms
from .tile_columns import TileColumns

ITERATIONS = 12
CALM = 2  # the last iterations, before the certificate is computed
PROX_STEPS = 2  # the prox is warm-started, and becomes exact as the iterates settle
LEAST_METRIC = 1e-20  # for a constant or an excluded column


class Motion(NamedTuple):
    """Where the iteration is. Points are in the penalty's scale."""

    point: Tensor  # (columns, problems, outputs)
    ahead: Tensor  # the point with its momentum
    curvature: Tensor  # (problems, 1): the reciprocal of the step, for columns of unit variance
    age: Tensor  # (problems, 1): iterations since the last restart


def accelerate(local: TileColumns, units: Tensor, norms: Norms, motion: Motion) -> Motion:
    """Run some iterations. `units` takes a point to coefficients."""
    point, ahead, curvature, age = motion
    precision = torch.finfo(point.dtype)
    metric = (local.by_problem(local.centred.variance) * units * units).clamp_(min=LEAST_METRIC)
    fitted, fitted_ahead = local.predict(point * units), local.predict(ahead * units)
    # Steps this short show only rounding, which must not pass for curvature.
    noise = (1 + fitted.square().mean((1, 2)))[:, None] * (8 * precision.eps) ** 2
    for iteration in range(ITERATIONS):
        residual = local.residual(fitted_ahead)
        stiffness = metric * curvature
        force = (stiffness * ahead).addcmul_(local.gradient(residual), units, value=-1)
        if iteration < ITERATIONS - CALM:
            norms.hurry(force, stiffness, curvature, PROX_STEPS)
        else:
            norms.settle(force, stiffness, PROX_STEPS)
        new = norms.point(force, stiffness)
        fitted_new = local.predict(new * units)

        # The next step assumes a little more curvature than this one met.
        step = new - ahead
        scaled_step = step * metric
        met = local.residual(fitted_new).sub_(residual).mul_(fitted_new - fitted_ahead).sum((1, 2))
        met = met[:, None] / _dot(scaled_step, step).add_(noise)
        curvature = torch.maximum(0.8 * curvature, 1.2 * met).clamp_(min=1e-4)

        # Momentum restarts when it opposes the step.
        move = new - point
        age = (age + 1).mul_(_dot(scaled_step, move) >= 0)
        momentum = age / (age + 3)
        ahead = torch.addcmul(new, move, momentum)
        fitted_ahead = fitted.lerp_(fitted_new, 1 + momentum[:, :, None])
        point, fitted = new, fitted_new
    return Motion(point, ahead, curvature, age)


def _dot(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(0).sum(1, keepdim=True)
