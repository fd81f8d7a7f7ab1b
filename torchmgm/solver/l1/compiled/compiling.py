"""Compile the kernels once for each precision, and keep them on disk where that is possible."""

import hashlib
import sys
import threading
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


def _dispatcher(precision: np.dtype) -> Any:
    # Numba's cache notices a change only in the function's own file, and two processes that add
    # different signatures to one function can swap their files. A name for each mends both.
    folder = Path(__file__).parent
    sources = sorted([*folder.glob("*.py"), folder.parent / "tuning_constants.py"])
    digest = hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()
    function = FunctionType(rounds.advance.__code__, rounds.advance.__globals__)
    function.__qualname__ = f"advance_{precision}_{digest[:12]}"
    try:
        dispatcher = njit(cache=True, **KERNEL_OPTIONS)(function)
    except RuntimeError:  # neither the package's folder nor the user's cache can be written to
        return njit(**KERNEL_OPTIONS)(function)
    _load_without_the_compiler(dispatcher)
    return dispatcher


def _load_without_the_compiler(dispatcher: Any) -> None:
    """Skip what Numba sets up before it looks on disk: its library, and its allocator.

    They take 40 MB, and our kernels allocate nothing. A compilation sets them up for itself. The
    names are private to Numba, and where they are absent it loads in its usual way.
    """
    cache: Any = getattr(dispatcher, "_cache", None)
    if not hasattr(cache, "_load_overload"):
        return

    def load(signature: Any, context: Any) -> Any:
        try:
            return cache._load_overload(signature, context)
        except PermissionError:  # on Windows, while another process replaces the file
            return None

    cache.load_overload = load


def _compile(precision: np.dtype, example: tuple[Any, ...]) -> Any:
    dispatcher = _dispatcher(precision)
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
            _compiled[precision] = _compile(precision, example)
        return _compiled[precision]
