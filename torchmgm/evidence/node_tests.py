"""Test terms in the regressions of nodes, and add up each node's statistics over its steps."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, erfc, fdtrc, ndtri
from torch import Tensor

from ..common.keys import best_of_each, find
from ..model.terms import Role
from .constants import TUNED
from .fitter import Fitter
from .guards import TermTests, by_field
from .held import Held, Mask
from .pairs import Pairs
from .samples import Samples
from .score_tests import Guarding
from .tensor_fits import TensorFits

Tests = TermTests[np.ndarray]

_ONE_DEGREE = 1.001  # with room for rounding
_LEAST_TAIL = 1e-300


class BlockTests(NamedTuple):
    """What the regressions of some nodes say, summed over their steps.

    Imputations are samples here.
    """

    outside: np.ndarray  # (samples, nodes, terms, 4): the tests of terms that are not held
    entries: np.ndarray  # the places of some held terms in `Held.entries`, once for each step
    inside: np.ndarray  # (entries, 4): their tests
    deviance: np.ndarray  # (samples, nodes), up to a constant
    unexplained: np.ndarray  # (samples, nodes): 1 − R²


def test_block(
    fitter: Fitter,
    held: Held,
    wanted: Mask,
    nodes: np.ndarray,
    terms: np.ndarray,
    tested: np.ndarray,
    guarding: Guarding,
    searching: bool = False,
) -> BlockTests:
    """Test `terms` where `tested` (samples, nodes, terms), and the held unless `searching`."""
    samples = fitter.samples

    def read(fits: TensorFits) -> tuple[np.ndarray, np.ndarray, Tensor]:
        own = tested[fits.bucket.sample, nodes.searchsorted(fits.bucket.node)]
        outside = fits.test_other_terms(terms, own, guarding.for_loss(fits.linear))
        fit = fits.unexplained_share if searching else fits.deviance
        return (outside, outside[:, :0] if searching else fits.test_held_terms(), fit[:, 0])

    in_kernels = samples.compiled and samples.clusters is None
    vectors = 0 if searching else int(guarding.level * len(terms)) + 1
    least_events = TUNED.events_to_search if searching else None
    found = fitter.fit(
        held,
        wanted,
        read,
        None if in_kernels else vectors,
        least_events,
        nodes=nodes,
        outside=int(held.terms.probed[terms].sum()),
    )
    outside = np.zeros((*tested.shape, 4), np.float32)
    deviance, unexplained = np.zeros((2, *tested.shape[:2]))
    entries, inside = [np.zeros(0, int)], [np.zeros((0, 4), np.float32)]
    for bucket, (beyond, within, fit) in found:
        place = bucket.sample, nodes.searchsorted(bucket.node)
        add_steps(outside, place, beyond, one_step=samples.factors.levels[bucket.node].max() <= 2)
        if searching:
            np.maximum.at(unexplained, place, fit)
        else:
            np.add.at(deviance, place, fit)
            entries.append(bucket.layout.entry[bucket.layout.entry >= 0])
            inside.append(within[bucket.layout.entry >= 0])
    return BlockTests(
        outside, np.concatenate(entries), np.concatenate(inside), deviance, unexplained
    )


def add_steps(
    totals: np.ndarray,
    place: tuple[np.ndarray, np.ndarray],
    figures: np.ndarray,
    one_step: bool = False,
) -> None:
    """Add a bucket's `figures` (problems, …) to `totals` (samples, nodes, …)."""
    if one_step:
        totals[place] = figures
        return
    # A node's steps follow one another.
    first = np.flatnonzero(np.diff(place[0] * totals.shape[1] + place[1], prepend=-1))
    totals[place[0][first], place[1][first]] += np.add.reduceat(figures, first)


def _by_entry(held: Held, blocks: Sequence[BlockTests]) -> np.ndarray:
    """(entries + 1, 4). The last row, of zeros, is that of the entry -1."""
    totals = np.zeros((len(held.entries.keys) + 1, 4), np.float32)
    for block in blocks:
        for field in range(4):
            np.add.at(totals[:, field], block.entries, block.inside[:, field])
    return totals


def _as_records(tests: np.ndarray) -> np.ndarray:
    """A flat view with one item for each test. NumPy moves those several times as fast as rows."""
    return tests.reshape(-1).view(np.complex128)


def _usual_guarding(samples: Samples) -> Guarding:
    """The guard for clusters can change any statistic much, so it spares none."""
    return Guarding(TUNED.guarded_level if samples.clusters is None else 1 - 1e-9)


