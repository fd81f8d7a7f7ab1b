"""What cannot be tested because nobody was asked two questions together."""

import numpy as np

from ..model.factors import Factors


def untestable(factors: Factors, graphs: np.ndarray, deviance: np.ndarray) -> np.ndarray:
    """(tables, nodes, nodes): the unasked pairs, and the edges that may only run through one.

    If a and b were never seen together, no test of b can hold a fixed, so b seems joined to a's
    neighbours. An edge is put down to that if a path of two or three steps through the pair joins
    its ends, and it saves less `deviance` than each real edge on that path.
    """
    found = np.zeros_like(graphs)
    sizes = deviance * graphs
    for one, other in factors.unasked:
        found[:, one, other] = True
        # How firmly each node is tied to each end. An end is tied to itself.
        to_one, to_other = sizes[:, one].copy(), sizes[:, other].copy()
        nearer_one = to_one >= to_other
        to_one, to_other = to_one * nearer_one, to_other * ~nearer_one
        to_one[:, one] = to_other[:, other] = np.inf
        found |= graphs & (sizes < np.minimum(to_one[:, :, None], to_other[:, None]))
    return found | found.swapaxes(1, 2)
