"""Bootstrap intervals for edge weights."""

from functools import reduce
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from ..analysis.bootstrap import WeighEdges, summarize
from ..model.coefficients import Failures
from ..model.edges import edge_table
from ..model.problems.regressions import NodeRegressions
from ..resampling import draws
from ..resampling.tally import symmetric
from ..resampling.workers import run_chunks
from . import checks
from .conventions import second_argument_is_weights
from .feedback import announce, progress_bar, report_failures, retries_in_less_memory
from .fixed import MixedGraphicalModel
from .resampled import base_model, resources

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class EdgeBootstrap(BaseEstimator):
    """Percentile intervals for the edge weights of a model at its ρ.

    The penalty shrinks weights towards zero, so an interval shows how much the estimate varies.
    It is not a test of whether the edge exists: `StabilitySelection` answers that.

    Parameters
    ----------
    estimator : MixedGraphicalModel, optional
    n_resamples : int, default 200
    level : float, default 0.95
    random_state, n_jobs, chunk_size
        As in `StabilitySelection`.

    Attributes
    ----------
    intervals_ : DataFrame
        The whole table's edges, then those seen only in resamples: source, target, kind, weight,
        sign, lower, upper and frequency. A resample of the opposite sign counts as negative.
    lower_, upper_, frequencies_ : ndarray of shape (d, d)
    nodes_, notices_
        As in `MixedGraphicalModel`.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from torchmgm import EdgeBootstrap
    >>> strongest = EdgeBootstrap(n_resamples=50).fit(load_iris().data).intervals_.iloc[0]
    >>> bool(0 < strongest.lower < strongest.weight < strongest.upper)
    True
    """

    def __init__(
        self,
        estimator: MixedGraphicalModel | None = None,
        n_resamples: int = 200,
        level: float = 0.95,
        random_state: Any = 0,
        n_jobs: int | None = None,
        *,
        chunk_size: int | None = None,
    ) -> None:
        self.estimator = estimator
        self.n_resamples = n_resamples
        self.level = level
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.chunk_size = chunk_size

    @second_argument_is_weights
    @retries_in_less_memory
    def fit(self, X: Any, sample_weight: Any = None, groups: Any = None, *, y: Any = None) -> Self:
        """Resample rows, or whole `groups`, with replacement. Weights follow their rows."""
        model = base_model(self.estimator)
        rho, level = checks.strength("rho", model.rho), checks.number("level", self.level, most=1)
        number = checks.whole("n_resamples", self.n_resamples, 2)
        where = resources(model, self.n_jobs, self.chunk_size)
        table, settings = model._prepare(X, sample_weight, groups, fits=number)
        units = draws.Units.of(table)
        units.require(2, "the bootstrap")
        samples = draws.bootstraps(units, number, checks.generator(self.random_state))
        whole, self.notices_ = model._solve(NodeRegressions(table, settings), np.array([rho]))
        job, parts = WeighEdges(rho, whole.signs[0]), []
        with progress_bar(model.verbose, number, "Bootstrap", "resamples") as bar:
            for numbers, part in run_chunks(job, table, settings, dict(enumerate(samples)), where):
                parts.append(part)
                bar.update(len(numbers))
        weights, failures = zip(*parts, strict=True)

        self.nodes_ = whole.factors.names
        degenerate = draws.degenerate_counts(table, samples)
        self.notices_ += announce(draws.degenerate_notices(self.nodes_, degenerate, number))
        self.notices_ += report_failures(self.nodes_, reduce(Failures.merge, failures))
        summary = summarize(sparse.vstack(weights, format="csr"), level)
        self.lower_, self.upper_, self.frequencies_ = symmetric(summary)
        self.intervals_ = edge_table(
            whole.factors,
            whole.adjacency[0] | (self.frequencies_ > 0),
            weight=whole.weights[0],
            sign=whole.signs[0].astype(int),
            lower=self.lower_,
            upper=self.upper_,
            frequency=self.frequencies_,
        ).sort_values(["weight", "frequency"], ascending=False, ignore_index=True)
        return self

    def plot(self, ax: "Axes | None" = None, top: int = 30) -> "Axes":
        """Draw the `top` strongest edges with their intervals. Returns the axes."""
        from ..report.curves import plot_intervals

        check_is_fitted(self)
        return plot_intervals(self.intervals_.head(top), self.level, ax)
