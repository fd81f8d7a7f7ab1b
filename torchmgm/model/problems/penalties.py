"""The penalty on each coefficient of each node's regression."""

from dataclasses import dataclass

import numpy as np
import torch

from ...solver import OverlappingGroups, Penalty, Poisson, WeightedL1
from ...solver.l1.working_sets import FREE
from ...tables import Count, Table
from ..factors import Factors
from .families import Family
from .settings import Settings


@dataclass(frozen=True)
class Calibration:
    """What gives every coefficient the same noise level, measured once on the whole table."""

    offsets: np.ndarray  # (factors,): the mean of each indicator, and 0 for other factors
    deviations: np.ndarray  # (factors, factors): of each product of centred factors
    count_deviations: np.ndarray  # (nodes,): of each count, in its unit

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
        deviations = np.sqrt(np.where(variances > 1e-12 * moments, variances, np.inf))
        of_counts = np.full(len(factors.variables), np.inf)
        for node, variable in enumerate(factors.variables):
            if isinstance(variable, Count) and np.ptp(table.cells[node]):
                counts = variable.decode(table.cells[node]) / variable.unit
                of_counts[node] = np.sqrt(weights @ np.square(counts - weights @ counts))
        return cls(offsets, deviations, of_counts)


def node_penalty(
    family: Family, factors: Factors, settings: Settings, calibration: Calibration | None
) -> Penalty:
    """The penalty for targets κ × nodes, or for the nodes alone where κ does not matter."""
    kappas = settings.kappas if varies_with_kappa(family, settings) else settings.kappas[:1]
    left, right = family.predictors.pairs
    between_discrete = (left == 0) & factors.is_indicator[right] & family.discrete
    if calibration:
        columns = calibration.deviations[left, right][None]
        # The squared loss has no ½, and a count as a response is not the factor that it codes.
        responses = calibration.deviations[0, family.responses]
        if isinstance(family.loss, Poisson):
            responses = calibration.count_deviations[family.nodes, None]
        responses = responses if family.loss.quadratic else responses / 2
    else:
        columns = np.where(between_discrete, np.array(kappas)[:, None], 1.0)
        responses = np.where(family.responses > 0, 1.0, np.inf)
    if settings.penalty == "weighted":
        columns = columns * np.where(left > 0, 2, 1)  # a product belongs to two edges

    # (kappas, nodes, outputs, columns)
    scales = settings.move(columns)[:, None, None] * settings.move(responses)[:, :, None]
    owners = torch.from_numpy(factors.node[family.predictors.pairs]).to(settings.device)
    nodes = torch.from_numpy(family.nodes).to(settings.device)[:, None, None]
    for owner in owners:
        scales.masked_fill_(owner == nodes, torch.inf)
    if factors.forbidden:
        barred = torch.from_numpy(_barred(family, factors)).to(settings.device)
        scales.masked_fill_(barred[:, None], torch.inf)
    grouped = settings.penalty == "group"
    if factors.covariates:  # they are in no group
        adjusting = torch.from_numpy(np.flatnonzero(np.isin(right, factors.adjusting))).to(
            settings.device
        )
        free = np.where(family.responses > 0, 1.0 if grouped else FREE, np.inf)
        scales[..., adjusting] = settings.move(free)[:, :, None]
    scales[..., 0] = 1 if grouped else 0  # the intercept, which is in no group
    scales = scales.flatten(2).flatten(0, 1)
    if not grouped:
        return WeightedL1(scales)
    # A coefficient belongs to the edges from this node to each variable in its column.
    edges = len(factors.variables)
    return OverlappingGroups(scales, owners % (edges + 1), scales.new_ones(edges))


def _barred(family: Family, factors: Factors) -> np.ndarray:
    """(nodes, columns): the terms that would make a forbidden edge. A product makes three."""
    allowed = np.pad(factors.candidates, (0, 1), constant_values=True)  # for factors of no node
    left, right = factors.node[family.predictors.pairs]
    own = allowed[family.nodes]
    return ~(own[:, left] & own[:, right] & allowed[left, right])


def varies_with_kappa(family: Family, settings: Settings) -> bool:
    """κ weighs edges between discrete variables, unless calibration sets all weights."""
    return family.discrete and not settings.calibrate
