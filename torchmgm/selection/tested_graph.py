"""The default criterion: the graph that the tests choose, refitted as a model of its own."""

from dataclasses import dataclass, replace

import numpy as np

from ..common.keys import distinct, ends_of, look_up, pair_keys
from ..evidence.choice import EdgeRule
from ..evidence.held import Held
from ..evidence.samples import Samples
from ..evidence.search import Search
from ..model.coefficients import Coefficients
from ..model.edges import combine
from ..model.problems.final_model import FinalModel
from ..model.problems.regressions import NodeRegressions
from ..model.terms import EXPANSIONS, STRAIGHT, Expansion, Role, Terms
from .edge_tests import Examined, Screen, examine
from .tuning import Choice, Tuning

_MOST_PARAMETERS = 16  # an edge between many levels keeps only those that the screen selected
# A node of many levels keeps only a curve's smoothest columns, since each level pays for them all.
_MOST_OF_A_CURVE, _SMOOTHEST = 30, 3


@dataclass(frozen=True)
class TestedChoice(Choice):
    """With the tests that made it."""

    examined: Examined


@dataclass(frozen=True)
class TestedGraph:
    """A `Criterion`."""

    rule: EdgeRule
    search: Search
    why_empty = "no dependence is stronger than chance would give among this many pairs of columns"
    linear_scores = True  # the tests are of least squares, which hold under any dispersion

    def choose(self, tuning: Tuning) -> TestedChoice:
        regressions, settings = tuning.regressions, tuning.regressions.settings
        screen = Screen(lambda: tuning.walk, tuning.rhos, tuning.progress, tuning.testing)
        screened = tuning.choice_at(screen.path, screen.path.criterion, screen.path.best_steps())
        samples = Samples.whole(regressions.table, settings, self.search.kinds)
        examined = examine(samples, screen, self.search, settings.interactions, self.rule)

        selected = combine(screened.fits.estimates, regressions.factors, "max").factors
        model = FinalModel(regressions, *_coefficients(regressions, examined.held, selected))
        fits = model.refit(screened.fits.estimates.terms)
        fits = replace(
            fits, tested_signs=look_up(examined.findings.pairs.keys, examined.signs[0], fits.keys)
        )
        failures = screened.failures.merge(examined.fitter.failures).merge(
            fits.estimates.failures()
        )
        return TestedChoice(screened.rhos, screened.curve, screened.steps, fits, failures, examined)


def _coefficients(
    regressions: NodeRegressions, held: Held, selected: np.ndarray
) -> tuple[Coefficients, list[Expansion]]:
    """The coefficients of the terms that one table's nodes hold, and the expansions among them.

    `selected` (3, parameters) are the screen's.
    """
    entries = held.entries
    terms, expansions, renumbered = _with_used_expansions(regressions, entries.terms, entries.term)
    own_factors, entry = terms.columns_of(entries.node)  # term v is the straight term of node v
    columns, place = entries.terms.columns_of(entries.term[entry])
    response = terms.right[own_factors][place]
    left, right = entries.terms.left[columns], renumbered[entries.terms.right[columns]]
    straight = entries.terms.kind[entries.term[entry][place]] == STRAIGHT
    free = _is_free(regressions, response, right * straight, selected)
    steps = regressions.factors.widths[entries.node[entry][place]]
    within_term = columns - entries.terms.start[entries.term[entry][place]]
    smooth = within_term < np.maximum(_MOST_OF_A_CURVE // steps, _SMOOTHEST)
    kept = np.flatnonzero(np.where(straight, free, smooth))
    kept = kept[np.argsort(response[kept], kind="stable")]
    zeros = np.zeros(len(kept))
    return Coefficients(0 * kept, response[kept], left[kept], right[kept], zeros), expansions


def _with_used_expansions(
    regressions: NodeRegressions, terms: Terms, used: np.ndarray
) -> tuple[Terms, list[Expansion], np.ndarray]:
    """Terms with only the `used` expansions, those fitted anew, and each factor's number."""
    table, fewer = regressions.table, Terms.of(regressions.factors)
    shares, expansions = table.weights / table.weights.sum(), []
    renumbered = np.arange(terms.factor_count)
    searched = np.unique(used[terms.role[used] == Role.SEARCHED])
    for kind in dict.fromkeys(terms.kind[searched]):
        own = searched[terms.kind[searched] == kind]
        variables, width = terms.variable[own], int(terms.width[own[0]])
        old = terms.right[terms.columns_of(own)[0]]
        renumbered[old] = fewer.factor_count + np.arange(len(old))
        fewer = fewer.with_expansion(kind, variables, width)
        expansions.append(EXPANSIONS[kind].fit(variables, table.cells[variables], shares, width)[0])
    return fewer, expansions, renumbered


def _is_free(
    regressions: NodeRegressions, response: np.ndarray, right: np.ndarray, selected: np.ndarray
) -> np.ndarray:
    """Whether each pair of factors gets a coefficient, given that their variables are joined."""
    factors, nodes = regressions.factors, regressions.factors.node_count
    one, other = factors.node[response], factors.node[right]
    many = (other >= 0) & (factors.widths[one] * factors.widths[other] > _MOST_PARAMETERS)
    first, second = selected[1:, selected[0] == 0]
    edges = distinct(pair_keys(one[many], other[many], nodes))
    uncovered = edges[~np.isin(edges, pair_keys(factors.node[first], factors.node[second], nodes))]
    added = np.array(
        [_most_correlated(regressions, *ends) for ends in ends_of(uncovered, nodes).T], int
    ).reshape(-1, 2)
    chosen = pair_keys(np.r_[first, added[:, 0]], np.r_[second, added[:, 1]], len(factors))
    return ~many | np.isin(pair_keys(response, right, len(factors)), chosen)


def _most_correlated(regressions: NodeRegressions, one: int, other: int) -> tuple[int, int]:
    """A factor of each node, for an edge of which the screen selected no parameter."""
    factors, centred = regressions.factors, []
    for node in (one, other):
        codes = factors.code[factors.of_node(node), None]
        cells = regressions.table.cells[node]
        values = (cells == codes if factors.levels[node] else cells[None]).astype(float)
        values -= values.mean(1, keepdims=True)
        centred.append(values / np.linalg.norm(values, axis=1, keepdims=True).clip(min=1e-12))
    correlations = np.abs(centred[0] @ centred[1].T)
    first, second = np.unravel_index(correlations.argmax(), correlations.shape)
    return factors.first[one] + first, factors.first[other] + second
