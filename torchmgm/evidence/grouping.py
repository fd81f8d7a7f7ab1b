"""Which regressions share a bucket. This changes the speed, never the answer.

The arguments have an entry for each regression, and a group is a sorted array of their places.
"""

from collections.abc import Iterator

import numpy as np

from ..solver import budget_for
from ..solver.threads import cores
from .node_fits import Bucket
from .samples import Samples

LEAST_FILL = 0.6  # of a bucket's rows and columns, for its smallest regression
_OVERHEAD_COLUMNS = 20  # a kernel's other work on a row costs about as much as these would
_LOGISTIC_STEPS = 3  # Hessians, as a rule, for the one of least squares
_INVERSE_ROWS = 8  # for each column: an inverse costs about as much as a Hessian on these would
_LEAST_TASK = 6e7  # rows times columns², about 2 ms. Less is not worth a thread.
_MOST_COVARIANCES = 1 << 20  # in a bucket, with `each` more figures for every regression


def for_tensors(
    samples: Samples,
    kind: np.ndarray,
    width: np.ndarray,
    rows: np.ndarray,
    by_gram: np.ndarray,
    vectors: int,
    outside: int,
) -> Iterator[np.ndarray]:
    """Regressions of one `kind` that need little padding, in groups that suit the device."""
    length = samples.values.shape[2]
    budget = budget_for(samples.device, samples.tensors.values.dtype)
    row_class = np.floor(np.log(rows / length) / np.log(LEAST_FILL**2) + 0.5).astype(int)
    kind = kind + 4 * row_class
    for members in (np.flatnonzero(kind == one) for one in np.unique(kind)):
        members = members[np.argsort(-width[members], kind="stable")]
        while len(members):
            first, most_rows = members[0], int(rows[members].max())
            few_rows = most_rows < LEAST_FILL * length
            built = 0 if by_gram[first] and not vectors else width[first] + vectors
            each = (built + outside * few_rows + 2) * most_rows + width[first] * (
                width[first] + outside
            )
            similar = np.count_nonzero(width[members] >= LEAST_FILL * width[first])
            alike, members = np.split(members, [max(similar, budget.small_bucket // each)])
            yield from np.array_split(
                np.sort(alike), -(-len(alike) // max(budget.bucket // each, 1))
            )


def for_kernels(
    kind: np.ndarray, logistic: np.ndarray, width: np.ndarray, rows: np.ndarray, each: int
) -> Iterator[np.ndarray]:
    """Regressions of one `kind`, in as few groups as keep the cores busy. A kernel pads nothing."""
    work = (rows + _INVERSE_ROWS * width) * np.square(width + _OVERHEAD_COLUMNS, dtype=float)
    work[logistic] *= _LOGISTIC_STEPS
    share = max(work.sum() / cores(), _LEAST_TASK) if cores() > 1 else np.inf
    groups: list[np.ndarray] = []
    for members in (np.flatnonzero(kind == one) for one in np.unique(kind)):
        widest = int(width[members].max())
        covariances = len(members) * (widest**2 + each)
        pieces = max(round(work[members].sum() / share), covariances // _MOST_COVARIANCES + 1)
        groups += [members[first::pieces] for first in range(min(pieces, len(members)))]
    yield from sorted(groups, key=lambda own: -work[own].sum())  # the longest task starts first


def multiplications(bucket: Bucket, samples: Samples, outside: int) -> float:
    """Roughly, to fit a bucket and to test so many factors `outside` each of its regressions."""
    columns = (bucket.layout.slot >= 0).sum(1, dtype=float) + _OVERHEAD_COLUMNS
    return (bucket.rows or samples.values.shape[2]) * float(columns @ (columns + outside))
