"""Run chunks on the Dask cluster of joblib's backend, whose workers may come and go."""

from collections.abc import Callable, Generator, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from joblib.parallel import get_active_backend

from ..common.host_memory import limited_to
from ..solver.memory import shared_among
from .pacing import Pacer

Shared = TypeVar("Shared")
Result = TypeVar("Result")
_POLL = 0.5  # seconds between looks for new workers
_USABLE_SHARE = 0.8  # of a worker's memory limit. There Dask pauses it, and soon after kills it.


def dask_client() -> Any:
    """The client of joblib's active backend, or None if that is not Dask."""
    return getattr(get_active_backend()[0], "client", None)


def run_on_cluster(
    shared: Shared, tasks: Iterator[Callable[[Shared], Result]], pacer: Pacer
) -> Generator[Result, None, None]:
    """The result of each task of `shared`, as it finishes. `pacer` is told of new workers."""
    from distributed import wait

    client = dask_client()
    # Scattered data is lost with its worker. The result of a task is not, and workers pass it on.
    sent_once = client.submit(_Constant(shared), pure=False)
    running: dict[Any, str | None] = {}  # each future's worker
    try:
        while True:
            # With no worker yet, one task waits, which tells an adaptive cluster to start one.
            threads = client.nthreads() or {None: 1}
            pacer.workers = sum(threads.values())
            busy = [*running.values()]
            idle = [name for name, room in threads.items() for _ in range(room - busy.count(name))]
            for worker, task in zip(idle, tasks, strict=False):
                place = {} if worker is None else {"workers": worker, "allow_other_workers": True}
                running[client.submit(_on_worker, task, sent_once, pure=False, **place)] = worker
            if not running:
                return
            with suppress(TimeoutError):
                wait(list(running), _POLL, "FIRST_COMPLETED")
            for future in [future for future in running if future.done()]:
                del running[future]
                yield future.result()
    finally:
        client.cancel([*running, sent_once])


@dataclass(frozen=True, eq=False)
class _Constant(Generic[Shared]):
    value: Shared

    def __call__(self) -> Shared:
        return self.value


def _on_worker(task: Callable[[Shared], Result], shared: Shared) -> Result:
    from distributed import get_worker

    worker = get_worker()
    limit = worker.memory_manager.memory_limit
    with limited_to(limit and int(_USABLE_SHARE * limit)), shared_among(worker.state.nthreads):
        return task(shared)
