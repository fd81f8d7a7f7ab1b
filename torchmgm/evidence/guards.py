"""Turn the effect of a term into a χ² statistic that holds where the model does not.

A term acts on a regression along a direction h over the rows, from which all else that is held
fixed has been projected out. Its score is U = Σ weight·residual·h, and the model's statistic is
U² over the model's variance of U. Three things make that too large, and each has a guard:

- residuals vary most where h does: the sandwich variance, as far as it exceeds its own noise;
- a few rows carry the score, as with rare levels or mostly zeros: a Poisson's tail in place of
  the normal's, fitted to the third cumulant of U (the saddlepoint, or Bennett's bound);
- rows come in clusters: U over the spread of the clusters' own scores.

Directions are (problems, terms, rows), and figures by term (problems, terms).
"""

import torch
from torch import Tensor

from .node_fits import NodeFits

# The sandwich is noisy, and would cost power on tables that follow the model. Its excess counts
# only beyond this many standard errors: fewer for the mean of a node's terms, which is steadier.
_OWN_ERRORS = 1.5
_POOLED_ERRORS = 1.0
_TINY = 1e-20


def _total(values: Tensor, by_row: Tensor) -> Tensor:
    return torch.bmm(by_row, values.mT)[:, 0]


def _mean(fits: NodeFits, values: Tensor) -> Tensor:
    return _total(values, fits.weight) / fits.size[:, 0].clamp(min=_TINY)


def _beyond_noise(excess: Tensor, noise: Tensor) -> Tensor:
    """`excess`, shrunk to nothing where its square is within `noise` (Breiman's garrote)."""
    excess = excess.clamp(min=_TINY)
    return (excess - noise / excess).clamp_(min=0)


def inflation(fits: NodeFits, squared: Tensor, tested: Tensor) -> Tensor:
    """The variance of each score over the model's, from `squared` directions."""
    squared_weight = fits.weight.square()
    squared_residual = fits.residual.square()
    if fits.linear:
        variance = _mean(fits, squared_residual).clamp(min=_TINY)[:, None].expand_as(fits.weight)
        spread = _mean(fits, squared_residual.square())[:, None] - variance.square()
    else:
        variance = fits.variance
        spread = variance * (1 - 4 * variance)
    by_row = [fits.weight * variance, squared_weight * variance, squared_weight * squared_residual]
    plain, weighted, sandwich = (
        torch.bmm(torch.cat(by_row, 1), squared.mT).clamp_(min=_TINY).unbind(1)
    )
    excess = sandwich / weighted - 1
    noise = _total(squared.square(), squared_weight.square() * spread) / weighted / weighted
    terms = tested.sum(1, keepdim=True).clamp_(min=1)
    mean_excess, mean_noise = (
        (x.nan_to_num(0, 0, 0) * tested).sum(1, keepdim=True) / terms for x in (excess, noise)
    )
    pooled = _beyond_noise(mean_excess, _POOLED_ERRORS**2 * mean_noise / terms)
    own = _beyond_noise(excess - pooled, _OWN_ERRORS**2 * noise * (1 + pooled).square())
    return weighted / plain * (1 + pooled + own)


def skew_factor(
    fits: NodeFits, direction: Tensor, squared: Tensor, score: Tensor, held: bool
) -> Tensor:
    """What turns a score statistic into the deviance of a Poisson count of the same skewness.

    The moments are those of the regression without the term. For a linear one that has the term
    `held`, that is its own residual plus the direction.
    """
    cubed = squared * direction
    residual = fits.residual
    weight = fits.weight
    if fits.linear:
        second = _mean(fits, residual.square())
        third = _mean(fits, residual.pow(3))
        # One pass over each power gives its two sums. The residual is orthogonal to the direction.
        share = weight / fits.size.clamp(min=_TINY)
        of_squares = torch.bmm(torch.cat([weight.square(), share, share * residual], 1), squared.mT)
        of_cubes = torch.bmm(torch.cat([weight.pow(3), share], 1), cubed.mT)
        if held:
            mixed = of_squares[:, 2] + _total(direction, share * residual.square())
            second = second + of_squares[:, 1]
            third = third + 3 * mixed + of_cubes[:, 1]
        variance = of_squares[:, 0] * second
        cumulant = of_cubes[:, 0] * third
    else:
        variance = _total(squared, weight.square() * fits.variance)
        cumulant = _total(cubed, weight.pow(3) * fits.variance * (1 - 2 * fits.fitted))
    # The count's excess over its mean, as a share of that mean.
    excess = (score / variance * cumulant / variance).nan_to_num_(0, 0, 0).clamp_(min=-0.99)
    exact = 2 * ((1 + excess) * excess.log1p() - excess) / excess.square()
    return torch.where(excess.abs() < 0.03, 1 - excess / 3, exact)  # the series, where it cancels


def student(ratio: Tensor, spare: Tensor, freedom: Tensor | float) -> Tensor:
    """The χ² that is as rare as an F statistic whose sums of squares have `ratio` (Bartlett)."""
    return (spare + freedom / 2 - 1).clamp(min=0) * ratio.log1p()


def clustered(
    fits: NodeFits, direction: Tensor, residual: Tensor, own_freedom: Tensor | float
) -> Tensor:
    """The one-sample t-test of the clusters' scores, as a χ². Held terms give their freedom."""
    assert fits.samples.clusters is not None
    cluster = fits.on_rows(fits.samples.clusters.index_select(0, fits.index)[:, None]).contiguous()
    # Rows are in the order of their clusters, so a cluster's sum is a difference of running sums.
    running = torch.nn.functional.pad((direction * (residual * fits.weight)).cumsum(2), (1, 0))
    first, end = (torch.searchsorted(cluster, cluster, right=right) for right in (False, True))
    sums = running.gather(2, end.expand_as(direction)) - running.gather(
        2, first.expand_as(direction)
    )
    squares = _total(sums.square_(), (end - first).to(sums.dtype).reciprocal_())
    units = fits.samples.upload(fits.samples.units[fits.sample])[:, None]
    share = (running[:, :, -1].square() / squares / units).nan_to_num_(0, 0, 0).clamp_(max=1 - 1e-6)
    # What is held may be the same throughout each cluster, and then uses up one cluster a column.
    spare = units - 1 - fits.freedom.sum(1, keepdim=True) + own_freedom
    return student(share / (1 - share), spare, 1.0)
