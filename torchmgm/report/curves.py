"""Draw paths, criteria and intervals on matplotlib axes."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .canvas import axes, literal
from .names import wrapped
from .scene import SIGN_COLOURS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]
_CRITERIA = {
    "lfdr": "screening criterion, above its least",
    "ebic": "EBIC, above its least",
    "cv": "held-out loss, above its least",
    "stars": "instability",
}


def _rho_axes(ax: "Axes", label: str) -> "Axes":
    from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

    ax.set(xscale="log", xlabel="ρ", ylabel=label)
    ax.xaxis.set_inverted(True)
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    ax.xaxis.set_minor_formatter(NullFormatter())
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def only_axes(figure: Any) -> "Axes":
    figure.set_layout_engine("constrained")
    return figure.subplots()


def edge_names(sources: Any, targets: Any) -> list[str]:
    return wrapped((f"{one} – {other}" for one, other in zip(sources, targets, strict=True)), 52)


def row_height(names: list[str]) -> float:
    """Inches for each of a column of wrapped names."""
    return 0.08 + 0.14 * max((name.count("\n") + 1 for name in names), default=1)


def intervals_size(intervals: pd.DataFrame) -> tuple[float, float]:
    names = edge_names(intervals["source"], intervals["target"])
    return 7 + 1.5 * (row_height(names) > 0.3), 1.2 + row_height(names) * len(names)


def plot_edge_paths(
    rhos: np.ndarray, values: np.ndarray, ends: np.ndarray, label: str, ax: "Axes | None", top: int
) -> "Axes":
    """A line for each edge of `values` (rhos, edges).

    The `top` highest get the names of their `ends`.
    """
    ax, order = _rho_axes(axes(ax, (8.5, 4.5)), label), np.argsort(rhos)
    lines = values[order]
    named = np.argsort(-lines.sum(0), kind="stable")[:top]
    if (rest := np.delete(lines, named, axis=1)).size:
        ax.plot(rhos[order], rest, color="0.6", linewidth=0.5, alpha=0.5)
    handles = [
        ax.plot(rhos[order], lines[:, edge], "--" if n // 7 % 2 else "-", color=COLOURS[n % 7])[0]
        for n, edge in enumerate(named)
    ]
    if handles:
        names = edge_names(*ends[:, named])
        legend = ax.legend(
            handles, names, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=8
        )
        for text in legend.get_texts():
            text.update(literal(names))
    return ax


def plot_stability_paths(
    rhos: np.ndarray,
    paths: np.ndarray,
    ends: np.ndarray,
    threshold: float | None,
    ax: "Axes | None",
    top: int,
) -> "Axes":
    """`plot_edge_paths` of frequencies, with any threshold."""
    ax = plot_edge_paths(rhos, paths, ends, "selection frequency", ax, top)
    ax.set_ylim(-0.02, 1.06)
    if threshold is None:
        return ax
    ax.axhline(threshold, color="0.2", linestyle=":", linewidth=1)
    ax.annotate(
        "threshold", (0.01, threshold), xycoords=("axes fraction", "data"), va="bottom", size=8
    )
    return ax


def plot_criterion(
    curve: pd.DataFrame, steps: np.ndarray, criterion: str, ax: "Axes | None"
) -> "Axes":
    """A line for each column of `curve`, with a dot at its chosen step."""
    ax, rhos = _rho_axes(axes(ax, (6.5, 4.5)), _CRITERIA[criterion]), curve.index.to_numpy()
    values = (curve if criterion == "stars" else curve - curve.min()).to_numpy()
    lines = np.arange(values.shape[1])
    ax.plot(rhos, values, color=COLOURS[0], linewidth=1, alpha=1 if len(lines) < 12 else 0.35)
    chosen = steps[lines]
    ax.plot(
        rhos[chosen], values[chosen, lines], "o", color=COLOURS[1], markersize=4, label="chosen"
    )
    if criterion != "stars":  # the turn at the bottom is what matters
        ax.set_yscale("symlog", linthresh=0.01 if criterion == "cv" else 5)
    ax.legend(frameon=False)
    return ax


def plot_intervals(intervals: pd.DataFrame, level: float, ax: "Axes | None") -> "Axes":
    """A dot for each edge's weight or strength, on a line for its interval."""
    ax = axes(ax, intervals_size(intervals))
    rows, colours = np.arange(len(intervals)), [SIGN_COLOURS[sign] for sign in intervals["sign"]]
    ax.axvline(0, color="0.8", linewidth=1)
    ax.hlines(
        rows, intervals["lower"], intervals["upper"], colors=colours or None, linewidth=2, alpha=0.6
    )
    measure = "weight" if "weight" in intervals else "strength"
    ax.scatter(intervals[measure], rows, 18, colours or None, zorder=3)
    names = edge_names(intervals["source"], intervals["target"])
    ax.set_yticks(rows, names, size=8, **literal(names))
    ax.set(
        xlabel=f"edge {measure}, with its {level:.0%} bootstrap interval",
        ylim=(len(rows) - 0.3, -0.7),
    )
    ax.spines[["top", "right"]].set_visible(False)
    return ax
