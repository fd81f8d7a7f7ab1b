"""A bucket of regressions, each of one step of one node in one sample, fitted on what it holds."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..solver import Logistic, Squared
from ..solver.cholesky import inverse
from ..solver.refit import Minimum, Tolerance, newton
from ..solver.smooth.gram import Submatrices
from ..solver.smooth.losses import flat_curvature
from ..solver.smooth.rows import dense_problems
from ..solver.sums import inner_products
from .held import Layout
from .samples import Samples

# A normal prior of deviation 2.5 on each log odds ratio keeps separable classes finite (Gelman,
# Jakulin, Pittau and Su, 2008).
PRIOR_PRECISION = 1 / 2.5**2
LEAST_RIDGE = 2e-6  # for each row: what float32 needs to factorise duplicated columns
LEAST_VARIANCE = 1e-6  # of a standardised column's residual; less is rounding
DEVIANCE_TOLERANCE = 1e-3  # that a fit may have left to gain. It moves a z-score by 0.03 at most.
MOST_STEPS = 60
_LARGEST_EXPONENT = 80  # that float32 can hold
_FEW_VECTORS = 4  # up to so many, multiplying all factors beats gathering the held ones
LEAST_GRAM_LOSS = 0.01  # a smaller one, as a difference of a Gram matrix's entries, is too rough


class Bucket(NamedTuple):
    """Regressions of one loss and of about one size, in the order of their samples."""

    sample: np.ndarray  # (problems,), like the next two
    node: np.ndarray
    factor: np.ndarray  # that of the step, or of the numeric node
    layout: Layout
    complete: np.ndarray | None  # (problems, variables): rows where one was imputed are left out
    rows: int | None  # the most that reach a step, if that is few enough to pick them out
    by_gram: bool  # whether each sample's Gram matrix has all their inner products


class _ChosenRows(NamedTuple):
    rows: Tensor | None  # if they are few enough to pick out
    weight: Tensor
    response: Tensor
    observed_share: Tensor  # (problems, 1): of the weight, that is not left out as imputed


def fit_columns(
    columns: Tensor,
    response: Tensor,
    weight: Tensor,
    linear: bool,
    start: Tensor,
    ridge: Tensor,
    tolerance: float = DEVIANCE_TOLERANCE,
) -> Minimum:
    """Regress on `columns` (problems, k, rows), under a `ridge` in the units of the information."""
    size = weight.sum(2).clamp_(min=1e-6)
    loss = Squared() if linear else Logistic()
    local = dense_problems(loss, columns, response, weight / size[:, :, None])
    # The squared loss has no ½, so its Hessian is twice the information.
    return newton(
        local,
        start,
        ridge * (1 + linear) / size,
        Tolerance(decrement=tolerance / size[:, 0]),
        MOST_STEPS,
    )


class NodeFits:
    """The fitted `bucket`. Vectors over the rows are (problems, 1, rows).

    Information is in the units of a logistic regression's, or of a linear one's XᵀWX.
    """

    def __init__(
        self, samples: Samples, bucket: Bucket, start: np.ndarray | None, tolerance: float
    ) -> None:
        self._set_bucket(samples, bucket)
        self.size = self.weight.sum(2).clamp_(min=1e-6)  # (problems, 1), like the next
        self.ridge = self.size * LEAST_RIDGE + (0 if self.linear else PRIOR_PRECISION)
        self.ridges = torch.where(self.real, self.ridge, torch.inf)
        self.ridges[:, 0] = 0
        self.minimum = self._minimise(self.ridges, start, tolerance)
        self.value = self.minimum.value  # (problems, k)

    def _set_bucket(self, samples: Samples, bucket: Bucket) -> None:
        self.samples, self.bucket = samples, bucket
        self.linear = not samples.factors.is_indicator[bucket.factor[0]]
        self.sample = samples.upload(bucket.sample)
        self.slot = samples.upload(bucket.layout.slot)
        self.real = self.slot >= 0  # (problems, k): neither the intercept nor padding

    @cached_property
    def _chosen(self) -> _ChosenRows:
        samples, bucket, tensors = self.samples, self.bucket, self.samples.tensors
        regression = samples.upload(bucket.sample * samples.terms.nodes + bucket.node)
        response = tensors.outcomes.flatten(0, 1).index_select(0, regression)[:, None]
        weight = tensors.weights.index_select(0, self.sample)[:, None]
        share = weight.new_ones(len(weight), 1)
        if bucket.complete is not None and tensors.observed is not None:
            problem, variable = map(samples.upload, np.nonzero(bucket.complete))
            imputed = ~tensors.observed[self.sample[problem], variable]
            gaps = torch.zeros_like(weight).index_add_(0, problem, imputed[:, None].to(weight))
            whole, weight = weight.sum(2), weight * (gaps == 0)
            share = (weight.sum(2) / whole).clamp_(min=1e-6)
        if not self.linear:
            step = samples.upload(samples.factors.code[bucket.factor] - 1.0)[:, None, None]
            weight = weight * (response >= step)
            response = (response > step).to(weight.dtype)
        if bucket.rows is None:
            return _ChosenRows(None, weight, response, share)
        reaching_first = (weight == 0).to(torch.uint8).argsort(dim=2, stable=True)
        rows = reaching_first[:, :, : bucket.rows]
        return _ChosenRows(rows, weight.gather(2, rows), response.gather(2, rows), share)

    @property
    def rows(self) -> Tensor | None:
        return self._chosen.rows

    @property
    def weight(self) -> Tensor:
        return self._chosen.weight

    @property
    def response(self) -> Tensor:
        return self._chosen.response

    @property
    def observed_share(self) -> Tensor:
        return self._chosen.observed_share

    @property
    def events(self) -> Tensor:
        """(problems, 1): the weight of the rows that pass a logistic step."""
        return (self.weight * self.response).sum(2)

    def _minimise(self, ridges: Tensor, start: np.ndarray | None, tolerance: float) -> Minimum:
        first = torch.zeros_like(ridges) if start is None else self.samples.upload(start)
        if not self.bucket.by_gram:
            if start is not None and not start.any(1).all():
                mean = self.events / self.size
                untried = ~first.any(1, keepdim=True)
                first[:, :1] += untried * Logistic().intercept(mean.clamp_(1e-6, 1 - 1e-6))
            return fit_columns(
                self.columns, self.response, self.weight, self.linear, first, ridges, tolerance
            )
        gram, right = self.samples.gram, self._right
        sample, response = self.sample[:, None], self.samples.upload(self.bucket.factor)[:, None]
        scale = 2 / self.size
        local = Submatrices(
            gram[sample[..., None], right[..., None], right[:, None]] * scale[..., None],
            -gram[sample, response, right] * scale,
            (gram[sample, response, response] / self.size)[:, 0],
        )
        return newton(
            local,
            first,
            ridges * scale,
            Tolerance(decrement=tolerance / self.size[:, 0]),
            MOST_STEPS,
        )

    def on_rows(self, whole: Tensor) -> Tensor:
        """`whole` (problems, vectors, all rows) on each problem's own rows."""
        if self.rows is None:
            return whole
        return whole.gather(2, self.rows.expand(-1, whole.shape[1], -1))

    def factor_values(self, factors: Tensor, problems: Tensor | slice = slice(None)) -> Tensor:
        """(problems, k, rows) for `factors` (problems, k)."""
        values = self.samples.tensors.values
        flat = factors.add(self.sample[problems, None], alpha=values.shape[1])
        if self.rows is None:
            return values.flatten(0, 1).index_select(0, flat.flatten()).unflatten(0, flat.shape)
        places = self.rows[problems].add(flat[:, :, None], alpha=values.shape[2])
        return values.flatten().index_select(0, places.flatten()).view_as(places)

    @cached_property
    def _right(self) -> Tensor:
        return self.samples.upload(self.bucket.layout.right)

    @cached_property
    def columns(self) -> Tensor:
        """(problems, k, rows). Products are of centred factors, so a slope is the mean slope."""
        layout, samples = self.bucket.layout, self.samples
        columns = self.factor_values(self._right)
        problem, place = np.nonzero(layout.left)
        if len(problem):
            pairs = np.stack([layout.left[problem, place], layout.right[problem, place]], axis=1)
            means = samples.upload(samples.means[self.bucket.sample[problem, None], pairs])
            problems = samples.upload(problem)
            centred = self.factor_values(samples.upload(pairs), problems) - means[:, :, None]
            columns[problems, samples.upload(place)] = centred[:, 0] * centred[:, 1]
        return columns

    def times(self, vectors: Tensor, matrices: Tensor, over_rows: bool = True) -> Tensor:
        """`vectors` (problems, m, n) times the one of `matrices` that is of each problem's sample.

        `over_rows`, those are (samples of the bucket, c, rows), and otherwise (…, n, c). The
        problems of one sample share one matrix product.
        """
        multiply = inner_products if over_rows else torch.matmul
        if over_rows and self.rows is not None:
            own = self.sample - int(self.bucket.sample[0])
            each = matrices.expand(len(own), -1, -1) if len(matrices) == 1 else matrices[own]
            return multiply(vectors, self.on_rows(each))
        places, most = self._places_by_sample
        stacked = vectors
        if places is not None:
            stacked = vectors.new_zeros(len(matrices) * most, *vectors.shape[1:])
            stacked[places] = vectors
        products = multiply(stacked.reshape(len(matrices), -1, vectors.shape[2]), matrices)
        products = products.view(len(stacked), vectors.shape[1], -1)
        return products if places is None else products.index_select(0, places)

    @cached_property
    def _places_by_sample(self) -> tuple[Tensor | None, int]:
        """Each problem's place in a grid of samples × their most problems, unless that is full."""
        sample = self.bucket.sample - self.bucket.sample[0]
        counts = np.bincount(sample)
        places = sample * counts.max() + np.arange(len(sample)) - sample.searchsorted(sample)
        full = counts.min() == counts.max()
        return None if full else self.samples.upload(places), int(counts.max())

    @property
    def all_values(self) -> Tensor:
        """(samples of the bucket, factors, all rows), for `times`."""
        first, last = self.bucket.sample[[0, -1]].tolist()
        return self.samples.tensors.values[first : last + 1]

    def combine(self, coefficients: Tensor) -> Tensor:
        """(problems, m, rows): the columns times `coefficients` (problems, m, k)."""
        if not self.bucket.by_gram or coefficients.shape[1] > _FEW_VECTORS:
            return torch.bmm(coefficients, self.columns)
        dense = coefficients.new_zeros(*coefficients.shape[:2], self.all_values.shape[1])
        dense.scatter_add_(2, self._right[:, None].expand_as(coefficients), coefficients)
        return self.times(dense, self.all_values, over_rows=False)

    @cached_property
    def predictor(self) -> Tensor:
        return self.combine(self.value[:, None])

    @cached_property
    def fitted(self) -> Tensor:
        return self.predictor if self.linear else self.predictor.sigmoid()

    @cached_property
    def residual(self) -> Tensor:
        return self.response - self.fitted

    @cached_property
    def weighted_residual(self) -> Tensor:
        return self.weight * self.residual

    @cached_property
    def squared_residual(self) -> Tensor:
        return self.residual.square()

    @cached_property
    def variance(self) -> Tensor:
        """Of each row's outcome in a logistic regression, floored as the solver floors it."""
        return (self.fitted * (1 - self.fitted)).add_(flat_curvature(self.fitted))

    @cached_property
    def curvature(self) -> Tensor:
        """Each row's weight in the information."""
        return self.weight if self.linear else self.weight * self.variance

    @cached_property
    def covariance(self) -> Tensor:
        """(problems, k, k): the inverse of the information with its ridge, and 0 for padding."""
        used = self.ridges.isfinite()
        pairs = used[:, None] & used[:, :, None]
        information = self.minimum.hessian * (self.size[..., None] / (1 + self.linear)) * pairs
        information.diagonal(dim1=1, dim2=2).add_(self.ridges.nan_to_num(posinf=1))
        information[:, 0, 0].clamp_(min=1e-6)  # a step that no row reaches
        return inverse(information).mul_(pairs)

    @cached_property
    def membership(self) -> Tensor:
        """(problems, slots, k): 1 where a column belongs to a term."""
        slots = torch.arange(self.bucket.layout.entry.shape[1], device=self.slot.device)
        return (self.slot[:, None] == slots[:, None]).to(self.value.dtype)

    @cached_property
    def column_degrees(self) -> Tensor:
        """(problems, k): what the ridge leaves of each degree of freedom.

        An absent level has none.
        """
        return (1 - self.ridge * self.covariance.diagonal(dim1=1, dim2=2)) * self.real

    @cached_property
    def residual_degrees(self) -> Tensor:
        """(problems, 1)"""
        return (self.size - 1 - self.column_degrees.sum(1, keepdim=True)).clamp_(min=0)

    @cached_property
    def residual_squares(self) -> Tensor:
        """(problems, 1): the weighted sum of squared residuals."""
        # A GPU takes less time to go through the rows than to say whether it must.
        by_gram = self.bucket.by_gram and self.value.is_cpu
        if by_gram and self.minimum.loss.min() > LEAST_GRAM_LOSS:
            return self.minimum.loss[:, None] * self.size
        total = (self.weight * self.squared_residual).sum(2)
        return torch.maximum(total, LEAST_VARIANCE * self.size)

    @property
    def dispersion(self) -> Tensor:
        """(problems, 1): the residual variance of a linear regression, and otherwise 1."""
        if not self.linear:
            return torch.ones_like(self.size)
        return self.residual_squares / self.residual_degrees.clamp(min=1)

    @property
    def unexplained_share(self) -> Tensor:
        """(problems, 1): 1 − R²."""
        if self.linear:  # the response is standardised
            return self.residual_squares / self.size
        events = self.events
        return self.residual_squares / (events * (1 - events / self.size)).clamp_(min=1)

    @property
    def deviance(self) -> Tensor:
        """(problems, 1), up to a constant. Too coarse for a test, which uses `deviance_lost`."""
        if self.linear:
            return self.size * (self.residual_squares / self.size).log()
        return 2 * self.size * self.minimum.loss[:, None]

    def deviance_lost(self, predictor: Tensor, problems: Tensor | slice = slice(None)) -> Tensor:
        """(problems, m): how much worse than the fit each `predictor` (problems, m, rows) is.

        The rows' differences are summed. On a long table, the difference of the two sums would be
        mostly rounding.
        """
        response, weight = self.response[problems], self.weight[problems]
        if self.linear:
            worse = (response - predictor).square_().sub_(self.residual[problems].square())
            share = inner_products(weight, worse)[:, 0] / self.residual_squares[problems]
            return self.size[problems] * share.clamp_(min=0).log1p()
        # With q the chance of the other outcome, a row loses log(1 + q·(exp(δ) − 1)) as the log
        # odds of that outcome rise by δ. This form keeps its precision however small δ is.
        away, before = 1 - 2 * response, self.predictor[problems]
        growth = (predictor - before).mul_(away).clamp_(max=_LARGEST_EXPONENT).expm1_()
        growth.mul_((before * away).sigmoid_()).clamp_(min=torch.finfo(before.dtype).eps - 1)
        return 2 * inner_products(weight, growth.log1p())[:, 0].clamp_(min=0)
