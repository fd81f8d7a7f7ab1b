"""What each regression's last fit has left, for the next pass.

Most passes change few of a node's columns, or none. A fit on the same columns is only copied. With
more columns it begins at the same point, where the information of the old ones is known. So is that
of least squares, at any point. This changes the speed, never the answer.

A record is a run of numbers: a header, three for each column, and two for each pair of columns.
"""

import threading
from typing import NamedTuple

import numpy as np

from ...solver.compiled.lanes import kernel
from ...solver.compiled.refit import Newton
from ..node_fits import Bucket
from ..samples import Samples
from .arrays import Fitted, Regressions

_COUNT, _SIZE, _RIDGE, _EVENTS, _SQUARES, _LOSS, _VIOLATION, _HEADER = range(8)
_LEFT, _RIGHT, _VALUE, _PER_COLUMN = range(4)
_NUMBERS = 7_000_000  # in all records. Regressions that come too late go without one.
_SPARE_COLUMNS = 12  # so that a record need not move when it gains a curve
NONE = -1


class Recall(NamedTuple):
    """The records of a bucket."""

    numbers: np.ndarray
    old: np.ndarray  # (problems,): where each one's record begins, or NONE
    new: np.ndarray  # (problems,): where it is to be written, or NONE
    place: np.ndarray  # (k,): of each of one regression's columns in its record, or NONE


class Records:
    """Those of the regressions of `samples`."""

    def __init__(self, samples: Samples) -> None:
        self._numbers, self._used = np.empty(_NUMBERS, samples.values.dtype), 0
        self._start = np.full((len(samples), len(samples.factors)), NONE)
        self._columns = np.zeros_like(self._start)  # that each has room for
        self._lock = threading.Lock()

    def of(self, bucket: Bucket, columns: np.ndarray, covariances: bool) -> Recall:
        """With room for the bucket's regressions, which have so many `columns`."""
        own, place = (bucket.sample, bucket.factor), np.empty(columns.max(), np.int64)
        # A Gram matrix is as fast as a record. Which imputed rows count depends on the columns.
        if bucket.by_gram or bucket.complete is not None or not covariances:
            nowhere = np.full(len(columns), NONE)
            return Recall(self._numbers, nowhere, nowhere, place)
        old, room = self._start[own], self._columns[own]
        moving = columns > room
        room[moving] = columns[moving] + _SPARE_COLUMNS
        lengths = _length(room) * moving
        with self._lock:
            ends = self._used + lengths.cumsum()
            fits = ends <= len(self._numbers)
            self._used = int(ends[fits].max(initial=self._used))
        new = np.where(moving, np.where(fits, ends - lengths, NONE), old)
        self._start[own], self._columns[own] = new, room
        return Recall(self._numbers, old, new, place)


def _length(columns: np.ndarray) -> np.ndarray:
    return _HEADER + _PER_COLUMN * columns + columns * (columns + 1)


@kernel
def _pairs_of(record: np.ndarray, column: int) -> int:
    """Where the information and the covariance, in turn, of `column` with those up to it begin."""
    return _HEADER + _PER_COLUMN * int(record[_COUNT]) + column * (column + 1)


@kernel
def _match(of: Regressions, fitted: Fitted, recall: Recall, problem: int) -> int:
    """Set `recall.place`. Returns how many columns the record has that are of use."""
    if recall.old[problem] == NONE:
        return 0
    record, found, after = recall.numbers[recall.old[problem] :], 0, 0
    for column in range(of.columns[problem]):
        recall.place[column], start = NONE, 0.0
        for place in range(after, int(record[_COUNT])):  # both have their columns in one order
            own = record[_HEADER + _PER_COLUMN * place :]
            if own[_RIGHT] == of.right[problem, column] and own[_LEFT] == of.left[problem, column]:
                recall.place[column], start = place, own[_VALUE]
                found, after = found + 1, place + 1
                break
        if not of.linear and fitted.value[problem, column] != start:
            return 0
    return found if of.linear or found == record[_COUNT] else 0


@kernel
def _copy_fit(record: np.ndarray, fitted: Fitted, problem: int) -> None:
    fitted.size[problem], fitted.ridge[problem] = record[_SIZE], record[_RIDGE]
    fitted.events[problem], fitted.residual_squares[problem] = record[_EVENTS], record[_SQUARES]
    fitted.loss[problem], fitted.violation[problem] = record[_LOSS], record[_VIOLATION]
    fitted.converged[problem] = True
    covariance = fitted.covariance[problem]
    for row in range(int(record[_COUNT])):
        fitted.value[problem, row] = record[_HEADER + _PER_COLUMN * row + _VALUE]
        pairs = record[_pairs_of(record, row) :]
        for column in range(row + 1):
            covariance[row, column] = covariance[column, row] = pairs[2 * column + 1]


@kernel
def read(of: Regressions, fitted: Fitted, recall: Recall, problem: int, work: Newton) -> bool:
    """Put in `work` what is known of the information. True if the whole fit has been copied."""
    count, found = of.columns[problem], _match(of, fitted, recall, problem)
    if not found:
        return False
    record, place = recall.numbers[recall.old[problem] :], recall.place
    if found == count and found == record[_COUNT]:
        _copy_fit(record, fitted, problem)
        return True
    for row in range(count):
        is_known = place[row] != NONE
        work.known[row // 4] = is_known and (row % 4 == 0 or work.known[row // 4])
        for column in range(row + 1 if is_known else 0):
            if place[column] != NONE:
                work.information[row, column] = record[
                    _pairs_of(record, place[row]) + 2 * place[column]
                ]
    return False


@kernel
def write(of: Regressions, fitted: Fitted, recall: Recall, problem: int, work: Newton) -> None:
    """From `fitted`, and the information that `work` has of it."""
    if recall.new[problem] == NONE:
        return
    record = recall.numbers[recall.new[problem] :]
    record[_COUNT] = of.columns[problem] if fitted.converged[problem] else 0
    record[_SIZE], record[_RIDGE] = fitted.size[problem], fitted.ridge[problem]
    record[_EVENTS], record[_SQUARES] = fitted.events[problem], fitted.residual_squares[problem]
    record[_LOSS], record[_VIOLATION] = fitted.loss[problem], fitted.violation[problem]
    for row in range(int(record[_COUNT])):
        own, pairs = record[_HEADER + _PER_COLUMN * row :], record[_pairs_of(record, row) :]
        own[_LEFT], own[_RIGHT] = of.left[problem, row], of.right[problem, row]
        own[_VALUE] = fitted.value[problem, row]
        information, covariance = work.information[row], work.factor[row]
        for column in range(row + 1):
            pairs[2 * column], pairs[2 * column + 1] = information[column], covariance[column]
