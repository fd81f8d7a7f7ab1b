"""What every estimator of a graph offers: pictures, exports and saving."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import networkx as nx
import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from ..common.extras import MissingExtra
from ..common.notices import count, warn
from ..common.storage import PathLike
from ..model.factors import Factors
from ..report import exports, page
from ..report.bundle import staging
from ..report.network import plot_graph
from ..report.view import GraphView
from ..tables import Discrete
from . import checks
from .saving import save

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Arrays = dict[str, np.ndarray]


class GraphEstimator(BaseEstimator):
    """An estimator whose result is a graph."""

    adjacency_: np.ndarray
    edge_weights_: np.ndarray
    edges_: pd.DataFrame

    def plot(
        self,
        ax: "Axes | None" = None,
        groups: Any = None,
        labels: str = "auto",
        positions: Any = None,
    ) -> "Axes":
        """Draw the graph, and return the axes.

        Squares are continuous and circles discrete. An edge's width follows its weight, and it is
        blue if positive, orange if negative and grey if it has no sign.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        groups : dict or list, optional
            Colours nodes: ``{group: [nodes]}``, ``{node: group}``, or one group for each node.
        labels : {"auto", "names", "inside", "numbers", "none"}
            Names beside or inside the nodes, or numbers with a key. "auto" takes what fits.
        positions : dict or array of shape (d, 2), optional
            Such as another model's `layout()`, to compare two graphs.
        """
        checks.choice("labels", labels, "auto", "names", "inside", "numbers", "none")
        return plot_graph(self._view(), ax, groups, labels, positions)

    def layout(self) -> dict[Any, np.ndarray]:
        """Where `plot` puts each node."""
        positions = self._view().positions
        return dict(zip(self.nodes_, positions, strict=True))

    def to_networkx(self) -> nx.Graph:
        """The graph, with each node's kind and the columns of `edges_` as attributes."""
        return self._view().to_networkx()

    def save(self, path: PathLike) -> None:
        """Write the fitted estimator to one file, atomically. `torchmgm.load` reads it back."""
        self._require_fitted()
        save(self, path)

    def export(self, folder: PathLike, title: str = "Mixed graphical model") -> list[Path]:
        """Write the edge list, weight matrix, GraphML, figure, model and page, and list them.

        If any of them fails, the folder keeps what it had.
        """
        view = self._view()
        levels = [[str(level) for level in self.levels_.get(name, [])] for name in self.nodes_]
        run = page.Run(title, self._summary(), self._shown_settings(), self.notices_, levels)
        texts = {
            "edges.csv": exports.edges_csv(self.edges_),
            "weights.csv": exports.weights_csv(view),
            "report.html": page.render(view, run, *self._slider_edges()),
        }
        with staging(Path(folder)) as scratch:
            for name, text in texts.items():
                (scratch / name).write_bytes(text.encode())
            exports.write_graphml(view, scratch / "graph.graphml")
            self.save(scratch / "model.mgm")
            try:
                exports.write_figures(view, [scratch / "graph.png", scratch / "graph.pdf"])
            except MissingExtra as error:
                warn(f"No figure was written. {error}", UserWarning)
            return sorted(Path(folder) / file.name for file in scratch.iterdir())

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = tags.input_tags.string = True
        return tags

    def _require_fitted(self) -> None:
        check_is_fitted(self, "nodes_")

    def _view(self) -> GraphView:
        self._require_fitted()
        return GraphView(self._factors, self.edges_)

    def _describe(self, factors: Factors, rows: int, notices: list[str]) -> None:
        self._factors = factors
        self.nodes_ = factors.names
        self.n_features_in_ = len(factors.names)
        self.levels_ = {
            variable.name: [variable.levels[place] for place in variable.order]
            for variable in factors.variables
            if isinstance(variable, Discrete)
        }
        self.n_rows_ = rows
        self.notices_ = notices

    def _summary(self) -> list[str]:
        """What was used, what was chosen and what was found, a sentence each."""
        discrete, kinds = len(self.levels_), self.edges_["kind"].tolist()
        found = ", ".join(
            f"{kinds.count(kind):,} {kind}" for kind in ("ZZ", "ZY", "YY") if kind in kinds
        )
        return [
            f"Used {count(self.n_rows_, 'row')} of {discrete} discrete (Z) and "
            f"{len(self.nodes_) - discrete} continuous (Y) variables.",
            self._choice(),
            f"Found {count(len(kinds), 'edge')}{f': {found}' if found else ''}.",
        ]

    def _shown_settings(self) -> dict[str, str]:
        """The settings in force, with those of the model inside."""
        settings = self._base().get_params() | self.get_params(deep=False)
        hidden = {"estimator", "verbose"} | ({"rho"} if "estimator" in settings else set())
        hidden |= {"kappa"} if settings["calibrate"] else set()
        return {
            name: str(v) for name, v in settings.items() if v is not None and name not in hidden
        }

    def _slider_edges(self) -> tuple[pd.DataFrame, float | None]:
        """The edges that the page can show, and the frequency at which its slider starts."""
        return self.edges_, None

    def _base(self) -> Any:
        """The `MixedGraphicalModel` that holds the settings."""
        raise NotImplementedError

    def _choice(self) -> str:
        """A sentence on how the penalty was set."""
        raise NotImplementedError

    def _state(self) -> Arrays:
        """What a saved file needs, besides what `_describe` sets."""
        raise NotImplementedError

    def _restore(self, state: Arrays) -> None:
        """The inverse of `_state`."""
        raise NotImplementedError
