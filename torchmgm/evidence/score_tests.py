"""Test terms that a regression does not hold, by Rao's score test.

With X held, and a term's columns C, the score is U = CᵀW·residual and its information is
I = CᵀWC − CᵀWX·Σ·XᵀWC, where Σ is the covariance of the held coefficients. The statistic is UᵀI⁻¹U,
and I⁻¹U is the Newton step that would give the term its coefficients.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor
from torch.nn.functional import pad

from ..common.keys import distinct
from ..model.terms import STRAIGHT, Terms
from ..solver.cholesky import inverse
from ..solver.sums import inner_products
from . import guards
from .guards import TermTests
from .node_fits import NodeFits

NOISE_SHARE = 1e-5  # of a column's own information, below which what is left of it is noise
LEAST_UNEXPLAINED = 1e-6  # of the residual squares, that a term can leave
_SIZE_CLASSES = [2, 4, 16]  # columns, from which a straight term is of the next class


class Steps(NamedTuple):
    """One Newton step for each of some terms, in each regression."""

    places: np.ndarray  # (terms,): among those that were asked for
    factors: Tensor  # (terms, width), padded with 0
    covariance: Tensor  # (problems, terms, width, width): I⁻¹
    step: Tensor  # (problems, terms, width)
    on_held: Tensor  # (problems, terms, width, k): each column's regression on those held
    explained: Tensor  # (problems, terms): UᵀI⁻¹U, which for a linear node is a sum of squares
    degrees: Tensor  # (problems, terms)


def size_classes(terms: Terms, wanted: np.ndarray) -> np.ndarray:
    """(wanted,), from 0. Terms of one kind and about one size are solved and guarded together."""
    probed, straight = terms.probed[wanted], wanted < len(terms.factors.columns)
    classes = np.where(straight, np.digitize(probed, _SIZE_CLASSES), -probed)
    return distinct(classes - classes.min()).searchsorted(classes - classes.min())


def newton_steps(fits: NodeFits, wanted: np.ndarray) -> Iterator[Steps]:
    """For the `wanted` terms, those of one kind and size at a time."""
    terms, upload = fits.samples.terms, fits.samples.upload
    first, probed = terms.right[terms.start[wanted]], terms.probed[wanted]
    span = slice(int(first.min()), int((first + probed).max()))
    with_held, scores = _inner_products(fits, span)
    on_held = torch.bmm(with_held, fits.covariance)
    if not fits.bucket.by_gram:  # take out the ridge's pull, and what the last step left
        unspent = inner_products(fits.columns, fits.weighted_residual)
        scores = scores - torch.bmm(on_held, unspent)[:, :, 0]
    straight = terms.kind[wanted] == STRAIGHT
    size_class = size_classes(terms, wanted)
    for places in (np.flatnonzero(size_class == one) for one in np.unique(size_class)):
        widths = probed[places, None]
        within = np.arange(widths.max())
        real = within < widths
        own = (first[places, None] + within) * real
        factors, index = upload(own), upload((own - span.start).clip(min=0).ravel())
        crossed, shares, score = (
            x.index_select(1, index).unflatten(1, own.shape) for x in (with_held, on_held, scores)
        )
        blocks = _own_information(fits, own, factors, bool(straight[places[0]]))
        if not real.all():
            used = upload(real)
            crossed, shares = crossed * used[..., None], shares * used[..., None]
            score, blocks = score * used, blocks * used[..., None]
        diagonal = blocks.diagonal(dim1=2, dim2=3)
        ridge = fits.ridge[:, :, None] + NOISE_SHARE * diagonal
        if own.shape[1] == 1:
            left = (diagonal - (crossed * shares).sum(3)).clamp_(min=0)
            covariance = (left + ridge).reciprocal_()[..., None]
        else:
            diagonal.add_(ridge)
            covariance = inverse(blocks.sub_(crossed @ shares.mT))
        step = (covariance * score[:, :, None]).sum(3)
        degrees = (1 - ridge * covariance.diagonal(dim1=2, dim2=3)).clamp_(min=0).sum(2)
        explained = (step * score).sum(2).clamp_(min=0)
        yield Steps(places, factors, covariance, step, shares, explained, degrees)


def _inner_products(fits: NodeFits, span: slice) -> tuple[Tensor, Tensor]:
    """Of the factors in `span`: CᵀWX (problems, factors, k), and the scores (problems, factors)."""
    if fits.bucket.by_gram:
        gram, sample = fits.samples.gram[:, :, span], fits.sample
        with_held = gram[sample[:, None], fits.samples.upload(fits.bucket.layout.right)]
        with_response = gram[sample, fits.samples.upload(fits.bucket.factor)]
        scores = with_response - torch.bmm(fits.value[:, None], with_held)[:, 0]
        return with_held.mT.contiguous(), scores
    vectors = torch.cat([fits.columns * fits.curvature, fits.weighted_residual], 1)
    products = fits.times(vectors, fits.all_values[:, span])
    return products[:, :-1].mT.contiguous(), products[:, -1]


def _own_information(fits: NodeFits, own: np.ndarray, factors: Tensor, straight: bool) -> Tensor:
    """(problems, terms, width, width): CᵀWC, for the terms of `factors`, which are `own`."""
    if fits.bucket.by_gram:
        rows, columns = factors[:, :, None], factors[:, None]
        blocks = fits.samples.gram[:, rows, columns].index_select(0, fits.sample)
        return blocks * (columns > 0)
    if straight:  # the indicators of one variable never overlap
        squares = fits.all_values.index_select(1, factors.flatten()).square_()
        return torch.diag_embed(fits.times(fits.curvature, squares).view(-1, *own.shape))
    values = fits.all_values.index_select(1, factors.flatten()).unflatten(1, own.shape)
    products = [
        fits.times(fits.curvature, (values[:, :, [row]] * values[:, :, : row + 1]).flatten(1, 2))
        for row in range(own.shape[1])
    ]
    by_term = (row.view(len(row), len(own), -1) for row in products)
    lower = torch.stack([pad(row, (0, own.shape[1] - row.shape[2])) for row in by_term], 2)
    return lower + lower.tril(-1).mT


class Guarding(NamedTuple):
    """Which terms get the guards. They take a pass over the rows, and only lower a statistic."""

    level: float  # those whose p-value is over this even without them are spared, or at 0 all
    most: int | None = None  # of a regression's others, all but this many are taken to be 0
    linear_level: float | None = None  # if least squares has a level of its own

    def for_loss(self, linear: bool) -> "Guarding":
        own = linear and self.linear_level is not None
        return Guarding(self.linear_level or 0, self.most) if own else self


def test_other_terms(
    fits: NodeFits, wanted: np.ndarray, tested: np.ndarray, guarding: Guarding
) -> np.ndarray:
    """See `TensorFits`."""
    found = np.zeros((*tested.shape, 4), np.float32)
    for steps in newton_steps(fits, wanted) if tested.any() else ():
        own = tested[:, steps.places]
        tests = guards.on_host(_guarded(fits, steps, fits.samples.upload(own), guarding))
        found[:, steps.places] = tests * own[..., None]
    return found


def _guarded(fits: NodeFits, steps: Steps, tested: Tensor, guarding: Guarding) -> TermTests[Tensor]:
    explained, degrees = steps.explained, steps.degrees
    deviance = explained
    if fits.linear:
        unexplained = (fits.residual_squares - explained).clamp(
            min=LEAST_UNEXPLAINED * fits.residual_squares
        )
        ratio = explained / unexplained
        deviance = fits.size * ratio.log1p()
    inflation, skew, limit = _guards(fits, steps, deviance, tested, guarding)
    if fits.linear:
        residual_degrees = fits.residual_degrees - degrees
        statistic = guards.f_as_chi_squared(ratio / inflation, residual_degrees, degrees)
        statistic *= skew.clamp(max=1)
    else:
        deviance = explained * skew
        statistic = deviance / inflation * (fits.residual_degrees / fits.size)
    statistic = statistic.minimum(limit).clamp_(min=0)
    return TermTests(statistic, degrees, deviance, steps.step.sum(2))


def _guards(
    fits: NodeFits, steps: Steps, deviance: Tensor, tested: Tensor, guarding: Guarding
) -> tuple[Tensor, Tensor, Tensor]:
    """Each term's inflation, its skew factor, and a limit on its statistic."""
    inflation, skew = torch.ones_like(deviance), torch.ones_like(deviance)
    limit = torch.full_like(deviance, torch.inf)
    if not guarding.level:
        return inflation, skew, limit
    # Wilson and Hilferty's quantile of a χ².
    spread = steps.degrees.clamp(min=1).reciprocal_().mul_(2 / 9)
    root = (1 - spread).sub_(spread.sqrt(), alpha=float(ndtri(guarding.level))).clamp_(min=0)
    notable = tested & (deviance > steps.degrees * root.pow(3))
    if not (count := int(notable.sum(1).max())):
        return inflation, skew, limit

    order = torch.where(notable, steps.degrees - deviance, torch.inf).argsort(dim=1, stable=True)
    chosen = order[:, : min(count, guarding.most or count)]
    real = notable.gather(1, chosen)
    limit.masked_fill_(notable, 0).scatter_(1, chosen, torch.inf)
    direction = _directions(fits, steps, chosen)
    squared, explained = direction.square(), steps.explained.gather(1, chosen)
    inflation.scatter_(1, chosen, guards.sandwich_inflation(fits, squared, real).where(real, 1))
    own_skew = guards.skew_factor(fits, direction, squared, explained, held=False)
    skew.scatter_(1, chosen, own_skew.where(real, 1))
    if fits.samples.clusters is not None:
        own = guards.cluster_statistic(fits, direction, fits.residual, 0.0)
        limit.scatter_(1, chosen, own.where(real, torch.inf))
    return inflation, skew, limit


def _directions(fits: NodeFits, steps: Steps, chosen: Tensor) -> Tensor:
    """(problems, chosen, rows): what the steps of the `chosen` (problems, chosen) would change."""
    problem = torch.arange(len(chosen), device=chosen.device)[:, None]
    step = steps.step[problem, chosen]
    taken_over = (step[..., None] * steps.on_held[problem, chosen]).sum(2)
    direction = fits.combine(-taken_over)
    for factors, slopes in zip(steps.factors[chosen].unbind(2), step.unbind(2), strict=True):
        direction.addcmul_(fits.factor_values(factors), slopes[..., None])
    return direction
