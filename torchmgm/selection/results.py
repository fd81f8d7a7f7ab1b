"""What a tuned model keeps of its tests, as plain arrays that a file can hold."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..common.keys import PairTable, contains, ends_of, find, pair_keys
from ..evidence.equations import Equations, fit_equations
from ..evidence.false_discoveries import WEAKEST_EDGE, expected_false, false_among_no_edges
from ..evidence.relations import MOST_LINES, Relations
from ..evidence.stand_ins import stand_ins
from ..model.factors import Factors
from ..model.terms import STRAIGHT
from ..tables import Table
from .edge_tests import Examined


def tested_pairs(examined: Examined) -> PairTable:
    """The figures of one table's pairs."""
    findings, unknown = examined.findings, examined.untestable[0]
    rates = findings.local_rates[0].copy()
    tested = (rates < 1) & (findings.p_values[0] <= WEAKEST_EDGE) & ~examined.completing[0]
    rates[tested] *= false_among_no_edges(findings.squares[0, tested], findings.faint[0])
    figures = {
        "strength": examined.strengths[0],
        "sign": examined.signs[0],
        "p_value": np.where(unknown, np.nan, findings.p_values[0]),
        "q_value": np.where(unknown, np.nan, findings.q_values[0]),
        "local_rate": rates,
    }
    return PairTable(findings.factors.node_count, findings.pairs.keys, figures)


@dataclass(frozen=True)
class EdgeResults:
    """What the tests say of some pairs only. A model of format 2 has none of it."""

    shaped: np.ndarray  # (2, pairs): those that are not straight
    shapes: np.ndarray  # (pairs,): their kinds of term
    completing: np.ndarray  # (2, edges): those that passed no test, but that a node needs
    stand_ins: np.ndarray  # (3, stand-ins): a node, its neighbour, and what could replace that
    moderations: np.ndarray  # (3, moderations), as factors: those that the density lacks
    moderated_slopes: np.ndarray  # (2, moderations): at the reference, and the change
    relations: Relations | None

    @classmethod
    def of(cls, table: Table, examined: Examined) -> "EdgeResults":
        findings, samples = examined.findings, examined.fitter.samples
        factors, terms = findings.factors, findings.clear.terms
        _, node, term = findings.clear.places
        curves = np.flatnonzero(findings.clear.is_searched & (terms.variable[term] < terms.nodes))
        keys, first = np.unique(
            pair_keys(node[curves], terms.variable[term[curves]], terms.nodes), return_index=True
        )
        of_many_levels = fit_equations(
            examined.fitter, examined.held, factors.levels > 2, MOST_LINES
        )
        return cls(
            ends_of(keys, terms.nodes),
            terms.kind[term[curves[first]]],
            findings.pairs.ends_at(examined.completing[0]),
            stand_ins(examined.fitter, examined.held),
            *_further_moderations(examined),
            Relations.of(table, samples, [*examined.equations, *of_many_levels]),
        )

    def descriptions(self, factors: Factors, keys: np.ndarray) -> dict[str, np.ndarray]:
        """The columns shape and stand_ins of some pairs."""
        shape, names = np.full(len(keys), STRAIGHT, object), np.full(len(keys), "", object)
        place = find(keys, pair_keys(self.shaped[0], self.shaped[1], factors.node_count))
        shape[place[place >= 0]] = self.shapes[place >= 0]

        place = find(keys, pair_keys(self.stand_ins[0], self.stand_ins[1], factors.node_count))
        by_edge: dict[int, dict[str, None]] = {}
        for edge, other in zip(
            place[place >= 0].tolist(), factors.names[self.stand_ins[2, place >= 0]], strict=True
        ):
            by_edge.setdefault(edge, {})[str(other)] = None
        for edge, others in by_edge.items():
            names[edge] = "; ".join(others)
        return {"shape": shape, "stand_ins": names}

    def expected_false_edges(self, pairs: PairTable, edges: np.ndarray, fdr: float) -> float:
        """No q-value bounds an edge that passed no test, so such a one counts at its local rate."""
        completing = contains(pair_keys(self.completing[0], self.completing[1], pairs.nodes), edges)
        places = pairs.keys.searchsorted(edges)
        passed = places[~completing & ~np.isnan(pairs["q_value"][places])]
        return (
            expected_false(passed, pairs["q_value"], pairs["local_rate"], fdr)
            + pairs["local_rate"][places[completing]].sum()
        )

    def with_moderations(self, factors: Factors, interactions: pd.DataFrame) -> pd.DataFrame:
        """`interactions`, with those of the named moderators that the density cannot hold."""
        if not self.moderations.size:
            return interactions
        nodes = factors.node[self.moderations]
        moderator, (source, target) = factors.names[nodes[0]], factors.names[np.sort(nodes[1:], 0)]
        levels = [factors.level(f) if factors.code[f] else "+1 SD" for f in self.moderations[0]]
        reference, change = self.moderated_slopes
        columns = [moderator, pd.Series(levels, dtype=object), source, target]
        columns += [reference, reference + change, change]
        further = pd.DataFrame(dict(zip(interactions, columns, strict=True)))
        further = further.drop_duplicates(list(interactions)[:4])  # an end of several levels
        # The density may have one of these too, under the name of its discrete node.
        named = set(map(frozenset, zip(moderator, source, target, strict=True)))
        triples = interactions[["discrete", "source", "target"]].to_numpy()
        others = interactions[np.array([frozenset(own) not in named for own in triples], bool)]
        joined = pd.concat([others, further]) if len(others) else further
        order = np.argsort(-joined["change"].abs().to_numpy(), kind="stable")
        return joined.iloc[order].reset_index(drop=True)


def _further_moderations(examined: Examined) -> tuple[np.ndarray, np.ndarray]:
    """All but those of two continuous nodes by a discrete one, with their partial correlations."""
    samples, factors = examined.fitter.samples, examined.findings.factors
    triples = examined.held.moderations.triples
    in_density = factors.is_indicator[triples[0]] & np.isin(triples[1:], factors.continuous).all(0)
    triples = triples[:, ~in_density]
    slopes = np.full((2, triples.shape[1]), np.nan)
    for place, (moderator, *pair) in enumerate(triples.T):
        if (factors.levels[factors.node[pair]] > 2).any() or not factors.is_target[
            factors.node[pair]
        ].all():
            continue  # its edge has no sign, or only one of its two slopes
        by_end = [_slopes(examined.equations, moderator, *ends) for ends in (pair, pair[::-1])]
        # A partial correlation is the geometric mean of a pair's two least-squares slopes. A
        # logistic slope times the outcome's variance stands for one.
        means = samples.means[0, pair]
        variances = np.where(factors.is_indicator[pair], means * (1 - means), 1)
        linear = np.array(by_end) * variances[:, None]
        mean_slope, change = np.sign(linear.sum(0)) * np.sqrt(np.abs(linear.prod(0)))
        slopes[:, place] = mean_slope - change * samples.means[0, moderator], change
    return triples, slopes


def _slopes(equations: list[Equations], moderator: int, response: int, other: int) -> np.ndarray:
    """The mean slope of `response` on `other`, and its change with `moderator`."""
    found = []
    for some in equations:
        for row in np.flatnonzero(some.factor == response):
            left, right, value = some.left[row], some.right[row], some.value[row]
            product = (left == min(moderator, other)) & (right == max(moderator, other))
            found.append([value[(left == 0) & (right == other)].sum(), value[product].sum()])
    return np.mean(found, axis=0)
