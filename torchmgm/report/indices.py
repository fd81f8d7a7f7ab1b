"""Draw the centralities, and how they hold as rows are dropped."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..analysis.case_dropping import LEAST_CORRELATION
from ..analysis.centrality import INDICES
from .canvas import axes, literal, new_figure
from .curves import COLOURS, row_height
from .names import wrapped

if TYPE_CHECKING:
    from matplotlib.axes import Axes

DROPPING_SIZE = (8.5, 4.5)
_NAME_WIDTH = 40
_MOST_NODES = 60  # the strongest; more names could not be read


def by_node_and_measure(nodes: np.ndarray, **figures: np.ndarray) -> pd.DataFrame:
    """A row for each node of each index, from `figures` (nodes, indices)."""
    labels = {"node": np.tile(nodes, len(INDICES)), "measure": np.repeat(INDICES, len(nodes))}
    return pd.DataFrame(labels | {name: own.T.ravel() for name, own in figures.items()})


def centralities_size(nodes: Any) -> tuple[float, float]:
    return 12, 1.3 + row_height(wrapped(nodes, _NAME_WIDTH)) * min(len(nodes), _MOST_NODES)


def panels(figure: Any) -> np.ndarray:
    figure.set_layout_engine("constrained")
    return figure.subplots(1, len(INDICES), sharey=True)


def plot_centralities(
    centrality: pd.DataFrame,
    given: Any,
    cs: pd.Series | None = None,
    bounds: np.ndarray | None = None,
) -> np.ndarray:
    """A panel for each index, with the nodes in the order of their strength.

    It has their `cs` coefficients, or the `bounds` (2, nodes, indices) of their intervals.
    """
    order = np.argsort(-centrality["strength"].to_numpy(), kind="stable")[:_MOST_NODES]
    shown = centrality.iloc[order]
    each = panels(new_figure(centralities_size(shown.index))) if given is None else np.ravel(given)
    if len(each) != len(INDICES):
        raise ValueError(f"axes must be {len(INDICES)}, one for each index, not {len(each)}.")
    rows = np.arange(len(shown))
    names = wrapped(shown.index, _NAME_WIDTH)
    for ax, index, colour in zip(each, INDICES, COLOURS, strict=False):
        if bounds is None:
            ax.hlines(rows, 0, shown[index].fillna(0), color="0.85", linewidth=1)
        else:
            ax.hlines(rows, *bounds[:, order, INDICES.index(index)], color=colour, alpha=0.5, lw=2)
        ax.plot(shown[index], rows, "o", color=colour, markersize=4)
        stable = "" if cs is None else f"\nCS = {cs[index]:.2f}"
        ax.set_title(wrapped([index.replace("_", " ")], 18)[0] + stable, size=9)
        ax.set_ylim(len(rows) - 0.3, -0.7)
        ax.tick_params(labelsize=8)
        ax.locator_params("x", nbins=3)
        ax.spines[["top", "right"]].set_visible(False)
    each[0].set_yticks(rows, names, size=8, **literal(names))
    if len(shown) < len(centrality):
        each[0].set_ylabel(f"the {len(shown)} strongest of {len(centrality)} nodes", size=9)
    return each


def plot_case_dropping(correlations: pd.DataFrame, cs: pd.Series, ax: "Axes | None") -> "Axes":
    """A line for each index's mean, shaded down to the 5th percentile that decides its CS."""
    ax = axes(ax, DROPPING_SIZE)
    by_share = correlations.groupby("dropped")
    means, lows = by_share.mean(), by_share.quantile(0.05)
    for index, colour in zip(INDICES, COLOURS, strict=False):
        label = f"{index.replace('_', ' ')}, CS = {cs[index]:.2f}"
        ax.plot(100 * means.index, means[index], "o-", color=colour, markersize=3, label=label)
        ax.fill_between(
            100 * means.index, lows[index], means[index], color=colour, alpha=0.12, lw=0
        )
    ax.axhline(LEAST_CORRELATION, color="0.2", linestyle=":", linewidth=1)
    ax.set(xlabel="rows dropped, %", ylabel="correlation with the whole table's index")
    ax.set_ylim(min(lows.min().min(), 0) - 0.02, 1.02)
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False, fontsize=8, loc="lower left")
    return ax
