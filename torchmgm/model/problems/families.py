"""Nodes that share a loss and a design, and so go through the solver as one batch."""

from dataclasses import astuple, dataclass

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
from ...tables.covariates import redundant_columns
from ..factors import Factors

_LEVEL_CLASSES = [2, 3, 7, 17, 65]  # nodes are padded to the most levels in their class
_STRIP = 64  # continuous variables in each strip of the triangle of their products


@dataclass(frozen=True)
class Predictors:
    """A design, described as `ProductDesign` wants it but free of any device or rows."""

    pairs: np.ndarray  # (2, columns), lower factor first
    blocks: tuple[tuple[np.ndarray, np.ndarray], ...] = ()  # none without products
    position: np.ndarray | None = None

    def find(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The columns of some products."""
        size = self.pairs.max() + 1
        keys = self.pairs[0] * size + self.pairs[1]
        order = np.argsort(keys)
        return order[np.searchsorted(keys, left * size + right, sorter=order)]

    def design(self, values: torch.Tensor) -> Design:
        """The design on factors `values` (samples, factors, rows)."""
        if not self.blocks:
            return DenseDesign(values)

        def move(array: np.ndarray) -> torch.Tensor:
            return torch.from_numpy(array).to(values.device)

        blocks = tuple((move(left), move(right)) for left, right in self.blocks)
        position = None if self.position is None else move(self.position)
        return ProductDesign(values, move(self.pairs), blocks, position)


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


def node_groups(factors: Factors, linear_scores: bool) -> list[tuple[Loss, np.ndarray, int]]:
    """The nodes that can be one batch, with their loss and its outputs, the cheapest first."""
    groups: list[tuple[Loss, np.ndarray, int]] = [(Squared(), np.flatnonzero(factors.normal), 1)]
    if linear_scores:
        groups.append((Squared(), np.flatnonzero(factors.scored), 1))
    else:
        groups.append((Poisson(), np.flatnonzero(factors.kinds == "count"), 1))
        ordinal = np.flatnonzero(factors.kinds == "ordinal")
        points = np.array([factors.points(node) for node in ordinal], int)
        groups += [
            (AdjacentCategories(n), ordinal[points == n], n - 1) for n in sorted({*points.tolist()})
        ]
    size_class = np.searchsorted(_LEVEL_CLASSES, factors.levels, "right")
    for size in sorted({*size_class.tolist()} - {0}):
        nodes = np.flatnonzero(size_class == size)
        outputs = int(factors.levels[nodes].max()) - 1
        groups.append((Logistic() if outputs == 1 else Multinomial(), nodes, outputs))
    return [group for group in groups if len(group[1])]


def families(factors: Factors, interactions: bool, linear_scores: bool = False) -> list[Family]:
    """A family for each of the `node_groups`."""
    plain, found = _main_effects(factors), []
    by_kind = {}
    if interactions and len(factors.indicators) > 0 and len(factors.continuous) > 1:
        by_kind = {
            "continuous": _indicator_products(factors),
            "discrete": _continuous_products(factors),
        }
    for loss, nodes, outputs in node_groups(factors, linear_scores):
        places = np.arange(outputs)
        responses = (factors.first[nodes, None] + places) * (places < factors.widths[nodes, None])
        found.append(Family(loss, nodes, responses, by_kind.get(factors.kinds[nodes[0]], plain)))
    return found


def _products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.stack([np.repeat(left, len(right)), np.tile(right, len(left))])


def _main_effects(factors: Factors) -> Predictors:
    return Predictors(_products(np.array([0]), np.arange(len(factors))))


def _indicator_products(factors: Factors) -> Predictors:
    """[1, Z] × [1, Y] holds the intercept, Z, Y and Z·Y. Scores and covariates follow."""
    sides = [np.r_[0, factors.indicators], np.r_[0, factors.continuous]]
    left, right = sorted(sides, key=len)  # the left side is copied for each residual
    blocks = [(left, right)]
    others = np.setdiff1d(np.arange(len(factors)), np.concatenate(sides))
    blocks += [(np.array([0]), others)] if len(others) else []
    pairs = np.concatenate([_products(*block) for block in blocks], axis=1)
    return Predictors(np.sort(pairs, axis=0), tuple(blocks))


def _continuous_products(factors: Factors) -> Predictors:
    """The main effects and the upper triangle of Y × Y, covered by strips to skip the lower."""
    continuous = factors.continuous
    strips = np.array_split(continuous[:-1], min(-(-len(continuous) // _STRIP), 8))
    blocks = [(np.array([0]), np.arange(len(factors)))]
    blocks += [(strip, continuous[continuous > strip[0]]) for strip in strips]
    entries = np.concatenate([_products(*block) for block in blocks], axis=1)
    position = np.flatnonzero((entries[0] < entries[1]) | (entries[0] == 0))
    return Predictors(entries[:, position], tuple(blocks), position)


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
