"""From a frame to a coded table, with a notice for everything that is left out on the way."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..common.notices import Notice, count, listing, quoted
from ..files.values import Level
from . import skips
from .cells import Column
from .compositions import as_log_ratios, depth_notices, without_constant_sum
from .covariates import redundant_covariates
from .declarations import Coding, Declarations
from .doubts import doubts, without_off_scale_answers
from .frames import as_frame, find_columns, row_weights
from .kinds import Kind, Reading
from .pair_rules import PairRules
from .ratings import ordered_levels
from .table import Table, columns_of, encode_columns
from .traps import shape_notices, trap_notices
from .variables import Continuous, Count, Discrete, Ordinal, Variable
from .weights import people, weight_notices

MIN_ROWS = 3
_CELLS_AT_ONCE = 1 << 16  # which stay in the cache
_FEW_GAPS = 0.1  # of the rows. To lose or impute so few selects too little to invent edges.


def prepare(data: Any, coding: Coding, sample_weight: Any = None) -> Table:
    """Type and code a table. Raises ValueError for one that cannot be fitted."""
    frame = as_frame(data)
    columns = columns_of(frame)
    shape = shape_notices(columns)
    try:
        table = _prepare(frame, columns, coding, row_weights(sample_weight, len(frame)))
    except ValueError as error:
        if not shape:
            raise
        raise ValueError(f"{shape[0]} As it is, it cannot be fitted: {error}") from None
    return replace(table, notices=(*shape, *table.notices))


def _prepare(
    frame: pd.DataFrame, columns: list[Column], coding: Coding, weights: np.ndarray
) -> Table:
    declared = Declarations.of(frame, coding)
    notices = []
    rows = np.flatnonzero(weights)
    if len(rows) < len(frame):
        notices.append(f"Left out {count(len(frame) - len(rows), 'row')} of weight zero.")
        columns = [column.take(rows) for column in columns]
    _require_rows(len(rows))
    columns, off_scale = without_off_scale_answers(columns, declared)
    notices += off_scale
    readings = declared.read(columns, rows)
    if errors := [reading.reason for reading in readings.values() if reading.kind == "error"]:
        raise ValueError("\n".join(errors[:5]))
    orders = {
        c.name: ordered_levels(c, declared.orders.get(c.name))
        for c in columns
        if readings[c.name].kind == "ordinal"
    }
    as_read = columns, dict(readings), rows
    columns = [column for column in columns if readings[column.name].usable]
    named = {*declared.kinds, *declared.covariates, *coding.moderators, *declared.targets}
    asked_for = {*declared.targets, *frame.attrs.get("asked_for", ())}
    columns = _without_filtered(columns, named, asked_for, coding.missing, notices)
    if coding.frequency_weights:
        counted = people(weights, len(columns))
        columns = [c.take(rows.searchsorted(counted)) for c in columns]
        rows = counted
        weights = np.ones(len(frame))
    else:
        notices += weight_notices(weights)
    if columns and not (usable := _usable_rows(columns, coding.missing, notices)).all():
        columns, rows = [column.take(usable) for column in columns], rows[usable]
        _require_rows(len(rows))
        readings |= {
            c.name: _reread(c, readings[c.name], c.name in declared.kinds) for c in columns
        }
        columns = [column for column in columns if readings[column.name].usable]
    if aside := [f"{name!r} ({r.reason})" for name, r in readings.items() if not r.usable]:
        notices.insert(0, f"Left out {count(len(aside), 'column')}: {listing(aside, 40)}.")
    nodes = {c.name: c for c in columns if c.name not in declared.covariates}
    if len(nodes) < 2:
        found = f"A graph needs at least 2 usable columns, and the table has {len(nodes)}."
        raise ValueError(" ".join([found, *notices]))
    columns = [*nodes.values(), *(column for column in columns if column.name not in nodes)]
    weights = weights[rows] / weights.max()
    amounts = [c for c in nodes.values() if readings[c.name].kind in ("continuous", "count")]
    changed, pseudocount = _composed(frame, amounts, coding, declared, notices)
    columns = [changed.get(column.name, column) for column in columns]
    if changed:  # the traps are to be looked for in what is fitted
        readings |= dict.fromkeys(changed, Reading("continuous"))
        as_read = (
            [changed.get(c.name) or c.take(as_read[2].searchsorted(rows)) for c in as_read[0]],
            dict(readings),
            rows,
        )
    plain = _plain_numbers(
        [c for c in columns if readings[c.name].kind == "continuous"], weights, coding
    )
    variables = tuple(
        plain.get(c.name)
        or _variable(c, readings[c.name].kind, orders.get(c.name, ()), weights, coding)
        for c in columns
    )
    if pseudocount is not None:
        variables = tuple(
            replace(v, pseudocount=pseudocount)
            if isinstance(v, Continuous) and v.name in changed
            else v
            for v in variables
        )
    cells = encode_columns(columns, variables)
    if redundant := redundant_covariates(variables[len(nodes) :], cells[len(nodes) :]):
        notices.append(
            f"Left out {quoted(redundant)} from the covariates. The other covariates determine "
            "each, so adjusting for those does the same."
        )
        kept = [place for place, column in enumerate(columns) if column.name not in redundant]
        columns, cells = [columns[place] for place in kept], cells[kept]
        variables = tuple(variables[place] for place in kept)
        as_read[1].update(dict.fromkeys(redundant, Reading("set aside", "redundant")))
    notices += [
        *doubts(columns, variables, declared),
        *trap_notices(*as_read, None if coding.clustered else coding.cluster_option),
    ]
    unasked = skips.never_together(list(nodes.values()))
    if unasked:
        notices.append(
            f"No row has both {skips.named_pairs(columns, unasked)}. Such a pair cannot be tested, "
            "and gets no edge. Nor does a pair that might be joined only through it, in the tuned "
            "model. Their p-values are NaN."
        )
    return Table(
        variables,
        cells,
        weights,
        rows,
        len(frame),
        tuple(notices),
        covariates=len(columns) - len(nodes),
        rules=_pair_rules(declared, list(nodes), unasked, readings),
        moderators=_places(coding.moderators, "moderators", list(nodes), readings),
    )


def _composed(
    frame: pd.DataFrame,
    amounts: list[Column],
    coding: Coding,
    declared: Declarations,
    notices: list[str],
) -> tuple[dict[Hashable, Column], float | None]:
    """What is fitted in place of a composition's parts, and any pseudocount."""
    parts = [column for column in amounts if column.name not in declared.targets]
    if coding.transform != "clr":
        measured = [column for column in parts if declared.kinds.get(column.name) != "count"]
        changed, found = without_constant_sum(measured)
        notices += found or depth_notices(parts)
        return {column.name: column for column in changed}, None
    if coding.composition is not None:
        named = set(find_columns(frame, coding.composition, "composition"))
        parts = [column for column in amounts if column.name in named]
    changed, pseudocount = as_log_ratios(parts)
    zeros = f" Some are 0, so {pseudocount:g} was added to all." if pseudocount else ""
    notices.append(
        f"Took the centred log-ratios of {count(len(parts), 'column')}: "
        f"{quoted((c.name for c in parts), 4)}.{zeros}"
    )
    return {column.name: column for column in changed}, pseudocount


