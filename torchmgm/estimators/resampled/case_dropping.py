"""How far the centralities can be trusted."""

from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from ...analysis import case_dropping
from ...analysis.centrality import INDICES
from ...analysis.communities import modularity
from ...common.caller_state import with_own_errstate
from ...common.records import Arrays
from ...common.storage import PathLike
from ...model.factors import Factors
from ...report import curves, exports, indices
from ...resampling.draws import Units
from ..base import bundle_of, view_of
from ..centrality import communities_of, labels_as_array, labels_from_array
from ..predictive import fit_prepared
from ..saving import Saveable, methods_of, restore, state_of, summary_of
from ..support import checks
from ..support.feedback import progress_bar, retries_in_less_memory
from ..support.jobs import Resamples
from .refitting import Refittable, recipe_of, refit_all, refittable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FEWEST_UNITS = 12  # a quarter of them is then the fewest rows that can be fitted
_TRUSTED, _GOOD = 0.25, 0.5  # as Epskamp, Borsboom and Fried advise


@with_own_errstate
class CentralityStability(Saveable):
    """Rerun the estimator on ever fewer rows, and see how well each centrality holds.

    Each draw drops one of ten shares of the rows, from 5% to 75%. An index's CS coefficient is the
    largest share at which over 95% of the draws correlate above 0.7 with the whole table's index.
    Under 0.25, the order of the nodes should not be interpreted. Over 0.5 is good.

    Parameters
    ----------
    estimator : TunedMixedGraphicalModel or MixedGraphicalModel, optional
        By default, the tuned model.
    n_resamples : int, default 1000
    communities : Series, dict or list, optional
        For the bridge indices, as in `centrality`. By default, those of the whole table's graph.
    random_state, n_jobs, checkpoint, chunk_size
        As in `StabilitySelection`.

    Attributes
    ----------
    cs_ : Series
        The CS coefficient of each index.
    centrality_ : DataFrame
        The whole table's indices, by node.
    communities_ : Series
    community_stability_ : Series
        How often each node stays in its community, over the draws that drop about half or less.
    modularity_ : float
        Of the communities: 0 for no structure, and over 0.3 for a clear one.
    correlations_ : DataFrame
        For each draw, the share that it dropped, and each index's correlation.
    estimator_
        The estimator, fitted to the whole table.
    nodes_, n_rows_, notices_
        As in `MixedGraphicalModel`.

    Examples
    --------
    >>> from torchmgm import CentralityStability
    >>> from torchmgm.simulate import random_graph, random_model
    >>> table = random_model(random_graph(0, 10, 12), []).sample(2000)
    >>> bool(CentralityStability(n_resamples=20).fit(table).cs_["strength"] > 0.5)
    True
    """

    def __init__(
        self,
        estimator: Refittable | None = None,
        n_resamples: int = 1000,
        *,
        communities: Any = None,
        random_state: Any = 0,
        n_jobs: int | None = None,
        checkpoint: PathLike | None = None,
        chunk_size: int | None = None,
    ) -> None:
        self.estimator = estimator
        self.n_resamples = n_resamples
        self.communities = communities
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.checkpoint = checkpoint
        self.chunk_size = chunk_size

    @retries_in_less_memory
    def fit(self, X: Any, y: Any = None, *, sample_weight: Any = None, groups: Any = None) -> Self:
        """Drop rows, or whole `groups`. Weights follow their rows, and `y` is ignored."""
        model = refittable(self.estimator)
        number = checks.whole("n_resamples", self.n_resamples, len(case_dropping.SHARES))
        recipe = recipe_of(model)
        recipe.options.refuse_targets("Centrality")
        where = recipe.options.resources(self.n_jobs, self.chunk_size)
        table, settings = recipe.prepare(X, sample_weight, groups, fits=number)
        units = Units.of(table)
        units.require(_FEWEST_UNITS, "dropping three quarters of them")
        shares, samples = case_dropping.draw(units, number, checks.generator(self.random_state))

        fit_prepared(model, recipe, table, settings)
        self.estimator_ = model
        communities = communities_of(list(model.nodes_), view_of(model).bonds, self.communities)
        resamples = Resamples(table, settings, [np.arange(len(table.rows)), *samples], where)
        graphs, failures = refit_all(recipe, resamples, self.checkpoint, "Dropping cases")
        # The first graph is the whole table's, with its signs found as those of the draws are.
        with progress_bar(recipe.options.verbose, number, "Centralities", "graphs") as bar:
            codes = pd.factorize(communities)[0]
            found = case_dropping.compare_draws(graphs, shares, codes, bar.update)
        self._describe(Factors.of(table), model.n_rows_, [*model.notices_, *failures])
        self._adopt(communities, shares, found.correlations, found.staying)
        return self

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw each index's mean correlation against the share dropped, with its 5th percentile."""
        self._require_fitted()
        return indices.plot_case_dropping(self.correlations_, self.cs_, ax)

    def plot_centrality(self, axes: Any = None) -> np.ndarray:
        """Draw each index by node, on six `axes` side by side, and return them."""
        self._require_fitted()
        return indices.plot_centralities(self.centrality_, axes, cs=self.cs_)

    def export(self, folder: PathLike, title: str = "Centrality") -> list[Path]:
        """Write the graph's files, the indices, their stability and figures of both; list them."""
        self._require_fitted()
        bundle = bundle_of(self.estimator_, title, self, self.communities_)
        bundle.texts["centrality.csv"] = exports.table_csv(node_table(self))
        bundle.texts["stability.csv"] = exports.table_csv(self.cs_.reset_index())
        bundle.texts["correlations.csv"] = exports.table_csv(self.correlations_)
        size = indices.centralities_size(self.nodes_)
        bundle.figures["centrality"] = (
            size,
            lambda figure: self.plot_centrality(indices.panels(figure)),
        )
        bundle.figures["stability"] = (
            indices.DROPPING_SIZE,
            lambda figure: self.plot(curves.only_axes(figure)),
        )
        return bundle.write(Path(folder))

    def _summary(self) -> list[str]:
        listed = ", ".join(f"{name.replace('_', ' ')} {cs:.2f}" for name, cs in self.cs_.items())
        advice = f"Over {_GOOD} is good, and under {_TRUSTED} an index should not be interpreted."
        draws = f"{len(self.correlations_):,} refits"
        number = self.communities_.nunique()
        communities = f"Communities: {number:,}, with a modularity of {self.modularity_:.2f}."
        return [
            *summary_of(self.estimator_),
            communities,
            f"CS coefficients, from {draws}: {listed}. {advice}",
        ]

    def _adopt(
        self,
        communities: pd.Series,
        shares: np.ndarray,
        found: np.ndarray,
        staying: np.ndarray | None,
    ) -> None:
        self.community_stability_ = (
            None
            if staying is None
            else pd.Series(staying, communities.index, name="community_stability")
        )
        view = view_of(self.estimator_)
        self.modularity_ = modularity(view.sparse(view.sizes), pd.factorize(communities)[0])
        self.communities_ = communities
        self.centrality_ = self.estimator_.centrality(communities)
        self.correlations_ = pd.DataFrame(np.c_[shares, found], columns=["dropped", *INDICES])
        index = pd.Index(INDICES, name="index")
        self.cs_ = pd.Series(case_dropping.coefficients(shares, found), index, name="cs")

    def _methods(self) -> list[str]:
        cs = ", ".join(f"{cs:.2f} for {name.replace('_', ' ')}" for name, cs in self.cs_.items())
        origin = (
            "were given" if self.communities is not None else "came from Louvain's method [louvain]"
        )
        return [
            *methods_of(self.estimator_),
            f"The {self.communities_.nunique()} communities {origin}, and have a modularity of "
            f"{self.modularity_:.2f}.",
            f"We refitted the whole procedure to {len(self.correlations_):,} subsets that dropped "
            f"5% to 75% of the cases. The correlation-stability coefficients [accuracy] were {cs}.",
        ]

    def _state(self) -> Arrays:
        own = {"communities": labels_as_array(self.communities_)}
        own["correlations"] = self.correlations_.to_numpy()
        if self.community_stability_ is not None:
            own["staying"] = self.community_stability_.to_numpy()
        return state_of(self.estimator_) | own

    def _restore(self, state: Arrays) -> None:
        self.estimator_ = refittable(self.estimator)
        restore(self.estimator_, self._factors, self.n_rows_, self.notices_, state)
        communities = labels_from_array(list(self.nodes_), state["communities"])
        draws = state["correlations"]
        self._adopt(communities, draws[:, 0], draws[:, 1:], state.get("staying"))


def node_table(stability: CentralityStability) -> pd.DataFrame:
    """The table of centrality.csv."""
    table = stability.centrality_.assign(community=stability.communities_)
    return table.assign(community_stability=stability.community_stability_).reset_index()
