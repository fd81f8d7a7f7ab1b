"""What every estimator of a graph offers: pictures, exports and saving."""

from collections.abc import Collection
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..common.caller_state import with_own_errstate
from ..common.notices import count, quoted
from ..common.storage import PathLike
from ..evidence.fitter import Fitter
from ..evidence.samples import Samples
from ..evidence.strengths import graph_strengths
from ..model.edges import evidence_table
from ..model.factors import Factors
from ..model.problems.placement import Place, place_of
from ..model.problems.settings import Settings
from ..report import exports, page
from ..report.bundle import Bundle
from ..report.network import figure_size, fill_figure, plot_graph
from ..report.view import GraphView, with_evidence
from ..tables import Discrete, Ordinal, Table
from .centrality import centrality_table, communities_of
from .saving import Arrays, Saveable, summary_of
from .support import checks, wording

if TYPE_CHECKING:
    import networkx as nx
    from matplotlib.axes import Axes


@with_own_errstate
class GraphEstimator(Saveable):
    """An estimator whose result is a graph."""

    adjacency_: np.ndarray
    edge_weights_: np.ndarray
    edges_: pd.DataFrame
    # Both are None for a model from format 1, which has no strengths, nor rows to measure them on.
    edge_strengths_: np.ndarray | None
    evidence_: pd.DataFrame | None
    device_: str | None  # likewise
    engine_: str | None
    _explained: np.ndarray | None = None  # (nodes,): the rings
    _design: np.ndarray | None  # whether rows were weighted, and the clusters; None before format 3

    def plot(
        self,
        ax: "Axes | None" = None,
        groups: Any = None,
        labels: str = "auto",
        positions: Any = None,
        *,
        rings: Any = True,
    ) -> "Axes":
        """Draw the graph, and return the axes.

        A node's shape shows its kind. An edge's width follows its strength, and it is blue if
        positive, orange if negative and grey if it has no sign. Communities stay together.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        groups : "communities", dict, Series or list, optional
            Colours nodes: ``{group: [nodes]}``, ``{node: group}``, or one group for each node.
        labels : {"auto", "names", "inside", "numbers", "none"}
            Names beside or inside the nodes, or numbers with a key. "auto" takes what fits.
        positions : dict or array of shape (d, 2), optional
            Such as another model's `layout()`, to compare two graphs.
        rings : bool, Series or DataFrame, default True
            A ring around each node shows how much of it the others explain: in the fitted rows, or
            as given by node from 0 to 1, or as in the result of `predictability`.
        """
        checks.choice("labels", labels, "auto", "names", "inside", "numbers", "none")
        return plot_graph(self._view().with_rings(rings), ax, groups, labels, positions)

    def layout(self) -> dict[Any, np.ndarray]:
        """Where `plot` puts each node."""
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
        return centrality_table(
            list(self.nodes_), view.sizes, view.matrix(view.edges["sign"]), communities
        )

    def to_networkx(self) -> "nx.Graph":
        """The graph, with each node's kind, and the columns of `edges_` and `evidence_`."""
        return self._view().to_networkx()

    def export(
        self, folder: PathLike, title: str = "Mixed graphical model", *, communities: Any = None
    ) -> list[Path]:
        """Write the edges, their evidence, matrices, GraphML, figure, model and page; list them.

        `communities` colour the pictures, and give the page's bridge indices. If any file fails,
        the folder keeps what it had.
        """
        self._require_fitted()
        if communities is not None:
            communities = communities_of(list(self.nodes_), self._view().bonds, communities)
        return self._bundle(title, self, communities).write(Path(folder))

    def _bundle(self, title: str, whole: Saveable, communities: pd.Series | None) -> Bundle:
        """The files of `export`, for the `whole` analysis that this graph is, or is a part of."""
        view, bundle = self._view(), Bundle()
        levels = [[str(level) for level in self.levels_.get(name, [])] for name in self.nodes_]
        texts = summary_of(whole), self._shown_settings(), whole.notices_, whole.methods()
        run = page.Run(title, *texts, levels, communities)
        bundle.texts["methods.txt"] = run.methods
        bundle.texts["edges.csv"] = exports.table_csv(self.edges_)
        bundle.texts["weights.csv"] = exports.matrix_csv(view, "weight")
        bundle.texts["report.html"] = page.render(view, run, self._slider())
        if self.evidence_ is not None:
            bundle.texts["evidence.csv"] = exports.table_csv(self.evidence_)
            bundle.texts["strengths.csv"] = exports.matrix_csv(view, "strength")
        bundle.files |= {
            "graph.graphml": partial(exports.write_graphml, view),
            "model.mgm": whole.save,
        }
        bundle.figures["graph"] = figure_size(view), partial(fill_figure, view, communities)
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

    def _measure(self, table: Table, settings: Settings, weights: np.ndarray) -> None:
        """Find the strengths of the pairs that have `weights`."""
        fitter = Fitter(Samples.whole(table, settings))
        self._show_strengths(graph_strengths(fitter, weights, settings.interactions))
        self.notices_ += fitter.failures.report(self.nodes_, "measuring strengths")

    def _show_strengths(self, strengths: np.ndarray | None) -> None:
        self._strengths = strengths
        self.edge_strengths_ = None if strengths is None else strengths * self.adjacency_
        self.evidence_ = None if strengths is None else self._evidence(self.adjacency_)

    def _evidence(self, linked: np.ndarray) -> pd.DataFrame:
        assert self._strengths is not None
        return evidence_table(self._factors, linked, self._strengths, **self._evidence_columns())

    def _evidence_columns(self) -> Arrays:
        """The matrix of signs, and those of any further columns of `evidence_`."""
        raise NotImplementedError

    def _describe(self, factors: Factors, rows: int, notices: list[str]) -> None:
        super()._describe(factors, rows, notices)
        self.n_features_in_ = len(factors.columns)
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
                self._factors, self.n_rows_, self.notices_, bool(self._base().transform)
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
        kept = {"strengths": self._strengths, "device": self.device_, "engine": self.engine_}
        kept |= {"explained": self._explained, "design": self._design}
        return {name: np.asarray(value) for name, value in kept.items() if value is not None}

    def _restore(self, state: Arrays) -> None:
        self.device_, self.engine_ = (
            str(state[name]) if name in state else None for name in ("device", "engine")
        )
        self._design = state.get("design")
        if "explained" in state:
            self._explained = state["explained"]
        self._show_strengths(state.get("strengths"))


def view_of(estimator: GraphEstimator) -> GraphView:
    """A fitted estimator's graph, for another estimator."""
    return estimator._view()


def bundle_of(
    estimator: GraphEstimator, title: str, whole: Saveable, communities: pd.Series | None
) -> Bundle:
    """A fitted estimator's files, for the `whole` analysis to add to."""
    return estimator._bundle(title, whole, communities)
