"""In a bucket of regressions, test each term that is in them and each node that is not."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..model.factors import Factors
from . import guards
from .newton import fit_logistic, inverse, logistic_deviance, solve
from .node_fits import NodeFits

_TINY = 1e-20
_FAINT_RIDGE = 1e-3  # keeps a refit along directions that coincide or separate finite
_AGREEMENT = 1.2  # of two statistics whose truth lies between
_SIZE_CLASSES = [2, 4, 16]  # nodes of about as many factors are solved together


class TermTests(NamedTuple):
    """(problems, terms) each."""

    statistic: Tensor  # guarded, to be read as a χ²
    freedom: Tensor
    saved: Tensor  # the deviance that the term saves
    effect: Tensor  # its coefficient, or the sum of them


def _guard(
    fits: NodeFits,
    statistic: Tensor,
    direction: Tensor,
    residual: Tensor,
    own_freedom: Tensor | float = 0.0,
) -> Tensor:
    if fits.samples.clusters is not None:
        statistic = torch.minimum(
            statistic, guards.clustered(fits, direction, residual, own_freedom)
        )
    return statistic.nan_to_num_(0, 0, 0).clamp_(min=0)


def refit_without(
    fits: NodeFits, contribution: Tensor, stand_in: Tensor, chosen: Tensor
) -> tuple[Tensor, Tensor]:
    """The deviance that is lost with each term's `contribution`, and the predictors without it.

    The regression is fitted again on the rest of its predictor and on `stand_in`, the part of the
    contribution that other columns can take over. Both are (problems, terms, rows). The results
    are (terms chosen, 1) and (terms chosen, 1, rows), for `chosen` places among problems × terms.
    """
    problem = chosen // contribution.shape[1]
    predictor, response, weight = (
        x.index_select(0, problem) for x in (fits.predictor, fits.response, fits.weight)
    )
    contribution, stand_in = (
        x.flatten(0, 1).index_select(0, chosen)[:, None] for x in (contribution, stand_in)
    )
    columns = torch.cat([torch.ones_like(predictor), predictor - contribution, stand_in], 1)
    ridge = columns.new_full((len(columns), 1, 3), _FAINT_RIDGE)
    if fits.linear:
        weighted = columns * weight
        value = solve(torch.bmm(weighted, columns.mT), ridge, torch.bmm(response, weighted.mT))
        predictor = torch.bmm(value, columns)
        squares = torch.bmm(weight, (response - predictor).square_().mT)[:, 0]
        deviance = fits.size[problem, 0] * squares.log()
    else:
        # From half of the old slopes: the whole may be saturated, where Newton's method is slow.
        start = torch.full_like(ridge, 0.5)
        start[:, :, 0] = 0
        predictor = torch.bmm(fit_logistic(columns, response, weight, ridge, start), columns)
        deviance = logistic_deviance(predictor, response, weight)
    return (deviance - fits.deviance[problem]).nan_to_num_(0, 0, 0).clamp_(min=0), predictor


def _likelihood_ratios(fits: NodeFits, direction: Tensor, wald: Tensor) -> tuple[Tensor, Tensor]:
    """The deviance that each term of a logistic regression saves, and the predictors without it.

    Wald's statistic fails just where an effect is strongest. Stepping back along `direction` gives
    an upper bound, which will do where the two agree.
    """
    predictor = fits.predictor - direction
    saved = (logistic_deviance(predictor, fits.response, fits.weight) - fits.deviance).clamp_(min=0)
    doubtful = (saved > _AGREEMENT * wald + 0.2).flatten().nonzero()[:, 0]
    if len(doubtful):
        contribution = torch.bmm(fits.membership * fits.value[:, None], fits.columns)
        exact, without = refit_without(fits, contribution, contribution - direction, doubtful)
        saved.view(-1)[doubtful], predictor.flatten(0, 1)[doubtful] = exact[:, 0], without[:, 0]
    return saved, predictor


def score_members(fits: NodeFits) -> TermTests:
    """Each term of the regressions, given their other terms."""
    membership, covariance = fits.membership, fits.covariance
    blocks = covariance * torch.bmm(membership.mT, membership)
    blocks.diagonal(dim1=1, dim2=2).masked_fill_(~fits.real, 1)
    pull = torch.bmm(fits.value[:, None], inverse(blocks))
    direction = torch.bmm(torch.bmm(membership * pull, covariance), fits.columns)
    squared, freedom = direction.square(), (membership * fits.freedom[:, None]).sum(2)
    inflation = guards.inflation(fits, squared, membership.amax(2))
    if fits.linear:
        explained, residual = torch.bmm(fits.weight, squared.mT)[:, 0], fits.residual + direction
        saved = fits.size[:, 0] * (explained / fits.squares).log1p()
        statistic = guards.student(explained / fits.squares / inflation, fits.spare, freedom)
        statistic *= guards.skew_factor(fits, direction, squared, residual, explained).clamp_(max=1)
    else:
        saved, predictor = _likelihood_ratios(
            fits, direction, torch.bmm(fits.curvature, squared.mT)[:, 0]
        )
        residual = fits.response - predictor.sigmoid_()
        statistic = saved / inflation * (fits.spare / fits.size[:, 0])
    effect = (membership * fits.value[:, None]).sum(2)
    return TermTests(_guard(fits, statistic, direction, residual, freedom), freedom, saved, effect)


def _blocks(factors: Factors) -> list[tuple[np.ndarray, np.ndarray]]:
    """Nodes of about one size, and their factors (nodes, size), padded with 0."""
    widths = (factors.levels - 1).clip(min=1)
    size_class, found = np.digitize(widths, _SIZE_CLASSES), []
    for nodes in (np.flatnonzero(size_class == size) for size in np.unique(size_class)):
        places = np.arange(widths[nodes].max())
        found.append(
            (nodes, (factors.first[nodes, None] + places) * (places < widths[nodes, None]))
        )
    return found


def score_outsiders(fits: NodeFits, tested: np.ndarray) -> TermTests:
    """Each node as one more term, by its efficient score. Only the `tested` mean anything."""
    values, upload = fits.all_factors, fits.samples.upload
    extra = torch.cat([fits.weighted_columns, fits.weight * fits.residual], 1) @ values.mT
    cross, slope = extra[:, :-1], extra[:, -1:]
    projection = torch.bmm(fits.covariance, cross)  # (problems, k, factors)
    slope = slope - torch.bmm(torch.bmm(fits.weight * fits.residual, fits.columns.mT), projection)
    parts, blocks = [], _blocks(fits.samples.factors)
    for _, own in blocks:
        parts.append(_best_directions(fits, upload(own), cross, projection, slope[:, 0]))
    nodes = np.concatenate([nodes for nodes, _ in blocks])
    direction, value, freedom = (
        part[0] if len(blocks) == 1 else torch.cat(part, 1) for part in zip(*parts, strict=True)
    )
    squared = direction.square()
    score = torch.bmm(fits.weight * fits.residual, direction.mT)[:, 0]
    plain = torch.bmm(fits.curvature, squared.mT)[:, 0]
    information = plain + fits.strictness * value.square()
    freedom = torch.where(freedom.isnan(), plain / information, freedom)
    explained = score.square() / information.clamp(min=_TINY)
    inflation = guards.inflation(fits, squared, upload(tested[:, nodes]))
    skew = guards.skew_factor(fits, direction, squared, fits.residual, score)
    if fits.linear:
        ratio = explained / (fits.squares - explained).clamp(min=1e-6 * fits.squares)
        saved = fits.size[:, 0] * ratio.log1p()
        statistic = guards.student(ratio / inflation, fits.spare - freedom, freedom) * skew.clamp_(
            max=1
        )
    else:
        saved = explained * skew
        statistic = saved / inflation * (fits.spare / fits.size[:, 0])
    effect = score * value.sign()
    order, found = (
        upload(np.argsort(nodes)),
        (_guard(fits, statistic, direction, fits.residual), freedom, saved, effect),
    )
    return TermTests(*(figure.index_select(1, order) for figure in found))


def _best_directions(
    fits: NodeFits, own: Tensor, cross: Tensor, projection: Tensor, slope: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """For nodes of factors `own`: the direction of one Newton step, its length, and the freedom.

    That of a single column is left to the caller, as NaN.
    """
    values, real = fits.all_factors[..., own, :], own > 0  # (problems or none, nodes, size, rows)
    cross, projection = (
        x[:, :, own].permute(0, 2, 3, 1) * real[..., None] for x in (cross, projection)
    )
    if own.shape[1] == 1:  # one column is its own direction
        direction = torch.baddbmm(values[..., 0, :], projection[:, :, 0], fits.columns, alpha=-1)
        one = direction.new_ones(direction.shape[:2])
        return direction, one, one * torch.nan
    information = -(cross @ projection.mT)
    # Indicators of one variable never overlap, so their own information is diagonal.
    totals = (fits.curvature @ values.flatten(-3, -2).mT).view(-1, *own.shape) * real
    ridge = fits.strictness[:, :, None] + 1e-5 * totals  # above the rounding of that difference
    information.diagonal(dim1=2, dim2=3).add_(totals + ridge)
    covariance = inverse(information)
    step = (slope[:, own] * real)[:, :, None] @ covariance
    direction = torch.baddbmm(
        torch.einsum(
            "pns,nsr->pnr" if values.dim() == 3 else "pns,pnsr->pnr", step[:, :, 0], values
        ),
        (step @ projection)[:, :, 0],
        fits.columns,
        alpha=-1,
    )
    freedom = (1 - ridge * covariance.diagonal(dim1=2, dim2=3)).clamp_(min=0).sum(2)
    return direction, step[:, :, 0].square().sum(2).sqrt_(), freedom
