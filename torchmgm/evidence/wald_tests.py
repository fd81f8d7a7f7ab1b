"""Test each term that a regression holds, given its other terms.

With coefficients β and their covariance Σ, a term's Wald statistic is βᵀ·pull, where pull = Σ⁻¹β on
the term's own block. Dropping the term, and letting the others make up for it, changes the linear
predictor by the direction X·Σ·pull. A linear regression gets the F test, and a logistic one the
likelihood ratio, because Wald's statistic fails there just where an effect is strongest.
"""

import numpy as np
import torch
from torch import Tensor

from ..common.keys import distinct
from ..solver.cholesky import inverse
from . import guards
from .dropping import refit_without
from .guards import TermTests
from .node_fits import NodeFits

AGREEMENT = 1.2  # of Wald's statistic and the upper bound, between which the truth lies
NEGLIGIBLE_DEVIANCE = 0.2  # by which the two may differ besides


def pulls(fits: NodeFits) -> Tensor:
    """(problems, slots, k)"""
    upload, slot = fits.samples.upload, fits.bucket.layout.slot
    variances = fits.covariance.diagonal(dim1=1, dim2=2).where(fits.real, 1)
    pull = (fits.value / variances).nan_to_num_(0, 0, 0)

    # That is all for a term of one column. The others each need the inverse of their block.
    begins = (np.diff(slot, prepend=-1) != 0) & (slot >= 0)
    problem, first = np.nonzero(begins)
    widths = np.bincount(begins.cumsum()[(slot >= 0).ravel()] - 1)
    for width in distinct(widths[widths > 1]):
        own = widths == width
        row, column = upload(problem[own, None]), upload(first[own, None] + np.arange(width))
        blocks = fits.covariance[row[..., None], column[..., None], column[:, None]]
        pull[row, column] = torch.bmm(fits.value[row, column][:, None], inverse(blocks))[:, 0]
    return fits.membership * pull[:, None]


def wald_statistics(fits: NodeFits, pull: Tensor) -> Tensor:
    """(problems, slots): for a linear regression, the sums of squares that the terms explain."""
    return (pull * fits.value[:, None]).sum(2).clamp_(min=0)


def test_held_terms(fits: NodeFits) -> TermTests[Tensor]:
    """(problems, slots)"""
    membership, pull = fits.membership, pulls(fits)
    wald = wald_statistics(fits, pull)
    direction = torch.bmm(torch.bmm(pull, fits.covariance), fits.columns)
    squared = direction.square()
    degrees = (membership * fits.column_degrees[:, None]).sum(2)
    inflation = guards.sandwich_inflation(fits, squared, membership.amax(2))
    if fits.linear:
        ratio = wald / fits.residual_squares
        deviance = fits.size * ratio.log1p()
        skew = guards.skew_factor(fits, direction, squared, wald, held=True).clamp_(max=1)
        statistic = guards.f_as_chi_squared(ratio / inflation, fits.residual_degrees, degrees)
        statistic *= skew
    else:
        deviance, without = _likelihood_ratios(fits, direction, wald)
        statistic = deviance / inflation * (fits.residual_degrees / fits.size)
    if fits.samples.clusters is not None:
        residual = fits.residual + direction if fits.linear else fits.response - without.sigmoid()
        statistic = statistic.minimum(guards.cluster_statistic(fits, direction, residual, degrees))
    slope = (membership * fits.value[:, None]).sum(2)
    return TermTests(statistic.clamp_(min=0), degrees, deviance / fits.observed_share, slope)


def _likelihood_ratios(fits: NodeFits, direction: Tensor, wald: Tensor) -> tuple[Tensor, Tensor]:
    """The deviance that each term of a logistic regression saves, and the predictors without it.

    Stepping back along `direction` gives an upper bound, which will do where Wald's agrees.
    """
    without = fits.predictor - direction
    deviance = fits.deviance_lost(without)
    doubtful = (deviance > AGREEMENT * (wald + NEGLIGIBLE_DEVIANCE)).nonzero()
    if len(doubtful):
        problem, slot = doubtful.unbind(1)
        contribution = torch.bmm(fits.membership * fits.value[:, None], fits.columns)[problem, slot]
        taken_over = contribution - direction[problem, slot]
        refitted = refit_without(fits, problem, contribution[:, None], taken_over[:, None])
        deviance[problem, slot] = fits.deviance_lost(refitted, problem)[:, 0]
        without[problem, slot] = refitted[:, 0]
    return deviance, without
