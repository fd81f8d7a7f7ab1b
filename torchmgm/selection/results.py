"""What a tuned model keeps of its tests, as plain arrays that a file can hold."""

from dataclasses import dataclass, fields

import numpy as np
import pandas as pd

from ..evidence.equations import Equations, fit_equations
from ..evidence.false_discoveries import expected_false
from ..evidence.neighbourhoods import stand_ins
from ..evidence.relations import MOST_LINES, Relations
from ..model.factors import Factors
from ..model.terms import STRAIGHT
from ..tables import Table
from .edge_tests import Examined


@dataclass(frozen=True)
class EdgeResults:
    """Matrices are (nodes, nodes). A model of format 2 has only the first four."""

    p_values: np.ndarray
    q_values: np.ndarray
    local_rates: np.ndarray
    signs: np.ndarray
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
        shaped = np.array(np.nonzero(np.triu(findings.shapes[0])))
        many = findings.factors.levels > 2
        of_many_levels = fit_equations(examined.fitter, examined.held, many, MOST_LINES)
        return cls(
            np.where(examined.untestable[0], np.nan, findings.p_values[0]),
            np.where(examined.untestable[0], np.nan, findings.q_values[0]),
            findings.local_rates[0],
            examined.signs[0],
            shaped,
            findings.clear.terms.kind[findings.shapes[0][*shaped]],
            np.array(np.nonzero(np.triu(examined.completing[0]))),
            stand_ins(examined.fitter, examined.held),
            *_further_moderations(examined),
            Relations.of(table, samples, [*examined.equations, *of_many_levels]),
        )

    def arrays(self) -> dict[str, np.ndarray]:
        own = {field.name: getattr(self, field.name) for field in fields(self)[:-1]}
        return own | (self.relations.arrays() if self.relations else {})

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> "EdgeResults":
        pairs, triples = np.zeros((2, 0), int), np.zeros((3, 0), int)
        of_format_2 = {"shaped": pairs, "shapes": np.zeros(0, str), "completing": pairs}
        of_format_2 |= {"stand_ins": triples, "moderations": triples, "moderated_slopes": pairs}
        own = {field.name: (of_format_2 | arrays)[field.name] for field in fields(cls)[:-1]}
        return cls(**own, relations=Relations.from_arrays(arrays))

    def descriptions(self, factors: Factors) -> dict[str, np.ndarray]:
        """The matrices of the columns shape and stand_ins, above the diagonal."""
        shape = np.empty(self.p_values.shape, object)
        names = shape.copy()
        shape[:], names[:] = STRAIGHT, ""
        shape[*self.shaped] = self.shapes
        by_edge: dict[tuple[int, int], dict[str, None]] = {}
        for node, neighbour, other in self.stand_ins.T.tolist():
            pair = min(node, neighbour), max(node, neighbour)
            by_edge.setdefault(pair, {})[str(factors.names[other])] = None
        for pair, others in by_edge.items():
            names[pair] = "; ".join(others)
        return {"shape": shape, "stand_ins": names}

    def expected_false_edges(self, factors: Factors, graph: np.ndarray, fdr: float) -> float:
        """No q-value bounds an edge that passed no test, so such a one counts at its local rate."""
        passed = graph.copy()
        passed[*self.completing] = False
        edges, q, rates = (x[*factors.pairs] for x in (passed, self.q_values, self.local_rates))
        return expected_false(edges, q, rates, fdr) + self.local_rates[*self.completing].sum()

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
        if (factors.levels[factors.node[pair]] > 2).any():
            continue  # its edge has no sign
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
