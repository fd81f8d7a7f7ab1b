"""Nodes that share a loss and a design, and so go through the solver as one batch."""

from dataclasses import astuple, dataclass, field
from functools import partial
from typing import Any

import numpy as np
import torch

from ...solver import (
    AdjacentCategories,
    DenseDesign,
    Design,
    Logistic,
    Loss,
    Multinomial,
    Poisson,
    ProductDesign,
    Squared,
)
from ...solver.threads import BRIEF, run_all
from ...tables.covariates import redundant_columns
from ..factors import Factors

_LEVEL_CLASSES = [2, 3, 7, 17, 65]  # nodes are padded to the most levels in their class
_DOUBLING_CLASSES = [2, 3, 5, 9, 17, 33, 65]  # for kernels, where another batch costs no launches
_ROWS_AT_ONCE = 1024  # whose temporaries stay in the cache
_STRIP = 64  # continuous variables in each strip of the triangle of their products

# A discrete node has products among all continuous columns, up to this many: 3 million products.
_MOST_IN_PRODUCTS = 2500
_SCREENED = 500  # of more, those that differ the most between its levels


@dataclass(frozen=True, eq=False)
class Predictors:
    """A design, described as `ProductDesign` wants it but free of any device or rows."""

    # (2, columns), lower factor first. Factor f is column f, and products follow.
    pairs: np.ndarray
    blocks: tuple[tuple[np.ndarray, np.ndarray], ...] = ()  # none without products
    position: np.ndarray | None = None
    derived: dict[str, Any] = field(default_factory=dict)  # by the solver, once for all samples

    def deviations(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """(columns,), for factors `values` (factors, rows) and `weights` that sum to 1.

        That of a constant column is infinite.
        """

        def of_block(left: np.ndarray, right: np.ndarray) -> np.ndarray:
            means = squares = np.zeros(())
            for first in range(0, len(weights), _ROWS_AT_ONCE):
                rows = slice(first, first + _ROWS_AT_ONCE)
                one, other = values[left, rows], values[right, rows]
                weighted = one * weights[rows]
                means = means + weighted @ other.T
                squares = squares + (weighted * one) @ np.square(other, out=other).T
            variances = squares - np.square(means)
            return np.sqrt(np.where(variances > 1e-12 * squares, variances, np.inf)).ravel()

        blocks = self.blocks or ((np.array([0]), np.arange(len(values))),)
        tasks = [partial(of_block, *block) for block in blocks]
        many = self.pairs.size * len(weights) >= BRIEF
        entries = np.concatenate(run_all(tasks) if many else [task() for task in tasks])
        return entries if self.position is None else entries[self.position]

    def design(self, values: torch.Tensor) -> Design:
        """The design on factors `values` (samples, factors, rows)."""
        if not self.blocks:
            return DenseDesign(values)

        def move(array: np.ndarray) -> torch.Tensor:
            return torch.from_numpy(array).to(values.device)

        blocks = tuple((move(left), move(right)) for left, right in self.blocks)
        position = None if self.position is None else move(self.position)
        return ProductDesign(values, move(self.pairs), blocks, position, self.derived)


@dataclass(frozen=True)
class Family:
    """Regressions of `nodes` on `predictors`."""

    loss: Loss
    nodes: np.ndarray  # (nodes,)
    responses: np.ndarray  # (nodes, outputs): factors, and 0 for an output that has no predictors
    predictors: Predictors

    @property
    def discrete(self) -> bool:
        return isinstance(self.loss, Logistic | Multinomial)

    def response(self, values: torch.Tensor, factors: Factors) -> torch.Tensor:
        """(samples, nodes, outputs, rows), from the `values` (samples, factors, rows)."""
        chosen = torch.from_numpy(self.responses).to(values.device)
        if isinstance(self.loss, AdjacentCategories):
            scores = values.index_select(1, chosen[:, 0]).long()
            return self.loss.contrasts_like(values)[scores].mT
        response = values.index_select(1, chosen.flatten()).unflatten(1, chosen.shape)
        if isinstance(self.loss, Poisson):
            codings = [astuple(factors.variables[node])[1:] for node in self.nodes]
            coding = torch.tensor(codings, dtype=values.dtype, device="cpu").to(values.device)
            centre, scale, unit = coding.T[:, :, None, None]
            return (response * scale + centre).expm1_().round_().div_(unit)
        return response if self.responses.all() else response.mul_(chosen[:, :, None] > 0)


def node_groups(
    factors: Factors, linear_scores: bool, fitted: np.ndarray, compiled: bool = False
) -> list[tuple[Loss, np.ndarray, int]]:
    """Batches of the `fitted` nodes, each with its loss and outputs, the cheapest first."""
    groups: list[tuple[Loss, np.ndarray, int]] = [
        (Squared(), np.flatnonzero(factors.normal & fitted), 1)
    ]
    if linear_scores:
        groups.append((Squared(), np.flatnonzero(factors.scored & fitted), 1))
    else:
        groups.append((Poisson(), np.flatnonzero((factors.kinds == "count") & fitted), 1))
        ordinal = np.flatnonzero((factors.kinds == "ordinal") & fitted)
        points = np.array([factors.points(node) for node in ordinal], int)
        groups += [
            (AdjacentCategories(n), ordinal[points == n], n - 1) for n in sorted({*points.tolist()})
        ]
    classes = _DOUBLING_CLASSES if compiled else _LEVEL_CLASSES
    size_class = np.searchsorted(classes, factors.levels, "right") * fitted
    for size in sorted({*size_class.tolist()} - {0}):
        nodes = np.flatnonzero(size_class == size)
        outputs = int(factors.levels[nodes].max()) - 1
        groups.append((Logistic() if outputs == 1 else Multinomial(), nodes, outputs))
    return [group for group in groups if len(group[1])]


def families(
    factors: Factors,
    interactions: bool,
    linear_scores: bool = False,
    fitted: np.ndarray | None = None,
    in_products: np.ndarray | None = None,
    compiled: bool = False,
) -> list[Family]:
    """A family for each of the `node_groups`, by default of the targets.

    A discrete node has the products of the factors `in_products`, by default all continuous ones.
    """
    fitted = factors.is_target if fitted is None else fitted
    plain, by_kind, found = _main_effects(factors), {}, []
    if interactions and len(factors.indicators) > 0 and len(factors.continuous) > 1:
        if factors.normal[fitted].any():
            by_kind["continuous"] = _indicator_products(factors)
        if factors.levels[fitted].any():
            numbers = factors.continuous if in_products is None else in_products
            by_kind["discrete"] = _continuous_products(factors, numbers)
    for loss, nodes, outputs in node_groups(factors, linear_scores, fitted, compiled):
        places = np.arange(outputs)
        responses = (factors.first[nodes, None] + places) * (places < factors.widths[nodes, None])
        found.append(Family(loss, nodes, responses, by_kind.get(factors.kinds[nodes[0]], plain)))
    return found


def count_in_products(factors: Factors) -> int:
    """How many continuous columns a discrete node's regression has products of."""
    return len(factors.continuous) if len(factors.continuous) <= _MOST_IN_PRODUCTS else _SCREENED


def screened_for_products(factors: Factors, cells: np.ndarray) -> np.ndarray:
    """The factors of the columns whose mean or spread differs most by a discrete node."""
    if count_in_products(factors) == len(factors.continuous) or not len(factors.indicators):
        return factors.continuous

    def standardized(values: np.ndarray) -> np.ndarray:
        centred = values - values.mean(1, keepdims=True)
        return centred / np.linalg.norm(centred, axis=1, keepdims=True).clip(min=1e-12)

    own = factors.indicators[factors.is_target[factors.node[factors.indicators]]]
    own = own if len(own) else factors.indicators
    levels = standardized(cells[factors.column[own]] == factors.code[own, None])
    numbers = standardized(cells[np.flatnonzero(factors.normal)])
    merit = sum(np.square(x @ levels.T) for x in (numbers, standardized(np.square(numbers))))
    return factors.continuous[
        np.sort(np.argsort(-np.max(merit, axis=1), kind="stable")[:_SCREENED])
    ]


def screening_notices(factors: Factors, interactions: bool) -> list[str]:
    if not (
        interactions
        and factors.levels[factors.is_target].any()
        and count_in_products(factors) < len(factors.continuous)
    ):
        return []
    return [
        f"Among {len(factors.continuous):,} continuous columns, the products of two are too many "
        "for "
        f"the regression of a discrete one. It has those of the {_SCREENED} whose mean or spread "
        "differs most between levels. A continuous column's regression has all of its products."
    ]


def _products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.stack([np.repeat(left, len(right)), np.tile(right, len(left))])


def _main_effects(factors: Factors) -> Predictors:
    return Predictors(_products(np.array([0]), np.arange(len(factors))))


def _indicator_products(factors: Factors) -> Predictors:
    """The main effects, and Z × Y."""
    left, right = sorted([factors.indicators, factors.continuous], key=len)  # the left is copied
    blocks = (np.array([0]), np.arange(len(factors))), (left, right)
    pairs = np.concatenate([_products(*block) for block in blocks], axis=1)
    return Predictors(np.stack([pairs.min(0), pairs.max(0)]), blocks)


def _continuous_products(factors: Factors, continuous: np.ndarray) -> Predictors:
    """The main effects and the upper triangle of Y × Y, covered by strips to skip the lower."""
    strips = np.array_split(continuous[:-1], min(-(-len(continuous) // _STRIP), 8))
    blocks = [(np.array([0]), np.arange(len(factors)))]
    blocks += [(strip, continuous[continuous > strip[0]]) for strip in strips]
    wanted = [((left[:, None] < right) | (left[:, None] == 0)).ravel() for left, right in blocks]
    position = np.flatnonzero(np.concatenate(wanted))
    pairs = np.empty((2, len(position)), int)
    pairs[:, : len(factors)] = _products(*blocks[0])
    pairs[0, len(factors) :] = continuous.repeat(np.arange(len(continuous))[::-1])
    np.concatenate(
        [continuous[own + 1 :] for own in range(len(continuous))], out=pairs[1, len(factors) :]
    )
    return Predictors(pairs, tuple(blocks), position)


def usable_factors(values: torch.Tensor, factors: Factors) -> torch.Tensor:
    """(samples, factors, 1), for `values` (samples, factors, rows). The others are set to 0.

    A factor that is constant in a sample must select nothing there. A covariate's factor that
    earlier ones determine adds nothing, and with no penalty its coefficient could grow for ever.
    """
    usable = values.amax(2, keepdim=True) > values.amin(2, keepdim=True)
    usable[:, 0] = True
    if len(factors.adjusting) > 1:
        first = factors.adjusting[0]  # they come last
        needed = ~redundant_columns(values[:, first:].cpu().numpy())
        usable[:, first:, 0] &= torch.from_numpy(needed).to(values.device)
    return usable
