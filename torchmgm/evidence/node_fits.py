"""Fit each node on what it holds fixed, with no shrinkage to speak of, a bucket at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from ..solver import Logistic, budget_for, full_precision, run_plans
from ..solver.memory import keep_freed_memory
from ..solver.threads import Plan
from .bends import clear_bends, project_out
from .conditioning import Columns, Conditioning
from .newton import fit_logistic, inverse, logistic_deviance
from .samples import Samples

Result = TypeVar("Result")

# A normal prior of deviation 2.5 on each log odds ratio keeps separable classes finite (Gelman,
# Jakulin, Pittau and Su, 2008).
_PRIOR_PRECISION = 1 / 2.5**2
_LEAST_RIDGE = 2e-6  # for each row: what float32 needs to factorise duplicated columns
_LEAST_VARIANCE = 1e-6  # of a standardised column's residual; less is rounding
_FEWEST_EVENTS = 5  # of either outcome, for a later step to be worth testing
_EVENTS_PER_COLUMN = 0.5  # with fewer, what is held already separates them
_NEVER = 1e12  # the ridge of padding
_LEAST_FILL = 0.6  # of a bucket's rows and columns, for its smallest regression


@dataclass
class NodeFits:
    """A bucket of regressions, each of one step of one node in one sample.

    Vectors over the rows are (problems, 1, rows), and the rows are those that reach the step.
    """

    samples: Samples
    sample: np.ndarray  # (problems,)
    factor: np.ndarray  # (problems,): the step's factor, or the continuous node's
    layout: Columns

    def __post_init__(self) -> None:
        samples, factors = self.samples, self.samples.factors
        self.node = factors.node[self.factor]
        self.linear = not factors.is_indicator[self.factor[0]]
        self.index = samples.upload(self.sample)
        owners = samples.upload(self.sample * len(factors.variables) + self.node)
        self.response = samples.outcomes.flatten(0, 1).index_select(0, owners)[:, None]
        self.weight = samples.weights.index_select(0, self.index)[:, None]
        if samples.known is not None:
            self.weight *= samples.known.index_select(0, samples.upload(self.node))[:, None]
        self.rows: Tensor | None = None  # (problems, 1, rows), where only some reach the step
        if not self.linear:
            self._keep_rows_of_step()
        self.size = self.weight.sum(2, keepdim=True)
        self.strictness = self.size[:, 0] * _LEAST_RIDGE + (0 if self.linear else _PRIOR_PRECISION)
        self.real = samples.upload(self.layout.term >= 0)  # (problems, k)
        self.columns = self._build_columns()
        self._fit()

    def _keep_rows_of_step(self) -> None:
        samples = self.samples
        step = samples.upload(samples.factors.code[self.factor] - 1.0)[:, None, None]
        self.weight = self.weight * (self.response >= step)
        self.response = (self.response > step).to(self.weight.dtype)
        most = int(samples.reaching[self.sample, self.factor].max())
        if most < _LEAST_FILL * self.weight.shape[2]:
            reaching_first = (self.weight == 0).to(torch.uint8).argsort(dim=2, stable=True)
            self.rows = reaching_first[:, :, :most].sort(2).values
            self.weight, self.response = self.on_rows(self.weight), self.on_rows(self.response)

    def on_rows(self, whole: Tensor) -> Tensor:
        """`whole` (problems, vectors, all rows) on each problem's own rows."""
        return (
            whole
            if self.rows is None
            else whole.gather(2, self.rows.expand(-1, whole.shape[1], -1))
        )

    def _factors(self, chosen: np.ndarray, sample: np.ndarray) -> Tensor:
        flat = self.samples.upload((sample * len(self.samples.factors) + chosen).ravel())
        return self.samples.values.flatten(0, 1).index_select(0, flat).unflatten(0, chosen.shape)

    def _build_columns(self) -> Tensor:
        """(problems, k, rows). Padding repeats the intercept, and is held at 0."""
        columns = self._factors(self.layout.right, self.sample[:, None])
        row, place = np.nonzero(self.layout.left)
        if len(row):  # Z is centred inside a product, so that the main effect is the mean slope
            left = self.layout.left[row, place]
            sample = self.sample[row]
            upload = self.samples.upload
            centred = (
                self._factors(left, sample) - self.samples.means[upload(sample), upload(left), None]
            )
            columns[upload(row), upload(place)] *= centred
        return self.on_rows(columns)

    def _fit(self) -> None:
        ridge = torch.where(self.real, self.strictness, torch.inf)
        ridge[:, 0] = 0
        self.variance = torch.ones_like(self.response)  # up to a linear node's dispersion
        if not self.linear:
            self._fit_logistic(ridge)
        self.curvature = self.weight * self.variance
        self._weigh_columns()
        hessian = torch.bmm(self.weighted_columns, self.columns.mT)
        self.covariance = _ridge_inverse(hessian, ridge)  # (problems, k, k)
        if self.linear:
            self._fit_least_squares(hessian, ridge)
        self.residual = self.response - self.fitted
        # What the prior leaves of each column's degree of freedom: none for an absent level.
        self.freedom = (1 - self.strictness * self.covariance.diagonal(dim1=1, dim2=2)) * self.real

    def _weigh_columns(self) -> None:
        all_ones = self.linear and self.samples.unweighted and self.samples.known is None
        self.weighted_columns = self.columns if all_ones else self.columns * self.curvature

    def _fit_logistic(self, ridge: Tensor) -> None:
        start = torch.zeros_like(ridge)
        mean = (self.weight * self.response).sum(2)
        start[:, :1] = Logistic().intercept(mean / self.size[:, 0].clamp(min=1e-6))
        finite_ridge = ridge[:, None].nan_to_num(posinf=_NEVER)
        found = fit_logistic(self.columns, self.response, self.weight, finite_ridge, start[:, None])
        self.value = found[:, 0]
        self.predictor = torch.bmm(found, self.columns)
        self.fitted = self.predictor.sigmoid()
        self.variance = self.fitted * (1 - self.fitted)

    def _fit_least_squares(self, hessian: Tensor, ridge: Tensor) -> None:
        self.value = torch.zeros_like(ridge)
        self.fitted = torch.zeros_like(self.response)
        self._least_squares_step()
        residual = self.response - self.fitted
        imputing = self.samples.known is not None
        # An imputation needs the slopes of the columns as they are.
        if not imputing and (bends := clear_bends(self.fitted, residual, self.weight)) is not None:
            hessian -= project_out(self.columns, bends, self.weight)
            project_out(self.response, bends, self.weight)
            self._weigh_columns()
            self.covariance = _ridge_inverse(hessian, ridge)
            self.fitted = torch.bmm(self.value[:, None], self.columns)
        self._least_squares_step()  # takes out the rounding and the ridge of the first

    def _least_squares_step(self) -> None:
        slope = torch.bmm(self.response - self.fitted, self.weighted_columns.mT)
        self.value = self.value + torch.bmm(slope, self.covariance)[:, 0]
        self.fitted = self.predictor = torch.bmm(self.value[:, None], self.columns)

    @cached_property
    def spare(self) -> Tensor:
        """(problems, 1): the residual degrees of freedom."""
        return (self.size[:, 0] - 1 - self.freedom.sum(1, keepdim=True)).clamp_(min=0)

    @cached_property
    def squares(self) -> Tensor:
        """(problems, 1): the weighted sum of squared residuals."""
        total = (self.weight * self.residual.square()).sum(2)
        return torch.maximum(total, _LEAST_VARIANCE * self.size[:, 0])

    @cached_property
    def deviance(self) -> Tensor:
        """(problems, 1), up to a constant."""
        if self.linear:
            return self.size[:, 0] * self.squares.log()
        return logistic_deviance(self.predictor, self.response, self.weight)

    @cached_property
    def all_factors(self) -> Tensor:
        """(problems, factors, rows), or (factors, rows) where the problems share their rows."""
        values = self.samples.values
        if (self.sample == self.sample[0]).all():
            shared = values[int(self.sample[0])]
            return (
                shared
                if self.rows is None
                else self.on_rows(shared.expand(len(self.sample), -1, -1))
            )
        return self.on_rows(values.index_select(0, self.index))

    @cached_property
    def membership(self) -> Tensor:
        """(problems, terms, k): 1 where a column belongs to a term."""
        terms = np.arange(self.layout.subjects.shape[1])[:, None]
        return self.samples.upload((self.layout.term[:, None] == terms).astype(float))


