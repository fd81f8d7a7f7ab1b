"""A device's free memory, the sizes of operations that suit it, and what to do when it runs out."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import cache
from typing import TypeVar

import torch

from ..common.errors import DoesNotFit
from ..common.host_memory import free_host_memory
from .sums import BLOCK_ROWS

Result = TypeVar("Result")

# An operation's temporaries come to at most this many of its largest, as `Budget` counts it.
TEMPORARIES = 8
_ASSUMED_MEMORY = 8 << 30  # for devices that cannot say
_SMALLEST_OPERATION = 1 << 14  # elements; smaller ones would save nothing that matters
_RETRIES = (1, 4, 32)  # by how much each attempt shrinks the operations
# Only CUDA's own allocator raises a class of its own. These are the others', in lower case.
_OUT_OF_MEMORY = (
    "out of memory",
    "can't allocate memory",
    "not enough memory",
    "bad_alloc",
    "alloc_failed",
    "can't start new thread",
)

_sharers: ContextVar[int] = ContextVar("sharers", default=1)
_shrinking: ContextVar[int] = ContextVar("shrinking", default=1)


@dataclass(frozen=True)
class Budget:
    """Sizes, in tensor elements, that suit a device. They change the speed, never the answer."""

    tile: int  # the largest temporary of a full gradient
    bucket: int  # the largest stack of working-set columns
    small_bucket: int  # below this, padding costs less than launching another bucket
    idle: int  # a round that handles less spends its time launching operations
    rows: int = BLOCK_ROWS  # longer tables are summed block by block, on every device


_CPU_BUDGET = Budget(tile=1 << 21, bucket=1 << 21, small_bucket=1 << 19, idle=1 << 18)


def budget_for(device: torch.device, dtype: torch.dtype) -> Budget:
    """Cache-sized operations for a CPU, and for anything else the few that fill half its memory."""
    budget = _CPU_BUDGET
    if device.type != "cpu":
        elements = free_memory(device) // (2 * TEMPORARIES * dtype.itemsize)
        elements = max(elements, _SMALLEST_OPERATION)
        budget = Budget(elements // 2, elements, min(elements, 1 << 25), idle=1 << 22)
    if (shrinking := _shrinking.get()) == 1:
        return budget
    names = ("tile", "bucket", "small_bucket", "idle")
    return replace(budget, **{name: getattr(budget, name) // shrinking for name in names})


def free_memory(device: torch.device) -> int:
    """This worker's share of the bytes that can still be allocated on `device`."""
    return _unallocated(device) // _sharers.get()


def _unallocated(device: torch.device) -> int:
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    if device.type == "mps":
        return torch.mps.recommended_max_memory() - torch.mps.current_allocated_memory()
    return free_host_memory() if device.type == "cpu" else _ASSUMED_MEMORY


@contextmanager
def _setting(variable: ContextVar[int], value: int) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


@contextmanager
def shared_among(workers: int) -> Iterator[None]:
    """Plan for a share of the memory, because `workers` use the device at once."""
    with _setting(_sharers, _sharers.get() * workers):
        yield


def is_out_of_memory(error: BaseException) -> bool:
    worded = any(words in str(error).lower() for words in _OUT_OF_MEMORY)
    return worded or isinstance(error, torch.OutOfMemoryError | MemoryError)


def within_memory(work: Callable[[], Result], message: str) -> Result:
    """`work`, tried again in smaller operations if memory runs out. Else DoesNotFit(`message`)."""
    for shrinking in _RETRIES:
        try:
            with _setting(_shrinking, shrinking):
                return work()
        except (RuntimeError, MemoryError) as error:
            if isinstance(error, DoesNotFit) or not is_out_of_memory(error):
                raise
    # Only here, outside the except block, has the traceback let go of the tensors.
    raise DoesNotFit(message)


@cache
def keep_freed_memory() -> None:
    """Spare the solver a page fault for every 4 kB of every temporary, about a tenth of its time.

    glibc hands a block back to the system if it is the largest yet freed, up to 32 MB.
    """
    torch.empty(31 << 20, dtype=torch.uint8, device="cpu")
