"""Compile a kernel when it is first needed, and keep it on disk where that is possible."""

import hashlib
import re
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

import numpy as np
from numba import njit
from numba.core import event

from .lanes import KERNEL_OPTIONS

_KEPT = "torchmgm keeps them for later runs."
_NOT_KEPT = "No cache can be written. To spare later runs this wait, set NUMBA_CACHE_DIR."
_lock = threading.Lock()
_compiled: dict[tuple[Callable[..., Any], np.dtype], Any] = {}
_announced = threading.Event()


class _Announcer(event.Listener):
    """Numba tells its listeners of a compilation only if it has found none on disk."""

    def __init__(self, kept: bool) -> None:
        self.kept = kept

    def on_start(self, _: Any) -> None:
        if not _announced.is_set():
            _announced.set()
            fate = _KEPT if self.kept else _NOT_KEPT
            sys.stderr.write(
                f"Compiling the kernels that this job needs, for up to a minute. {fate}\n"
            )

    def on_end(self, _: Any) -> None:
        pass


def source_files(folder: Path) -> list[Path]:
    """The files of the kernels in `folder`: its own, the shared ones, and their imports."""
    own = {*folder.glob("*.py"), *Path(__file__).parent.glob("*.py")}
    imported = {
        file.parents[len(dots) - 1].joinpath(*module.split(".")).with_suffix(".py")
        for file in own
        for dots, module in re.findall(r"^from (\.+)(\w[\w.]*)", file.read_text("utf-8"), re.M)
    }
    return sorted(file for file in own | imported if file.exists())


@cache
def _digest(folder: Path) -> str:
    return hashlib.sha256(b"".join(map(Path.read_bytes, source_files(folder)))).hexdigest()


def _dispatcher(kernel: Callable[..., Any], precision: np.dtype) -> Any:
    # Numba's cache notices a change only in the function's own file, and two processes that add
    # different signatures to one function can swap their files. A name for each mends both.
    digest = _digest(Path(kernel.__code__.co_filename).parent)
    function = FunctionType(kernel.__code__, kernel.__globals__)
    function.__qualname__ = f"{kernel.__name__}_{precision}_{digest[:12]}"
    try:
        dispatcher = njit(cache=True, **KERNEL_OPTIONS)(function)
    except RuntimeError:  # neither the package's folder nor the user's cache can be written to
        return njit(**KERNEL_OPTIONS)(function)
    _guard_loading(dispatcher._cache)
    return dispatcher


def _guard_loading(files: Any) -> None:
    """Make Numba's cached `files` load without its compiler, and a damaged one count as absent.

    Before it looks on disk, Numba sets up its library and its allocator. They take 40 MB, and our
    kernels allocate nothing. The way around is private to Numba, and is taken only if it is there.
    """
    read = getattr(files, "_load_overload", files.load_overload)

    def load(signature: Any, context: Any) -> Any:
        try:
            return read(signature, context)
        except PermissionError:  # on Windows, while another process replaces the file
            return None
        except Exception:  # unpickling a damaged file can raise anything
            with suppress(OSError):
                files.flush()  # saving reads the index too, so it must be a sound one
            return None

    files.load_overload = load


def is_ready(kernel: Callable[..., Any], precision: np.dtype) -> bool:
    """Whether `kernel` can be had without compiling: in this process, or from the disk."""
    return (kernel, precision) in _compiled or _is_on_disk(kernel, precision)


@cache
def _is_on_disk(kernel: Callable[..., Any], precision: np.dtype) -> bool:
    dispatcher = _dispatcher(kernel, precision)
    try:  # Numba's index is private, and lists the processors that it has machine code for
        processor = dispatcher.targetctx.codegen().magic_tuple()
        return any(processor in key for key in dispatcher._cache._cache_file._load_index())
    except Exception:  # there is no cache, it is damaged, or Numba has changed
        return False


def compile_kernel(kernel: Callable[..., Any], precision: np.dtype, *example: Any) -> Any:
    """`kernel` for arguments like `example`: from the disk, or else compiled and kept there."""
    dispatcher = _dispatcher(kernel, precision)
    with event.install_listener(
        "numba:compile", _Announcer(dispatcher.stats.cache_path is not None)
    ):
        try:
            dispatcher.compile(tuple(map(dispatcher.typeof_pyval, example)))
        except OSError:  # a full disk loses only the copy for the next run
            if not dispatcher.signatures:
                raise
    dispatcher.disable_compile()  # arguments of other types are a mistake, not a reason to wait
    return dispatcher


def compiled(kernel: Callable[..., Any], precision: np.dtype, *example: Any) -> Any:
    """`compile_kernel`, once in each process."""
    if (kernel, precision) not in _compiled:
        with _lock:
            if (kernel, precision) not in _compiled:
                _compiled[kernel, precision] = compile_kernel(kernel, precision, *example)
    return _compiled[kernel, precision]
