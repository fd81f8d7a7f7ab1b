"""Bootstrap intervals for edges and centralities."""

from functools import reduce
from operator import add
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from ...analysis import bootstrap
from ...analysis.centrality import INDICES, centralities_of_edges
from ...analysis.refits import Graphs
from ...common.caller_state import with_own_errstate
from ...common.keys import distinct
from ...common.notices import count
from ...common.records import Arrays, from_arrays, to_arrays
from ...common.storage import PathLike
from ...model.edges import edge_table
from ...report import curves, exports, indices
from ...resampling import draws
from ...resampling.tally import among, used_columns
from ...tables import find_names
from ..base import bundle_of, view_of
from ..centrality import communities_of, labels_as_array, labels_from_array
from ..fixed import MixedGraphicalModel
from ..predictive import fit_prepared
from ..saving import Saveable, methods_of, on_demand, summary_of
from ..support import checks
from ..support.conventions import second_argument_is_weights
from ..support.feedback import announce, progress_bar, retries_in_less_memory
from ..support.jobs import Resamples, run_job
from ..support.recipes import FixedRecipe, Recipe
from .refitting import Refittable, recipe_of, refit_all, refittable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PLOTTED = 30  # edges


class _Draws(NamedTuple):
    edge_draws: csr_array  # (resamples, nodes²)


