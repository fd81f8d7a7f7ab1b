"""Choose edges by their tests: screen with the lasso, test every pair, and measure what is kept."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..evidence.equations import Equations, fit_equations
from ..evidence.findings import Findings, find
from ..evidence.fitter import Fitter
from ..evidence.held import Held, holds_all
from ..evidence.moderation_tests import may_be_moderated
from ..evidence.neighbourhoods import completed, hidden_curves
from ..evidence.samples import Samples
from ..evidence.search import Search
from ..evidence.signs import edge_signs
from ..evidence.strengths import as_strength, graph_strengths, held_by_weight, tested_strengths
from ..evidence.unasked import untestable
from ..model.coefficients import Coefficients, Failures
from ..model.fitted_graphs import FittedGraphs
from ..model.problems.regressions import NodeRegressions
from ..model.problems.settings import Settings
from ..model.problems.walk import Progress, Walk
from ..model.terms import Terms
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

    @cached_property
    def path(self) -> Explored:
        walk = self.start()
        rhos = tuning_grid(walk) if self.rhos is None else self.rhos
        return explore(walk, rhos, SCREEN_PRICE, self.progress, SCREEN_TERMS, patient=False)

    def selected(self, terms: Terms, samples: int) -> Held:
        """What each node of each sample has at its best ρ."""
        coefficients = self.path.estimates.terms
        best = self.path.best_steps().reshape(samples, -1)
        step, sample = np.divmod(coefficients.fit, samples)
        node = terms.factors.node[coefficients.response]
        chosen: Coefficients = coefficients._replace(fit=sample).select(step == best[sample, node])
        return Held.of_screen(terms, chosen, samples)


@dataclass(frozen=True)
class EdgeRule:
    """The graph at the false discovery rate `fdr`, or else the best guess within `level`."""

    level: float
    fdr: float | None


@dataclass(frozen=True)
class Examined:
    """A batch of tables after their tests. Matrices are (tables, nodes, nodes)."""

    fitter: Fitter
    findings: Findings
    graphs: np.ndarray
    completing: np.ndarray  # the edges that are there only because a node needs them
    untestable: np.ndarray  # the pairs whose test would need two columns that no row has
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
    choice: EdgeRule | FittedGraphs,
) -> Examined:
    """Screen, test and measure a batch of samples. A fit is a batch of one.

    `choice` is the rule that chooses the edges, or one table's graph that was chosen otherwise.
    """
    fitter, terms, factors = Fitter(samples), samples.terms, samples.factors
    failures = fitter.failures
    if holds_all(samples).all() and not may_be_moderated(factors, interactions, ()).any():
        guess = Held.nothing(terms, samples.tables)  # a screen could change nothing
    else:
        guess, failures = screen.selected(terms, samples.tables), screen.path.estimates.failures()
    findings = find(fitter, guess, search, interactions)

    if isinstance(choice, EdgeRule):
        passed = findings.graphs(choice.level, choice.fdr)
        hidden = hidden_curves(fitter, findings, passed)
        clear = replace(findings.clear, chosen=findings.clear.chosen | hidden.chosen)
        findings, curves = (
            replace(findings, clear=clear),
            hidden.curved | hidden.curved.swapaxes(1, 2),
        )
        graphs = completed(fitter, findings, passed, curves) if choice.fdr is None else passed
        unknown = untestable(factors, graphs, findings.deviance)
        graphs = graphs & ~unknown
        held = findings.clear.on_graphs(graphs)
        strengths = tested_strengths(fitter, findings, graphs)
        equations = fit_equations(fitter, held, factors.levels <= 2, steps=1)
        signs = edge_signs(samples, equations)
    else:
        passed = graphs = choice.adjacency
        unknown = untestable(factors, np.zeros_like(graphs), findings.deviance)
        roomy = held_by_weight(samples, choice.weights[0], interactions=False).neighbours
        held = findings.clear.on_graphs(graphs & roomy)
        measured = graph_strengths(fitter, choice.weights[0], interactions)
        by_tests = np.where(graphs & ~findings.curved, 0, findings.deviance)
        strengths = np.maximum(measured, as_strength(by_tests.clip(min=findings.squares), samples))
        equations = fit_equations(fitter, held, factors.levels <= 2, steps=1)
        signs = np.where(findings.curved, edge_signs(samples, equations), choice.signs)
    return Examined(
        fitter,
        findings,
        graphs,
        graphs & ~passed,
        unknown,
        strengths,
        np.where(graphs, signs, findings.signs * ~findings.curved),
        held,
        equations,
        failures.merge(fitter.failures),
    )


def examine_beside(
    table: Table, settings: Settings, search: Search, fits: EdgeRule | FittedGraphs, ranks: bool
) -> tuple[Table, Examined]:
    """`examine` for a graph that another criterion chose, and the table as the tests saw it."""
    if ranks:
        table = with_ranks(table, columns_to_rank(table), standardize=True)
    screening = replace(settings, calibrate=True, penalty="weighted", linear_scores=True)
    screen = Screen(lambda: screen_walk(NodeRegressions(table, screening)))
    samples = Samples.whole(table, settings, search.kinds)
    return table, examine(samples, screen, search, settings.interactions, fits)
