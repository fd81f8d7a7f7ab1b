"""Nodes that share a loss and a design, and so go through the solver as one batch."""

from dataclasses import dataclass

import numpy as np
import torch

from ...solver import DenseDesign, Design, Logistic, Loss, Multinomial, ProductDesign, Squared
from ..factors import Factors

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
    responses: np.ndarray  # (nodes, outputs): factors, padded with 0 for nodes of fewer levels
    predictors: Predictors

    @property
    def discrete(self) -> bool:
        return not isinstance(self.loss, Squared)

    def response(self, values: torch.Tensor) -> torch.Tensor:
        """(samples, nodes, outputs, rows), from factors `values` (samples, factors, rows)."""
        chosen = torch.from_numpy(self.responses).to(values.device)
        response = values.index_select(1, chosen.flatten()).unflatten(1, chosen.shape)
        return response if self.responses.all() else response.mul_(chosen[:, :, None] > 0)


def node_groups(factors: Factors) -> list[tuple[Loss, np.ndarray, int]]:
    """Continuous nodes, binary nodes, and multi-level nodes of similar size, with their outputs."""
    groups: list[tuple[Loss, np.ndarray, int]] = [
        (Squared(), np.flatnonzero(factors.levels == 0), 1)
    ]
    size_class = np.digitize(factors.levels, [2, 3, 7, 17, 65])
    for size in np.unique(size_class[size_class > 0]):
        nodes = np.flatnonzero(size_class == size)
        outputs = int(factors.levels[nodes].max()) - 1
        groups.append((Logistic() if outputs == 1 else Multinomial(), nodes, outputs))
    return [group for group in groups if len(group[1])]


def families(factors: Factors, interactions: bool) -> list[Family]:
    """A family for each of the `node_groups`."""
    continuous = discrete = _main_effects(factors)
    if interactions and len(factors.indicators) > 0 and len(factors.continuous) > 1:
        continuous, discrete = _indicator_products(factors), _continuous_products(factors)
    found = []
    for loss, nodes, outputs in node_groups(factors):
        places = np.arange(outputs)
        responses = (factors.first[nodes, None] + places) * (places < factors.widths[nodes, None])
        predictors = discrete if factors.levels[nodes[0]] else continuous
        found.append(Family(loss, nodes, responses, predictors))
    return found


def _products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.stack([np.repeat(left, len(right)), np.tile(right, len(left))])


def _main_effects(factors: Factors) -> Predictors:
    return Predictors(_products(np.array([0]), np.arange(len(factors))))


def _indicator_products(factors: Factors) -> Predictors:
    """[1, Z] × [1, Y] holds the intercept, Z, Y and Z·Y."""
    sides = [np.r_[0, factors.indicators], np.r_[0, factors.continuous]]
    left, right = sorted(sides, key=len)  # the left side is copied for each residual
    return Predictors(np.sort(_products(left, right), axis=0), ((left, right),))


def _continuous_products(factors: Factors) -> Predictors:
    """The main effects and the upper triangle of Y × Y, covered by strips to skip the lower."""
    continuous = factors.continuous
    strips = np.array_split(continuous[:-1], min(-(-len(continuous) // _STRIP), 8))
    blocks = [(np.array([0]), np.arange(len(factors)))]
    blocks += [(strip, continuous[continuous > strip[0]]) for strip in strips]
    entries = np.concatenate([_products(*block) for block in blocks], axis=1)
    position = np.flatnonzero((entries[0] < entries[1]) | (entries[0] == 0))
    return Predictors(entries[:, position], tuple(blocks), position)
