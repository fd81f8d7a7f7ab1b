"""What the analyses that rerun a whole estimator have in common."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, clone
from sklearn.utils.validation import check_is_fitted

from ..analysis.refits import Graphs, Refits, Tested
from ..common.storage import PathLike
from ..model.factors import Factors
from ..tables.ranks import without_ranks
from . import checks
from .feedback import progress_bar, report_failures
from .fixed import MixedGraphicalModel
from .resampled import Work, run_to_the_end
from .saving import save
from .tuned import TunedMixedGraphicalModel

Refittable = MixedGraphicalModel | TunedMixedGraphicalModel


def refittable(
    estimator: Any, default: Callable[[], Refittable] = TunedMixedGraphicalModel
) -> Refittable:
    """A copy of `estimator`, or else the default."""
    if estimator is None:
        return default()
    if not isinstance(estimator, Refittable):
        raise ValueError(
            "estimator must be a MixedGraphicalModel, a TunedMixedGraphicalModel or None, "
            f"not {estimator!r}."
        )
    return clone(estimator)


def refit_all(
    refits: Refits, work: Work, checkpoint: Any, verbose: Any, label: str
) -> tuple[Graphs, list[str]]:
    """The graph of each of the samples, in order, and any notice of regressions that failed."""
    checks.optional_path("checkpoint", checkpoint)
    linear = work.settings.linear_scores or isinstance(refits.estimate, Tested)
    work = work._replace(
        table=without_ranks(work.table), settings=replace(work.settings, linear_scores=linear)
    )
    bar = partial(progress_bar, verbose, label=label, unit="refits")
    record = work.checkpoint(checkpoint, estimator=repr(refits))
    done, graphs = run_to_the_end(refits, Graphs, work, record, bar)
    return graphs.take(np.argsort(done)), report_failures(
        Factors.of(work.table).names, graphs.failures
    )


class Analysis(BaseEstimator):
    """A result that can be saved."""

    def save(self, path: PathLike) -> None:
        """Write the result to one file, atomically. `torchmgm.load` reads it back."""
        self._require_fitted()
        save(self, path)

    def _require_fitted(self) -> None:
        check_is_fitted(self, "nodes_")

    def _describe(self, factors: Factors, rows: int, notices: list[str]) -> None:
        self._factors = factors
        self.nodes_ = factors.names
        self.n_rows_ = rows
        self.notices_ = notices