def _without_filtered(
    columns: list[Column],
    named: set[Hashable],
    asked_for: set[Hashable],
    missing: str,
    notices: list[str],
) -> list[Column]:
    """`columns` less the questions that are behind a filter. One that is `named` is an error.

    One that is `asked_for` stays. So does one that few rows lack, as when one batch has no value of
    it, if it is named or if gaps are to be imputed.
    """
    reasons = skips.filtered(columns) if columns else {}
    for column in (column for column in columns if column.name in reasons):
        name, few_gaps = column.name, column.present.mean() >= 1 - _FEW_GAPS
        if name in asked_for or (few_gaps and (name in named or missing == "impute")):
            notices.append(
                f"Used {name!r}, although it was {reasons.pop(name)}. Its edges say nothing of "
                "those rows."
            )
        elif name in named:
            raise ValueError(
                f"Column {name!r} is behind a filter: it was {reasons[name]}. Dropping or imputing "
                "those rows would invent edges. Leave it out (--exclude), fit only the rows that "
                "were asked, or fill in what a skip means, such as 0."
            )
    notices += skips.filter_notices(reasons)
    return [column for column in columns if column.name not in reasons]


def _places(
    names: Sequence[Hashable], option: str, nodes: list[Hashable], readings: dict[Hashable, Reading]
) -> tuple[int, ...]:
    """Those of the nodes that `option` names."""
    place = {name: position for position, name in enumerate(nodes)}
    for name in names:
        if name not in place:
            why = readings[name].reason if name in readings else "it has another role"
            raise ValueError(
                f"{option} names {name!r}, which is no node ({why or 'it is a covariate'}). "
                f"Each {option.removesuffix('s')} is a node of the graph, since it has edges."
            )
    return tuple(sorted({place[name] for name in names}))


