"""The penalty on each coefficient of each node's regression."""

from dataclasses import dataclass

import numpy as np
import torch

from ...solver import OverlappingGroups, Penalty, WeightedL1
from ...tables import Table
from ..factors import Factors
from .families import Family
from .settings import Settings


@dataclass(frozen=True)
class Calibration:
    """What gives every coefficient the same noise level, measured once on the whole table."""

    offsets: np.ndarray  # (factors,): the mean of each indicator, and 0 for other factors
    deviations: np.ndarray  # (factors, factors): of each product of centred factors

    @classmethod
    def of(cls, table: Table, factors: Factors) -> "Calibration":
        weights = table.weights / table.weights.sum()
        values = factors.values(table.cells)
        offsets = values @ weights * factors.is_indicator
        values -= offsets[:, None]
        means = (values * weights) @ values.T
        squares = np.square(values, out=values)
        moments = (squares * weights) @ squares.T
        variances = moments - np.square(means)
        return cls(offsets, np.sqrt(np.where(variances > 1e-12 * moments, variances, np.inf)))


def node_penalty(
    family: Family, factors: Factors, settings: Settings, calibration: Calibration | None
) -> Penalty:
    """The penalty for targets κ × nodes, or for the nodes alone where κ does not matter."""
    kappas = settings.kappas if varies_with_kappa(family, settings) else settings.kappas[:1]
    left, right = family.predictors.pairs
    between_discrete = (left == 0) & factors.is_indicator[right] & family.discrete
    if calibration:
        columns = calibration.deviations[left, right][None]
        responses = calibration.deviations[0, family.responses] / (2 if family.discrete else 1)
    else:
        columns = np.where(between_discrete, np.array(kappas)[:, None], 1.0)
        responses = np.where(family.responses > 0, 1.0, np.inf)
    if settings.penalty == "weighted":
        columns = columns * np.where(left > 0, 2, 1)  # a product belongs to two edges

    def move(array: np.ndarray) -> torch.Tensor:
        return torch.from_numpy(array).to(settings.dtype).to(settings.device)

    # (kappas, nodes, outputs, columns)
    scales = move(columns)[:, None, None] * move(responses)[:, :, None]
    owners = torch.from_numpy(factors.node[family.predictors.pairs]).to(settings.device)
    nodes = torch.from_numpy(family.nodes).to(settings.device)[:, None, None]
    for owner in owners:
        scales.masked_fill_(owner == nodes, torch.inf)
    grouped = settings.penalty == "group"
    scales[..., 0] = 1 if grouped else 0  # the intercept, which is in no group
    scales = scales.flatten(2).flatten(0, 1)
    if not grouped:
        return WeightedL1(scales)
    # A coefficient belongs to the edges from this node to each variable in its column.
    edges = len(factors.variables)
    return OverlappingGroups(scales, owners % (edges + 1), scales.new_ones(edges))


def varies_with_kappa(family: Family, settings: Settings) -> bool:
    """κ weighs edges between discrete variables, unless calibration sets all weights."""
    return family.discrete and not settings.calibrate
