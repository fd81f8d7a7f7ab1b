"""Try several lengths of a step at once, on a device where each further trial is a long wait."""

from collections.abc import Callable

import torch
from torch import Tensor

from .smooth.batch import Restricted

ROUNDING = 16  # epsilons by which a sum of many terms may be off
# From the intercept of a rare class, Newton's step can be thirty times too long. Among separable
# classes it is several times too short.
_RATIO = 0.57
_POWERS = (-2, 6)  # a range, which gives lengths from 3 down to 0.06


def best_along(
    local: Restricted,
    penalty: Callable[[Tensor], Tensor],
    start: Tensor,
    end: Tensor,
    usual: Tensor,
) -> tuple[Tensor, Tensor]:
    """The `usual` point, or the best on the line from `start` to `end` if that is clearly better.

    All are (problems, k), and `penalty` is of points (problems, any, k). Each answer's place comes
    too, which is 0 for the usual one.
    """
    lengths = _RATIO ** torch.arange(*_POWERS, dtype=start.dtype, device=start.device)
    others = start[:, None].lerp(end[:, None], lengths[:, None])
    points = torch.cat([usual[:, None], others], 1)
    objectives = local.losses(points).add_(penalty(points))
    of_usual = objectives[:, 0]
    of_usual.sub_(of_usual.abs().add_(1), alpha=ROUNDING * torch.finfo(start.dtype).eps)
    place = objectives.nan_to_num_(torch.inf).argmin(1)
    return points.gather(1, place[:, None, None].expand(-1, 1, start.shape[1]))[:, 0], place
