"""Choose edges by their tests: screen with the lasso, test every pair, and refit what is kept."""

from dataclasses import dataclass, replace

import numpy as np

from ..evidence.conditioning import Conditioning, within
from ..evidence.findings import Findings, find
from ..evidence.samples import Samples
from ..evidence.strengths import graph_strengths
from ..model.coefficients import Coefficients
from ..model.edges import combine
from ..model.problems.chosen_parameters import ChosenParameters
from ..model.problems.regressions import NodeRegressions
from ..model.problems.settings import Settings
from ..model.problems.walk import Walk
from ..tables import Table
from .grids import tuning_grid
from .tuning import Choice, Explored, Tuning, explore, first_least

SCREEN_PRICE = 3.5  # for each term: between AIC's 2 and BIC's log n
SCREEN_TERMS = 300  # only nodes of many levels get here, and by then they have their neighbours
_PLAIN_CORRELATION = 7.0  # standard errors, which chance does not reach among a million pairs
_MOST_PARAMETERS = 16  # an edge between many levels keeps only those that the screen selected


def screened(walk: Walk, path: Explored) -> Conditioning:
    """What each node of each sample selected at its best ρ."""
    factors, terms = walk.factors, path.estimates.terms
    steps = first_least(path.criterion).reshape(walk.samples, -1)
    step, sample = np.divmod(terms.fit, walk.samples)
    chosen: Coefficients = terms._replace(fit=sample).select(
        step == steps[sample, factors.node[terms.response]]
    )
    return Conditioning.of_screen(factors, chosen, walk.samples)


@dataclass
class EdgeTests:
    """The graph at the false discovery rate `fdr`, or else the best guess within `level`."""

    level: float
    fdr: float | None
    why_empty = "no dependence is stronger than chance would give among this many pairs of columns"
    linear_scores = True  # the tests are of least squares, which hold under any dispersion

    def choose(self, tuning: Tuning) -> Choice:
        walk = tuning.walk
        path = tuning.explore(SCREEN_PRICE, SCREEN_TERMS)
        regressions = tuning.regressions
        screen = tuning.choice_at(path, path.criterion, first_least(path.criterion))
        samples = Samples.whole(regressions.table, regressions.settings)
        findings = find(samples, screened(walk, path), regressions.settings.interactions)
        graphs = findings.graphs(self.level, self.fdr)
        selected = combine(screen.fits.estimates, regressions.factors, "max").factors
        parameters = _parameters(regressions, findings, graphs, selected)
        if regressions.factors.scored.any():  # the refit has each node's own loss
            regressions = NodeRegressions(
                regressions.table, replace(regressions.settings, linear_scores=False)
            )
            walk = regressions.walk()
        refitted = ChosenParameters(regressions, walk, parameters).refit(
            screen.fits.estimates.terms
        )
        return replace(
            screen,
            fits=regressions.read(refitted),
            failures=screen.failures.merge(refitted.failures()),
            findings=findings.measured(samples, graphs),
        )


def findings_beside(table: Table, settings: Settings, weights: np.ndarray) -> Findings:
    """The same tests, and the strengths of a graph of `weights` that was chosen in another way."""
    walk = NodeRegressions(
        table, replace(settings, calibrate=True, penalty="weighted", linear_scores=True)
    ).walk()
    samples = Samples.whole(table, settings)
    findings = find(
        samples,
        screened(walk, explore(walk, tuning_grid(walk), SCREEN_PRICE, None, SCREEN_TERMS)),
        settings.interactions,
    )
    strengths = graph_strengths(samples, weights, settings.interactions)
    return replace(findings, strengths=np.where(weights > 0, strengths, findings.strengths))


def redundancy(table: Table) -> str | None:
    """Why no pair passed its test, if that is not for want of dependence."""
    if table.groups is not None or table.forbidden or len(table.nodes) < len(table.variables):
        return None  # any of these could account for a correlation
    weights = table.weights / table.weights.sum()
    centred = (table.cells - (table.cells @ weights)[:, None]) * np.sqrt(weights)
    centred /= np.linalg.norm(centred, axis=1, keepdims=True).clip(min=1e-12)
    correlations = np.abs(np.triu(centred @ centred.T, 1))
    if correlations.max() < _PLAIN_CORRELATION * np.linalg.norm(weights):
        return None
    one, other = np.unravel_index(correlations.argmax(), correlations.shape)
    return (
        "no pair is clearly needed given all other columns. They are not independent "
        f"({table.nodes[one].name!r} and {table.nodes[other].name!r} correlate at "
        f"{correlations.max():.2f}), but they say so much the same that each can stand in for "
        "another"
    )


def _parameters(
    regressions: NodeRegressions, findings: Findings, graphs: np.ndarray, selected: np.ndarray
) -> np.ndarray:
    """(3, parameters): those of the one graph in `graphs`. `selected` are the screen's."""
    factors, widths = regressions.factors, regressions.factors.widths
    many = np.outer(widths, widths) > _MOST_PARAMETERS
    by_factor = np.ix_(factors.node, factors.node)
    free = ~many[by_factor]
    pairs = selected[1:, selected[0] == 0]
    free[*pairs] = True
    covered = np.zeros_like(many)
    covered[*factors.node[pairs]] = True
    for one, other in np.argwhere(np.triu(graphs[0] & many & ~covered & ~covered.T)):
        best = _most_correlated(regressions, one, other)
        free[best] = free[best[::-1]] = True
    of_nodes = np.outer(factors.node >= 0, factors.node >= 0)
    first, second = np.nonzero(np.triu(graphs[0][by_factor] & free & of_nodes))
    products = within(graphs, factors, findings.products)[1:]
    return np.hstack([[0 * first, first, second], products])


def _most_correlated(regressions: NodeRegressions, one: int, other: int) -> tuple[int, int]:
    """A factor of each node, for an edge of which the screen selected no parameter."""
    factors, centred = regressions.factors, []
    for node in (one, other):
        values = regressions.values[factors.of_node(node)].cpu().numpy()
        values = values - values.mean(1, keepdims=True)
        centred.append(values / np.linalg.norm(values, axis=1, keepdims=True).clip(min=1e-12))
    correlations = np.abs(centred[0] @ centred[1].T)
    first, second = np.unravel_index(correlations.argmax(), correlations.shape)
    return factors.first[one] + first, factors.first[other] + second