def _pair_rules(
    declared: Declarations,
    nodes: list[Hashable],
    unasked: list[tuple[int, int]],
    readings: dict[Hashable, Reading],
) -> PairRules:
    place = {name: position for position, name in enumerate(nodes)}

    def listed(pairs: list[tuple[Hashable, Hashable]]) -> set[tuple[int, int]]:
        """A pair with a column that was left out has no edge anyway."""
        both = ((place[one], place[other]) for one, other in pairs if {one, other} <= place.keys())
        return {(min(pair), max(pair)) for pair in both}

    forbidden, known = listed(declared.forbidden) | {*unasked}, listed(declared.known)
    targets = _places(declared.targets, "targets", nodes, readings)
    for one, other in sorted(known & forbidden):
        raise ValueError(
            f"The pair {nodes[one]!r} – {nodes[other]!r} is known, but it is also forbidden, or no "
            "row has both."
        )
    if targets:  # the others are in no regression
        known = {pair for pair in known if not {*pair}.isdisjoint(targets)}
    rules = PairRules(
        tuple(sorted(forbidden)),
        tuple(unasked),
        tuple(sorted(known)),
        targets if len(targets) < len(nodes) else (),
    )
    if not rules.count(len(nodes)):
        raise ValueError(
            "Every pair is forbidden or known, or was never seen together, so no edge is left to "
            "find."
        )
    return rules


def _require_rows(rows: int) -> None:
    if rows < MIN_ROWS:
        raise ValueError(
            f"Too few rows: the table has {count(rows, 'usable row')}, "
            f"and needs at least {MIN_ROWS}."
        )


def _usable_rows(columns: list[Column], missing: str, notices: list[str]) -> np.ndarray:
    gaps = ~np.array([column.present for column in columns])
    incomplete = np.logical_or.reduce(gaps)
    if not incomplete.any():
        return ~incomplete
    totals = gaps.sum(1)
    worst_first = np.argsort(-totals, kind="stable")
    culprits = listing(f"{columns[i].name!r} ({totals[i]})" for i in worst_first if totals[i])
    lost = f"{incomplete.sum():,} of {len(incomplete):,} rows"
    if missing == "impute":
        if (empty := np.logical_and.reduce(gaps)).any():
            notices.append(f"Left out {count(empty.sum(), 'row')} with no value at all.")
        if cells := int(gaps[:, ~empty].sum()):
            text = f"Imputed {count(cells, 'cell')}. Missing cells: {culprits}."
            notices.append(Notice(text, "imputed", cells=cells))
        return ~empty
    if incomplete.mean() > 0.5:
        apart = skips.named_pairs(columns, skips.never_together(columns))
        raise ValueError(
            f"{lost} are incomplete, too many to drop. Missing cells: {culprits}. "
            f"{f'No row has both {apart}. ' if apart else ''}{''.join(f'{n} ' for n in notices)}"
            "Fill the gaps (--missing impute, missing='impute'), or leave out the worst columns "
            "(--exclude)."
        )
    text = f"Left out {lost} as incomplete. Missing cells: {culprits}."
    notices.append(Notice(text, "incomplete", lost=int(incomplete.sum()), rows=len(incomplete)))
    return ~incomplete


def _reread(column: Column, reading: Reading, declared: bool) -> Reading:
    """Dropping rows can leave a column with one value, or with two."""
    if column.distinct == 1:
        return Reading("set aside", "constant in the complete rows")
    guessed = reading.kind == "continuous" and not declared
    return Reading("discrete") if column.distinct == 2 and guessed else reading


def _plain_numbers(
    columns: list[Column], weights: np.ndarray, coding: Coding
) -> dict[Hashable, Variable]:
    """Those of the continuous `columns` that are only standardised, many at a time."""
    found: dict[Hashable, Variable] = {}
    step = max(_CELLS_AT_ONCE // len(weights), 1)
    for first in range(0, len(columns) if coding.standardize and not coding.ranks_all else 0, step):
        names = [column.name for column in columns[first : first + step]]
        values = np.array([column.numbers for column in columns[first : first + step]])
        if not np.isnan(values).any():
            found |= zip(names, Continuous.of_complete(names, values, weights), strict=True)
    return found


def _variable(
    column: Column, kind: Kind, order: tuple[Level, ...], weights: np.ndarray, coding: Coding
) -> Variable:
    if kind == "ordinal":  # with two levels, the ordinal model is the logistic one
        return Ordinal(column.name, order) if len(order) > 2 else Discrete(column.name, order, 0)
    if kind == "count":
        return Count.of(column.name, column.numbers, weights, coding.standardize)
    if kind == "discrete":
        return Discrete.of(column.name, column.levels, weights)
    return Continuous.of(column.name, column.numbers, weights, coding.standardize, coding.ranks_all)
