"""Refit the node regressions on a given set of terms, without shrinking them."""

from dataclasses import dataclass

import numpy as np
import torch

from ..solver import full_precision, refit
from .estimates import Estimates, Terms
from .regressions import Walk

# A normal prior of this deviation, on each coefficient of a standardised column, keeps separable
# classes and duplicated columns finite, and moves nothing else noticeably.
_PRIOR_DEVIATION = 4.0


@dataclass(frozen=True)
class NodeRefit:
    """One node's refitted terms, without its intercepts."""

    terms: np.ndarray  # (k,): positions in the terms asked for
    value: np.ndarray  # (k,)
    inverse: np.ndarray  # (k, k): their block of the inverse Hessian of the mean loss


def regression_terms(triples: np.ndarray) -> tuple[Terms, np.ndarray]:
    """Each of `triples` (3, n) in the regression of each of its factors, and which triple it is."""
    first, second, third = triples
    roles = np.hstack([[first, second, third], [second, first, third], [third, first, second]])
    real = np.flatnonzero(roles[0])
    terms = Terms(0 * real, *roles[:, real], np.zeros(len(real)))
    return terms, real % max(triples.shape[1], 1)


def refit_terms(walk: Walk, terms: Terms) -> tuple[Estimates, dict[int, NodeRefit]]:
    """One fit with the intercepts and `terms`, on a `walk` over the whole table."""
    regressions = walk.regressions
    factors, settings, table = regressions.factors, regressions.settings, regressions.table
    scale = np.ones(len(factors))
    scale[factors.continuous] = table.cells[factors.levels == 0].std(1)
    ridges = (
        np.square(scale[terms.left] * scale[terms.right] / _PRIOR_DEVIATION) / table.effective_rows
    )
    figures, found, nodes = np.zeros((3, 1, len(factors.variables))), [], {}
    for batch in walk.batches:
        family = batch.family
        outputs, pairs = family.responses.shape[1], family.predictors.pairs
        chosen = np.flatnonzero(np.isin(factors.node[terms.response], family.nodes))
        chosen = chosen[np.argsort(factors.node[terms.response[chosen]], kind="stable")]
        own = terms.select(chosen)
        row = np.searchsorted(family.nodes, factors.node[own.response])
        slot = outputs + np.arange(len(row)) - np.searchsorted(row, row)
        index = np.zeros((len(family.nodes), slot.max(initial=outputs - 1) + 1), int)
        index[:, :outputs] = np.arange(outputs) * pairs.shape[1]
        output = (factors.code[own.response] - 1).clip(min=0)
        index[row, slot] = output * pairs.shape[1] + family.predictors.find(own.left, own.right)
        ridge = np.full(index.shape, np.inf)
        ridge[:, :outputs], ridge[row, slot] = 0, ridges[chosen]
        with full_precision(settings.device):
            intercepts = batch.smooth.intercepts()
            start = torch.nn.functional.pad(intercepts, (0, index.shape[1] - outputs))
            places = torch.from_numpy(index).to(settings.device)
            answer = refit(
                batch.smooth,
                places,
                start,
                regressions.move(ridge),
                settings.tol,
                settings.max_iter,
            )
        value, inverse, loss, violation = (part.cpu().numpy().astype(float) for part in answer)
        penalty = (np.nan_to_num(ridge, posinf=0) * value**2).sum(1) / 2
        figures[:, 0, family.nodes] = loss, loss + penalty, violation
        real = family.responses > 0
        zeros = np.zeros(real.sum(), int)
        found.append(Terms(zeros, family.responses[real], zeros, zeros, value[:, :outputs][real]))
        found.append(own._replace(value=value[row, slot]))
        for place, (node, mine) in enumerate(
            zip(family.nodes, _runs(row, len(index)), strict=True)
        ):
            span = slice(outputs, outputs + len(mine))
            nodes[node] = NodeRefit(chosen[mine], value[place, span], inverse[place, span, span])
    loss, objective, violation = figures
    return Estimates(
        loss, objective, violation, violation <= settings.tol, Terms.join(found)
    ), nodes


def _runs(rows: np.ndarray, count: int) -> list[np.ndarray]:
    """For each of `count` values, its positions in the ascending `rows`."""
    return np.split(np.arange(len(rows)), np.searchsorted(rows, np.arange(1, count)))
