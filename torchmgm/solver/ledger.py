"""The host's account of a batch on its way down a grid: where each problem is, and its answers.

It reads the device once in a round. With lanes, each problem has several copies, end to end.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .engine import LEAST_LOSS, Patience, Request, Solutions
from .smooth.batch import Shape

_MOST_DENSE = 1 << 22  # coefficients of answers that a device holds with their zeros


@dataclass(frozen=True)
class Check:
    """The current points of some problems, with their certificates."""

    problems: Tensor  # (problems,)
    index: Tensor  # (problems, k)
    value: Tensor  # (problems, k)
    loss: Tensor  # (problems,)
    objective: Tensor  # (problems,)
    violation: Tensor  # (problems,), the largest violation of the optimality conditions


class Ledger:
    """For one `request`. Lanes begin at `lane_starts`, as shares of its grid."""

    def __init__(
        self, request: Request, shape: Shape, lane_starts: Sequence[float], quadratic: bool
    ) -> None:
        self.request, self.shape, self.quadratic = request, shape, quadratic
        stages, lanes = len(request.rhos), len(lane_starts)
        wanted = np.ones(shape.problems, bool)
        wanted = wanted if request.wanted is None else request.wanted.numpy().ravel()
        if request.patience:  # the end may not be needed, so the lanes take turns from the top
            first, end, self._stride = np.arange(lanes), np.full(lanes, stages), lanes
        else:
            first = np.array([round(share * stages) for share in lane_starts])
            end, self._stride = np.append(first[1:], stages), 1
        # (copies,), like the next two. One that is not wanted goes from 0 to 0.
        self.stage = np.outer(first.clip(max=stages), wanted).ravel()
        self.end = np.outer(end, wanted).ravel()
        self._rounds = np.zeros_like(self.stage)  # spent at its stage
        self._unreported = stages * int(wanted.sum())

        # The loss, objective, violation, rounds and number of terms of each answer.
        self._figures = np.zeros((5, stages, shape.problems))
        self._figures[0][:, wanted] = self._figures[4][:, wanted] = np.nan
        self._points: list[tuple[np.ndarray, Tensor, Tensor]] = []  # slots, and their working sets
        self._entries = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0, np.float32))]

    def record(self, check: Check, tol: float, max_rounds: int) -> tuple[np.ndarray, np.ndarray]:
        """Note the answers in `check`. Returns its problems, and which of them have moved on."""
        figures = [check.loss, check.objective, check.violation]
        is_term = torch.logical_and(check.value, check.index % self.shape.columns)  # no intercept
        counts = torch.stack([check.problems, is_term.sum(1)])
        # A batch has too few problems and coefficients for a float to round their numbers.
        read = torch.cat([torch.stack(figures), counts.to(check.loss.dtype)]).cpu().numpy()
        (loss, objective, violation, _, sizes), copies = read, read[3].astype(int)
        stage, spent = self.stage[copies], self._rounds[copies]
        # Written so that NaN is no reason to stop early, and no reason to go on for ever.
        moved = ((violation <= tol) | (spent >= max_rounds)) & (stage < self.end[copies])
        self.stage[copies] = (stage + self._stride * moved).clip(max=len(self.request.rhos))
        self._rounds[copies] = np.where(moved, 1, spent + 1)
        if moved.any():
            stage, problem = stage[moved], copies[moved] % self.shape.problems
            answers = np.stack([loss, objective, violation, spent, sizes])
            self._figures[:, stage, problem] = answers[:, moved]
            self._keep_points(check, np.flatnonzero(moved), stage * self.shape.problems + problem)
            if self.request.patience:
                self._leave_hopeless(self.request.patience, np.unique(problem))
        self._report(int(moved.sum()))
        return copies, moved

    def _report(self, answers: int) -> None:
        self._unreported -= answers
        if self.request.progress:
            self.request.progress(answers)

    def _leave_hopeless(self, patience: Patience, problems: np.ndarray) -> None:
        """Answers that are still to come could only make a problem hopeless sooner."""
        loss, sizes = self._figures[0][:, problems], self._figures[4][:, problems]
        sample = problems // self.shape.targets
        deviance = np.log(loss.clip(min=LEAST_LOSS)) if self.quadratic else 2 * loss
        criterion = patience.rows[sample] * deviance + patience.price * sizes
        hopeless = criterion > np.fmin.accumulate(criterion) + patience.margin
        hopeless |= sizes - sizes[0] > patience.most_terms[sample]  # the first has all free ones
        last = np.where(hopeless.any(0), hopeless.argmax(0), len(hopeless))
        by_lane = self.end.reshape(-1, self.shape.problems)
        by_lane[:, problems] = np.minimum(by_lane[:, problems], last + 1)

    def _keep_points(self, check: Check, chosen: np.ndarray, slots: np.ndarray) -> None:
        rows = torch.from_numpy(chosen).to(check.value.device)
        self._points.append((slots, check.index[rows], check.value[rows]))
        if rows.is_cpu or sum(value.numel() for *_, value in self._points) > _MOST_DENSE:
            self._keep_non_zeros()

    def _keep_non_zeros(self) -> None:
        """A device must be waited for to count them, so there they are let pile up."""
        width = max(value.shape[1] for *_, value in self._points)
        slots, *points = zip(*self._points, strict=True)
        index, value = (torch.cat([pad(x, (0, width - x.shape[1])) for x in own]) for own in points)
        row, place = value.nonzero().unbind(1)
        rows, indices = torch.stack([row, index[row, place]]).cpu().numpy()
        values = value[row, place].cpu().numpy()
        self._entries.append((np.concatenate(slots)[rows], indices, values))
        self._points = []

    def close(self, dtype: torch.dtype, tol: float) -> Solutions:
        if self._points:
            self._keep_non_zeros()
        self._report(self._unreported)
        figures = torch.from_numpy(self._figures[:4]).unflatten(2, (self.shape.samples, -1))
        loss, objective, violation, rounds = figures.to(dtype)
        slot, index, value = (
            torch.from_numpy(np.concatenate(part)) for part in zip(*self._entries, strict=True)
        )
        converged = violation <= tol
        return Solutions(
            loss, objective, violation, converged, rounds.long(), slot, index, value.to(dtype)
        )
