"""Cut the regressions of a batch of samples into buckets, and fit them."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeVar

import numpy as np
import torch

from ..model.coefficients import Failures
from ..model.terms import Role
from ..solver import full_precision, run_plans
from ..solver.memory import keep_freed_memory
from ..solver.threads import Plan
from .audit import audit
from .grouping import LEAST_FILL, for_kernels, for_tensors
from .held import Held, Mask
from .node_fits import DEVIANCE_TOLERANCE, Bucket, NodeFits
from .samples import Samples

# What is read from a bucket: arrays on the host, whose first axis is its problems.
Reading = TypeVar("Reading", bound=tuple)

_FEWEST_EVENTS = 5  # of either outcome, for a later step to be worth testing
_GRAM_FACTORS = 1500  # a Gram matrix of more would cost more than the regressions that it serves
_IMPUTING_TOLERANCE = 1.0  # in deviance. A chain's random weights move its fit by more.


def kernels_are_ready(precision: np.dtype) -> bool:
    """Whether the kernels that fit and test regressions need no compiling."""
    from ..solver.compiled.compiling import is_ready
    from .compiled import fitting, score, wald

    return all(is_ready(x, precision) for x in (fitting.fit_all, score.test_all, wald.test_all))


class Fitter:
    """Fits the regressions of `samples`, pass after pass, and counts those that do not converge."""

    def __init__(
        self, samples: Samples, imputing: bool = False, after: "Fitter | None" = None
    ) -> None:
        """For `imputing`, a node is fitted only on the rows where it was observed.

        It carries on `after` one whose samples were nearly the same.
        """
        self.samples = samples
        self._imputing = imputing
        self._tolerance = _IMPUTING_TOLERANCE if imputing else DEVIANCE_TOLERANCE
        self.failures = Failures(np.zeros(samples.terms.responses, int), 0.0)
        # Each logistic step starts from its last coefficients, by factor.
        steps = len(samples.factors.indicators) + 1
        self._starts = np.zeros((len(samples), steps, samples.terms.factor_count), np.float32)
        if after:
            self.failures = after.failures
            straight = len(samples.factors)
            self._starts[:, :, :straight] = after._starts[:, :, :straight]

    def fit(
        self,
        held: Held,
        wanted: Mask,
        read: Callable[[NodeFits], Reading],
        vectors: int | None = 0,
        least_events: int = _FEWEST_EVENTS,
        first_steps: int = 1,
        covariances: bool = True,
    ) -> list[tuple[Bucket, Reading]]:
        """What `read` makes of each bucket of the regressions of the `wanted` (tables, nodes).

        `held` must have a choice for each sample. `vectors` is about how many tensors over the rows
        `read` makes for each regression, or None if kernels do all its work on rows. Past a node's
        `first_steps`, those with fewer than `least_events` of either outcome are left out.
        Without `covariances`, `read` must not ask for those of a logistic regression.
        """
        samples = self.samples
        factors = samples.factors
        worthwhile = (factors.code <= first_steps) | (samples.events >= least_events)
        wanted = np.broadcast_to(wanted, held.chosen.shape[:2])[:, factors.node]
        buckets = list(self._buckets(held, wanted & worthwhile & (factors.node >= 0), vectors))

        audited_losses: set[bool] = set()

        def run(bucket: Bucket) -> tuple[Reading, np.ndarray]:
            fits = self._fitted(bucket, covariances)
            reading, minimum = read(fits), fits.minimum
            if samples.device.type != "cpu" and fits.linear not in audited_losses:
                audited_losses.add(fits.linear)
                audit(fits)
            certificates = [minimum.converged[:, None], minimum.violation[:, None]]
            return reading, torch.cat([*certificates, fits.value], 1).cpu().numpy()

        keep_freed_memory()
        with full_precision(samples.device):
            if any(bucket.by_gram for bucket in buckets):
                samples.gram  # noqa: B018 - made once here, and not by each thread
            tasks = [partial(run, bucket) for bucket in buckets]
            if samples.device.type == "cpu":
                found = run_plans([Plan(tasks, list)], partial(full_precision, samples.device))[0]
            else:
                found = [task() for task in tasks]
        for bucket, (_, outcome) in zip(buckets, found, strict=True):
            self._remember(bucket, outcome[:, 0] > 0, outcome[:, 1], outcome[:, 2:])
        return [(bucket, reading) for bucket, (reading, _) in zip(buckets, found, strict=True)]

    def _fitted(self, bucket: Bucket, covariances: bool) -> NodeFits:
        start = self._start(bucket)
        if not self.samples.compiled:
            return NodeFits(self.samples, bucket, start, self._tolerance)
        from .compiled.fits import CompiledFits

        linear = start is None
        return CompiledFits(self.samples, bucket, start, self._tolerance, covariances or linear)

    def _start(self, bucket: Bucket) -> np.ndarray | None:
        if not self.samples.factors.is_indicator[bucket.factor[0]]:
            return None
        layout = bucket.layout
        start = self._starts[bucket.sample[:, None], bucket.factor[:, None], layout.right]
        start[:, 1:] *= (layout.slot[:, 1:] >= 0) & (layout.left[:, 1:] == 0)
        return start

    def _remember(
        self, bucket: Bucket, converged: np.ndarray, violation: np.ndarray, value: np.ndarray
    ) -> None:
        if not converged.all():
            counts = np.bincount(bucket.node[~converged], minlength=len(self.failures.counts))
            self.failures = self.failures.merge(Failures(counts, violation[~converged].max()))
        if self.samples.factors.is_indicator[bucket.factor[0]]:
            layout = bucket.layout
            problem, place = np.nonzero((layout.slot >= 0) & (layout.left == 0))
            self._starts[bucket.sample, bucket.factor] = 0
            self._starts[bucket.sample, bucket.factor, 0] = value[:, 0]
            own = bucket.sample[problem], bucket.factor[problem], layout.right[problem, place]
            self._starts[own] = value[problem, place]

    def _buckets(self, held: Held, wanted: np.ndarray, vectors: int | None) -> Iterator[Bucket]:
        """Those of the `wanted` (samples, factors), by loss and by about their rows and columns."""
        samples, factors = self.samples, self.samples.factors
        sample, factor = np.nonzero(wanted)
        node, logistic = factors.node[factor], factors.is_indicator[factor]
        width = held.per_regression(held.entries.terms.width)[sample, node] + 1
        length, count = samples.values.shape[2], samples.terms.factor_count
        rows = np.where(logistic, samples.reaching[sample, factor].clip(min=1), length)
        complete = self._must_be_observed(held)
        by_gram = ~logistic & ~held.with_products()[sample, node]
        by_gram &= count <= min(_GRAM_FACTORS, 2 * length)
        if complete is not None:
            by_gram &= ~complete[sample, node].any(1)

        kind = 2 * by_gram + logistic
        if vectors is None:
            groups = for_kernels(
                4 * (rows < LEAST_FILL * length) + kind, width, rows, samples.terms.responses
            )
        else:
            groups = for_tensors(samples, kind, width, rows, by_gram, vectors)
        for own in groups:
            most_rows = int(rows[own].max())
            yield Bucket(
                sample[own],
                node[own],
                factor[own],
                held.layout(sample[own], node[own]),
                None if complete is None else complete[sample[own], node[own]],
                most_rows if most_rows < LEAST_FILL * length else None,
                bool(by_gram[own[0]]),
            )

    def _must_be_observed(self, held: Held) -> np.ndarray | None:
        """(samples, nodes, variables): those whose imputed cells a regression must leave out.

        An imputed cell follows straight lines, so it is no argument for a curve. A U would make
        its outcomes seem joined wherever their cause had been imputed.
        """
        observed, terms = self.samples.observed, held.terms
        if observed is None:
            return None
        needed = np.zeros((*held.chosen.shape[:2], observed.shape[1]), bool)
        sample, node, term = np.nonzero(held.chosen & (terms.role == Role.SEARCHED))
        needed[sample, node, terms.variable[term]] = True
        if self._imputing:
            needed |= np.eye(needed.shape[1], needed.shape[2], dtype=bool)
        needed &= ~observed[:, None].all(3)
        return needed if needed.any() else None