def test_terms(fitter: Fitter, held: Held, terms: np.ndarray) -> Tests:
    """(samples, targets, terms), held or not.

    This is dense, for graphs that are no pairs of nodes.
    """
    held = held.for_each_imputation(fitter.samples)
    nodes, entries = np.flatnonzero(held.terms.factors.is_target), held.entries
    tested = held.outside(nodes, terms) & (held.terms.role[terms] == Role.TESTED)
    block = test_block(fitter, held, True, nodes, terms, tested, _usual_guarding(fitter.samples))
    column = find(terms, entries.term)
    places = entries.sample, nodes.searchsorted(entries.node), column
    block.outside[tuple(x[column >= 0] for x in places)] = _by_entry(held, [block])[:-1][
        column >= 0
    ]
    return by_field(block.outside)


@dataclass(frozen=True)
class NodeTests:
    """What each node's own regression says. The last axis has the fields of `TermTests`."""

    held: Held  # for each sample
    pairs: Pairs
    of_pairs: np.ndarray  # (samples, 2, pairs, 4): of the other end's line
    of_searched: np.ndarray  # (held searched terms, 4)
    # (3, moderations, 4): in the regressions of the moderator, one and other
    of_moderations: np.ndarray
    deviance: np.ndarray  # (samples, nodes), up to a constant

    def take_nodes_of(self, others: "NodeTests", nodes: np.ndarray) -> None:
        """Adopt all but the moderations of `nodes` (samples, nodes). Both hold the same curves."""
        ends = self.pairs.at_each_end(nodes).ravel()
        np.copyto(_as_records(self.of_pairs), _as_records(others.of_pairs), where=ends)
        sample, node, _ = self.held.searched
        np.copyto(self.of_searched, others.of_searched, where=nodes[sample, node, None])
        np.copyto(self.deviance, others.deviance, where=nodes)


def test_nodes(
    fitter: Fitter, held: Held, pairs: Pairs, wanted: Mask = True, outside: bool = True
) -> NodeTests:
    """Fit the `wanted` (samples, nodes).

    Test what they hold, and their `pairs` that are `outside`.
    """
    samples = fitter.samples
    held = held.for_each_imputation(samples)
    entries, lines = held.entries, np.arange(held.terms.nodes if outside else 0)
    of_pairs = np.zeros((len(samples), 2 * len(pairs), 4), np.float32)
    pairs.of_nodes(lines[:0])  # its index is made once here, and not by each thread
    deviance = np.zeros((len(samples), held.terms.nodes))

    def test(nodes: np.ndarray) -> BlockTests:
        tested = held.outside(nodes, lines)
        if outside:
            row, other, end = pairs.of_nodes(nodes)
            listed = np.zeros(tested.shape[1:], bool)
            listed[row, other] = True
            tested &= listed
        block = test_block(fitter, held, wanted, nodes, lines, tested, _usual_guarding(samples))
        if outside:
            found = (
                _as_records(block.outside)
                .reshape(len(samples), -1)
                .take(row * len(lines) + other, 1)
            )
            _as_records(of_pairs).reshape(len(samples), -1)[:, end] = found
        deviance[:, nodes] = block.deviance
        return block._replace(outside=np.zeros(0))

    any_sample = np.broadcast_to(wanted, deviance.shape).any(0)
    of_entries = _by_entry(held, fitter.in_blocks(any_sample, len(lines) + 1, test))
    of_held = of_entries[entries.keys.searchsorted(held.keys)]
    sample, node, other = held.neighbours
    place = pairs.place(node, other)
    end = (node > other) * len(pairs) + place
    of_pairs[sample[place >= 0], end[place >= 0]] = of_held[~held.is_searched][place >= 0]
    by_end = of_pairs.reshape(len(samples), 2, -1, 4)
    return NodeTests(
        held,
        pairs,
        by_end,
        of_held[held.is_searched],
        of_entries[entries.of_moderations],
        deviance,
    )


class Outside(NamedTuple):
    """The notable tests of terms that are not held, with an entry for each."""

    table: np.ndarray
    node: np.ndarray
    term: np.ndarray
    squares: np.ndarray  # squared z-scores
    effects: np.ndarray  # statistics less their degrees of freedom, which compare terms of any size
    explained: np.ndarray  # the share of the residual that each would explain, unguarded
    unexplained: np.ndarray  # the share of its variance that the node has left

    def select(self, chosen: np.ndarray) -> "Outside":
        return Outside(*(field[chosen] for field in self))

    def best(self, merit: np.ndarray) -> "Outside":
        """Each regression's entry of the highest `merit`."""
        return self.select(
            best_of_each(self.table * (self.node.max(initial=0) + 1) + self.node, merit)
        )

    @property
    def places(self) -> np.ndarray:
        return np.stack([self.table, self.node, self.term])