@with_own_errstate
class EdgeBootstrap(Saveable):
    """Intervals for the edges and the centralities of a model, over resamples of its table.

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
        "auto" is the weight at a fixed ρ, and the strength for the tuned model. Centralities are
        of the same measure.
    communities : Series, dict or list, optional
        For the bridge indices, as in `centrality`. By default, those of the whole table's graph.

    Attributes
    ----------
    intervals_ : DataFrame
        The whole table's edges, then those seen only in resamples: source, target, kind, weight or
        strength, sign, lower, upper and frequency. A resample of the opposite sign is negative.
    centrality_intervals_ : DataFrame
        node, measure, estimate, lower and upper.
    lower_, upper_, frequencies_ : ndarray of shape (d, d)
    estimator_, communities_
        The estimator, fitted to the whole table, and the communities of the bridge indices.
    nodes_, n_rows_, notices_
        As in `MixedGraphicalModel`.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from torchmgm import EdgeBootstrap
    >>> strongest = EdgeBootstrap(n_resamples=50).fit(load_iris().data).intervals_.iloc[0]
    >>> bool(0 < strongest.lower < strongest.weight < strongest.upper)
    True
    """

    estimator_: Refittable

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
        communities: Any = None,
    ) -> None:
        self.estimator = estimator
        self.n_resamples = n_resamples
        self.level = level
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.chunk_size = chunk_size
        self.measure = measure
        self.checkpoint = checkpoint
        self.communities = communities

    @second_argument_is_weights
    @retries_in_less_memory
    def fit(self, X: Any, sample_weight: Any = None, groups: Any = None, *, y: Any = None) -> Self:
        """Resample rows, or whole `groups`, with replacement. Weights follow their rows."""
        model = refittable(self.estimator, MixedGraphicalModel)
        recipe, measure = recipe_of(model), self._measure(model)
        checks.number("level", self.level, most=1)
        number = checks.whole("n_resamples", self.n_resamples, 2)
        where = recipe.options.resources(self.n_jobs, self.chunk_size)
        table, settings = recipe.prepare(X, sample_weight, groups, fits=number)
        units = draws.Units.of(table)
        units.require(2, "the bootstrap")
        samples = draws.bootstraps(units, number, checks.generator(self.random_state))
        fit_prepared(model, recipe, table, settings)
        view = view_of(model)
        communities = communities_of(list(model.nodes_), view.bonds, self.communities)

        graphs, failures = self._refit(recipe, measure, Resamples(table, settings, samples, where))
        with progress_bar(recipe.options.verbose, number, "Centralities", "graphs") as bar:
            by_node = bootstrap.centralities_of(graphs, pd.factorize(communities)[0], bar.update)
        degenerate = draws.degenerate_counts(table, samples)
        notices = announce(draws.degenerate_notices(model.nodes_, degenerate, number))
        self.estimator_ = model
        self._describe(view.factors, model.n_rows_, [*model.notices_, *notices, *failures])
        self._adopt(measure, communities, bootstrap.against_signs(graphs, view.table()), by_node)
        return self

    @on_demand
    def lower_(self) -> np.ndarray:
        return self._intervals.matrix("lower", "lower_")

    @on_demand
    def upper_(self) -> np.ndarray:
        return self._intervals.matrix("upper", "upper_")

    @on_demand
    def frequencies_(self) -> np.ndarray:
        return self._intervals.matrix("frequency", "frequencies_")

    def edge_difference(self, edge: Any, other: Any) -> pd.Series:
        """Whether two edges, each a pair of nodes, differ in size.

        The result has difference, lower, upper, and differs: whether the interval leaves out 0.
        It makes no allowance for asking about many pairs.
        """
        self._require_fitted()
        ends = [sorted(self._places(pair, "Each edge")) for pair in (edge, other)]
        keys = np.array([lower * len(self.nodes_) + higher for lower, higher in ends])
        one, two = (among(self._edge_draws, key).toarray()[:, 0] for key in keys[:, None])
        estimate = np.subtract(*self._intervals.at(keys)[self._measured])
        return _difference(estimate, bootstrap.percentiles(one - two, self.level))

    def centrality_difference(self, node: Any, other: Any, measure: str = "strength") -> pd.Series:
        """Whether two nodes differ in one centrality. The result is that of `edge_difference`."""
        self._require_fitted()
        index = INDICES.index(checks.choice("measure", measure, *INDICES))
        one, two = self._places((node, other), "centrality_difference")
        estimate = self._indices[one, index] - self._indices[two, index]
        resampled = self._index_draws[:, one, index] - self._index_draws[:, two, index]
        return _difference(estimate, bootstrap.around(estimate, resampled, self.level))

    def plot(self, ax: "Axes | None" = None, top: int = _PLOTTED) -> "Axes":
        """Draw the `top` strongest edges with their intervals. Returns the axes."""
        self._require_fitted()
        return curves.plot_intervals(self.intervals_.head(top), self.level, ax)

    def plot_centrality(self, axes: Any = None) -> np.ndarray:
        """Draw each index by node with its interval, on six `axes` in a row, and return them."""
        self._require_fitted()
        estimates = pd.DataFrame(self._indices, self.nodes_, list(INDICES))
        return indices.plot_centralities(estimates, axes, bounds=self._index_bounds)

    def export(self, folder: PathLike, title: str = "Bootstrap") -> list[Path]:
        """Write the graph's files, both tables of intervals and their figures; list them."""
        self._require_fitted()
        bundle = bundle_of(self.estimator_, title, self, self.communities_)
        bundle.texts["intervals.csv"] = exports.table_csv(self.intervals_)
        bundle.texts["centrality_intervals.csv"] = exports.table_csv(self.centrality_intervals_)
        bundle.figures["intervals"] = (
            curves.intervals_size(self.intervals_.head(_PLOTTED)),
            lambda figure: self.plot(curves.only_axes(figure)),
        )
        bundle.figures["centrality"] = (
            indices.centralities_size(self.nodes_),
            lambda figure: self.plot_centrality(indices.panels(figure)),
        )
        return bundle.write(Path(folder))

    def _measure(self, model: Refittable) -> str:
        fixed = isinstance(model, MixedGraphicalModel)
        allowed = ("auto", "weight", "strength") if fixed else ("auto", "strength")
        measure = checks.choice("measure", self.measure, *allowed).replace("auto", allowed[1])
        if measure == "weight" and self.checkpoint is not None:
            raise ValueError("A checkpoint needs measure='strength'.")
        return measure

    def _refit(
        self, recipe: Recipe, measure: str, resamples: Resamples
    ) -> tuple[Graphs, list[str]]:
        if measure == "strength":
            return refit_all(recipe, resamples, self.checkpoint, "Bootstrap")
        assert isinstance(recipe, FixedRecipe)
        parts = run_job(bootstrap.WeighEdges(recipe.rho), resamples, recipe.options.verbose)
        graphs = reduce(add, parts)
        names = np.array([variable.name for variable in resamples.table.nodes], object)
        return graphs, graphs.failures.report(names)

    def _places(self, pair: Any, what: str) -> list[int]:
        names = list(self.nodes_)
        places = [names.index(name) for name in find_names(names, pair, what)]
        if len(places) != 2 or places[0] == places[1]:
            raise ValueError(f"{what} needs two different nodes, not {pair!r}.")
        return places

    def _adopt(self, measure: str, communities: pd.Series, edges: Any, by_node: np.ndarray) -> None:
        view = view_of(self.estimator_)
        self._measured, self._edge_draws, self._index_draws = measure, edges, by_node
        self.communities_ = communities
        whole = view.table(measure)
        keys = distinct(whole.keys, used_columns(edges))
        self._intervals = whole.at(keys).assign(**bootstrap.summarize(edges, keys, self.level))
        self.intervals_ = edge_table(view.factors, self._intervals).sort_values(
            [measure, "frequency"], ascending=False, ignore_index=True
        )
        codes = pd.factorize(communities)[0]
        self._indices = np.nan_to_num(
            centralities_of_edges(whole.ends, whole[measure], whole["sign"], codes)
        )
        self._index_bounds = bootstrap.centrality_intervals(self._indices, by_node, self.level)
        lower, upper = self._index_bounds
        self.centrality_intervals_ = indices.by_node_and_measure(
            self.nodes_, estimate=self._indices, lower=lower, upper=upper
        )

    def _parts(self) -> tuple[str, ...]:
        return ("estimator_",)

    def _summary(self) -> list[str]:
        edges = self.intervals_[self.intervals_[self._measured] > 0]
        resamples = count(len(self._index_draws), "resample")
        clear = f"{int((edges['lower'] > 0).sum()):,} of {count(len(edges), 'edge')}"
        sentence = f"Over {resamples}, the {self.level:.0%} intervals of {clear} leave out 0."
        return [*summary_of(self.estimator_), sentence]

    def _methods(self) -> list[str]:
        return [
            *methods_of(self.estimator_),
            f"We refitted the whole procedure to {len(self._index_draws):,} bootstrap resamples "
            f"[accuracy]. The {self.level:.0%} intervals of edges are percentiles, and those of "
            "centralities are percentiles centred on the estimate.",
        ]

    def _state(self) -> Arrays:
        own = {"measure": np.array(self._measured), "index_draws": self._index_draws}
        labels = {"communities": labels_as_array(self.communities_)}
        return own | labels | to_arrays(_Draws(self._edge_draws))

    def _restore(self, state: Arrays) -> None:
        communities = labels_from_array(list(self.nodes_), state["communities"])
        edges = from_arrays(_Draws, state).edge_draws
        self._adopt(str(state["measure"]), communities, edges, state["index_draws"])


def _difference(estimate: float, bounds: np.ndarray) -> pd.Series:
    lower, upper = bounds.tolist()
    figures = {"difference": float(estimate), "lower": lower, "upper": upper}
    return pd.Series(figures | {"differs": lower > 0 or upper < 0})
