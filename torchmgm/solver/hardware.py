"""What a device can hold, how large an operation it likes, and its arithmetic settings."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import torch

from .threads import one_thread_each

_ASSUMED_MEMORY = 8 << 30  # for devices that cannot say
_NATIVE = {"cpu", "cuda", "mps", "xpu"}


@dataclass(frozen=True)
class Budget:
    """Sizes, in tensor elements, that suit a device. They change the speed, never the answer."""

    tile: int  # the largest temporary of a full gradient
    bucket: int  # the largest stack of working-set columns
    small_bucket: int  # below this, padding costs less than launching another bucket
    rows: int  # longer tables are summed over blocks of this many rows
    idle: int  # a round that handles less spends its time launching operations


_CPU_BUDGET = Budget(tile=1 << 21, bucket=1 << 21, small_bucket=1 << 19, rows=1 << 13, idle=1 << 18)


def budget_for(device: torch.device) -> Budget:
    """Cache-sized operations for a CPU, and a few large ones for anything else."""
    if device.type == "cpu":
        return _CPU_BUDGET
    elements = max(free_memory(device) // 32, 1 << 22)
    small = min(elements, 1 << 25)
    return Budget(
        tile=elements // 2, bucket=elements, small_bucket=small, rows=1 << 18, idle=1 << 22
    )


@cache
def keep_freed_memory() -> None:
    """Spare the solver a page fault for every 4 kB of every temporary, about a tenth of its time.

    glibc hands a block back to the system if it is the largest yet freed, up to 32 MB.
    """
    torch.empty(31 << 20, dtype=torch.uint8, device="cpu")


def best_device(dtype: torch.dtype) -> torch.device:
    """CUDA, else an Apple GPU (which has no float64), else the CPU."""
    if torch.cuda.is_available():
        return torch.device("cuda")
    apple = dtype == torch.float32 and torch.backends.mps.is_available()
    return torch.device("mps" if apple else "cpu")


def free_memory(device: torch.device) -> int:
    """Bytes that can still be allocated on `device`."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    if device.type == "mps":
        return torch.mps.recommended_max_memory() - torch.mps.current_allocated_memory()
    return _host_memory() if device.type == "cpu" else _ASSUMED_MEMORY


def _host_memory() -> int:
    memory = _ASSUMED_MEMORY
    with suppress(AttributeError, ValueError, OSError):
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with suppress(OSError, IndexError):
        memory = 1024 * int(Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0])
    with suppress(OSError, ValueError):  # a container's limit
        memory = min(memory, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return memory


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Switch off autograd, autocast and TF32, whose rounding exceeds the tolerance.

    It also takes the cores from torch, for the tasks of `threads`.
    """
    with ExitStack() as stack:
        # Inference mode makes small operations cheaper, but hides syncs from a simulated device.
        stack.enter_context(torch.inference_mode() if device.type in _NATIVE else torch.no_grad())
        stack.enter_context(one_thread_each())
        for kind in {device.type, "cpu"} & _NATIVE:
            if torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        for backend in (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul):  # type: ignore[attr-defined]
            if backend.fp32_precision not in ("ieee", "none"):
                stack.callback(setattr, backend, "fp32_precision", backend.fp32_precision)
                backend.fp32_precision = "ieee"
        yield