def test_outside(
    fitter: Fitter,
    held: Held,
    terms: np.ndarray,
    wanted: Mask,
    level: float,
    guarded: bool = True,
    margin: float | None = None,
    most: int | None = None,
) -> Outside:
    """Find the best few of `terms` that the `wanted` (tables, nodes) do not hold, at `level`.

    Unless `guarded`, least squares on independent rows goes without guards, and so without rows.
    A test is notable if it exceeds its degrees by `margin`, by default half of what `level` takes.
    At the level 0 nothing is guarded. A regression keeps its `most` notable ones, if that is given.
    """
    samples = fitter.samples
    held = held.for_each_imputation(samples)
    plain = samples.clusters is None and samples.equal_weights and not guarded
    guarding = Guarding(level, TUNED.best_few, linear_level=0 if plain else level)
    margin = float(ndtri(level) ** 2 / 2) if margin is None else margin

    def test(nodes: np.ndarray) -> Outside:
        tested = held.outside(nodes, terms)
        going = np.zeros((len(samples), held.terms.nodes), bool)
        going[:, nodes] = tested.any(2)
        block = test_block(
            fitter, held, going & wanted, nodes, terms, tested, guarding, searching=True
        )
        every = by_field(block.outside)
        notable = every.statistic > every.degrees + np.float32(margin)
        if most and (crowded := notable.sum(2) > most).any():
            effects = every.statistic[crowded] - every.degrees[crowded]
            notable[crowded] = effects >= np.partition(effects, -most)[:, -most, None]
        table, row, column = np.nonzero(
            notable.any(0, keepdims=True) if samples.imputed else notable
        )
        copies = np.arange(len(samples))[:, None] if samples.imputed else table[None]
        own = by_field(block.outside[copies, row, column])
        by_row = (own.deviance - own.degrees).clip(min=0) / samples.sizes[copies]
        figures = own.statistic - own.degrees, -np.expm1(-by_row), block.unexplained[copies, row]
        squares = squared_z_scores(samples, own)[0]
        return Outside._make(
            [table, nodes[row], terms[column], squares, *(x.mean(0) for x in figures)]
        )

    nothing = Outside(*np.zeros((3, 0), int), *np.zeros((4, 0)))
    blocks = fitter.in_blocks(wanted, len(terms), test) if len(terms) else []
    return Outside(*map(np.concatenate, zip(nothing, *blocks, strict=True)))


def over_tables(samples: Samples, figures: np.ndarray) -> np.ndarray:
    """`figures` by sample, or their mean if the samples are imputations."""
    return figures.mean(0, keepdims=True) if samples.imputed else figures


def squared_z_scores(samples: Samples, tests: Tests) -> np.ndarray:
    """(tables, …): the χ² of one degree of freedom that is as rare as each of `tests`."""
    if samples.inflation != 1:
        tests = tests._replace(statistic=tests.statistic / samples.inflation)
    if samples.imputed:
        return _pooled(tests)[None]
    squares, several = tests.statistic.astype(float), tests.degrees > _ONE_DEGREE
    statistic, degrees = squares[several], tests.degrees[several].astype(float)
    squares[several] = square_of(chdtrc(degrees, statistic), far_out=statistic - degrees)
    return squares


def by_table(samples: Samples, tests: np.ndarray) -> Tests:
    """(copies, entries), from `tests` (entries, 4) that are in the order of their samples."""
    return by_field(tests.reshape(len(samples) if samples.imputed else 1, -1, 4))


def two_sided(squares: np.ndarray) -> np.ndarray:
    """The p-values of squared z-scores."""
    return erfc(np.sqrt(squares / 2, dtype=float))


def square_of(tail: np.ndarray | float, far_out: np.ndarray | float = np.inf) -> np.ndarray:
    """The squared z-score of a two-sided p-value, or `far_out` where that has underflowed."""
    return np.where(tail > _LEAST_TAIL, ndtri(np.maximum(tail, _LEAST_TAIL) / 2) ** 2, far_out)


def _pooled(tests: Tests) -> np.ndarray:
    """One squared z-score from the `tests` on each imputation (axis 0).

    This is the rule of Li, Meng, Raghunathan and Rubin (1991): the more the imputations disagree,
    the less their mean counts. With one degree of freedom, they can disagree on the sign too.
    """
    copies = len(tests.statistic)
    degrees = tests.degrees.mean(0, dtype=float).clip(min=1)
    roots = np.sqrt(tests.statistic)
    roots[(degrees <= _ONE_DEGREE) & (tests.slope < 0)] *= -1
    between = ((1 + 1 / copies) * roots.var(0, ddof=1).astype(float)).clip(min=1e-6)
    excess = tests.statistic.mean(0) / degrees - between * (copies - 1) / (copies + 1)
    ratio = excess.clip(min=0) / (1 + between)
    residual_degrees = degrees ** (-3 / copies) * (copies - 1) * np.square(1 + 1 / between)
    return square_of(fdtrc(degrees, residual_degrees, ratio), far_out=ratio * degrees)
