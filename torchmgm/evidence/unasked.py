"""What cannot be tested because nobody was asked two questions together."""

import numpy as np

from .pairs import Pairs


def untestable(pairs: Pairs, graphs: np.ndarray, deviance: np.ndarray) -> np.ndarray:
    """(tables, pairs): the edges of `graphs` that may only run through a pair that was unasked.

    If a and b were never seen together, no test of b can hold a fixed, so b seems joined to a's
    neighbours. An edge is put down to that if a path of two or three steps through the pair joins
    its ends, and it saves less `deviance` than each real edge on that path.
    """
    found = np.zeros_like(graphs)
    if not pairs.factors.rules.unasked:
        return found
    sizes = deviance * graphs

    def ties(node: int) -> np.ndarray:
        """(tables, nodes): how firmly each is tied to `node`."""
        _, other, end = pairs.of_nodes(np.array([node]))
        tied = np.zeros((len(graphs), pairs.factors.node_count))
        tied[:, other] = sizes[:, end % len(pairs)]
        return tied

    for one, other in pairs.factors.rules.unasked:
        to_one, to_other = ties(one), ties(other)
        nearer_one = to_one >= to_other
        to_one, to_other = to_one * nearer_one, to_other * ~nearer_one
        to_one[:, one] = to_other[:, other] = np.inf  # an end is tied to itself
        found |= sizes < np.minimum(to_one[:, pairs.ends], to_other[:, pairs.ends[::-1]]).max(1)
    return found & graphs & ~pairs.known
