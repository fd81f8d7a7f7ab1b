"""Progress bars, and the warning about regressions that did not converge."""

import sys
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from tqdm import tqdm

from ..common.notices import count, quoted, warn
from ..model.coefficients import Failures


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


def announce(notices: list[str]) -> list[str]:
    """Warn about each of `notices`, and return them."""
    for notice in notices:
        warn(notice)
    return notices


def report_failures(names: np.ndarray, failures: Failures) -> list[str]:
    """Warn about nodes with `failures`, and return the warning as a notice."""
    if not failures.counts.any():
        return []
    message = (
        f"{count(int(failures.counts.sum()), 'regression')} did not converge, for "
        f"{quoted(names[failures.counts > 0])}. The worst KKT violation is {failures.worst:.2g}. "
        "Raise max_iter, or use dtype=torch.float64 (--float64) with a small tol or with "
        "unstandardised columns."
    )
    warn(message, ConvergenceWarning)
    return [message]
