"""Progress bars, and what is said when regressions do not converge or memory runs out."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial, wraps
from typing import Any, TypeVar, cast

from tqdm import tqdm

from ...common.notices import warn
from ...model.problems.memory import WAYS_OUT
from ...solver.memory import within_memory
from ...solver.threads import kept_threads, numpy_on_one_thread

Method = TypeVar("Method", bound=Callable[..., Any])


def progress_bar(verbose: Any, total: int | None, label: str, unit: str) -> tqdm:
    """A bar on standard error that appears once the work has taken a second."""
    watched = hasattr(sys.stderr, "isatty") and sys.stderr.isatty() or "ipykernel" in sys.modules
    return tqdm(
        total=total,
        desc=label,
        unit=f" {unit}",
        disable=not (watched if verbose == "auto" else verbose),
        delay=1,
        mininterval=0.1 if watched else 5,
        leave=not watched,
    )


@contextmanager
def pass_bar(verbose: Any) -> Iterator[Callable[[int], None]]:
    """A `Fitter.progress`. The passes are not known beforehand, so the total grows with each."""
    with progress_bar(verbose, 0, "Testing", "columns") as bar:

        def update(targets: int) -> None:
            if targets < 0:
                bar.total -= targets
            else:
                bar.update(targets)

        yield update


def announce(notices: list[str]) -> list[str]:
    """Warn about each of `notices`, and return them."""
    for notice in notices:
        warn(notice)
    return notices


def retries_in_less_memory(method: Method) -> Method:
    """Run `method` again in smaller operations if memory runs out, and then say what to do."""

    @wraps(method)
    def retrying(*arguments: Any, **keywords: Any) -> Any:
        message = f"Memory ran out, even in the smallest steps. To go on, {WAYS_OUT}."
        with numpy_on_one_thread(), kept_threads():
            return within_memory(partial(method, *arguments, **keywords), message)

    return cast(Method, retrying)
