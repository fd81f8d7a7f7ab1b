"""The regressions' coefficients and their covariances, on the host."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from .fitter import Fitter
from .held import Held, Mask
from .node_fits import NodeFits
from .samples import Samples

# A relation is followed over these quantiles of its predictor.
GRID = np.linspace(0.01, 0.99, 33)
_MOST_ROWS = 20_000  # enough to find them


class Equations(NamedTuple):
    """Some regressions, in the units of `Samples`. Column 0 is the intercept, and padding is 0."""

    sample: np.ndarray  # (regressions,), like the next two
    factor: np.ndarray  # that of the step, or of the numeric node
    dispersion: np.ndarray  # the residual variance, or 1 for a step
    left: np.ndarray  # (regressions, k), like the next two
    right: np.ndarray
    value: np.ndarray
    covariance: np.ndarray  # (regressions, k, k), if it was asked for


def fit_equations(
    fitter: Fitter, held: Held, wanted: Mask, steps: int, covariances: bool = True
) -> list[Equations]:
    """Those of the first `steps` of the `wanted` (tables, nodes), in every sample."""

    def read(fits: NodeFits) -> tuple[Tensor, ...]:
        covariance = fits.value[:, :0, None]
        if covariances:
            covariance = fits.covariance * fits.dispersion[..., None]
        return fits.dispersion[:, 0], fits.value, covariance

    held = held.for_each_imputation(fitter.samples)
    vectors = None if fitter.samples.compiled else 0
    no_others = fitter.samples.values.shape[2]  # events, which no step has
    found = fitter.fit(held, wanted, read, vectors, no_others, steps, covariances)
    return [
        Equations(b.sample, b.factor, dispersion, b.layout.left, b.layout.right, value, covariance)
        for b, (dispersion, value, covariance) in found
    ]


def grid_rows(samples: Samples, sample: int, factors: np.ndarray) -> np.ndarray:
    """(factors, GRID): the rows of one sample at which each of `factors` has those quantiles."""
    rows = np.flatnonzero(samples.weights[sample])
    rows = rows[:: -(-len(rows) // _MOST_ROWS)]
    order = samples.values[sample, factors].take(rows, 1).argsort(axis=1)
    return rows[order[:, (GRID * (len(rows) - 1)).round().astype(int)]]
