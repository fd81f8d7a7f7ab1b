"""The figures of the paper's section 3."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from torchmgm.simulation.recovery import SCOPES

from . import graphs, hierarchy

COLOURS = ["#0072B2", "#D55E00", "#009E73", "#000000", "#CC79A7", "#E69F00"]
STYLES = ["-", "--", "-.", "-", ":", ":"]


def coefficient_paths(paths: dict[str, dict[str, np.ndarray]], file: Path) -> None:
    """The first replicate's paths, with a row for each strength of the interactions."""
    figure = Figure(figsize=(11, 8.5), layout="constrained")
    for axes, (strength, methods) in zip(
        figure.subplots(3, 3, sharey="row"), paths.items(), strict=True
    ):
        for ax, (method, coefficients) in zip(axes, methods.items(), strict=True):
            path = coefficients[:, 0]
            norm = np.abs(path).sum(1)
            ax.plot(norm, np.delete(path, hierarchy.ACTIVE, axis=1), color="0.8", linewidth=0.5)
            for place, (column, name) in enumerate(
                zip(hierarchy.ACTIVE, hierarchy.NAMES, strict=True)
            ):
                ax.plot(norm, path[:, column], "-" if place < 4 else "--", label=name)
            ax.set(title=f"{method}, {strength} interactions", xlabel="Σ|β|")
        axes[0].set_ylabel("coefficient")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(file, dpi=90)


def roc_curves(rows: dict[str, dict[str, graphs.Curves]], scopes: list[str], file: Path) -> None:
    """Mean curves, with a row of panels for each entry of `rows` and a column for each scope."""
    figure = Figure(figsize=(2.7 * len(scopes), 5.8), layout="constrained")
    panels = figure.subplots(len(rows), len(scopes), sharey="col")
    for axes, (label, lines) in zip(panels, rows.items(), strict=True):
        for ax, scope in zip(axes, scopes, strict=True):
            for (name, curves), colour, style in zip(lines.items(), COLOURS, STYLES, strict=False):
                tpr = curves.tpr[:, SCOPES.index(scope)].mean(0)
                ax.plot(graphs.GRID * graphs.MAX_FPR[scope], tpr, style, color=colour, label=name)
            ax.set(title=f"{scope}, {label}", xlabel="FPR")
            ax.locator_params(axis="x", nbins=3)
        axes[0].set_ylabel("TPR")
    for ax in panels[0]:
        ax.set_ylim(bottom=0)
    figure.legend(
        *ax.get_legend_handles_labels(), loc="outside lower center", ncols=6, frameon=False
    )
    figure.savefig(file, dpi=90)
