"""What each edge looks like with all else held fixed: its lines, and their confidence bands.

They are kept with a model, so that its page can draw them without the table.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from ..common.keys import distinct
from ..model.factors import Factors
from ..tables import Continuous, Count, Discrete, Ordinal, Table
from .equations import Equations, grid_rows
from .samples import Samples, step_order

_BAND = 1.96  # standard errors, for 95% at each point
MOST_LINES = 6  # the commonest levels; more could not be told apart


class Line(NamedTuple):
    """The response at each of a relation's points."""

    label: str
    estimate: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    level: int | None = None  # the code of the response's level, if this is its chance
    moderator_at: float | None = None  # a level's code, or deviations from the mean


class Relation(NamedTuple):
    """The node `response` against the node `predictor`."""

    response: int
    predictor: int
    points: np.ndarray  # in the predictor's units, or its scores, or its levels' codes
    lines: list[Line]
    moderator: int | None


class _Equation(NamedTuple):
    left: np.ndarray
    right: np.ndarray
    value: np.ndarray
    covariance: np.ndarray


@dataclass(frozen=True)
class Relations:
    """Each node's regression on its neighbours, in the units of the tests. All are plain arrays."""

    response: np.ndarray  # (coefficients,), like the next three, in the order of the responses
    left: np.ndarray
    right: np.ndarray
    value: np.ndarray
    covariance: np.ndarray  # each response's matrix, flat and end to end
    variable: np.ndarray  # (factors,), of those of expansions too
    means: np.ndarray  # (factors,)
    grid: np.ndarray  # (factors, GRID): each at the quantiles of its variable
    points: np.ndarray  # (variables, GRID): those quantiles in the variable's units
    step_codes: np.ndarray  # (variables, most levels): the levels in the order of their steps
    widening: np.ndarray  # (): of the standard errors, for weights and clusters

    @classmethod
    def of(cls, table: Table, samples: Samples, equations: list[Equations]) -> "Relations":
        """From the `equations` of all nodes of `table`. Imputations are pooled by Rubin's rules."""
        factors, terms = samples.factors, samples.terms
        copies: dict[int, list[_Equation]] = {}
        for some in equations:
            sizes = np.count_nonzero(some.right, axis=1) + 1
            for row, (factor, k) in enumerate(zip(some.factor, sizes, strict=True)):
                parts = (x[row, :k] for x in (some.left, some.right, some.value))
                copies.setdefault(factor, []).append(
                    _Equation._make([*parts, some.covariance[row, :k, :k]])
                )
        pooled = {factor: _pooled(copies[factor]) for factor in sorted(copies)}
        left, right, value, covariance = zip(*pooled.values(), strict=True)

        variable = terms.variable_of_factor
        rows = grid_rows(samples, 0, terms.right[terms.start[: len(factors.columns)]])
        points = np.take_along_axis(table.cells, rows, 1)
        step_codes = np.zeros((len(points), max(factors.column_levels.max(), 1)), int)
        for place, own in enumerate(table.variables):
            if isinstance(own, Continuous | Count):
                points[place] = own.decode(points[place])
            elif isinstance(own, Discrete):
                step_codes[place, : len(own.levels)] = step_order(
                    table.cells[place], len(own.levels)
                )
        return cls(
            np.repeat(list(pooled), list(map(len, value))),
            np.concatenate(left),
            np.concatenate(right),
            np.concatenate(value),
            np.concatenate([matrix.ravel() for matrix in covariance]),
            variable,
            np.pad(samples.means[0], (0, len(variable) - len(factors))),
            np.take_along_axis(samples.values[0], rows[variable], 1),
            points,
            step_codes,
            np.array(np.sqrt(samples.sizes[0] / samples.units[0])),
        )

    def between(self, factors: Factors, predictor: int, response: int) -> Relation:
        """The relation of two neighbours. They change places if only that way shows it well."""

        def merit(one: int, other: int) -> tuple[bool, bool]:
            right = self._equation(factors.first[other]).right
            curved = (self.variable[right[right >= len(factors)]] == one).any()
            return bool(curved), bool(factors.levels[other] <= 2)

        if not factors.is_target[response] or (
            factors.is_target[predictor] and merit(response, predictor) > merit(predictor, response)
        ):
            predictor, response = response, predictor
        steps = range(len(factors))[factors.of_node(response)][:MOST_LINES]
        used = distinct(*(side for step in steps for side in self._equation(step)[:2]))
        points, columns = self._points(factors, predictor, used)
        moderator = self._moderator(factors, predictor, response)
        lines = []
        for label, at, setting in self._settings(factors, moderator, used):
            values = np.where(
                (self.variable[used] == predictor)[:, None], columns, setting[:, None]
            )
            for line in self._lines(factors, response, used, values):
                joined = ", ".join(filter(None, [line.label, label]))
                lines.append(line._replace(label=joined, moderator_at=at))
        return Relation(response, predictor, points, lines, moderator)

    @cached_property
    def _covariance_starts(self) -> np.ndarray:
        return np.r_[
            0, np.square(np.bincount(self.response, minlength=len(self.variable))).cumsum()
        ]

    def _equation(self, factor: int) -> _Equation:
        first, end = self.response.searchsorted([factor, factor + 1])
        start, k = self._covariance_starts[factor], end - first
        own = (x[first : first + k] for x in (self.left, self.right, self.value))
        return _Equation._make([*own, self.covariance[start : start + k * k].reshape(k, k)])

    def _points(
        self, factors: Factors, node: int, used: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The points along a predictor, and its own factors' values (used, points) there."""
        if factors.levels[node]:
            codes = np.array(_shown_codes(factors, node, np.arange(factors.levels[node])))
            return codes, (factors.code.take(used, mode="clip")[:, None] == codes).astype(float)
        points, places = np.unique(self.points[node], return_index=True)
        return points, self.grid[used[:, None], places]

    def _moderator(self, factors: Factors, predictor: int, response: int) -> int | None:
        """The node that changes the slope the most clearly, if any does."""
        if factors.levels[response] > 2:
            return None  # the lines are its levels already
        own = self._equation(factors.first[response])
        sides = self.variable[np.stack([own.left, own.right])]
        products = np.flatnonzero((own.left > 0) & (sides == predictor).any(0))
        if not len(products):
            return None
        squares = own.value[products] ** 2 / own.covariance.diagonal()[products].clip(min=1e-30)
        return int(sides[:, products[squares.argmax()]].sum() - predictor)

    def _settings(
        self, factors: Factors, moderator: int | None, used: np.ndarray
    ) -> list[tuple[str, float | None, np.ndarray]]:
        """For each line: its label, its moderator's value, and those of the `used` factors."""
        typical = np.where(used > 0, self.means[used], 1)
        if moderator is None:
            return [("", None, typical)]
        name = factors.names[moderator]
        own = (self.variable[used] == moderator) & (used < len(factors))
        if factors.levels[moderator]:
            common = self.step_codes[moderator, : factors.levels[moderator]][:MOST_LINES]
            codes = _shown_codes(factors, moderator, common)
            labels = {code: f"{name} = {level_name(factors, moderator, code)}" for code in codes}
        else:
            labels = {-1: f"{name} 1 SD below its mean", 1: f"{name} 1 SD above its mean"}
        found = []
        for at, label in labels.items():
            setting = typical.copy()
            setting[own] = factors.code[used[own]] == at if factors.levels[moderator] else at
            found.append((label, float(at), setting))
        return list(found)

    def _lines(
        self, factors: Factors, node: int, used: np.ndarray, values: np.ndarray
    ) -> list[Line]:
        """A number's mean, or its levels' chances, at `values` (used, points) of `used` factors."""
        centred = values - self.means[used, None]
        predictors, errors = [], []
        for factor in range(len(factors))[factors.of_node(node)][:MOST_LINES]:
            left, right, value, covariance = self._equation(factor)
            left, right = used.searchsorted([left, right])  # the first is the constant
            design = np.where(left[:, None] > 0, centred[left] * centred[right], values[right])
            predictors.append(value @ design)
            variance = np.einsum("ip,ij,jp->p", design, covariance, design).clip(min=0)
            errors.append(_BAND * self.widening * np.sqrt(variance))
        predictor, error = np.array(predictors), np.array(errors)
        bounds = predictor + np.multiply.outer([0, -1, 1], error)  # (3, steps, points)
        if not factors.levels[node]:
            return [Line("", *self._in_units(factors, node, bounds[:, 0]))]
        # A level's chance is that of passing the steps before it, and of then stopping.
        passing = np.pad(expit(bounds).cumprod(1), ((0, 0), (1, 0), (0, 0)), constant_values=1)
        stopping = np.pad(expit(-bounds[[0, 2, 1]]), ((0, 0), (0, 1), (0, 0)), constant_values=1)
        shown = [1] if factors.levels[node] == 2 else range(min(factors.levels[node], MOST_LINES))
        codes = self.step_codes[node].tolist()
        estimate, lower, upper = passing * stopping
        return [
            Line(
                level_name(factors, node, codes[step]) if len(shown) > 1 else "",
                estimate[step],
                lower[step],
                upper[step],
                level=codes[step],
            )
            for step in shown
        ]

    def _in_units(self, factors: Factors, node: int, standardized: np.ndarray) -> np.ndarray:
        """Along the node's quantiles, and past their ends along the line that joins those."""
        known, points = self.grid[factors.first[node]], self.points[node]
        slope = np.ptp(points) / (np.ptp(known) or 1)
        beyond = standardized - standardized.clip(known[0], known[-1])
        return np.interp(standardized, known, points) + slope * beyond


def level_name(factors: Factors, node: int, code: int) -> str:
    variable = factors.variables[node]
    assert isinstance(variable, Discrete | Ordinal)
    return str(variable.levels[variable.order[code]])


def _shown_codes(factors: Factors, node: int, codes: np.ndarray) -> list[int]:
    """`codes` in the natural order of their levels."""
    variable = factors.variables[node]
    assert isinstance(variable, Discrete)
    return sorted(codes.tolist(), key=variable.order.__getitem__)


def _pooled(copies: list[_Equation]) -> _Equation:
    if len(copies) == 1:
        return copies[0]
    values = np.array([copy.value for copy in copies])
    within = np.mean([copy.covariance for copy in copies], axis=0)
    between = (1 + 1 / len(copies)) * np.atleast_2d(np.cov(values.T))
    return copies[0]._replace(value=values.mean(0), covariance=within + between)
