"""Cut a batch of ℓ1 problems into blocks that share nothing, as arrays for the kernels."""

from dataclasses import dataclass, fields
from itertools import product

import numpy as np
from torch import Tensor

from ...compiled.layout import PADDING, with_padding
from ...compiled.row_losses import description
from ...smooth.batch import Shape, Smooth
from ...smooth.designs import ProductDesign, as_products
from ...smooth.gram import GramLosses
from ...smooth.losses import Squared
from ...smooth.rows import Block, RowLosses, column_norms
from ...threads import cores
from ..tuning_constants import WIDE_FOR_KERNELS
from ..watch import is_wide
from ..weights import Weights
from .arrays import Bounds, Curvatures, Data, Points, by_leader
from .panels import Panels, Runs

_MOST_PROBLEMS = 128  # outputs in a block, beyond which there is no interpreter time left to save
_MOST_WIDE_PROBLEMS = 512  # their bounds settle most steps, so each takes less time
_MOST_GRADIENTS = 1 << 19  # numbers in a block's gradients, which should stay near the cache
_BLOCKS_PER_CORE = 2  # for each family, so that the cores finish together
_SMALL_BATCH = (
    1 << 25
)  # multiplications in its gradients. More blocks would cost it more than that.
_TARGETS_TO_SHARE = 50


@dataclass
class Targets:
    """Some targets of one sample, and where they are on their paths."""

    sample: int
    targets: slice
    data: Data
    points: Points
    bounds: Bounds
    panels: Panels
    curvatures: Curvatures | None = None
    gradients: np.ndarray | None = None  # (problems, any): at `points`, for all or none of them


def bounds_pay(smooth: Smooth) -> bool:
    """Their set-up is shared by a sample's targets, so few of those need more columns."""
    return is_wide(smooth, WIDE_FOR_KERNELS * max(_TARGETS_TO_SHARE // smooth.shape.targets, 1))


def blocks_of(
    whole: Block, smooth: Smooth, penalties: Weights, tol: float, max_rounds: int
) -> list[Targets]:
    """For the rows `whole` and their `smooth` part, at the start of the path."""
    shape, wide = smooth.shape, bounds_pay(smooth)
    by_sample = (shape.samples, shape.targets)
    intercepts = smooth.intercepts().unflatten(0, by_sample).numpy()
    all_factors, pairs = as_products(whole.design)
    used = slice(0 if isinstance(smooth, GramLosses) else None)
    factors, responses, weights = (
        _pad_rows(x[..., used])
        for x in (all_factors, whole.response.unflatten(0, by_sample), whole.weight[:, 0])
    )
    means = _column_means(smooth, factors.dtype)
    shared = whole.design.derived if isinstance(whole.design, ProductDesign) else {}
    if (layout := "wide" if wide else "tall") not in shared:
        shared[layout] = _lay_out(pairs, wide)
    mains, leaders, runs = shared[layout]
    reaches = _reaches(smooth, penalties, mains) if wide else np.zeros((shape.samples, 0, 2))
    grams, slopes, constants = _gram_arrays(smooth, means.dtype)
    patterns, *by_target = (
        getattr(penalties, f.name).contiguous().numpy() for f in fields(penalties)
    )
    if wide:  # a scan reads whole vectors, from any column
        patterns = np.pad(patterns, ((0, 0), (0, PADDING)), constant_values=np.inf)
    loss = smooth.loss if isinstance(smooth, RowLosses) else Squared()
    settings = (*description(loss), mains, float(np.finfo(means.dtype).eps), tol, max_rounds)
    panels = [
        Panels.of(runs, own) if runs else Panels.none(own.dtype) for own in all_factors.numpy()
    ]

    blocks, is_free = [], penalties.special_is_free.numpy()
    for sample, own in product(range(shape.samples), _cut(shape, whole.weight.shape[2], wide)):
        first = sample * shape.targets % len(penalties)
        of_rows = (means[sample], weights[sample], responses[sample, own])
        of_penalty = (patterns, *(x[first : first + shape.targets][own] for x in by_target))
        of_gram = (grams[sample], slopes[sample, own], constants[sample, own])
        data = Data._make(
            [factors[sample], pairs, *leaders, *of_rows, *of_penalty, *of_gram, *settings]
        )
        points = Points.at(intercepts[sample, own], shape.columns)
        if wide:  # a scan knows only the usual weights, so the free columns are in from the start
            free = is_free[first : first + shape.targets][own]
            points = points.with_free(data.special_column, free & np.isfinite(data.scales))
        bounds = Bounds.unknown(reaches[sample, own], weights[sample])
        blocks.append(Targets(sample, own, data, points, bounds, panels[sample]))
    return blocks


def _lay_out(pairs: np.ndarray, wide: bool) -> tuple[int, tuple[np.ndarray, ...], Runs | None]:
    """The number of main effects, and the order of the columns in a full gradient of each kind."""
    mains = int(np.count_nonzero(pairs[0] == 0))
    if wide:
        return mains, by_leader(pairs[:, :1]), Runs.of(pairs, mains)
    return mains, by_leader(pairs), None


def _cut(shape: Shape, rows: int, wide: bool) -> list[slice]:
    """Blocks of a sample's targets. No answer depends on them, not even by rounding."""
    unit = 4 if shape.outputs == 1 else 1  # gradients are computed four at a time
    small = shape.outputs == 1 and shape.problems * shape.columns * rows < _SMALL_BATCH
    tasks = cores() * (1 if small or cores() == 1 else _BLOCKS_PER_CORE)
    most = min(_MOST_PROBLEMS // shape.outputs, _MOST_GRADIENTS // shape.coefficients)
    size = min(-(-shape.problems // tasks), _MOST_WIDE_PROBLEMS if wide else most)
    size = max(-(-size // unit), 1) * unit
    return [slice(start, start + size) for start in range(0, shape.targets, size)]


def _pad_rows(tensor: Tensor) -> np.ndarray:
    return with_padding(tensor.numpy())


def _column_means(smooth: Smooth, dtype: np.dtype) -> np.ndarray:
    """`Data.means`, by sample. Few columns ever enter a working set."""
    if isinstance(smooth, GramLosses):
        means = (smooth.hessian[:, 0] / 2).numpy()
    else:
        means = np.full((smooth.shape.samples, smooth.shape.columns), np.nan, dtype)
    means[:, 0] = 0
    return means


def _gram_arrays(smooth: Smooth, dtype: np.dtype) -> tuple[np.ndarray, ...]:
    """The last three arrays of `Data`, by sample. Without a Gram matrix they hold nothing."""
    samples, targets = smooth.shape.samples, smooth.shape.targets
    if not isinstance(smooth, GramLosses):
        return tuple(
            np.zeros(s, dtype) for s in ((samples, 0, 0), (samples, targets, 0), (samples, targets))
        )
    slopes = _pad_rows(smooth.slope).reshape(samples, targets, -1)
    return _pad_rows(smooth.hessian), slopes, smooth.constant.view(samples, -1).numpy()


def _reaches(smooth: Smooth, penalties: Weights, mains: int) -> np.ndarray:
    """(samples, targets, 2), for the `Bounds` of wide problems."""
    assert isinstance(smooth, RowLosses)
    norms, parts = column_norms(smooth), (slice(1, mains), slice(mains, None))
    return np.stack([penalties.reach(norms, smooth.shape.targets, part) for part in parts], axis=2)
