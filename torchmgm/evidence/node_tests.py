"""Test terms in the regressions of nodes, and add up each node's statistics over its steps."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np
from scipy.special import chdtrc, erfc, fdtrc, ndtri

from ..model.terms import Role
from .fitter import Fitter
from .guards import TermTests, on_host
from .held import Held, Mask
from .node_fits import Bucket, NodeFits
from .samples import Samples
from .score_tests import Guarding, test_other_terms
from .wald_tests import test_held_terms

if TYPE_CHECKING:
    from .compiled.fits import CompiledFits

Tests = TermTests[np.ndarray]

_GUARDED_LEVEL = 0.16  # a pair with a larger p-value even unguarded is far from an edge
_STEP_LEVEL = 0.01
_BEST_FEW = 4  # a search takes one term at a time, from among these
EVENTS_TO_SEARCH = 25  # a later step with fewer could not tell one candidate from another
_ONE_DEGREE = 1.001  # with room for rounding
_LEAST_TAIL = 1e-300


@dataclass(frozen=True)
class NodeTests:
    """What each node's own regression says. Imputations are samples of their own here."""

    held: Held
    of_terms: Tests  # (samples, nodes, terms): of all tested terms, and of the others if held
    of_moderations: Tests  # (3, moderations): in the regressions of the moderator, one and other
    deviance: np.ndarray  # (samples, nodes), up to a constant


class _Reading(NamedTuple):
    inside: Tests  # (problems, slots)
    outside: Tests  # (problems, tested terms)
    deviance: np.ndarray  # (problems,)


def zero_tests(*shape: int) -> Tests:
    return TermTests(*np.zeros((4, *shape), np.float32))


def add_steps(totals: Tests, bucket: Bucket, tests: Tests, terms: np.ndarray) -> None:
    """Add a bucket's `tests` (problems, terms) to `totals` (samples, nodes, all terms)."""
    regression = bucket.sample * totals.statistic.shape[1] + bucket.node
    first = np.flatnonzero(np.diff(regression, prepend=-1))  # a node's steps follow one another
    # Terms that are in order are added as whole rows, which is faster.
    in_order = np.array_equal(terms, np.arange(len(terms)))
    for total, part in zip(totals, tests, strict=True):
        summed = part if len(first) == len(part) else np.add.reduceat(part, first)
        by_regression = total.reshape(-1, total.shape[2])
        if in_order:
            by_regression[regression[first], : len(terms)] += summed
        else:
            by_regression[regression[first, None], terms] += summed


def _in_kernels(samples: Samples) -> bool:
    """The guard for clusters has no kernel."""
    return samples.compiled and samples.clusters is None


def _vectors(samples: Samples, on_tensors: int) -> int | None:
    return None if _in_kernels(samples) else on_tensors


def _test_held(fits: NodeFits) -> Tests:
    if _in_kernels(fits.samples):
        return cast("CompiledFits", fits).test_held_terms()
    return on_host(test_held_terms(fits))


def _test_other(
    fits: NodeFits, wanted: np.ndarray, tested: np.ndarray, guarding: Guarding
) -> Tests:
    if _in_kernels(fits.samples):
        return cast("CompiledFits", fits).test_other_terms(wanted, tested, guarding)
    return test_other_terms(fits, wanted, tested, guarding)


def test_nodes(fitter: Fitter, held: Held, wanted: Mask = True, outside: bool = True) -> NodeTests:
    """Fit the `wanted` (samples, nodes), and test what they hold and the tested terms `outside`."""
    samples = fitter.samples
    held = held.for_each_imputation(samples)
    entries, tested = held.entries, held.terms.with_role(Role.TESTED)
    others = ~held.chosen[:, :, tested] & held.terms.allowed[:, tested] & outside
    level = _GUARDED_LEVEL if samples.clusters is None else 1 - 1e-9

    def read(fits: NodeFits) -> _Reading:
        bucket = fits.bucket
        beyond = _test_other(fits, tested, others[bucket.sample, bucket.node], Guarding(level))
        deviance = fits.deviance.cpu().numpy()[:, 0]
        return _Reading(_test_held(fits), beyond, deviance)

    of_terms = zero_tests(*held.chosen.shape)
    of_entries = zero_tests(len(entries.term) + 1)  # the last is that of the entry -1
    deviance = np.zeros(held.chosen.shape[:2])
    guarded = int(level * others.sum(2).max())
    for bucket, reading in fitter.fit(held, wanted, read, _vectors(samples, guarded + 1)):
        add_steps(of_terms, bucket, reading.outside, tested)
        np.add.at(deviance, (bucket.sample, bucket.node), reading.deviance)
        real = bucket.layout.entry >= 0
        for total, part in zip(of_entries, reading.inside, strict=True):
            np.add.at(total, bucket.layout.entry[real], part[real])
    plain = np.flatnonzero(entries.term < len(held.terms))
    for total, part in zip(of_terms, of_entries, strict=True):
        total[entries.sample[plain], entries.node[plain], entries.term[plain]] = part[plain]
    of_moderations = TermTests(*(field[entries.of_moderations] for field in of_entries))
    return NodeTests(held, of_terms, of_moderations, deviance)


