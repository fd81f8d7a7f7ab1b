"""Cut the regressions of a batch of samples into buckets, and fit them."""

import threading
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, TypeVar

import numpy as np
from torch import Tensor

from ..common.keys import contains, matching, runs
from ..model.coefficients import Failures
from ..solver import budget_for, full_precision, run_all, run_plans
from ..solver.hardware import on_host_together
from ..solver.memory import keep_freed_memory
from ..solver.threads import Plan
from .audit import audit, claims
from .constants import TUNED
from .grouping import LEAST_FILL, for_kernels, for_tensors, multiplications
from .held import Held, Mask
from .node_fits import DEVIANCE_TOLERANCE, Bucket
from .samples import Samples
from .tensor_fits import TensorFits

if TYPE_CHECKING:
    from .compiled.records import Records

Readings = tuple[np.ndarray, ...]

_BLOCK_FIGURES = 1 << 18  # of a block of targets, which then stay near the cache
_LEAST_BLOCK = 1 << 5  # targets. With fewer, the work around each block would show.
Result = TypeVar("Result")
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
        # It is told a pass's targets, negated, and then each block's.
        self.progress: Callable[[int], object] = lambda _: None
        self._imputing, self._lock = imputing, threading.Lock()
        self._tolerance = _IMPUTING_TOLERANCE if imputing else DEVIANCE_TOLERANCE
        self.failures = Failures(np.zeros(samples.terms.nodes, int), 0.0)
        # Each logistic step starts from its last coefficients, by factor.
        steps = len(samples.factors.indicators) + 1
        self._starts = np.zeros((len(samples), steps, samples.terms.factor_count), np.float32)
        self._records: Records | None = None
        if samples.compiled:
            from .compiled import records

            self._records = records.Records(samples)
        if after:
            self.failures = after.failures
            straight = len(samples.factors)
            self._starts[:, :, :straight] = after._starts[:, :, :straight]

    def in_blocks(
        self, wanted: Mask, figures: int, work: Callable[[np.ndarray], Result]
    ) -> list[Result]:
        """The results of `work` on blocks of the `wanted` targets, of so many `figures` each."""
        samples, factors = self.samples, self.samples.factors
        nodes = np.flatnonzero(
            np.broadcast_to(wanted, (samples.tables, factors.node_count)).any(0) & factors.is_target
        )
        on_cpu = samples.device.type == "cpu"
        room = (
            _BLOCK_FIGURES
            if on_cpu
            else budget_for(samples.device, samples.tensors.values.dtype).small_bucket
        )
        size = max(room // (len(samples) * figures), _LEAST_BLOCK)
        blocks = np.array_split(nodes, -(-len(nodes) // size)) if len(nodes) else []

        def run(block: np.ndarray) -> Result:
            result = work(block)
            self.progress(len(block))
            return result

        self.progress(-len(nodes))
        return run_all([partial(run, block) for block in blocks]) if on_cpu else [*map(run, blocks)]

    def fit(
        self,
        held: Held,
        wanted: Mask,
        read: Callable[[TensorFits], Sequence[np.ndarray | Tensor]],
        vectors: int | None = 0,
        least_events: int | None = None,
        first_steps: int = 1,
        covariances: bool = True,
        nodes: np.ndarray | None = None,
        outside: int = 0,
    ) -> list[tuple[Bucket, Readings]]:
        """What `read` makes of each bucket of the regressions of the `wanted` (tables, nodes).

        Its tensors come back as arrays. `held` must have a choice for each sample. `vectors` is
        about how many tensors over the rows `read` makes for each regression, or None if kernels do
        all its work on rows. Past a node's `first_steps`, those with fewer than `least_events` of
        either outcome are left out. Without `covariances`, `read` must not ask for those of a
        logistic regression. A block gives its `nodes`, and the number of factors `outside` its
        regressions that `read` tests.
        """
        samples = self.samples
        factors = samples.factors
        nodes = np.flatnonzero(factors.is_target) if nodes is None else nodes
        steps = np.sort(runs(factors.first[nodes], factors.widths[nodes])[0])
        eventful = samples.events[:, steps] >= (least_events or TUNED.fewest_events)
        wanted = np.broadcast_to(wanted, (len(samples), factors.node_count))[:, factors.node[steps]]
        sample, place = np.nonzero(wanted & (eventful | (factors.code[steps] <= first_steps)))
        buckets = list(self._buckets(held, sample, steps[place], vectors, outside))

        audited_losses: set[bool] = set()

        def run(bucket: Bucket) -> tuple[Readings, Readings]:
            fits = self._fitted(bucket, covariances)
            reading = read(fits)  # which may find that a refit has not converged
            outcome = [fits.minimum.converged, fits.minimum.violation, fits.value]
            auditing = samples.device.type != "cpu" and fits.linear not in audited_losses
            audited_losses.add(fits.linear)
            found, certified, claimed = _on_host(reading, outcome, claims(fits) if auditing else [])
            if auditing:
                audit(fits, *claimed)
            return found, certified

        keep_freed_memory()
        with full_precision(samples.device):
            if any(bucket.by_gram for bucket in buckets):
                samples.gram  # noqa: B018 - made once here, and not by each thread
            tasks = [partial(run, bucket) for bucket in buckets]
            if samples.device.type == "cpu":
                work = sum(multiplications(bucket, samples, outside) for bucket in buckets)
                within = partial(full_precision, samples.device)
                (found,) = run_plans([Plan(tasks, list, work)], within)
            else:
                found = [task() for task in tasks]
        for bucket, (_, outcome) in zip(buckets, found, strict=True):
            self._remember(bucket, outcome[0] > 0, outcome[1], outcome[2])
        return [(bucket, reading) for bucket, (reading, _) in zip(buckets, found, strict=True)]

    def _fitted(self, bucket: Bucket, covariances: bool) -> TensorFits:
        start = self._start(bucket)
        if self._records is None:
            return TensorFits(self.samples, bucket, start, self._tolerance)
        from .compiled.fits import CompiledFits

        covariances |= start is None  # those of least squares
        return CompiledFits(
            self.samples, bucket, start, self._tolerance, covariances, self._records
        )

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
            with self._lock:
                self.failures = self.failures.merge(Failures(counts, violation[~converged].max()))
        if self.samples.factors.is_indicator[bucket.factor[0]]:
            layout = bucket.layout
            problem, place = np.nonzero((layout.slot >= 0) & (layout.left == 0))
            self._starts[bucket.sample, bucket.factor] = 0
            self._starts[bucket.sample, bucket.factor, 0] = value[:, 0]
            own = bucket.sample[problem], bucket.factor[problem], layout.right[problem, place]
            self._starts[own] = value[problem, place]

    def _buckets(
        self, held: Held, sample: np.ndarray, factor: np.ndarray, vectors: int | None, outside: int
    ) -> Iterator[Bucket]:
        """Some regressions, by loss and by about their rows and columns."""
        samples, factors = self.samples, self.samples.factors
        node, logistic = factors.node[factor], factors.is_indicator[factor]
        width = held.widths[sample, node] + 1
        length, count = samples.values.shape[2], samples.terms.factor_count
        rows = np.where(logistic, samples.reaching[sample, factor].clip(min=1), length)
        complete = self._must_be_observed(held)
        by_gram = ~logistic & ~held.with_products[sample, node]
        by_gram &= count <= min(_GRAM_FACTORS, 2 * length)
        regression = sample * factors.node_count + node
        by_gram &= ~contains(complete[0], regression)

        if samples.device.type != "cpu" and not (by_gram | logistic).all():
            # A second bucket of least squares would cost more than the rows of a few.
            room = budget_for(samples.device, samples.tensors.values.dtype).small_bucket
            by_gram &= length * width[by_gram].sum() > room
        kind = 2 * by_gram + logistic
        if vectors is None:
            groups = for_kernels(
                4 * (rows < LEAST_FILL * length) + kind,
                logistic,
                width,
                rows,
                len(factors.columns) * bool(complete.size),
            )
        else:
            groups = for_tensors(samples, kind, width, rows, by_gram, vectors, outside)
        for own in groups:
            most_rows = int(rows[own].max())
            yield Bucket(
                sample[own],
                node[own],
                factor[own],
                held.layout(sample[own], node[own]),
                _as_mask(complete, regression[own], len(factors.columns)),
                most_rows if most_rows < LEAST_FILL * length else None,
                bool(by_gram[own[0]]),
            )

    def _must_be_observed(self, held: Held) -> np.ndarray:
        """(2, any), ascending: regressions, and variables whose imputed cells they must leave out.

        An imputed cell follows straight lines, so it is no argument for a curve. A U would make
        its outcomes seem joined wherever their cause had been imputed.
        """
        samples, nodes = self.samples, held.terms.nodes
        if samples.observed is None:
            return np.zeros((2, 0), int)
        sample, node, term = held.searched
        needed = np.stack([sample * nodes + node, held.terms.variable[term]])
        if self._imputing:
            regressions = np.arange(len(samples) * nodes)
            needed = np.hstack([needed, [regressions, regressions % nodes]])
        needed = needed[:, samples.has_gaps[needed[0] // nodes, needed[1]]]
        return needed[:, np.argsort(needed[0], kind="stable")]


def _on_host(*groups: Sequence[np.ndarray | Tensor]) -> list[Readings]:
    """Each of the `groups` as arrays, after one transfer."""
    moved = iter(on_host_together([x for group in groups for x in group if isinstance(x, Tensor)]))
    return [tuple(next(moved) if isinstance(x, Tensor) else x for x in group) for group in groups]


def _as_mask(complete: np.ndarray, regressions: np.ndarray, variables: int) -> np.ndarray | None:
    """`Bucket.complete`"""
    entry, problem = matching(complete[0], regressions)
    if not len(entry):
        return None
    mask = np.zeros((len(regressions), variables), bool)
    mask[problem, complete[1, entry]] = True
    return mask
