"""Compile the kernels once for each precision, and keep them on disk where that is possible."""

import hashlib
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import FunctionType
from typing import Any

import numpy as np
from numba import njit
from numba.core import event

from . import rounds
from .lanes import KERNEL_OPTIONS

_lock = threading.Lock()
_compiled: dict[np.dtype, Any] = {}


class _Announcer(event.Listener):
    """Numba tells its listeners of a compilation only if it has found none on disk."""

    def __init__(self, precision: np.dtype) -> None:
        self.message = (
            f"Compiling torchmgm's {precision} kernels. "
            "This happens once, and takes about a minute.\n"
        )

    def on_start(self, _: Any) -> None:
        sys.stderr.write(self.message)
        self.message = ""

    def on_end(self, _: Any) -> None:
        pass


def source_files() -> list[Path]:
    """The kernels' own files, and those whose constants are compiled into them."""
    solver = Path(__file__).parents[2]
    constants = [solver / "l1" / "tuning_constants.py", solver / "smooth" / "poisson.py"]
    return sorted([*Path(__file__).parent.glob("*.py"), *constants])


def _dispatcher(kernel: Callable[..., Any], precision: np.dtype) -> Any:
    # Numba's cache notices a change only in the function's own file, and two processes that add
    # different signatures to one function can swap their files. A name for each mends both.
    digest = hashlib.sha256(b"".join(file.read_bytes() for file in source_files())).hexdigest()
    function = FunctionType(kernel.__code__, kernel.__globals__)
    function.__qualname__ = f"{kernel.__name__}_{precision}_{digest[:12]}"
    try:
        dispatcher = njit(cache=True, **KERNEL_OPTIONS)(function)
    except RuntimeError:  # neither the package's folder nor the user's cache can be written to
        return njit(**KERNEL_OPTIONS)(function)
    _guard_loading(dispatcher._cache)
    return dispatcher


def _guard_loading(cache: Any) -> None:
    """Make Numba's `cache` load without its compiler, and treat a damaged file as an absent one.

    Before it looks on disk, Numba sets up its library and its allocator. They take 40 MB, and our
    kernels allocate nothing. The way around is private to Numba, and is taken only if it is there.
    """
    read = getattr(cache, "_load_overload", cache.load_overload)

    def load(signature: Any, context: Any) -> Any:
        try:
            return read(signature, context)
        except PermissionError:  # on Windows, while another process replaces the file
            return None
        except Exception:  # unpickling a damaged file can raise anything
            with suppress(OSError):
                cache.flush()  # saving reads the index too, so it must be a sound one
            return None

    cache.load_overload = load


def compile_kernel(kernel: Callable[..., Any], precision: np.dtype, *example: Any) -> Any:
    """`kernel` for arguments like `example`: from the disk, or else compiled and kept there."""
    dispatcher = _dispatcher(kernel, precision)
    with event.install_listener("numba:compile", _Announcer(precision)):
        try:
            dispatcher.compile(tuple(map(dispatcher.typeof_pyval, example)))
        except OSError:  # a full disk loses only the copy for the next run
            if not dispatcher.signatures:
                raise
    dispatcher.disable_compile()  # arguments of other types are a mistake, not a reason to wait
    return dispatcher


def compiled_advance(*example: Any) -> Any:
    """`rounds.advance`, ready for arguments like `example`."""
    precision = example[0].means.dtype
    with _lock:
        if precision not in _compiled:
            _compiled[precision] = compile_kernel(rounds.advance, precision, *example)
        return _compiled[precision]