class Outside(NamedTuple):
    """Of terms that are not held: (tables, nodes, terms), and 0 where far from the level."""

    squares: np.ndarray  # squared z-scores
    effects: np.ndarray  # statistics less their degrees of freedom, which compare terms of any size
    explained: np.ndarray  # the share of the residual that each would explain, unguarded
    unexplained: np.ndarray  # (tables, nodes): the share of its variance that each has left


def test_outside(
    fitter: Fitter,
    held: Held,
    terms: np.ndarray,
    wanted: np.ndarray,
    level: float,
    guarded: bool = True,
) -> Outside:
    """Find the best few of `terms` that the `wanted` (tables, nodes) do not hold, at `level`.

    Unless `guarded`, least squares on independent rows goes without guards, and so without rows.
    """
    samples = fitter.samples
    held = held.for_each_imputation(samples)
    outside = ~held.chosen[:, :, terms] & held.terms.allowed[:, terms]
    found, every = zero_tests(*outside.shape), np.arange(len(terms))
    # A node's steps add up, so each is guarded at a more liberal level than their sum needs.
    of_steps = level if samples.factors.levels.max() <= 2 else max(level, _STEP_LEVEL)
    plain = samples.clusters is None and samples.equal_weights and not guarded

    def read(fits: NodeFits) -> tuple[Tests, np.ndarray]:
        own = outside[fits.bucket.sample, fits.bucket.node]
        own_level = (0 if plain else level) if fits.linear else of_steps
        tests = _test_other(fits, terms, own, Guarding(own_level, _BEST_FEW))
        return tests, fits.unexplained_share.cpu().numpy()[:, 0]

    unexplained = np.zeros(outside.shape[:2])
    for bucket, (tests, shares) in fitter.fit(
        held, wanted & outside.any(2), read, _vectors(samples, 0), EVENTS_TO_SEARCH
    ):
        add_steps(found, bucket, tests, every)
        np.maximum.at(unexplained, (bucket.sample, bucket.node), shares)
    # Most are far from the level, and converting them would take longer than testing them.
    near = (found.statistic > found.degrees + ndtri(level) ** 2 / 2).any(0)
    squares, effects, explained = np.zeros((3, samples.tables, *near.shape), np.float32)
    found = TermTests(*(field[:, near] for field in found))
    squares[:, near] = squared_z_scores(samples, found)
    effects[:, near] = over_tables(samples, found.statistic - found.degrees)
    by_row = (found.deviance - found.degrees).clip(min=0) / samples.sizes[:, None]
    explained[:, near] = over_tables(samples, -np.expm1(-by_row))
    return Outside(squares, effects, explained, over_tables(samples, unexplained))


def over_tables(samples: Samples, figures: np.ndarray) -> np.ndarray:
    """`figures` by sample, or their mean if the samples are imputations."""
    return (figures.mean(0, keepdims=True) if samples.imputed else figures).astype(float)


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


def tests_at(samples: Samples, tests: Tests, table: np.ndarray, *places: np.ndarray) -> Tests:
    """(copies, places): those of `tests` (samples, …) that are at some places of some tables."""
    copies = slice(None) if samples.imputed else table[None]
    return TermTests(*(field[copies, *places] for field in tests))


def squares_at(
    samples: Samples, tests: Tests, table: np.ndarray, *places: np.ndarray
) -> np.ndarray:
    """(places,): the `squared_z_scores` of `tests_at` those places."""
    return squared_z_scores(samples, tests_at(samples, tests, table, *places))[0]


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
