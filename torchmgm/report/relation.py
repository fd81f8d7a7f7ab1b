"""Draw one edge's relation, with the rest held fixed."""

import textwrap
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..evidence.relations import Line, Relation, level_name
from ..model.factors import Factors
from ..model.fitted_graphs import FittedGraphs
from ..model.prediction import best_guesses, linear_predictors, log_chances
from ..tables import Ordinal
from .canvas import axes, literal
from .curves import COLOURS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_DOTS = 3000
_BINS = 12  # of rows, whose means stand for outcomes that are only 0 or 1
_DODGE = 0.12  # between the lines at one level
_DIGITS = 4  # on the page


class PartialResiduals(NamedTuple):
    """A table's rows, in the units of a relation."""

    predictor: np.ndarray
    residuals: np.ndarray  # (levels or 1, rows): the response less what the model expects
    moderator: np.ndarray | None  # a level's code, or deviations from the mean


def rows_of(fits: FittedGraphs, relation: Relation, cells: np.ndarray) -> PartialResiduals:
    """Those of the coded `cells` that have all that the response's regression needs."""
    factors, response = fits.factors, relation.response

    def in_units(node: int, coded: np.ndarray) -> np.ndarray:
        return coded if factors.categorical[node] else factors.variables[node].decode(coded)

    if factors.categorical[response]:
        chances = np.exp(log_chances(fits, linear_predictors(fits, cells), response)[0])
        codes = np.arange(len(chances))[:, None]
        residuals = np.where(np.isnan(cells[response]), np.nan, cells[response] == codes) - chances
        if not factors.levels[response]:  # a rating, by its scores
            residuals = (codes * residuals).sum(0, keepdims=True)
    else:
        guess = best_guesses(fits, cells)[response]
        residuals = (in_units(response, cells[response]) - in_units(response, guess))[None]
    known = ~np.isnan(residuals[0] + cells[relation.predictor])
    if not known.any():
        raise ValueError("No row of the table has all the cells that this edge needs.")
    moderator = None if relation.moderator is None else cells[relation.moderator, known]
    if moderator is not None and not factors.levels[relation.moderator]:
        moderator = moderator - np.nanmean(moderator)
    predictor = in_units(relation.predictor, cells[relation.predictor, known])
    return PartialResiduals(predictor, residuals[:, known], moderator)


def labels(factors: Factors, relation: Relation) -> tuple[str, str, dict[float, str]]:
    """The titles of the two axes, and the names of the predictor's points if it has levels."""
    response, predictor = relation.response, relation.predictor
    title = str(factors.names[response])
    if factors.levels[response] == 2:
        title = f"chance that {title} is {level_name(factors, response, 1)}"
    elif factors.levels[response]:
        title = f"chance of each level of {title}"
    ticks = {}
    if factors.categorical[predictor]:
        codes = relation.points.round().astype(int)
        places = np.arange(len(codes)) if factors.levels[predictor] else codes
        ticks = {
            float(p): level_name(factors, predictor, c) for p, c in zip(places, codes, strict=True)
        }
    return str(factors.names[predictor]), title, ticks


def _positions(factors: Factors, relation: Relation) -> np.ndarray:
    return (
        np.arange(len(relation.points)) if factors.levels[relation.predictor] else relation.points
    )


def for_page(factors: Factors, relation: Relation) -> dict[str, Any]:
    """The relation as JSON. It has no rows."""

    def rounded(values: np.ndarray) -> list[float]:
        decimals = _DIGITS - int(np.ceil(np.log10(np.ptp(values) or abs(values.flat[0]) or 1)))
        return np.round(values.astype(float), decimals).tolist()

    x_title, y_title, ticks = labels(factors, relation)
    return {
        "x": x_title,
        "y": y_title,
        "ticks": list(ticks.items()),
        "levels": bool(factors.levels[relation.predictor]),
        "points": rounded(_positions(factors, relation)),
        "lines": [[line.label, *rounded(np.array(line[1:4]))] for line in relation.lines],
    }


