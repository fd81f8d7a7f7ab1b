"""Use the cores through tasks that share nothing, and stop them promptly.

torch's own threads meet at a barrier after every operation, and spin while they wait. When other
programs keep the cores busy, a fit of many small operations then takes ten times as long as on one
thread. So inside the solver torch has one thread, and the cores go to whole tasks.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from contextvars import copy_context
from dataclasses import dataclass
from functools import cache, partial
from itertools import islice
from typing import Any, Generic, TypeVar

import numpy as np
import torch
from joblib import cpu_count
from threadpoolctl import ThreadpoolController

from ..common.caller_state import ProcessWide

Result = TypeVar("Result")

BRIEF = 1e8  # multiplications, a few milliseconds. For less, threads lose more than they gain.
_LONG = 2e9  # multiplications, from which a kernel might keep Ctrl-C waiting
_MOST_THREADS = 1 << 12  # no limit to speak of: a pool starts one only when all of its own are busy
_POLL = 0.2  # seconds; on Windows, a wait with no end cannot be interrupted


class _Local(threading.local):
    def __init__(self) -> None:
        self.cores: int | None = None  # that this thread's tasks may use, while torch has one
        self.stop = np.zeros(1, bool)  # an array, so that a compiled kernel can watch it
        self.pool: ThreadPoolExecutor | None = None


_local = _Local()
if hasattr(os, "register_at_fork"):  # a forked process has the pool, but none of its threads
    os.register_at_fork(after_in_child=lambda: setattr(_local, "pool", None))
_usable_cores = cache(cpu_count)  # it respects the affinity and a container's quota
_libraries = cache(lambda: ThreadpoolController().select(user_api="blas"))


class Stopped(Exception):
    """Ends a task whose result is no longer wanted."""


def stop_flag() -> np.ndarray:
    """Becomes true when this thread's work is no longer wanted."""
    return _local.stop


def raise_if_stopped() -> None:
    if _local.stop[0]:
        raise Stopped


def cores() -> int:
    """How many tasks may run at once: torch's setting, within what the process may use."""
    return _local.cores or min(torch.get_num_threads(), _usable_cores())


