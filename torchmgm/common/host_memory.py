"""How much more of the host's memory this process may take."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

import psutil

ALWAYS_FITS = 1 << 24  # bytes, for which it is not worth asking the system
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


_own_limit: ContextVar[int | None] = ContextVar("own_limit", default=None)


@contextmanager
def limited_to(size: int | None) -> Iterator[None]:
    """Plan for a process that is stopped at `size` bytes, by a watcher that we cannot see."""
    token = _own_limit.set(size)
    try:
        yield
    finally:
        _own_limit.reset(token)


def free_host_memory() -> int:
    """Bytes, within what is available, `limited_to`, a container's limit and `ulimit -v`."""
    process = psutil.Process()
    used = process.memory_info()
    limits = [psutil.virtual_memory().available]
    if own := _own_limit.get():
        limits.append(own - used.rss)
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # there is no container, or its limit is "max"
            limits.append(int(Path(path).read_text()) - used.rss)
    if hasattr(process, "rlimit"):  # Windows and macOS enforce none
        address_space, _ = process.rlimit(psutil.RLIMIT_AS)
        if address_space != psutil.RLIM_INFINITY:
            limits.append(address_space - used.vms)
    return max(min(limits), 0)
