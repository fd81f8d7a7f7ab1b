"""Run a job over many samples of rows: in chunks, on several devices, through joblib."""

import threading
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from itertools import chain
from typing import Generic, Protocol, TypeVar

import numpy as np
import torch
from joblib import Parallel, delayed, effective_n_jobs

from ..model.factors import Factors
from ..model.problems.memory import chunk_capacity
from ..model.problems.regressions import NodeRegressions
from ..model.problems.settings import Settings
from ..solver import best_device, full_precision
from ..solver.threads import as_they_finish, cores
from ..tables import Table

Result = TypeVar("Result", covariant=True)

_MOST_THREADS = 4  # more would mostly wait for the interpreter

_running: Counter[torch.device] = Counter()  # this process's chunks on each device
_lock = threading.Lock()


class Job(Protocol[Result]):
    """Work on one chunk of samples. It is pickled to reach a worker."""

    def __call__(self, regressions: NodeRegressions, samples: list[np.ndarray]) -> Result: ...


@dataclass(frozen=True)
class Resources:
    """Where a job runs. With no `devices`, each worker takes its own best one."""

    devices: tuple[torch.device, ...] = ()
    n_jobs: int | None = None
    chunk_size: int | None = None


def run_chunks(
    job: Job[Result],
    table: Table,
    settings: Settings,
    samples: dict[int, np.ndarray],
    resources: Resources,
) -> Iterator[tuple[list[int], Result]]:
    """The results for numbered `samples`, as they finish, each with the numbers that it covers."""
    if not samples:
        return
    factors, rows = Factors(table.variables), max(map(len, samples.values()))

    def capacity(workers: int) -> int:
        return resources.chunk_size or chunk_capacity(factors, rows, settings, workers)

    workers = effective_n_jobs(resources.n_jobs)
    local = resources.n_jobs is None and workers == 1
    if local and len(resources.devices) > 1:
        workers = len(resources.devices)
    elif local and settings.device.type == "cpu" and resources.chunk_size is None:
        workers = min(cores(), _MOST_THREADS, -(-len(samples) // capacity(1)))
    # Equal chunks, a whole number of them for each worker.
    size = capacity(workers)
    chunks = min(-(-len(samples) // (size * workers)) * workers, len(samples))
    worker = _Worker(job, table, settings, resources.devices, size)
    tasks = [
        _Task(worker, turn, {number: samples[number] for number in numbers.tolist()})
        for turn, numbers in enumerate(np.array_split(list(samples), chunks))
    ]
    with full_precision(settings.device):  # set once here, so that threads do not undo each other
        if local and workers > 1:
            with closing(as_they_finish(tasks, workers)) as finished:
                yield from chain.from_iterable(results for _, results in finished)
            return
        pool = Parallel(resources.n_jobs, return_as="generator_unordered", batch_size=1)
        with closing(pool(delayed(task)() for task in tasks)) as results:
            yield from chain.from_iterable(results)


@dataclass
class _Worker(Generic[Result]):
    job: Job[Result]
    table: Table
    settings: Settings
    devices: tuple[torch.device, ...]
    size: int  # halved after each out-of-memory error

    def run(self, turn: int, samples: dict[int, np.ndarray]) -> list[tuple[list[int], Result]]:
        results, numbers = [], list(samples)
        with _least_busy(self.devices or [best_device(self.settings.dtype)], turn) as device:
            regressions = NodeRegressions(self.table, replace(self.settings, device=device))
            while numbers:
                chunk = numbers[: self.size]
                try:
                    results.append((chunk, self.job(regressions, [samples[n] for n in chunk])))
                    del numbers[: len(chunk)]
                    continue
                except (RuntimeError, MemoryError) as error:
                    if not _out_of_memory(error):
                        raise
                # Only here, outside the except block, has the traceback let go of the tensors.
                if len(chunk) == 1:
                    raise MemoryError(f"One resample does not fit in the memory of {device}.")
                self.size = len(chunk) // 2
        return results


@dataclass(frozen=True, eq=False)  # joblib hashes it
class _Task(Generic[Result]):
    """A call with no arguments. Dask would scatter arguments, and lose them with a worker."""

    worker: _Worker[Result]
    turn: int
    samples: dict[int, np.ndarray]

    def __call__(self) -> list[tuple[list[int], Result]]:
        return self.worker.run(self.turn, self.samples)


@contextmanager
def _least_busy(devices: Sequence[torch.device], turn: int) -> Iterator[torch.device]:
    """Threads take an idle device. Processes, which cannot see each other, take turns."""
    first = turn % len(devices)
    with _lock:
        device = min([*devices[first:], *devices[:first]], key=_running.__getitem__)
        _running[device] += 1
    try:
        yield device
    finally:
        with _lock:
            _running[device] -= 1


def _out_of_memory(error: BaseException) -> bool:
    # The CPU's and MPS's allocators raise a plain RuntimeError.
    worded = "out of memory" in str(error).lower() or "can't allocate memory" in str(error)
    return worded or isinstance(error, torch.OutOfMemoryError | MemoryError)