def plot_relation(
    factors: Factors, relation: Relation, rows: PartialResiduals, ax: "Axes | None"
) -> "Axes":
    """Each line with its band, over the partial residuals of its rows."""
    ax = axes(ax, (6.4, 4.4))
    by_level, x = bool(factors.levels[relation.predictor]), _positions(factors, relation)
    places = rows.predictor
    if by_level:
        places = np.argsort(relation.points)[rows.predictor.astype(int)].astype(float)
    for number, line in enumerate(relation.lines):
        colour = COLOURS[number % len(COLOURS)]
        shift = _DODGE * (number - (len(relation.lines) - 1) / 2) * by_level
        own = _rows_of(factors, relation, line, rows)
        partial = np.interp(places[own], x, line.estimate) + rows.residuals[line.level or 0, own]
        if not factors.levels[relation.response]:
            spread = 0.25 / len(relation.lines) * factors.categorical[relation.predictor]
            _draw_dots(ax, places[own] + shift, partial, spread, colour)
        elif not by_level and own.any():
            _draw_bins(ax, places[own], partial, colour)
        if by_level:
            errors = np.abs([line.estimate - line.lower, line.upper - line.estimate])
            style: dict[str, Any] = {"fmt": "o", "mec": "white", "ms": 8, "capsize": 4, "lw": 2}
            ax.errorbar(x + shift, line.estimate, errors, c=colour, label=line.label, **style)
        else:
            ax.fill_between(x, line.lower, line.upper, color=colour, alpha=0.25, lw=0, zorder=2)
            ax.plot(x, line.estimate, color=colour, lw=2, label=line.label, zorder=3)
    _draw_titles(ax, factors, relation)
    return ax


def _rows_of(
    factors: Factors, relation: Relation, line: Line, rows: PartialResiduals
) -> np.ndarray:
    """The rows at a line's level of the moderator, or on its side of the moderator's mean."""
    if relation.moderator is None or rows.moderator is None or line.moderator_at is None:
        return np.ones(len(rows.predictor), bool)
    if factors.levels[relation.moderator]:
        return rows.moderator == line.moderator_at
    return (rows.moderator > 0) == (line.moderator_at > 0)


def _draw_dots(ax: "Axes", x: np.ndarray, y: np.ndarray, spread: float, colour: str) -> None:
    random = np.random.default_rng(0)
    shown = random.permutation(len(x))[:_MOST_DOTS]
    jitter = random.uniform(-spread, spread, len(shown))
    alpha = float(np.clip(6 / np.sqrt(len(shown) + 1), 0.1, 0.5))
    ax.scatter(x[shown] + jitter, y[shown], 10, colour, alpha=alpha, lw=0, zorder=1)


def _draw_bins(ax: "Axes", x: np.ndarray, y: np.ndarray, colour: str) -> None:
    edges = np.unique(np.quantile(x, np.linspace(0, 1, _BINS + 1)[1:-1]))
    bins = np.unique(np.digitize(x, edges), return_inverse=True)[1]
    mean_x, mean_y = (np.bincount(bins, values) / np.bincount(bins) for values in (x, y))
    ax.scatter(mean_x, mean_y, 18, colour, alpha=0.6, lw=0, zorder=1)


def _draw_titles(ax: "Axes", factors: Factors, relation: Relation) -> None:
    x_title, y_title, ticks = labels(factors, relation)
    style = literal([x_title, y_title, *ticks.values(), *(line.label for line in relation.lines)])
    ax.set_xlabel(textwrap.fill(x_title, 70), **style)
    ax.set_ylabel(textwrap.fill(f"{y_title}, with the rest held fixed", 50), **style)
    if ticks:
        slant: dict[str, Any] = (
            {"rotation": 45, "ha": "right"} if sum(map(len, ticks.values())) > 60 else {}
        )
        ax.set_xticks(list(ticks), list(ticks.values()), **style, **slant)
    if isinstance(response := factors.variables[relation.response], Ordinal):
        ax.set_yticks(response.order, list(map(str, response.levels)), **style)
    if len(relation.lines) > 1:
        for text in ax.legend(
            frameon=False, fontsize=9, loc="lower left", bbox_to_anchor=(0, 1), ncols=2
        ).get_texts():
            text.update(style)
    ax.spines[["top", "right"]].set_visible(False)
