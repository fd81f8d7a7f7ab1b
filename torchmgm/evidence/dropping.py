"""What a regression loses without some of its columns, if others may make up for them.

It is not fitted again in full. The dropped columns' contribution to the predictor gives way to one
column, the part of it that others can take over, which leaves three coefficients to fit.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..common.keys import turns
from ..solver import budget_for
from ..solver.cholesky import inverse
from ..solver.sums import inner_products
from .node_fits import NodeFits, fit_columns

FAINT_RIDGE = 1e-3  # keeps a refit along directions that coincide or separate finite
LENT_RIDGE = 1e-5  # for each row, against duplicated columns


class Edges(NamedTuple):
    """Edges to drop, each by itself, from the regressions of a bucket."""

    problem: np.ndarray  # (edges,), ascending
    owned: np.ndarray  # (edges, k): the columns that go
    factors: np.ndarray  # (edges, any): that their contribution is regressed on, padded with 0
    may_take_over: np.ndarray  # (edges, any): those of the `factors` whose part of it is let in


def drop_edges(fits: NodeFits, edges: Edges) -> np.ndarray:
    """(2, edges): the deviance that each saves, and its degrees of freedom."""
    widths = edges.factors.shape[1] - (edges.factors[:, ::-1] > 0).argmax(1)
    each = edges.factors.shape[1] * fits.weight.shape[2]
    at_once = max(budget_for(fits.samples.device, fits.weight.dtype).bucket // each, 1)
    found = np.zeros((2, len(widths)), np.float32)
    for some in np.array_split(np.argsort(widths), -(-len(widths) // at_once)):
        some, used = np.sort(some), slice(widths[some].max())
        problem, owned, factors, may_take_over = (field[some] for field in edges)
        own = Edges(problem, owned, factors[:, used], may_take_over[:, used])
        found[:, some] = _drop_together(fits, own).cpu().numpy()
    return found


def _drop_together(fits: NodeFits, edges: Edges) -> Tensor:
    samples, upload = fits.samples, fits.samples.upload
    problem, owned, turn = upload(edges.problem), upload(edges.owned), turns(edges.problem)
    # The contributions of a problem's edges come from one product with its columns.
    coefficients = fits.value.new_zeros(len(fits.value), turn.max() + 1, fits.value.shape[1])
    places = problem, upload(turn)
    coefficients[places] = owned * fits.value[problem]
    contribution = torch.bmm(coefficients, fits.columns)[places][:, None]

    factors = upload(edges.factors)
    columns = fits.factor_values(factors, problem)
    if samples.unweighted and fits.linear and fits.bucket.complete is None:
        weighted = columns
    else:
        weighted = columns * fits.weight[problem]
    gram = inner_products(weighted, columns)
    ridge = torch.where(factors > 0, LENT_RIDGE, 1e6) * fits.size[problem]  # padding gets nothing
    gram.diagonal(dim1=1, dim2=2)[:, 1:].add_(ridge[:, 1:])
    slopes = torch.bmm(inner_products(contribution, weighted), inverse(gram))
    taken_over = torch.bmm(slopes * upload(edges.may_take_over)[:, None], columns)

    deviance = fits.deviance_lost(refit_without(fits, problem, contribution, taken_over), problem)
    degrees = (owned * fits.column_degrees[problem]).sum(1)
    return torch.stack([(deviance / fits.observed_share[problem])[:, 0], degrees])


def refit_without(
    fits: NodeFits, problem: Tensor, contribution: Tensor, taken_over: Tensor
) -> Tensor:
    """The predictor of each `problem`, fitted again without a `contribution` to it.

    Its two columns are the rest of the predictor, and the part of the contribution that other
    columns can take over. All are (chosen problems, 1, rows).
    """
    predictor = fits.predictor[problem]
    columns = torch.cat([torch.ones_like(predictor), predictor - contribution, taken_over], 1)
    ridge = columns.new_full((len(columns), 3), FAINT_RIDGE)
    # From half of the old slopes: the whole may be saturated, where Newton's method is slow.
    start = torch.full_like(ridge, 0.5)
    start[:, 0] = 0
    response, weight = fits.response[problem], fits.weight[problem]
    minimum = fit_columns(columns, response, weight, fits.linear, start, ridge)
    fits.minimum.converged.index_put_((problem[~minimum.converged],), fits.real.new_zeros(()))
    return torch.bmm(minimum.value[:, None], columns)
