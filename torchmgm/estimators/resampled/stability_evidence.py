"""After the half-samples, go back to the whole table for strengths and any p-values."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...common.keys import PairTable
from ...evidence.choice import EdgeRule
from ...evidence.false_discoveries import DEFAULT_LEVEL, SURE_RATE
from ...evidence.fitter import Fitter
from ...evidence.pairs import Pairs
from ...evidence.samples import Samples
from ...evidence.search import Search
from ...evidence.strengths import held_by_weight, strengths_given
from ...model.coefficients import Failures
from ...model.problems.settings import Settings
from ...model.terms import EXPANSIONS
from ...resampling.tally import Tally
from ...selection.edge_tests import examine_beside
from ...selection.explanations import clear_curves, few_groups, missed_curves
from ...selection.results import tested_pairs
from ...selection.stability_tests import stability_tests
from ...tables import Table
from ..support.feedback import pass_bar
from .stability_plan import StabilityPlan
from .stability_texts import CLEAR_P

_LEAST_TESTED = 0.1  # the frequency from which a pair gets a test, however wide the table
_KINDS = tuple(EXPANSIONS.values())


class Evidence(NamedTuple):
    pairs: PairTable
    clear: np.ndarray  # the keys of the pairs whose test alone leaves no doubt
    notices: list[str]
    failures: Failures


def measure_kept(table: Table, settings: Settings, seen: PairTable, graph: PairTable) -> Evidence:
    """For the paper's procedure: the strength of each pair `seen`, given the `graph` it kept."""
    # An edge that was selected only at another κ or ρ has no weight, but is still held.
    graph = graph.assign(weight=graph["weight"] + 1e-9)
    fitter = Fitter(Samples.whole(table, settings, _KINDS))
    held = held_by_weight(fitter.samples, graph, settings.interactions)
    strengths = strengths_given(fitter, held, Pairs.of(fitter.samples.factors, seen.keys), graph)
    pairs, notices = replace(seen, figures={"strength": strengths}), clear_curves(fitter, held)
    return Evidence(pairs, np.zeros(0, int), notices, fitter.failures)


def weigh_evidence(
    plan: StabilityPlan,
    table: Table,
    settings: Settings,
    tally: Tally,
    seen: PairTable,
    verbose: bool | str,
) -> Evidence:
    """Under error control: test the pairs as the default fit does.

    Given only the stable edges, a pair would seem joined wherever one of them is missing.
    """
    rule = EdgeRule(DEFAULT_LEVEL, SURE_RATE)
    frequent = seen.keys[seen["frequency"] >= _LEAST_TESTED]
    with pass_bar(verbose) as testing:
        _, tested = examine_beside(
            table, settings, Search(_KINDS), rule, plan.as_begun, frequent, testing
        )
    findings = tested.findings
    if plan.level:
        pairs = stability_tests(tally, plan.arguments.n_subsamples, tested)
    else:
        pairs = replace(seen, figures={"strength": tested_pairs(tested).at(seen.keys)["strength"]})
    clear = findings.pairs.keys[findings.p_values[0] < CLEAR_P]
    notices = [*few_groups(table), *missed_curves(tested, "Stability selection")]
    return Evidence(pairs, clear, notices, tested.failures)
