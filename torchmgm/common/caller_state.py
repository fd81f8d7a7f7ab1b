"""Neither trip on the caller's global settings, nor leave them changed."""

import inspect
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import wraps
from typing import Any, Generic, Literal, TypeVar, cast

import numpy as np

Value = TypeVar("Value")
Public = TypeVar("Public", bound=Callable[..., Any])

# NumPy's own warnings name no column, so users get the package's notices instead. The tests set
# this to "warn", and fail on any.
ON_ERROR: Literal["ignore", "warn"] = "ignore"


class ProcessWide(Generic[Value]):
    """A change to a setting of the whole process, which threads may need at overlapping times.

    The first to arrive makes the change, and the last to leave undoes it. If each did both, the
    later one would take the changed setting for the caller's, and restore that.
    """

    def __init__(self, change: Callable[[], AbstractContextManager[Value]]) -> None:
        self._change = change
        self._lock = threading.Lock()
        self._users = 0
        self._undo = ExitStack()

    @contextmanager
    def __call__(self) -> Iterator[Value]:
        with self._lock:
            if not self._users:
                self._value = self._undo.enter_context(self._change())
            self._users += 1
        try:
            yield self._value
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._undo.close()


def with_own_errstate(public: Public) -> Public:
    """Run a function, or a class's public methods, under our own handling of NumPy's errors.

    A chance that underflows to 0 is no error here, whatever the caller's `np.errstate` says.
    """
    if inspect.isclass(public):
        for name, method in list(vars(public).items()):
            if inspect.isfunction(method) and not name.startswith("_"):
                setattr(public, name, with_own_errstate(method))
        return cast(Public, public)

    @wraps(public)
    def guarded(*arguments: Any, **keywords: Any) -> Any:
        with np.errstate(all=ON_ERROR, under="ignore"):
            return public(*arguments, **keywords)

    return cast(Public, guarded)
