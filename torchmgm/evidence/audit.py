"""Pose one of a device's unshrunk regressions to the audit."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..common.errors import DeviceError
from ..solver import DenseDesign, Logistic, Squared
from ..solver.audit import RELATIVE_ERROR, HostRegression, ridge_violation
from .node_fits import LEAST_VARIANCE, NodeFits

_DEVIANCE_ERROR = 0.02  # relative. A residual variance from a Gram matrix is the rough part of it.


def claims(fits: NodeFits) -> list[Tensor]:
    """The device's figures of the bucket's first regression, which `audit` takes.

    Besides its loss and certificate, the host checks the deviance that it loses when its
    coefficients are halved. That takes the arithmetic of a test, and is well conditioned.
    """
    first = slice(1)
    lost = fits.deviance_lost(fits.predictor[first] / 2, first)
    figures = [fits.minimum.loss[first], fits.minimum.violation[first], lost[0], fits.size[0]]
    return [torch.cat([*figures, fits.value[0], fits.ridges[0]])]


def audit(fits: NodeFits, claimed: np.ndarray) -> None:
    """Raise DeviceError unless the `claims` hold on the host."""
    answer = torch.from_numpy(claimed).double()
    loss, violation, deviance, size = answer[:4].tolist()
    value, ridges = answer[4:].chunk(2)

    regression = _on_host(fits, value)
    violation_at = ridge_violation(ridges * (1 + fits.linear) / size, value)
    objection = regression.objection(
        loss, violation, violation_at, RELATIVE_ERROR, fits.value.dtype
    )
    whole, halved = regression.mean_loss(), replace(regression, point=value[None] / 2).mean_loss()
    worse = max(halved - whole, 0)
    expected = size * (np.log1p(worse / max(whole, LEAST_VARIANCE)) if fits.linear else 2 * worse)
    if not abs(deviance - expected) <= _DEVIANCE_ERROR * (1 + expected):  # or NaN
        objection = f"a deviance of {deviance:.6g}, where the host finds {expected:.6g}"
    if objection:
        name = fits.samples.factors.names[fits.bucket.node[0]]
        raise DeviceError.of(
            fits.samples.device,
            f"The host finds other tests for {name!r}. The device gave {objection}.",
        )


def _on_host(fits: NodeFits, value: torch.Tensor) -> HostRegression:
    """The first regression, from the host's own arrays."""
    samples, bucket = fits.samples, fits.bucket
    sample, left, right = bucket.sample[0], bucket.layout.left[0], bucket.layout.right[0]
    values, means = samples.values[sample], samples.means[sample]
    columns, products = values[right].astype(float), np.flatnonzero(left)
    columns[products] -= means[right[products], None]
    columns[products] *= values[left[products]] - means[left[products], None]

    response = samples.outcomes[sample, bucket.node[0]].astype(float)
    weight = samples.weights[sample].astype(float)
    if bucket.complete is not None and samples.observed is not None:
        weight *= samples.observed[sample, bucket.complete[0]].all(0)
    if not fits.linear:
        step = samples.factors.code[bucket.factor[0]] - 1
        response, weight = (response > step).astype(float), weight * (response >= step)
    return HostRegression(
        Squared() if fits.linear else Logistic(),
        DenseDesign(torch.from_numpy(columns)[None]),
        torch.from_numpy(response)[None, None],
        torch.from_numpy(weight / (weight.sum() or 1)),
        value[None],
    )
