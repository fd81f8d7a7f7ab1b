"""Choose edges by their tests: screen with the lasso, test every pair, and measure what is kept."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..common.keys import PairTable
from ..evidence.choice import EdgeRule, choose_edges
from ..evidence.constants import TUNED
from ..evidence.equations import Equations, fit_equations
from ..evidence.findings import Findings, find
from ..evidence.fitter import Fitter
from ..evidence.held import Held, holds_all
from ..evidence.moderation_tests import has_products
from ..evidence.samples import Samples
from ..evidence.search import Search
from ..evidence.signs import edge_signs
from ..evidence.strengths import as_strength, graph_strengths, held_by_weight, tested_strengths
from ..evidence.unasked import untestable
from ..model.coefficients import Coefficients, Failures
from ..model.problems.regressions import NodeRegressions
from ..model.problems.settings import Settings
from ..model.problems.walk import Progress, Walk
from ..model.terms import Terms
from ..solver.engine import SMALLEST_RHO
from ..solver.path import MOST_LANES
from ..tables import Table
from ..tables.ranks import columns_to_rank, with_ranks
from .grids import tuning_grid
from .tuning import Explored, explore

SCREEN_PRICE = 3.5  # for each term: between AIC's 2 and BIC's log n
SCREEN_TERMS = 300  # only nodes of many levels get here, and by then they have their neighbours


def screen_walk(regressions: NodeRegressions) -> Walk:
    """A walk for a `Screen`. On a GPU it takes many values of ρ at once, to save launches."""
    return regressions.walk(stages=1 if regressions.settings.device.type == "cpu" else MOST_LANES)


@dataclass
class Screen:
    """A lasso path for each node of each sample. It is solved only if something asks for it."""

    start: Callable[[], Walk]
    rhos: np.ndarray | None = None  # by default, the `tuning_grid`
    progress: Progress | None = None
    testing: Progress | None = None  # of the tests that follow, as `Fitter.progress`

    @cached_property
    def path(self) -> Explored:
        walk = self.start()
        rhos = tuning_grid(walk) if self.rhos is None else self.rhos
        with closing(walk):
            return explore(walk, rhos, SCREEN_PRICE, self.progress, SCREEN_TERMS, patient=False)

    def selected(self, terms: Terms, samples: int) -> Held:
        """What each node of each sample has at its best ρ."""
        coefficients = self.path.estimates.terms
        best = self.path.best_steps().reshape(samples, -1)
        step, sample = np.divmod(coefficients.fit, samples)
        node = terms.factors.node[coefficients.response]
        chosen: Coefficients = coefficients._replace(fit=sample).select(step == best[sample, node])
        return Held.of_screen(terms, chosen, samples)

    def strictly_selected(self, samples: Samples) -> np.ndarray:
        """(3, lines), as in `Held`: those at the universal threshold, λ = √(2·log columns / rows).

        Among far more columns than rows, the lasso sees edges that are too weak for a test.
        """
        factors, rows = samples.factors, samples.sizes[: samples.tables]
        if factors.node_count < TUNED.columns_per_row * rows.min():
            return np.zeros((3, 0), int)
        wanted = 2 * np.sqrt(2 * np.log(factors.node_count) / rows)  # the squared loss has no ½
        nearest = np.abs(np.log(self.path.rhos.clip(min=SMALLEST_RHO)[:, None] / wanted)).argmin(0)
        terms = self.path.estimates.terms
        step, sample = np.divmod(terms.fit, samples.tables)
        node, other = factors.node[terms.response], factors.node[terms.right]
        is_line = (terms.left == 0) & (other >= 0)
        reached = self.path.reached[step, sample * factors.node_count + node]
        return np.stack([sample, node, other])[:, is_line & reached & (step == nearest[sample])]


@dataclass(frozen=True)
class Examined:
    """A batch of tables after their tests. Arrays are (tables, pairs)."""

    fitter: Fitter
    findings: Findings
    graphs: np.ndarray
    completing: np.ndarray  # the edges that are there only because a node needs them
    untestable: np.ndarray  # the pairs that may be joined only through two columns that no row has
    strengths: np.ndarray  # of all pairs
    signs: np.ndarray  # likewise
    held: Held  # each node's neighbours, with their clear curves and moderations
    equations: list[Equations]  # on those, of the nodes whose edges can have signs
    failures: Failures


def examine(
    samples: Samples,
    screen: Screen,
    search: Search,
    interactions: bool,
    choice: EdgeRule | PairTable,
    wanted: np.ndarray | None = None,
) -> Examined:
    """Screen, test and measure a batch of samples. A fit is a batch of one.

    `choice` is the rule that chooses the edges, or one table's graph that was chosen otherwise.
    The pairs with the `wanted` keys get a test even if the table is too wide to test them all.
    """
    fitter, terms, factors = Fitter(samples), samples.terms, samples.factors
    fitter.progress = screen.testing or fitter.progress
    failures, strict = fitter.failures, np.zeros((3, 0), int)
    if holds_all(samples)[:, factors.is_target].all() and not has_products(factors, interactions):
        guess = Held.only_known(terms, samples.tables)  # a screen could change nothing
    else:
        guess, failures = screen.selected(terms, samples.tables), screen.path.estimates.failures()
        strict = screen.strictly_selected(samples)
    if isinstance(choice, EdgeRule):
        wanted = np.zeros(0, int) if wanted is None else wanted
        findings = find(fitter, guess, strict, search, interactions, wanted)
        examined = _choose_and_measure(fitter, findings, choice)
    else:
        findings = find(fitter, guess, strict, search, interactions, choice.keys)
        examined = _measure(fitter, findings, choice, interactions)
    return replace(examined, failures=failures.merge(fitter.failures))


def _choose_and_measure(fitter: Fitter, findings: Findings, rule: EdgeRule) -> Examined:
    findings, passed, graphs = choose_edges(fitter, findings, rule)
    unknown = untestable(findings.pairs, graphs, findings.deviance)
    graphs = graphs & ~unknown
    held = findings.held_on(graphs)
    strengths = tested_strengths(fitter, findings, graphs)
    equations, signs = _with_signs(fitter, findings, held, graphs)
    return Examined(
        fitter,
        findings,
        graphs,
        graphs & ~passed,
        unknown,
        strengths,
        signs,
        held,
        equations,
        fitter.failures,
    )


def _measure(fitter: Fitter, findings: Findings, graph: PairTable, interactions: bool) -> Examined:
    samples, graphs = fitter.samples, findings.pairs.graphs(graph.keys, 1)
    roomy = held_by_weight(samples, graph, interactions=False)
    held = findings.held_on(graphs)
    table, node, term = held.places
    held = held.select(roomy.holds(table, node, held.terms.variable[term]))
    by_tests = np.where(graphs & ~findings.curved, 0, findings.deviance)
    strengths = as_strength(by_tests.clip(min=findings.squares), samples)
    strengths[graphs] = np.maximum(strengths[graphs], graph_strengths(fitter, graph, interactions))
    equations, signs = _with_signs(fitter, findings, held, graphs)
    signs[graphs] = np.where(findings.curved[graphs], signs[graphs], graph["sign"])
    none = np.zeros_like(graphs)
    return Examined(
        fitter, findings, graphs, none, none, strengths, signs, held, equations, fitter.failures
    )


def _with_signs(
    fitter: Fitter, findings: Findings, held: Held, graphs: np.ndarray
) -> tuple[list[Equations], np.ndarray]:
    """The equations on what is `held`, and all pairs' signs: an edge's comes from those."""
    equations = fit_equations(fitter, held, findings.factors.levels <= 2, steps=1)
    signs = findings.signs * ~findings.curved
    signs[graphs] = edge_signs(fitter.samples, equations, findings.pairs.keys_of(graphs))
    return equations, signs


def examine_beside(
    table: Table,
    settings: Settings,
    search: Search,
    choice: EdgeRule | PairTable,
    ranks: bool,
    wanted: np.ndarray | None = None,
    testing: Progress | None = None,
) -> tuple[Table, Examined]:
    """`examine` beside another way of choosing edges, and the table as the tests saw it."""
    if ranks:
        table = with_ranks(table, columns_to_rank(table), standardize=True)
    screening = replace(
        settings, calibrate=True, penalty="weighted", linear_scores=True, rule="max"
    )
    screen = Screen(lambda: screen_walk(NodeRegressions(table, screening)), testing=testing)
    samples = Samples.whole(table, settings, search.kinds)
    return table, examine(samples, screen, search, settings.interactions, choice, wanted)
