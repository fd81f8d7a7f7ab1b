"""Bootstrap intervals for the weights or the strengths of edges."""

from functools import reduce
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from ...analysis.bootstrap import WeighEdges, against_signs, summarize
from ...common.caller_state import with_own_errstate
from ...common.storage import PathLike
from ...model.coefficients import Failures
from ...model.edges import edge_table
from ...resampling import draws
from ...resampling.tally import symmetric
from ..base import view_of
from ..fixed import MixedGraphicalModel
from ..predictive import fit_prepared
from ..support import checks
from ..support.conventions import second_argument_is_weights
from ..support.feedback import announce, retries_in_less_memory
from ..support.jobs import Resamples, run_job
from ..support.recipes import FixedRecipe
from .refitting import Refittable, recipe_of, refit_all, refittable

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@with_own_errstate
class EdgeBootstrap(BaseEstimator):
    """Percentile intervals for the edges of a model, over resamples of its table.

    An edge that is not selected counts as 0, so an interval shows how much the estimate varies.
    It is not a test of whether the edge exists: the tuned model's q-values are.

    Parameters
    ----------
    estimator : MixedGraphicalModel or TunedMixedGraphicalModel, optional
        By default, a `MixedGraphicalModel`. The tuned model is tuned again on each resample.
    n_resamples : int, default 200
    level : float, default 0.95
    random_state, n_jobs, chunk_size, checkpoint
        As in `StabilitySelection`. Only a run of strengths takes a checkpoint.
    measure : {"auto", "weight", "strength"}, default "auto"
        "auto" is the weight at a fixed ρ, and the strength for the tuned model.

    Attributes
    ----------
    intervals_ : DataFrame
        The whole table's edges, then those seen only in resamples: source, target, kind, weight or
        strength, sign, lower, upper and frequency. A resample of the opposite sign is negative.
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
        estimator: Refittable | None = None,
        n_resamples: int = 200,
        level: float = 0.95,
        random_state: Any = 0,
        n_jobs: int | None = None,
        *,
        chunk_size: int | None = None,
        measure: str = "auto",
        checkpoint: PathLike | None = None,
    ) -> None:
        self.estimator = estimator
        self.n_resamples = n_resamples
        self.level = level
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.chunk_size = chunk_size
        self.measure = measure
        self.checkpoint = checkpoint

    @second_argument_is_weights
    @retries_in_less_memory
    def fit(self, X: Any, sample_weight: Any = None, groups: Any = None, *, y: Any = None) -> Self:
        """Resample rows, or whole `groups`, with replacement. Weights follow their rows."""
        model = refittable(self.estimator, MixedGraphicalModel)
        recipe, measure = recipe_of(model), self._measure(model)
        level = checks.number("level", self.level, most=1)
        number = checks.whole("n_resamples", self.n_resamples, 2)
        where = recipe.options.resources(self.n_jobs, self.chunk_size)
        table, settings = recipe.prepare(X, sample_weight, groups, fits=number)
        units = draws.Units.of(table)
        units.require(2, "the bootstrap")
        resamples = Resamples(
            table,
            settings,
            draws.bootstraps(units, number, checks.generator(self.random_state)),
            where,
        )
        fit_prepared(model, recipe, table, settings)
        view = view_of(model)
        self.nodes_ = model.nodes_
        signs = view.matrix(view.edges["sign"]).astype(int)
        if measure == "weight":
            whole = model.edge_weights_
            (values, failures) = self._weights(FixedRecipe.of(model), resamples, signs)
        else:
            graphs, failures = refit_all(recipe, resamples, self.checkpoint, "Bootstrap")
            whole = view.sizes
            values = against_signs(graphs, signs)
        degenerate = draws.degenerate_notices(
            self.nodes_, draws.degenerate_counts(table, resamples.samples), number
        )
        self.notices_ = [*model.notices_, *announce(degenerate), *failures]
        self.lower_, self.upper_, self.frequencies_ = symmetric(summarize(values, level))
        self.intervals_ = edge_table(
            view.factors,
            model.adjacency_ | (self.frequencies_ > 0),
            **{measure: whole},
            sign=signs,
            lower=self.lower_,
            upper=self.upper_,
            frequency=self.frequencies_,
        ).sort_values([measure, "frequency"], ascending=False, ignore_index=True)
        return self

    def _measure(self, model: Refittable) -> str:
        fixed = isinstance(model, MixedGraphicalModel)
        allowed = ("auto", "weight", "strength") if fixed else ("auto", "strength")
        measure = checks.choice("measure", self.measure, *allowed).replace("auto", allowed[1])
        if measure == "weight" and self.checkpoint is not None:
            raise ValueError("A checkpoint needs measure='strength'.")
        return measure

    def _weights(
        self, recipe: FixedRecipe, resamples: Resamples, signs: np.ndarray
    ) -> tuple[sparse.csr_array, list[str]]:
        job = WeighEdges(recipe.rho, signs)
        parts = run_job(job, resamples, recipe.options.verbose)
        weights, failures = zip(*parts, strict=True)
        notices = reduce(Failures.merge, failures).report(self.nodes_)
        return sparse.vstack(weights, format="csr"), notices

    def plot(self, ax: "Axes | None" = None, top: int = 30) -> "Axes":
        """Draw the `top` strongest edges with their intervals. Returns the axes."""
        from ...report.curves import plot_intervals

        check_is_fitted(self)
        return plot_intervals(self.intervals_.head(top), self.level, ax)
