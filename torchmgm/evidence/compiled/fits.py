"""A bucket of regressions, fitted and tested by kernels."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from ...solver.compiled.compiling import compiled
from ...solver.compiled.layout import aligned, padded, with_padding
from ...solver.compiled.refit import Newton
from ...solver.refit import Minimum
from ...solver.threads import raise_if_stopped, stop_flag
from ..dropping import Edges
from ..node_fits import Bucket
from ..samples import Samples
from ..score_tests import Guarding, size_classes
from ..tensor_fits import TensorFits
from . import fitting, score, wald
from .arrays import STATISTIC, Candidates, Directions, Fitted, Projections, Regressions
from .dropping import CONTRIBUTION
from .records import Records


class CompiledFits(TensorFits):
    """Its vectors over the rows become tensors only if asked for, as by the clusters' guard."""

    def __init__(
        self,
        samples: Samples,
        bucket: Bucket,
        start: np.ndarray | None,
        tolerance: float,
        covariances: bool,
        records: Records,
    ) -> None:
        self._set_bucket(samples, bucket)
        self._of = of = _regressions(samples, bucket, self.linear)
        dtype, (problems, columns) = of.values.dtype, of.slot.shape
        self._work = Newton.with_room(columns, of.values.shape[2], dtype)
        square = (columns + 3, padded(columns))  # read four rows at a time
        self._fitted = fitted = Fitted._make(
            [
                np.zeros((problems, columns), dtype) if start is None else start.astype(dtype),
                aligned((problems * covariances, *square), dtype),
                *np.zeros((7, problems), dtype),
                np.zeros(problems, bool),
                tolerance,
            ]
        )
        recall = records.of(bucket, of.columns, covariances)
        self._run(fitting.fit_all, recall, self._work, np.empty(of.values.shape[2], np.uint32))
        fitted.observed_share[:] = 1 if bucket.complete is None else self._observed_shares()

        self.value = torch.from_numpy(fitted.value)
        self.size, self.ridge = _by_problem(fitted.size), _by_problem(fitted.ridge)
        certificate = map(torch.from_numpy, (fitted.loss, fitted.violation, fitted.converged))
        self.minimum = Minimum._make([self.value, *certificate, torch.empty(0, device="cpu")])

    def _run(self, kernel: Callable[..., None], *arguments: Any) -> None:
        arguments = (self._of, self._fitted, *arguments)
        compiled(kernel, self._of.values.dtype, *arguments)(*arguments)
        raise_if_stopped()

    def _observed_shares(self) -> np.ndarray:
        """A node's steps leave out the same rows, so each node's share is worked out once."""
        of = self._of
        regression = of.sample * self.samples.terms.nodes + of.node
        _, firsts, places = np.unique(regression, return_index=True, return_inverse=True)
        shares = np.empty(len(firsts))
        for place, problem in enumerate(firsts):
            weights = of.weights[of.sample[problem]]
            observed = of.observed[of.sample[problem], of.complete[problem]].all(0)
            shares[place] = (weights * observed).sum() / weights.sum()
        return shares.clip(min=1e-6)[places]

    @cached_property
    def covariance(self) -> Tensor:
        columns = self.value.shape[1]
        return torch.from_numpy(self._fitted.covariance[:, :columns, :columns])

    @cached_property
    def residual_squares(self) -> Tensor:
        return _by_problem(self._fitted.residual_squares)

    @property
    def events(self) -> Tensor:
        return _by_problem(self._fitted.events)

    def test_held_terms(self) -> np.ndarray:
        if self.samples.clusters is not None:
            return super().test_held_terms()
        no_edges = Edges(np.zeros(0, int), *(np.zeros((0, 0), kind) for kind in (bool, int, bool)))
        return _finite(self._wald(no_edges, self.bucket.layout.entry.shape)[1])

    def drop_edges(self, edges: Edges) -> np.ndarray:
        return self._wald(edges, (0, 0))[0]

    def _wald(self, edges: Edges, held: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """The figures of `edges`, and the tests of so many `held` terms (problems, slots)."""
        of, work, dtype = self._of, self._work, self._of.values.dtype
        rows, lending = of.values.shape[2], len(edges.problem) > 0
        small = Newton.with_room(3, rows if lending or not self.linear else 0, dtype)
        small = small._replace(weight=work.weight, response=work.response)
        lent = Newton.with_room(edges.factors.shape[1], rows, dtype) if lending else small
        lent = lent._replace(weight=work.weight, response=small.columns[CONTRIBUTION])
        widest = int(self.samples.terms.width.max())
        room = Directions.with_room(of, held[1], widest, of.slot.shape[1])
        found = np.zeros((2, len(edges.problem)), dtype), np.zeros((*held, 4), dtype)
        edges = Edges._make(map(np.ascontiguousarray, edges))
        self._run(wald.test_all, edges, work, small, lent, room, *found)
        return found

    def test_other_terms(
        self, wanted: np.ndarray, tested: np.ndarray, guarding: Guarding
    ) -> np.ndarray:
        if self.samples.clusters is not None:
            return super().test_other_terms(wanted, tested, guarding)
        no_pulls = np.zeros((0, 0), self._of.values.dtype)
        return self._score(wanted, tested, guarding, no_pulls)[0]

    def swaps(self, pulls: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Only for the nodes that a regression does not hold."""
        terms, nodes = self.samples.terms, self.samples.terms.nodes
        tested = terms.factors.allowed(self.bucket.node)
        held = np.where(self._of.left == 0, terms.variable_of_factor[self._of.right], -1)
        np.put_along_axis(tested, held, False, 1)
        tested = tested[:, :nodes]
        tests, swaps = self._score(np.arange(nodes), tested, Guarding(0), pulls.sum(1).numpy())
        moved, variance = torch.from_numpy(swaps)
        return torch.from_numpy(tests[:, None, :, STATISTIC]), moved, variance

    def _score(
        self, wanted: np.ndarray, tested: np.ndarray, guarding: Guarding, pulls: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        of, terms = self._of, self.samples.terms
        found = np.zeros((*tested.shape, 4), of.values.dtype)
        swaps = np.zeros(
            (2, len(pulls), self.bucket.layout.entry.shape[1], len(wanted)), found.dtype
        )
        if not tested.any():
            return _finite(found), swaps
        order = np.argsort(terms.right[terms.start[wanted]], kind="stable")
        wanted = wanted[order]
        first, widths = terms.right[terms.start[wanted]], terms.probed[wanted]
        most = (guarding.most or len(wanted)) if guarding.level else 0
        candidates = Candidates(
            int(first[0]),
            int(first[-1] + widths[-1] - first[0]),
            first - first[0],
            widths,
            wanted < len(terms.factors.columns),
            size_classes(terms, wanted),
            tested.take(order, 1),
            float(ndtri(guarding.level or 0.5)),
            most,
            pulls,
            swaps,
        )
        room = Directions.with_room(of, most, int(widths.max()), of.slot.shape[1])
        space = Projections.with_room(of, candidates)
        self._run(score.test_all, candidates, self._work, room, space, found)
        if (np.diff(order) < 0).any():
            found, swaps = found.take(np.argsort(order), 1), swaps.take(np.argsort(order), 3)
        return _finite(found), swaps


def _regressions(samples: Samples, bucket: Bucket, linear: bool) -> Regressions:
    layout, dtype = bucket.layout, samples.values.dtype
    complete = np.zeros((0, 0), bool) if bucket.complete is None else bucket.complete
    by_problem = (
        bucket.sample,
        bucket.node,
        bucket.factor,
        samples.factors.code[bucket.factor] - 1,
        (layout.slot >= 0).sum(1) + 1,
        layout.slot,
        layout.left,
        layout.right,
    )
    return Regressions._make(
        [
            with_padding(samples.values),
            samples.means.astype(dtype),
            with_padding(samples.outcomes),
            with_padding(samples.weights),
            np.zeros((0, 0, 0), bool) if samples.observed is None else samples.observed,
            samples.gram.numpy() if bucket.by_gram else np.zeros((0, 0, 0), dtype),
            *(np.ascontiguousarray(array, np.int64) for array in by_problem),
            np.ascontiguousarray(complete),
            linear,
            bucket.by_gram,
            bucket.rows is not None,
            stop_flag(),
        ]
    )


def _by_problem(figures: np.ndarray) -> Tensor:
    return torch.from_numpy(figures[:, None])


def _finite(found: np.ndarray) -> np.ndarray:
    return found if np.isfinite(found.sum()) else np.nan_to_num(found, posinf=0, neginf=0)
