"""In a bucket of regressions, test each term that is in them and each node that is not."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..model.factors import Factors
from . import guards
from .node_fits import NodeFits, fit_columns, inverse

_TINY = 1e-20
_FAINT_RIDGE = 1e-3  # keeps a refit along directions that coincide or separate finite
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


def refit_without(fits: NodeFits, contribution: Tensor, stand_in: Tensor) -> tuple[Tensor, Tensor]:
    """The deviance that is lost with each term's `contribution`, and the predictors without it.

    The regression is fitted again on the rest of its predictor and on `stand_in`, the part of the
    contribution that other columns can take over. Both are (problems, terms, rows).
    """
    rest = fits.predictor - contribution
    columns = torch.stack([torch.ones_like(rest), rest, stand_in], 2).flatten(0, 1)
    response, weight = (
        x.expand_as(rest).flatten(0, 1)[:, None] for x in (fits.response, fits.weight)
    )
    ridge = columns.new_full((len(columns), 3), _FAINT_RIDGE)
    value = fit_columns(fits.loss, columns, response, weight, ridge)
    predictor = torch.bmm(value[:, None], columns)
    without = (fits.loss.value(predictor, response) * weight[:, 0]).sum(1).view(rest.shape[:2])
    if fits.linear:
        saved = fits.size[:, 0] * (without / fits.squares).log()
    else:
        with_all = (fits.loss.value(fits.predictor, fits.response) * fits.weight[:, 0]).sum(1)
        saved = 2 * (without - with_all[:, None])
    return saved.nan_to_num_(0, 0, 0).clamp_(min=0), predictor.view_as(rest)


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
    else:  # a likelihood ratio, because Wald's statistic fails just where an effect is strongest
        contribution = torch.bmm(membership * fits.value[:, None], fits.columns)
        saved, predictor = refit_without(fits, contribution, contribution - direction)
        residual = fits.response - predictor.sigmoid()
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
    order = upload(np.argsort(np.concatenate([nodes for nodes, _ in blocks])))
    direction, value, freedom = (
        part[0] if len(blocks) == 1 else torch.cat(part, 1).index_select(1, order)
        for part in zip(*parts, strict=True)
    )
    squared = direction.square()
    score = torch.bmm(fits.weight * fits.residual, direction.mT)[:, 0]
    information = torch.bmm(fits.curvature, squared.mT)[:, 0] + fits.strictness * value.square()
    explained = score.square() / information.clamp(min=_TINY)
    inflation = guards.inflation(fits, squared, upload(tested))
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
    return TermTests(_guard(fits, statistic, direction, fits.residual), freedom, saved, effect)


def _best_directions(
    fits: NodeFits, own: Tensor, cross: Tensor, projection: Tensor, slope: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """For nodes of factors `own`: the direction of one Newton step, its length, and the freedom."""
    values, real = fits.all_factors[:, own], own > 0  # (problems, nodes, size, rows)
    cross, projection = (
        x[:, :, own].permute(0, 2, 3, 1) * real[..., None] for x in (cross, projection)
    )
    if own.shape[1] == 1:  # one column is its own direction
        direction = torch.baddbmm(values[:, :, 0], projection[:, :, 0], fits.columns, alpha=-1)
        information = torch.bmm(fits.curvature, direction.square().mT)[:, 0]
        return (
            direction,
            torch.ones_like(information),
            information / (information + fits.strictness),
        )
    information = -(cross @ projection.mT)
    # Indicators of one variable never overlap, so their own information is diagonal.
    totals = torch.bmm(fits.curvature, values.flatten(1, 2).mT).view(values.shape[:3]) * real
    ridge = fits.strictness[:, :, None] + 1e-5 * totals  # above the rounding of that difference
    information.diagonal(dim1=2, dim2=3).add_(totals + ridge)
    covariance = inverse(information)
    step = (slope[:, own] * real)[:, :, None] @ covariance
    direction = torch.baddbmm(
        (step @ values)[:, :, 0], (step @ projection)[:, :, 0], fits.columns, alpha=-1
    )
    freedom = (1 - ridge * covariance.diagonal(dim1=2, dim2=3)).clamp_(min=0).sum(2)
    return direction, step[:, :, 0].square().sum(2).sqrt_(), freedom