def _ridge_inverse(hessian: Tensor, ridge: Tensor) -> Tensor:
    """The inverse of `hessian` plus `ridge` on its diagonal, and zeros where that is infinite."""
    used = ridge.isfinite()
    pairs = used[:, None] & used[:, :, None]
    system = hessian * pairs
    system.diagonal(dim1=1, dim2=2).add_(ridge.nan_to_num(posinf=1)).clamp_(min=1e-6)
    return inverse(system).mul_(pairs)


def fit_nodes(
    samples: Samples,
    conditioning: Conditioning,
    wanted: np.ndarray,
    read: Callable[[NodeFits], Result],
    every_step: bool = False,
) -> list[Result]:
    """What `read` makes of each bucket of the regressions of the `wanted` (samples, nodes).

    Steps with too few rows to test anything are left out, unless `every_step` is needed.
    """
    factors, device = samples.factors, samples.values.device
    owners = np.arange(len(samples))[:, None] * len(factors.variables) + factors.node
    width = conditioning.widths[owners] + 1
    enough = samples.events >= np.maximum(_FEWEST_EVENTS, _EVENTS_PER_COLUMN * width)
    worthwhile = (factors.code <= 1) | enough | every_step
    sample, factor = np.nonzero(wanted[:, factors.node] & worthwhile & (factors.node >= 0))

    def task(bucket: np.ndarray) -> Result:
        layout = conditioning.columns(owners[sample[bucket], factor[bucket]])
        return read(NodeFits(samples, sample[bucket], factor[bucket], layout))

    tasks = [
        partial(task, bucket) for bucket in _buckets(samples, sample, factor, width[sample, factor])
    ]
    keep_freed_memory()
    with full_precision(device):
        if device.type != "cpu":
            return [run() for run in tasks]
        return run_plans([Plan(tasks, list)], partial(full_precision, device))[0]


def _buckets(
    samples: Samples, sample: np.ndarray, factor: np.ndarray, width: np.ndarray
) -> Iterator[np.ndarray]:
    """Regressions of one kind and of about the same size, the widest first."""
    rows = samples.reaching[sample, factor].clip(min=1)
    length = samples.values.shape[2]
    row_class = np.floor(np.log(rows / length) / np.log(_LEAST_FILL**2) + 0.5).astype(int)
    kind = 2 * row_class + samples.factors.is_indicator[factor]
    budget = budget_for(samples.values.device, samples.values.dtype)
    for members in (np.flatnonzero(kind == one) for one in np.unique(kind)):
        members = members[np.argsort(-width[members], kind="stable")]
        while len(members):
            each = len(samples.factors) * rows[members].max() + width[members[0]] * length
            similar = np.count_nonzero(width[members] >= _LEAST_FILL * width[members[0]])
            count = min(max(similar, budget.small_bucket // each), budget.bucket // each)
            bucket, members = np.split(members, [max(count, 1)])
            yield bucket
