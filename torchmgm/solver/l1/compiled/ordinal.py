"""The curvature of the loss of `smooth.ordinal`, on a stretch of rows from row `first`.

Only output 0 has predictors. The chances that are kept are those of every level but the lowest.
"""

import numpy as np

from ...compiled.lanes import fill, kernel, larger, load, store, total, width
from ...smooth.losses import FLAT_EPSILONS
from .arrays import Data, Scratch


@kernel
def prepare_products(
    data: Data,
    work: Scratch,
    hessian: np.ndarray,
    chances: np.ndarray,
    start: int,
    size: int,
    first: int,
    rows: int,
) -> None:
    """Set `work.weighted` and `work.scaled`, whose products are the Hessian through output 0.

    The Hessian is the covariance of the contrasts T. Each T_o is a multiple of T_0 and a rest that
    is uncorrelated with it. The rests concern only the intercepts, and are added to `hessian` here.
    """
    contrasts, scaled, flat = data.contrasts, work.scaled, FLAT_EPSILONS * data.epsilon
    levels, outputs = contrasts.shape
    own, means = work.by_level[:levels], work.by_level[levels:]
    for row in range(0, rows, width(hessian)):
        weight, lowest = load(data.weights, first + row), fill(hessian, 1)
        for level in range(1, levels):
            store(own, (level, row), load(chances, (level - 1, first + row)))
            lowest -= load(own, (level, row))
        store(own, (0, row), larger(0.0, lowest))
        variance = fill(hessian, 1)
        for output in range(outputs):
            mean = fill(hessian, 0)
            for level in range(levels):
                mean += contrasts[level, output] * load(own, (level, row))
            store(means, (output, row), mean)
            for other in range(output + 1):
                covariance = fill(hessian, flat if other == output else 0.0)
                for level in range(levels):
                    centred = contrasts[level, other] - load(means, (other, row))
                    covariance += (
                        load(own, (level, row)) * centred * (contrasts[level, output] - mean)
                    )
                if not other:
                    variance = variance if output else covariance
                    store(scaled, (output, row), covariance / variance)
                elif output >= start:
                    shared = load(scaled, (output, row)) * load(scaled, (other, row)) * variance
                    hessian[output, other] += total(weight * (covariance - shared))
        for slot in range(size):
            if slot >= outputs:
                store(scaled, (slot, row), load(work.columns, (work.built_at[slot], row)))
            store(work.weighted, (slot, row), weight * variance * load(scaled, (slot, row)))
