"""From the tests of all pairs to a graph: cut them, shrink the graph, and grow it."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..common.keys import distinct
from .completion import completed, hidden_curves, set_p_values, without_outgrown
from .constants import TUNED
from .false_discoveries import DEFAULT_LEVEL
from .findings import Findings
from .fitter import Fitter
from .held import Held, Mask, holds_all
from .node_tests import square_of, test_outside
from .search import forward_search


@dataclass(frozen=True)
class EdgeRule:
    """The graph at the false discovery rate `fdr`, or else the best guess within `level`."""

    level: float
    fdr: float | None


class Chosen(NamedTuple):
    """Graphs are (tables, pairs)."""

    findings: Findings  # with what shrinking and growing showed
    passed: np.ndarray  # the edges that passed their own tests
    graphs: np.ndarray  # those, and the edges that their nodes need


def choose_edges(fitter: Fitter, findings: Findings, rule: EdgeRule) -> Chosen:
    factors, passed = findings.factors, findings.graphs(rule.level, rule.fdr)
    if factors.rules.targets and not holds_all(fitter.samples)[:, factors.is_target].all():
        findings = _shrink(fitter, findings, findings.graphs(max(rule.level, DEFAULT_LEVEL), None))
        passed &= findings.graphs(rule.level, rule.fdr)  # no relative takes a place that is freed

    hidden = hidden_curves(fitter, findings, passed)
    findings = replace(findings, clear=findings.clear.with_terms(*hidden))
    if rule.fdr is not None and not factors.rules.targets:
        return Chosen(findings, passed, passed)

    curves = Held.only_known(findings.clear.terms, len(passed)).with_terms(*hidden).curves
    findings, graphs = _grow(fitter, findings, passed | findings.pairs.joined(curves, len(passed)))
    if rule.fdr is not None:
        passed = graphs = findings.graphs(rule.level, rule.fdr)
    return Chosen(findings, passed, graphs)


def _shrink(fitter: Fitter, findings: Findings, graphs: np.ndarray) -> Findings:
    """`findings`, less sure of the edges of `graphs` that are needless given the other edges.

    This is for targets. All of a target's tests share its residual. If that follows one column, by
    luck or by right, all of the column's relatives pass, and no regression at their end objects.
    """
    one_ended = graphs & ~findings.pairs.fitted.all(0) & ~findings.pairs.known
    entered = _one_at_a_time(fitter, findings, graphs & ~one_ended, one_ended)
    needless = graphs & ~without_outgrown(fitter, findings, entered, entered & one_ended)
    p_values = findings.p_values.clip(min=TUNED.needless_level * needless)  # as in that test
    rates = np.where(needless, 1, findings.local_rates)
    return replace(findings.with_p_values(p_values), local_rates=rates)


def _one_at_a_time(
    fitter: Fitter, findings: Findings, graphs: np.ndarray, candidates: np.ndarray
) -> np.ndarray:
    """`graphs`, with those of `candidates` that pass forward selection.

    The more candidates a target has, the stricter is its level.
    """
    pairs, factors, tables = findings.pairs, findings.factors, len(graphs)
    # A line is not all of an edge that curves or is moderated, so it cannot decide on one.
    moderated = pairs.graphs(findings.clear.moderations.edges(factors).ravel(), tables)
    graphs = graphs | (candidates & (findings.curved | moderated))
    candidates = candidates & ~graphs
    columns = distinct(pairs.ends_at(candidates.any(0)).ravel())

    table, place = np.nonzero(candidates)
    counts = np.zeros((tables, factors.node_count))
    np.add.at(counts, (table, pairs.ends_at(place)), 1)
    levels = np.minimum(TUNED.chance_additions / counts.clip(min=1), TUNED.needless_level)

    def best(held: Held, wanted: Mask) -> np.ndarray:
        found = test_outside(fitter, held, columns, wanted, TUNED.needless_level)
        place = pairs.place(found.node, found.term)
        passes = found.squares > square_of(levels[found.table, found.node])
        found = found.select((place >= 0) & candidates[found.table, place] & passes)
        return found.best(found.squares).places

    grown = forward_search(findings.held_on(graphs), True, best, rounds=len(columns))
    return pairs.joined(grown.neighbours, tables)


def _grow(fitter: Fitter, findings: Findings, graphs: np.ndarray) -> tuple[Findings, np.ndarray]:
    """`graphs` with the edges that their nodes need, and `findings` with those edges' chances."""
    added = completed(fitter, findings, graphs)
    edges, graphs, rates = (added.table, added.place), graphs.copy(), findings.local_rates.copy()
    graphs[edges], rates[edges] = True, 1 - added.chance
    findings = replace(findings, local_rates=rates)
    if not (findings.factors.rules.targets and len(added.place)):
        return findings, graphs
    # A target's own test is all that its pairs have, and near-copies that it held can hide any
    # edge from it. So an edge that is likelier than all its rivals together gets its set's test.
    p_values = findings.p_values.copy()
    of_sets = np.where(added.chance > 0.5, set_p_values(fitter, findings, graphs, added), 1)
    p_values[edges] = np.minimum(p_values[edges], of_sets)
    return findings.with_p_values(p_values), graphs
