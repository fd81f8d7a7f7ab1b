"""In a bucket of regressions, test each term that is in them and each node that is not."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from ..model.factors import Factors
from . import guards
from .newton import fit_logistic, inverse, logistic_deviance, solve
from .node_fits import NodeFits

_ROUNDING = 1e-5  # of a column's own information, below which what is left of it is noise
_NOTABLE = 1.0  # a statistic up to 2, or its like for more degrees, has p over 0.15 even unguarded
_FAINT_RIDGE = 1e-3  # keeps a refit along directions that coincide or separate finite
_AGREEMENT = 1.2  # of two statistics whose truth lies between
_SIZE_CLASSES = [2, 4, 16]  # nodes of about as many factors are solved together


class TermTests(NamedTuple):
    """(problems, terms) each."""

    statistic: Tensor  # guarded, to be read as a χ²
    freedom: Tensor
    saved: Tensor  # the deviance that the term saves
    effect: Tensor  # its coefficient, or the sum of them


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
    squared = direction.square()
    freedom = (membership * fits.freedom[:, None]).sum(2)
    inflation = guards.inflation(fits, squared, membership.amax(2))
    if fits.linear:
        explained = torch.bmm(fits.weight, squared.mT)[:, 0]
        saved = fits.size[:, 0] * (explained / fits.squares).log1p()
        statistic = guards.student(explained / fits.squares / inflation, fits.spare, freedom)
        statistic *= guards.skew_factor(fits, direction, squared, explained, held=True).clamp_(
            max=1
        )
    else:
        saved, predictor = _likelihood_ratios(
            fits, direction, torch.bmm(fits.curvature, squared.mT)[:, 0]
        )
        statistic = saved / inflation * (fits.spare / fits.size[:, 0])
    effect = (membership * fits.value[:, None]).sum(2)
    if fits.samples.clusters is not None:
        residual = fits.residual + direction if fits.linear else fits.response - predictor.sigmoid()
        statistic = torch.minimum(statistic, guards.clustered(fits, direction, residual, freedom))
    return TermTests(statistic.nan_to_num_(0, 0, 0).clamp_(min=0), freedom, saved, effect)


def _blocks(factors: Factors) -> list[tuple[np.ndarray, np.ndarray]]:
    """Nodes of about one size, and their factors (nodes, size), padded with 0."""
    widths = factors.widths
    size_class, found = np.digitize(widths, _SIZE_CLASSES), []
    for nodes in (np.flatnonzero(size_class == size) for size in np.unique(size_class)):
        places = np.arange(widths[nodes].max())
        found.append(
            (nodes, (factors.first[nodes, None] + places) * (places < widths[nodes, None]))
        )
    return found


class _Steps(NamedTuple):
    """One Newton step for each of some nodes that are not in the regressions."""

    own: Tensor  # (nodes, size): their factors
    step: Tensor  # (problems, nodes, size)
    taken_over: Tensor  # (problems, nodes, k): how the columns that are held make room for it
    explained: Tensor  # (problems, nodes): the score statistic, in the units of the loss
    freedom: Tensor  # (problems, nodes)


def _newton_steps(fits: NodeFits) -> Iterator[tuple[np.ndarray, _Steps]]:
    """For the nodes of each size. All of it follows from inner products with the factors."""
    values = fits.all_factors
    weighted_residual = fits.weight * fits.residual
    products = torch.cat([fits.weighted_columns, weighted_residual], 1) @ values.mT
    totals = (fits.curvature @ values.square().mT)[:, 0]
    projection = torch.bmm(fits.covariance, products[:, :-1])  # (problems, k, factors)
    unspent = torch.bmm(weighted_residual, fits.columns.mT)  # the ridge's pull, and the last step
    slopes = (products[:, -1:] - torch.bmm(unspent, projection))[:, 0]
    for nodes, factors in _blocks(fits.samples.factors):
        own = fits.samples.upload(factors)
        cross, shares = (
            x.mT.contiguous().index_select(1, own.flatten()).unflatten(1, own.shape)
            for x in (products[:, :-1], projection)
        )
        if not factors.all():
            cross, shares = (x * (own > 0)[..., None] for x in (cross, shares))
        slope = slopes[:, own] * (own > 0)
        total = totals[:, own] * (own > 0)
        ridge = fits.strictness[:, :, None] + _ROUNDING * total
        if own.shape[1] == 1:
            variance = ((total - (cross * shares).sum(3)).clamp_(min=0) + ridge).reciprocal_()
            step = slope * variance
        else:  # indicators of one variable never overlap, so their own information is diagonal
            covariance = inverse(torch.diag_embed(total + ridge) - cross @ shares.mT)
            variance = covariance.diagonal(dim1=2, dim2=3)
            step = (slope[:, :, None] @ covariance)[:, :, 0]
        freedom = (1 - ridge * variance).clamp_(min=0).sum(2)
        yield (
            nodes,
            _Steps(own, step, (step[..., None] * shares).sum(2), (step * slope).sum(2), freedom),
        )


def _directions(fits: NodeFits, steps: _Steps, chosen: Tensor) -> Tensor:
    """(problems, chosen, rows): what the steps of the `chosen` (problems, chosen) would change."""
    values = fits.all_factors
    problem = torch.arange(len(chosen), device=chosen.device)[:, None]
    own = steps.own[chosen] + (problem[:, :, None] * values.shape[1] if values.dim() == 3 else 0)
    step = steps.step[problem, chosen]
    raw = embedding_bag(
        own.flatten(0, 1), values.flatten(0, -2), per_sample_weights=step.flatten(0, 1), mode="sum"
    )
    return raw.unflatten(0, chosen.shape).baddbmm_(
        steps.taken_over[problem, chosen], fits.columns, alpha=-1
    )


def _score_steps(fits: NodeFits, steps: _Steps, tested: Tensor) -> TermTests:
    explained = steps.explained.clamp(min=0)
    freedom = steps.freedom
    ratio = (
        explained / (fits.squares - explained).clamp(min=1e-6 * fits.squares)
        if fits.linear
        else explained
    )
    saved = fits.size[:, 0] * ratio.log1p() if fits.linear else explained

    def statistic(inflation: Tensor, skew: Tensor) -> Tensor:
        if fits.linear:
            return guards.student(ratio / inflation, fits.spare - freedom, freedom) * skew.clamp(
                max=1
            )
        return explained * skew / inflation * (fits.spare / fits.size[:, 0])

    # The guards need a pass over the rows for each pair, and most pairs are far from an edge.
    notable = (
        tested
        if fits.samples.clusters is not None
        else tested & (saved > freedom + _NOTABLE * freedom.sqrt())
    )
    inflation = torch.ones_like(saved)
    skew = torch.ones_like(saved)
    limit = torch.full_like(saved, torch.inf)
    if count := int(notable.sum(1).max()):
        chosen = (~notable).to(torch.uint8).argsort(dim=1, stable=True)[:, :count]
        direction = _directions(fits, steps, chosen)
        real = notable.gather(1, chosen)
        squared = direction.square()
        inflation.scatter_(1, chosen, guards.inflation(fits, squared, real).where(real, 1))
        own_skew = guards.skew_factor(
            fits, direction, squared, explained.gather(1, chosen), held=False
        )
        skew.scatter_(1, chosen, own_skew.where(real, 1))
        if fits.samples.clusters is not None:
            limit.scatter_(1, chosen, guards.clustered(fits, direction, fits.residual, 0.0))
    guarded = torch.minimum(statistic(inflation, skew), limit).nan_to_num_(0, 0, 0).clamp_(min=0)
    return TermTests(guarded, freedom, saved if fits.linear else saved * skew, steps.step.sum(2))


def score_outsiders(fits: NodeFits, tested: np.ndarray) -> np.ndarray:
    """`TermTests` (4, problems, nodes) of each `tested` node, by its efficient score."""
    found = np.zeros((4, *tested.shape))
    for nodes, steps in _newton_steps(fits):
        tests = _score_steps(fits, steps, fits.samples.upload(tested[:, nodes]))
        found[:, :, nodes] = torch.stack(tests).cpu().numpy()
    return np.where(tested, found, 0)
