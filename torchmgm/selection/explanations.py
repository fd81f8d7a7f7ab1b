"""What a user should be told about a graph, beyond its edges."""

import numpy as np
import pandas as pd

from ..common.notices import count, listing, quoted
from ..evidence.completion import unexplained
from ..evidence.fitter import Fitter
from ..evidence.held import Held
from ..evidence.node_tests import square_of, test_outside
from ..model.terms import Role
from ..tables import PairRules, Table
from .edge_tests import Examined

_PLAIN_CORRELATION = 7.0  # standard errors, which chance does not reach among a million pairs
_MOST_CORRELATED = 2000  # columns, from the first, which are enough to find one such pair
_FEW_GROUPS = 15  # with fewer, only a very strong edge can pass its test
_FALSE_ALARMS = 0.01  # how often a table of straight relations may get the notice of curves


def redundancy(table: Table) -> str | None:
    """Why no pair passed its test, if that is not for want of dependence."""
    if (
        table.groups is not None
        or table.rules != PairRules()
        or len(table.nodes) < len(table.variables)
    ):
        return None  # any of these could account for a correlation
    weights = table.weights / table.weights.sum()
    centred = (table.cells - (table.cells @ weights)[:, None]) * np.sqrt(weights)
    centred /= np.linalg.norm(centred, axis=1, keepdims=True).clip(min=1e-12)
    correlations = np.abs(np.triu(centred[:_MOST_CORRELATED] @ centred[:_MOST_CORRELATED].T, 1))
    if correlations.max() < _PLAIN_CORRELATION * np.linalg.norm(weights):
        return None
    one, other = np.unravel_index(correlations.argmax(), correlations.shape)
    return (
        "no pair is clearly needed given all other columns. They are not independent "
        f"({table.nodes[one].name!r} and {table.nodes[other].name!r} correlate at "
        f"{correlations.max():.2f}), but they say so much the same that each can stand in for "
        "another"
    )


def few_groups(table: Table) -> list[str]:
    if table.groups is None or table.effective_units >= _FEW_GROUPS:
        return []
    return [
        f"The groups count as only {table.effective_units:.0f} independent observations, so the "
        "tests can find little. If they are a few sites or arms, use them as a column instead."
    ]


def unexplained_nodes(examined: Examined) -> list[str]:
    """A notice of the nodes that need more neighbours than the tests gave them."""
    needs = unexplained(examined.fitter, examined.findings, examined.graphs)
    if not len(needs.node):
        return []
    worst_first = pd.unique(needs.node[np.argsort(-needs.effects, kind="stable")])
    names = quoted(examined.findings.factors.names[worst_first], most=8)
    return [
        f"This graph leaves {count(len(worst_first), 'node')} unexplained: {names}. Each depends "
        "on columns that say much the same, so that no one of them passes its test. Without fdr "
        "(--fdr), the graph joins it to one of them, and lists the others as stand-ins."
    ]


def missed_curves(examined: Examined, method: str = "This criterion") -> list[str]:
    """For a criterion of straight relations: a notice of the curves that the tests are sure of."""
    findings = examined.findings
    sure = findings.curved[0] & (findings.q_values[0] <= _FALSE_ALARMS)
    return _curve_notice(findings.factors.names[findings.pairs.ends_at(sure).T], method)


def clear_curves(fitter: Fitter, held: Held) -> list[str]:
    """For stability selection: a notice of each node's clearest curve, given what is `held`."""
    terms = held.terms
    searched = np.flatnonzero((terms.role == Role.SEARCHED) & (terms.variable < terms.nodes))
    if not len(searched):
        return []
    level = _FALSE_ALARMS / (terms.factors.is_target.sum() * len(searched))
    found = test_outside(fitter, held, searched, True, level)
    found = found.best(found.squares)
    found = found.select(np.argsort(-found.squares, kind="stable"))
    pairs = np.sort([found.node, terms.variable[found.term]], axis=0)[
        :, found.squares > square_of(level)
    ]
    distinct = list(dict.fromkeys(map(tuple, pairs.T)))
    names = terms.factors.names[np.array(distinct, int).reshape(-1, 2)]
    return _curve_notice(names, "Stability selection")


def _curve_notice(pairs: np.ndarray, method: str) -> list[str]:
    if not len(pairs):
        return []
    named = listing((f"{one!r} – {other!r}" for one, other in pairs), most=5)
    return [
        f"Some relations clearly curve: {named}. {method} fits straight ones, so it may miss "
        "these, and join their neighbours in their place. The default fit allows for curves."
    ]
