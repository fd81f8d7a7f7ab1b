"""Turn the effect of a term into a χ² statistic that holds where the model does not.

A term acts on a regression along a direction h over the rows, from which all else that is held
fixed has been projected out. Its score is U = Σ weight·residual·h, and the model's statistic is
U² over the model's variance of U. Three things make that too large, and each has a guard:

- residuals vary most where h does: the sandwich variance (White, 1980), as far as it exceeds the
  model's by more than its own noise;
- a few rows carry the score, as with rare levels or mostly zeros: a Poisson's tail in place of
  the normal's, fitted to the third cumulant of U (the saddlepoint, or Bennett's bound);
- rows come in clusters: U over the spread of the clusters' own scores.

Directions are (problems, terms, rows), and figures by term (problems, terms).
"""

from typing import Generic, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..solver.sums import inner_products
from .node_fits import NodeFits

Array = TypeVar("Array", Tensor, np.ndarray)

# The sandwich is noisy, and would cost power on tables that follow the model. Its excess counts
# only beyond this many standard errors: fewer for the mean of a node's terms, which is steadier.
# The more clearly that mean shows unequal spread, the more of each term's own excess counts.
OWN_ERRORS = 1.5
POOLED_ERRORS = 1.0
TINY = 1e-20
SERIES_LIMIT = 0.03  # under it, the exact skew factor cancels, and its series takes over


class TermTests(NamedTuple, Generic[Array]):
    """The tests of some terms. The fields have one shape."""

    statistic: Array  # guarded, to be read as a χ²
    degrees: Array  # of freedom
    deviance: Array  # that the term saves, unguarded
    slope: Array  # its coefficient, or the sum of them


def on_host(tests: TermTests[Tensor]) -> np.ndarray:
    """In one transfer, with the fields on the last axis."""
    return torch.stack(tests, -1).nan_to_num_(0, 0, 0).cpu().numpy()


def by_field(tests: np.ndarray) -> TermTests[np.ndarray]:
    """Views of the fields on the last axis."""
    return TermTests(*np.moveaxis(tests, -1, 0))


def _sums(values: Tensor, *by_row: Tensor) -> tuple[Tensor, ...]:
    """The sums of `values` times each of `by_row`, in one pass over them."""
    return inner_products(torch.cat(by_row, 1) if by_row[1:] else by_row[0], values).unbind(1)


def _mean(fits: NodeFits, by_row: Tensor) -> Tensor:
    return (fits.weight * by_row).sum(2) / fits.size


def _beyond_noise(excess: Tensor, noise: Tensor) -> Tensor:
    """`excess`, shrunk to nothing where its square is within `noise` (Breiman's garrote)."""
    excess = excess.clamp(min=TINY)
    return (excess - noise / excess).clamp_(min=0)


def sandwich_inflation(fits: NodeFits, squared: Tensor, tested: Tensor) -> Tensor:
    """The variance of each score over the model's, from `squared` directions."""
    squared_weight = fits.weight.square()
    squared_residual = fits.squared_residual
    if fits.linear:
        variance = _mean(fits, squared_residual).clamp(min=TINY)[:, None]
        variance_of_square = _mean(fits, squared_residual.square())[:, None] - variance.square()
    else:
        variance = fits.variance
        variance_of_square = variance * (1 - 4 * variance)
    by_row = fits.weight * variance, squared_weight * variance, squared_weight * squared_residual
    sums = inner_products(torch.cat(by_row, 1), squared).clamp_(min=TINY)
    by_model, with_weights, sandwich = sums.unbind(1)
    (sandwich_noise,) = _sums(squared.square(), squared_weight.square() * variance_of_square)
    excess = sandwich / with_weights - 1
    noise = sandwich_noise / with_weights / with_weights
    terms = tested.sum(1, keepdim=True).clamp_(min=1)
    of_tested = torch.stack([excess, noise]).nan_to_num_(0, 0, 0).mul_(tested)
    mean_excess, mean_noise = of_tested.sum(2, keepdim=True).div_(terms)
    pooled = _beyond_noise(mean_excess, POOLED_ERRORS**2 * mean_noise / terms)
    trust = 1 - pooled / mean_excess.clamp(min=TINY)  # in the model's variance, from 1 down to 0
    own = _beyond_noise(excess - pooled, OWN_ERRORS**2 * trust * noise * (1 + pooled).square())
    return with_weights / by_model * (1 + pooled + own)


def skew_factor(
    fits: NodeFits, direction: Tensor, squared: Tensor, score: Tensor, held: bool
) -> Tensor:
    """What turns a score statistic into the deviance of a Poisson count of the same skewness.

    The moments are those of the regression without the term. For a linear one that has the term
    `held`, that is its own residual plus the direction.
    """
    cubed, residual, weight = squared * direction, fits.residual, fits.weight
    if fits.linear:
        second, third = _mean(fits, fits.squared_residual), _mean(fits, residual.pow(3))
        share = weight / fits.size[..., None]
        squares, mean_square, with_residual = _sums(squared, weight**2, share, share * residual)
        cubes, mean_cube = _sums(cubed, weight.pow(3), share)
        if held:  # the residual is orthogonal to the direction
            (with_squared_residual,) = _sums(direction, share * fits.squared_residual)
            second = second + mean_square
            third = third + 3 * (with_residual + with_squared_residual) + mean_cube
        variance, cumulant = squares * second, cubes * third
    else:
        (variance,) = _sums(squared, weight.square() * fits.variance)
        (cumulant,) = _sums(cubed, weight.pow(3) * fits.variance * (1 - 2 * fits.fitted))
    # The count's excess over its mean, as a share of that mean.
    excess = (score / variance * cumulant / variance).nan_to_num_(0, 0, 0).clamp_(min=-0.99)
    exact = 2 * ((1 + excess) * excess.log1p() - excess) / excess.square()
    return torch.where(excess.abs() < SERIES_LIMIT, 1 - excess / 3, exact)


def f_as_chi_squared(ratio: Tensor, residual_degrees: Tensor, degrees: Tensor | float) -> Tensor:
    """The χ² that is as rare as an F statistic whose sums of squares have `ratio` (Bartlett)."""
    return (residual_degrees + degrees / 2 - 1).clamp(min=0) * ratio.log1p()


def cluster_statistic(
    fits: NodeFits, direction: Tensor, residual: Tensor, own_degrees: Tensor | float
) -> Tensor:
    """The one-sample t-test of the clusters' scores, as a χ². A held term gives its degrees."""
    samples = fits.samples
    assert samples.clusters is not None and samples.tensors.clusters is not None
    cluster = fits.on_rows(samples.tensors.clusters.index_select(0, fits.sample)[:, None])
    scores = direction.new_zeros(*direction.shape[:2], int(samples.clusters.max()) + 1)
    scores.scatter_add_(2, cluster.expand_as(direction), direction * (residual * fits.weight))
    units = samples.upload(samples.units[fits.bucket.sample])[:, None]
    share = scores.sum(2).square() / scores.square().sum(2) / units
    share = share.nan_to_num_(0, 0, 0).clamp_(max=1 - 1e-6)
    # What is held may be the same throughout each cluster, and then uses up one cluster a column.
    used = 0 if samples.centred else fits.column_degrees.sum(1, keepdim=True) - own_degrees
    residual_degrees = units - 1 - used
    return f_as_chi_squared(share / (1 - share), residual_degrees, 1.0)
