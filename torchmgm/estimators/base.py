"""What every estimator of a graph offers: pictures, exports and saving."""

from collections.abc import Collection
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..analysis.centrality import INDICES
from ..common.caller_state import with_own_errstate
from ..common.keys import PairTable
from ..common.notices import count, quoted
from ..common.records import Arrays, from_arrays, to_arrays
from ..common.storage import PathLike
from ..model.edges import edge_table, evidence_table
from ..model.factors import Factors
from ..model.problems.placement import Place, place_of
from ..model.problems.settings import Settings
from ..report import exports, page
from ..report.bundle import Bundle
from ..report.network import figure_of, plot_graph
from ..report.view import GraphView, with_evidence
from ..tables import Discrete, Ordinal, Table
from .centrality import communities_of, node_index
from .saving import Saveable, on_demand, summary_of
from .support import checks, wording
from .support.neighbours import edges_from, neighbourhood

if TYPE_CHECKING:
    import networkx as nx
    from matplotlib.axes import Axes


@with_own_errstate
class GraphEstimator(Saveable):
    """An estimator whose result is a graph."""

    edges_: pd.DataFrame
    # None for a model from format 1, which has no strengths, nor rows to measure them on.
    evidence_: pd.DataFrame | None
    device_: str | None  # likewise
    engine_: str | None
    _graph: PairTable  # the edges, with the figures of `edges_`
    _pairs: PairTable | None  # those that have a strength, with any figures of their tests
    _explained: np.ndarray | None = None  # (nodes,): the rings
    _design: np.ndarray | None  # whether rows were weighted, and the clusters; None before format 3

    @on_demand
    def adjacency_(self) -> np.ndarray:
        return self._graph.assign(edge=np.ones(len(self._graph), bool)).matrix("edge", "adjacency_")

    @on_demand
    def edge_weights_(self) -> np.ndarray:
        return self._graph.matrix("weight", "edge_weights_")

    @on_demand
    def edge_strengths_(self) -> np.ndarray | None:
        return (
            None
            if self._pairs is None
            else self._pairs.at(self._graph.keys).matrix("strength", "edge_strengths_")
        )

    def plot(
        self,
        ax: "Axes | None" = None,
        groups: Any = None,
        labels: str = "auto",
        positions: Any = None,
        *,
        rings: Any = True,
        around: Any = None,
        depth: int = 1,
        isolated: bool | str = "auto",
    ) -> "Axes":
        """Draw the graph, and return the axes.

        A node's shape shows its kind. An edge's width follows its strength, and it is blue if
        positive, orange if negative and grey if it has no sign. Communities stay together.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        groups : "communities", dict, Series or list, optional
            Colours nodes: ``{group: [nodes]}``, ``{node: group}``, or one group for each node.
        labels : {"auto", "names", "inside", "numbers", "hubs", "none"}
            Names beside or inside the nodes, numbers with a key, or the names of only the hubs and
            the discrete nodes. "auto" takes what fits.
        positions : dict or array of shape (d, 2), optional
            Such as another model's `layout()`, to compare two graphs.
        rings : bool, Series or DataFrame, default True
            A ring around each node shows how much of it the others explain: in the fitted rows, or
            as given by node from 0 to 1, or as in the result of `predictability`.
        around : node or list of nodes, optional
            Draws only these, and the nodes within `depth` edges of them.
        depth : int, default 1
        isolated : bool or "auto"
            Whether to draw the nodes that have no edge. "auto" only counts them in a graph of
            over 60 nodes, unless `positions` are given.
        """
        checks.choice("labels", labels, "auto", "names", "inside", "numbers", "hubs", "none")
        checks.choice("isolated", isolated, "auto", True, False)
        shown = whole = self._view().with_rings(rings)
        if around is not None:
            shown = neighbourhood(whole, around, depth)
        elif not isolated:
            shown = whole.without_lone_nodes()
        elif isolated == "auto" and positions is None:
            shown = whole.linked
        return plot_graph(whole, shown, ax, groups, labels, positions)

    def neighbours(self, node: Any, depth: int = 1) -> pd.DataFrame:
        """The edges that lead from `node`, or from a list of nodes, in at most `depth` steps.

        The columns are those of `evidence_`, and `step`. The source is the nearer end.
        """
        return edges_from(self._view(), node, depth)

    def layout(self) -> dict[Any, np.ndarray]:
        """Where `plot` puts each node. The lone nodes of a large graph lie beneath the rest."""
        positions = self._view().positions
        return dict(zip(self.nodes_, positions, strict=True))

    def communities(self, random_state: int = 0) -> pd.Series:
        """Each node's community by Louvain's method on the strengths, numbered from the largest."""
        seed = checks.whole("random_state", random_state, 0)
        return communities_of(list(self._view().factors.names), self._view().bonds, None, seed)

    def centrality(self, communities: Any = None) -> pd.DataFrame:
        """`torchmgm.centrality` of the signed strengths.

        An edge with no sign adds nothing to expected influence, and counts fully in the rest.
        """
        view = self._view()
        communities = view.communities if communities is None else communities
        codes = pd.factorize(communities_of(list(self.nodes_), view.bonds, communities))[0]
        return pd.DataFrame(view.centralities(codes), node_index(list(self.nodes_)), list(INDICES))

    def to_networkx(self) -> "nx.Graph":
        """The graph, with each node's kind, and the columns of `edges_` and `evidence_`."""
        return self._view().to_networkx()

    def export(
        self,
        folder: PathLike,
        title: str = "Mixed graphical model",
        *,
        communities: Any = None,
        around: Any = None,
        depth: int = 1,
    ) -> list[Path]:
        """Write the edges, their evidence, matrices, GraphML, figure, model and page; list them.

        `communities` colour the pictures, and give the page's bridge indices. `around` and `depth`
        choose the figure's nodes, as in `plot`. If any file fails, the folder keeps what it had.
        """
        self._require_fitted()
        if communities is not None:
            communities = communities_of(list(self.nodes_), self._view().bonds, communities)
        bundle = self._bundle(title, self, communities)
        if around is not None:
            whole = self._view()
            bundle.figures["graph"] = figure_of(
                whole, neighbourhood(whole, around, depth), communities
            )
            bundle.texts["neighbours.csv"] = exports.table_csv(self.neighbours(around, depth))
        return bundle.write(Path(folder))

    def _bundle(self, title: str, whole: Saveable, communities: pd.Series | None) -> Bundle:
        """The files of `export`, for the `whole` analysis that this graph is, or is a part of."""
        view, bundle = self._view(), Bundle()
        levels = [[str(level) for level in self.levels_.get(name, [])] for name in self.nodes_]
        texts = summary_of(whole), self._shown_settings(), whole.notices_, whole.methods()
        run = page.Run(title, *texts, levels, communities)
        bundle.texts["methods.txt"] = run.methods
        bundle.texts["edges.csv"] = exports.table_csv(self.edges_)
        bundle.texts["report.html"] = page.render(view, run, self._slider())
        if self.evidence_ is not None:
            bundle.texts["evidence.csv"] = exports.table_csv(self.evidence_)
        bundle.texts |= exports.matrices(view)
        bundle.files |= {
            "graph.graphml": partial(exports.write_graphml, view, communities),
            "model.mgm": whole.save,
        }
        bundle.figures["graph"] = figure_of(view, view.linked, communities)
        return bundle

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = tags.input_tags.string = True
        return tags

    def _view(self) -> GraphView:
        self._require_fitted()
        if self.evidence_ is None:
            return GraphView(self._factors, self.edges_)
        return GraphView(self._factors, with_evidence(self.edges_, self.evidence_), self._explained)

    def _show_graph(self, graph: PairTable, *order: str) -> None:
        """Make `graph` the result. `edges_` is in descending `order` of those figures."""
        self._graph, self._made = graph, {}
        first = np.lexsort([-graph[name] for name in order[::-1]])
        self.edges_ = edge_table(self._factors, graph.select(first))

    def _show_pairs(self, pairs: PairTable | None) -> None:
        self._pairs, self._made = pairs, {}
        self.evidence_ = None if pairs is None else self._evidence(self._graph.keys)

    def _evidence(self, keys: np.ndarray) -> pd.DataFrame:
        """`evidence_` for any of the pairs that have a strength."""
        assert self._pairs is not None
        pairs = self._pairs.at(keys)
        figures = {"strength": pairs["strength"]} | self._evidence_columns(pairs)
        return evidence_table(self._factors, replace(pairs, figures=figures))

    def _evidence_columns(self, pairs: PairTable) -> Arrays:
        """The signs of `pairs`, and any further columns of `evidence_`."""
        return {"sign": self._graph.at(pairs.keys)["sign"]}

    def _describe(self, factors: Factors, rows: int, notices: list[str]) -> None:
        super()._describe(factors, rows, notices)
        self.n_features_in_ = len(factors.columns) - self.hidden_
        self.levels_ = {
            variable.name: [variable.levels[place] for place in variable.order]
            for variable in factors.variables
            if isinstance(variable, Discrete | Ordinal)
        }

    def _ran_on(self, settings: Settings, workers: Collection[Place] = ()) -> None:
        places = workers or [place_of(settings)]
        self.device_, self.engine_ = (" and ".join(sorted({*x})) for x in zip(*places, strict=True))

    def _summary(self) -> list[str]:
        factors = self._factors
        kinds = self.edges_["kind"].tolist()
        found = ", ".join(
            f"{kinds.count(kind):,} {kind}" for kind in ("ZZ", "ZY", "YY") if kind in kinds
        )
        letters = {"discrete": "Z", "ordinal": "Z", "continuous": "Y", "count": "Y"}
        shown = [kind for kind in letters if kind in factors.kinds]
        *first, last = (
            f"{np.sum(factors.kinds == kind)} {kind} ({letters[kind]})" for kind in shown
        )
        variables = f"{', '.join(first)} and {last}" if first else last
        covariates = quoted(variable.name for variable in factors.covariates)
        return [
            f"Used {count(self.n_rows_, 'row')} of {variables} variables"
            f"{f', adjusted for {covariates}' if covariates else ''}.",
            *[f"Looked only for the edges of {quoted(self.nodes_[factors.is_target], 6)}."]
            * bool(factors.rules.targets),
            *([f"Ran on {self.device_}, with the {self.engine_} engine."] if self.device_ else []),
            self._choice(),
            f"Found {count(len(kinds), 'edge')}{f': {found}' if found else ''}.",
        ]

    def _record_design(self, table: Table) -> None:
        clusters = 0 if table.groups is None else len(np.unique(table.groups))
        self._design = np.array([np.ptp(table.weights) > 0, clusters])

    def _methods(self) -> list[str]:
        weighted, clusters = (0, 0) if self._design is None else self._design.tolist()
        return [
            *wording.data_sentences(
                self._factors,
                self.n_rows_,
                self.notices_,
                self._base().transform == "nonparanormal",
            ),
            *wording.design_sentences(bool(weighted), clusters),
            *self._method_of_choice(),
            *[wording.STRENGTH] * (self.evidence_ is not None),
        ]

    def _method_of_choice(self) -> list[str]:
        """The sentences of `methods` on how the edges were chosen, and what that gave."""
        found = f"The graph has {count(len(self.edges_), 'edge')}."
        return [*wording.choice_sentences(self, self._base()), found]

    def _shown_settings(self) -> dict[str, str]:
        """The settings in force, with those of the model inside."""
        settings = self._base().get_params() | self.get_params(deep=False)
        hidden = {"estimator", "verbose"} | ({"rho"} if "estimator" in settings else set())
        hidden |= {"kappa"} if settings["calibrate"] else set()
        return {
            name: str(v) for name, v in settings.items() if v is not None and name not in hidden
        }

    def _slider(self) -> page.Slider:
        """The edges that the page can show, and what it filters them by."""
        return page.Slider(self._view().edges)

    def _base(self) -> Any:
        """The `MixedGraphicalModel` that holds the settings."""
        raise NotImplementedError

    def _choice(self) -> str:
        """A sentence on how the penalty was set."""
        raise NotImplementedError

    def _state(self) -> Arrays:
        kept: dict[str, Any] = {"device": self.device_, "engine": self.engine_}
        kept |= {"explained": self._explained, "design": self._design}
        pairs = {} if self._pairs is None else to_arrays(self._pairs, "pairs_")
        return pairs | {
            name: np.asarray(value) for name, value in kept.items() if value is not None
        }

    def _restore(self, state: Arrays) -> None:
        self.device_, self.engine_ = (
            str(state[name]) if name in state else None for name in ("device", "engine")
        )
        self._design = state.get("design")
        if "explained" in state:
            self._explained = state["explained"]
        self._show_pairs(from_arrays(PairTable, state, "pairs_") if "pairs_keys" in state else None)


def view_of(estimator: GraphEstimator) -> GraphView:
    """A fitted estimator's graph, for another estimator."""
    return estimator._view()


def bundle_of(
    estimator: GraphEstimator, title: str, whole: Saveable, communities: pd.Series | None
) -> Bundle:
    """A fitted estimator's files, for the `whole` analysis to add to."""
    return estimator._bundle(title, whole, communities)