@contextmanager
def _torch_threads(threads: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(threads)
    try:
        yield
    finally:
        torch.set_num_threads(before)


# NumPy's threads spin too: beside other programs, one small inverse can take 0.1 s.
numpy_on_one_thread = ProcessWide(lambda: _libraries().limit(limits=1))
# A new thread inherits torch's last setting, which is 1 while another thread is fitting.
_callers_threads = ProcessWide(lambda: nullcontext(torch.get_num_threads()))


@contextmanager
def one_thread_each() -> Iterator[None]:
    """Leave torch and NumPy one thread, and remember the cores for tasks."""
    if _local.cores is not None:
        yield
        return
    with _callers_threads() as threads, numpy_on_one_thread():
        _local.cores = min(threads, _usable_cores())
        torch.set_num_threads(1)
        try:
            yield
        finally:
            _local.cores = None
            torch.set_num_threads(threads)


@contextmanager
def all_cores_together() -> Iterator[None]:
    """Give torch the cores back, for operations so long that a barrier does not matter."""
    with _torch_threads(cores()):
        yield


@contextmanager
def kept_threads() -> Iterator[ThreadPoolExecutor]:
    """One pool for all the tasks within. To start threads takes as long as a short task does."""
    if _local.pool is not None:
        yield _local.pool
        return
    with ThreadPoolExecutor(_MOST_THREADS, "torchmgm") as pool:
        _local.pool = pool
        try:
            yield pool
        finally:
            _local.pool = None


class _Crew(Generic[Result]):
    """Other threads, each with a `share` of the cores."""

    def __init__(self, pool: ThreadPoolExecutor, share: int) -> None:
        self.pool, self.share, self.stop = pool, share, np.zeros(1, bool)
        self.running: list[Future[Result]] = []

    def start(self, tasks: Iterable[Callable[[], Result]]) -> None:
        for task in tasks:
            self.running.append(self.pool.submit(copy_context().run, self._run, task))

    def _run(self, task: Callable[[], Result]) -> Result:
        _local.cores, _local.stop, _local.pool = self.share, self.stop, self.pool
        torch.set_num_threads(1)
        return task()

    def results(self) -> Iterator[Result]:
        """As they finish, until none is running."""
        while self.running:
            done, _ = wait(self.running, _POLL, FIRST_COMPLETED)
            raise_if_stopped()
            for future in sorted(done, key=self.running.index):
                self.running.remove(future)
                yield future.result()


@contextmanager
def _crew(workers: int) -> Iterator[_Crew[Any]]:
    """Leaving it, as by an error or Ctrl-C, stops the tasks that are running."""
    share = -(-cores() // workers)
    with one_thread_each(), kept_threads() as pool:
        crew: _Crew[Any] = _Crew(pool, share)
        try:
            yield crew
        finally:
            crew.stop[0] = True
            wait(crew.running)


def as_they_finish(
    tasks: Iterable[Callable[[], Result]], workers: int
) -> Generator[Result, None, None]:
    """The results of `tasks`, from `workers` threads that divide the cores.

    A task is taken from `tasks` only when a thread is free for it.
    """
    waiting = iter(tasks)
    with _crew(workers) as crew:
        crew.start(islice(waiting, workers))
        for result in crew.results():
            yield result
            crew.start(islice(waiting, 1))


def run_all(tasks: Sequence[Callable[[], Result]], apart: bool = False) -> list[Result]:
    """The results of `tasks`, in order, from as many threads as there are cores.

    `apart` keeps them all off the main thread, which then stays free to hear Ctrl-C. Otherwise the
    caller works too, and on a busy machine it need not wait for others to get their turn.
    """
    waiting = deque(enumerate(tasks))
    results: dict[int, Result] = {}

    def work() -> None:
        try:
            for place, task in _popped(waiting):
                raise_if_stopped()
                results[place] = task()
        finally:
            waiting.clear()  # after an error, the others need not go on

    workers = min(cores(), len(tasks))
    apart = apart and threading.current_thread() is threading.main_thread()
    if workers <= 1 and not (workers and apart):
        work()
    else:
        with _crew(workers) as crew:
            crew.start([work] * (workers if apart else workers - 1))
            if not apart:
                with _with_cores(crew.share):
                    work()
                crew.running = [future for future in crew.running if not future.cancel()]
            list(crew.results())
    return [results[place] for place in range(len(tasks))]


def _popped(waiting: deque[Result]) -> Iterator[Result]:
    """Its entries, of which other threads may take some."""
    with suppress(IndexError):
        while True:
            yield waiting.popleft()


@contextmanager
def _with_cores(count: int) -> Iterator[None]:
    before, _local.cores = _local.cores, count
    try:
        yield
    finally:
        _local.cores = before


@dataclass(frozen=True)
class Plan(Generic[Result]):
    """Tasks that may run in any order, and what joins their results."""

    tasks: Sequence[Callable[[], Any]]
    join: Callable[[list[Any]], Result]
    multiplications: float = np.inf  # about how many they take together


@contextmanager
def _without_denormals() -> Iterator[None]:
    """Round numbers under 1e-38 to zero on this thread.

    They arise as products of chances in a separable regression, and multiply 20 times slower.
    """
    flushed_before = not np.float32(1e-30) * np.float32(1e-10)
    torch.set_flush_denormal(True)
    try:
        yield
    finally:
        torch.set_flush_denormal(flushed_before)


def run_plans(
    plans: Sequence[Plan[Result]], within: Callable[[], AbstractContextManager[None]]
) -> list[Result]:
    """The results of `plans`, whose tasks share the cores. Each runs `within` a context."""

    def run(task: Callable[[], Any]) -> Any:
        with within(), _without_denormals():
            return task()

    tasks = [partial(run, task) for plan in plans for task in plan.tasks]
    if (multiplications := sum(plan.multiplications for plan in plans)) < BRIEF:
        raise_if_stopped()
        results = iter([task() for task in tasks])
    else:
        results = iter(run_all(tasks, apart=multiplications > _LONG))
    return [plan.join(list(islice(results, len(plan.tasks)))) for plan in plans]
