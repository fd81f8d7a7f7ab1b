"""The penalty on each coefficient of each node's regression."""

from dataclasses import dataclass

import numpy as np
import torch

from ...common.keys import matching, runs, turns
from ...solver import OverlappingGroups, Penalty, Poisson, WeightedL1
from ...solver.l1.weights import FREE, Weights
from ...tables import Count, Table
from ..factors import Factors
from .families import Family, Predictors
from .settings import Settings

_FREE_GROUP = 1e-9  # the share of its radius that the group of a known edge keeps


@dataclass(frozen=True)
class Calibration:
    """What gives every coefficient the same noise level, measured once on the whole table."""

    offsets: np.ndarray  # (factors,): the mean of each indicator, and 0 for other factors
    deviations: dict[Predictors, np.ndarray]  # (columns,): of each product of centred factors
    count_deviations: np.ndarray  # (nodes,): of each count, in its unit

    @classmethod
    def of(cls, table: Table, factors: Factors, families: list[Family]) -> "Calibration":
        weights = table.weights / table.weights.sum()
        values = factors.values(table.cells)
        offsets = values @ weights * factors.is_indicator
        values -= offsets[:, None]
        designs = {family.predictors for family in families}
        deviations = {predictors: predictors.deviations(values, weights) for predictors in designs}
        of_counts = np.full(factors.node_count, np.inf)
        for node in np.flatnonzero(factors.kinds == "count"):
            variable = factors.variables[node]
            if isinstance(variable, Count) and np.ptp(table.cells[node]):
                counts = variable.decode(table.cells[node]) / variable.unit
                of_counts[node] = np.sqrt(weights @ np.square(counts - weights @ counts))
        return cls(offsets, deviations, of_counts)


def node_penalty(
    family: Family, factors: Factors, settings: Settings, calibration: Calibration | None
) -> Penalty:
    """The penalty for targets κ × nodes, or for the nodes alone where κ does not matter."""
    patterns, scales = _usual_weights(family, factors, settings, calibration)
    grouped = settings.penalty == "group"
    special_column, special_weight = _special_columns(family, factors, grouped)
    copies = len(patterns)
    weights = Weights(
        settings.move(patterns),
        torch.arange(copies, device=settings.device).repeat_interleave(len(family.nodes)),
        settings.move(np.tile(scales, (copies, 1))),
        torch.from_numpy(np.tile(special_column, (copies, 1))).to(settings.device),
        settings.move(np.tile(special_weight, (copies, 1))),
    )
    if not grouped:
        return WeightedL1(weights)

    # A coefficient belongs to the edges from this node to each variable in its column.
    group_scales = weights.all_rows()
    group_scales[:, :: patterns.shape[1]] = 1  # the intercepts, which are in no group
    owners = torch.from_numpy(factors.node[family.predictors.pairs] % (factors.node_count + 1))
    shares = None
    if factors.rules.known:
        by_node = np.ones((len(family.nodes), factors.node_count))
        by_node[factors.rules.known_of(family.nodes)] = _FREE_GROUP
        shares = settings.move(np.tile(by_node, (copies, 1)))
    radii = group_scales.new_ones(factors.node_count)
    return OverlappingGroups(group_scales, owners.to(settings.device), radii, shares)


def _usual_weights(
    family: Family, factors: Factors, settings: Settings, calibration: Calibration | None
) -> tuple[np.ndarray, np.ndarray]:
    """By column (kappas, columns), and the scales of those (nodes, outputs)."""
    left, right = family.predictors.pairs
    if calibration:
        patterns = calibration.deviations[family.predictors][None]
        # The squared loss has no ½, and a count as a response is not the factor that it codes.
        scales = patterns[0, family.responses]
        if isinstance(family.loss, Poisson):
            scales = calibration.count_deviations[family.nodes, None]
        scales = scales if family.loss.quadratic else scales / 2
    else:
        kappas = settings.kappas if varies_with_kappa(family, settings) else settings.kappas[:1]
        between_discrete = (left == 0) & factors.is_indicator[right] & family.discrete
        patterns = np.where(between_discrete, np.array(kappas)[:, None], 1.0)
        scales = np.where(family.responses > 0, 1.0, np.inf)
    if settings.penalty == "weighted":
        patterns = patterns * np.where(left > 0, 2, 1)  # a product belongs to two edges
    if factors.rules.forbidden:  # and makes an edge between its own two factors
        barred = ~factors.rules.may_predict(factors.node[left], factors.node[right])
        patterns = np.where(barred & (left > 0), np.inf, patterns)
    return patterns, scales


def _special_columns(
    family: Family, factors: Factors, grouped: bool
) -> tuple[np.ndarray, np.ndarray]:
    """(nodes, any): the columns that each node may not use or has for free, and their weights."""
    place, barred = factors.rules.barred_from(family.nodes)
    sides = family.predictors.pairs.ravel()
    involved = np.flatnonzero(np.isin(factors.node, barred).take(sides))
    owner = factors.node[sides[involved]]
    by_owner = np.argsort(owner, kind="stable")
    entry, which = matching(owner[by_owner], barred)
    parts = [(place[which], involved[by_owner[entry]] % family.predictors.pairs.shape[1], np.inf)]

    covariates = factors.adjusting  # they are in no group, so any finite scale leaves them free
    every_node = np.arange(len(family.nodes)).repeat(len(covariates))
    parts.append((every_node, np.tile(covariates, len(family.nodes)), 1.0 if grouped else FREE))
    if not grouped:
        place, neighbour = factors.rules.known_of(family.nodes)
        column, which = runs(factors.first[neighbour], factors.widths[neighbour])
        parts.append((place[which], column, FREE))

    row, column = (np.concatenate([part[side] for part in parts]) for side in (0, 1))
    weight = np.concatenate([np.full(len(own), value) for own, _, value in parts])
    order = np.argsort(row, kind="stable")
    places = row[order], turns(row[order])
    columns = np.zeros((len(family.nodes), places[1].max(initial=0) + 1), np.int64)
    weights = np.zeros(columns.shape)
    columns[places], weights[places] = column[order], weight[order]
    return columns, weights


def varies_with_kappa(family: Family, settings: Settings) -> bool:
    """κ weighs edges between discrete variables, unless calibration sets all weights."""
    return family.discrete and not settings.calibrate
