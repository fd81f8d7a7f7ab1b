"""Run a job over many samples of rows: in chunks, on several devices, through joblib."""

import threading
import time
from collections import Counter
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np
import torch
from joblib import Parallel, delayed, effective_n_jobs

from ..model.factors import Factors
from ..model.problems.memory import WAYS_OUT, chunk_capacity
from ..model.problems.placement import Place, place_of, work
from ..model.problems.regressions import NodeRegressions
from ..model.problems.settings import Settings
from ..solver import full_precision, hardware
from ..solver.memory import is_out_of_memory, shared_among, within_memory
from ..solver.threads import as_they_finish, cores
from ..tables import Table
from .cluster import dask_client, run_on_cluster
from .pacing import Pacer

Result = TypeVar("Result", covariant=True)

_MOST_THREADS = 4  # more would mostly wait for the interpreter
FITS_PER_PATH = 20  # what a job is taken to cost for each sample, before it has been timed

_running: Counter[torch.device] = Counter()  # this process's chunks on each device
_lock, _posing = threading.Lock(), threading.Lock()


class Job(Protocol[Result]):
    """Work on one chunk of samples. It is pickled to reach a worker."""

    def __call__(self, regressions: NodeRegressions, samples: list[np.ndarray]) -> Result: ...


@dataclass(frozen=True)
class Resources:
    """Where a job runs. With no `devices`, each worker takes its own best one."""

    devices: tuple[torch.device, ...] = ()
    n_jobs: int | None = None
    chunk_size: int | None = None
    used: set[Place] = field(default_factory=set)  # filled in as chunks finish


class _Finished(NamedTuple, Generic[Result]):
    results: list[tuple[list[int], Result]]
    seconds: float
    place: Place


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
    factors = Factors.of(table)
    rows = max(map(len, samples.values()))
    on_dask = dask_client() is not None
    # A cluster is counted as it runs.
    workers = 1 if on_dask else effective_n_jobs(resources.n_jobs)
    threaded = resources.n_jobs is None and workers == 1 and not on_dask
    if threaded and len(resources.devices) > 1:
        workers = len(resources.devices)
    elif threaded and settings.device.type == "cpu" and resources.chunk_size is None:
        chunks = -(-len(samples) // chunk_capacity(factors, rows, settings))
        workers = min(cores(), _MOST_THREADS, chunks)
    # A Dask worker has a device of its own. Threads and processes share those of this machine.
    sharers = 1 if on_dask else -(-workers // max(len(set(resources.devices)), 1))
    if resources.chunk_size:
        pacer = Pacer(workers, resources.chunk_size, work=0)
    else:
        with shared_among(sharers):
            capacity = chunk_capacity(factors, rows, settings)
        each = work(factors, rows, settings, FITS_PER_PATH)
        pacer = Pacer(workers, capacity, each, on_gpu=settings.device.type != "cpu")
    worker = _Worker(job, table, settings, resources.devices, sharers, pacer.capacity, on_dask)
    tasks = (
        _Task(turn, {number: samples[number] for number in numbers})
        for turn, numbers in enumerate(pacer.chunks(list(samples)))
    )
    finished = (
        run_on_cluster(worker, tasks, pacer) if on_dask else _run(worker, tasks, workers, threaded)
    )
    # Set once here, so that threads do not undo each other.
    with full_precision(settings.device), closing(finished):
        for results, seconds, place in finished:
            pacer.record(sum(len(numbers) for numbers, _ in results), seconds)
            resources.used.add(place)
            yield from results


def _run(
    worker: "_Worker[Result]", tasks: Iterator["_Task"], workers: int, threaded: bool
) -> Generator[_Finished[Result], None, None]:
    """Each task is drawn only when a worker is free, so that its size can follow the clock."""
    if workers == 1:
        yield from (task(worker) for task in tasks)
    elif threaded:
        yield from as_they_finish((partial(task, worker) for task in tasks), workers)
    else:
        options = {"return_as": "generator_unordered", "batch_size": 1, "pre_dispatch": "n_jobs"}
        calls = (delayed(task)(worker) for task in tasks)
        with closing(Parallel(workers, **options)(calls)) as results:
            yield from results


@dataclass
class _Worker(Generic[Result]):
    job: Job[Result]
    table: Table
    settings: Settings
    devices: tuple[torch.device, ...]
    sharers: int  # workers on each device
    size: int  # halved after each out-of-memory error
    plans_for_itself: bool  # whether it has other memory than the process that cut the chunks
    posed: dict[torch.device, NodeRegressions] = field(default_factory=dict)

    def run(self, turn: int, samples: dict[int, np.ndarray]) -> _Finished[Result]:
        results = []
        numbers = list(samples)
        start = time.monotonic()
        with _least_busy(self._devices(), turn) as device, shared_among(self.sharers):
            settings = replace(self.settings, device=device)
            regressions = self._regressions(settings)
            if self.plans_for_itself:
                longest = max(map(len, samples.values()))
                self.size = min(self.size, chunk_capacity(regressions.factors, longest, settings))
            while numbers:
                chunk = numbers[: self.size]
                solve = partial(self.job, regressions, [samples[number] for number in chunk])
                message = (
                    f"One resample does not fit in the memory of {device}. To go on, {WAYS_OUT}."
                )
                try:
                    results.append((chunk, solve() if chunk[1:] else within_memory(solve, message)))
                    del numbers[: len(chunk)]
                except (RuntimeError, MemoryError) as error:
                    if len(chunk) == 1 or not is_out_of_memory(error):
                        raise
                    self.size = len(chunk) // 2
        place = place_of(settings)
        return _Finished(results, time.monotonic() - start, place)

    def _regressions(self, settings: Settings) -> NodeRegressions:
        """Their designs and penalties take longer to make than a wide table's chunk may."""
        with _posing:
            if settings.device not in self.posed:
                self.posed[settings.device] = NodeRegressions(self.table, settings)
            return self.posed[settings.device]

    def _devices(self) -> Sequence[torch.device]:
        """In a new process, the probe also loads the linear algebra before another thread can."""
        if not self.devices:
            wanted = self.settings.wants_gpu
            return [hardware.best_device(self.settings.dtype)[0] if wanted else torch.device("cpu")]
        for device in self.devices:
            if device.type == "cuda":
                hardware.probe(device, self.settings.dtype)
        return self.devices


@dataclass(frozen=True, eq=False)  # joblib hashes it
class _Task:
    """One chunk."""

    turn: int
    samples: dict[int, np.ndarray]

    def __call__(self, worker: _Worker[Result]) -> _Finished[Result]:
        return worker.run(self.turn, self.samples)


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
