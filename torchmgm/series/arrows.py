"""Test every arrow: each node on all nodes some steps before.

The lags are predictors that are no targets, and the targets may not predict each other. A node or
a lag of several levels is a block of columns that are made independent, so that their tests add.
Least squares serves for every kind, because subjects' means can be taken out of it exactly. The
guards of the tests allow for the spread and the skew of an indicator.
"""

from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from ..evidence.choice import EdgeRule
from ..evidence.constants import TUNED
from ..evidence.false_discoveries import DEFAULT_LEVEL, best_guess, class_of, local_rates, q_values
from ..evidence.fitter import Fitter
from ..evidence.guards import TermTests
from ..evidence.held import Held
from ..evidence.node_fits import NodeFits
from ..evidence.node_tests import over_tables, squared_z_scores, test_terms, two_sided
from ..evidence.pair_tests import less_chance
from ..evidence.samples import Kinds, Samples
from ..evidence.search import add_best_terms, add_expansions
from ..model.coefficients import Failures
from ..model.problems.settings import Settings
from ..model.terms import Role
from ..tables import Continuous, PairRules, Table
from .lagged import Lagged
from .short_series import correct_slopes

FEWEST_CLUSTERS = 10  # subjects. With fewer, a test across them would have next to no power.
_ROWS_TO_HOLD_ALL = 3  # for each lagged column. With fewer, lags are added one at a time.
# Lags that are added to a node by chance. Each makes its other arrows seem clearer than they are.
_CHANCE_LAGS = 0.1
_ROWS_FOR_CURVES = 15  # for each subject. Curved columns keep the bias of shorter series.
# Arrows are weak, and in a short series their local rates cannot be told from none. So the best
# guess also has all of this q-value, which costs a series without arrows 0.2 false ones.
_LIKELY_RATE = 0.15
_RIDGE = 1e-6


@dataclass(frozen=True)
class Arrows:
    """Arrays are (lags, sources, targets), over the nodes that move."""

    p_values: np.ndarray
    strengths: np.ndarray
    signs: np.ndarray
    curved: np.ndarray

    def choose(self, allowed: np.ndarray, rule: EdgeRule) -> tuple[np.ndarray, np.ndarray]:
        """The q-values, and the arrows that are kept among the `allowed`.

        Self-loops are judged apart. Nearly all are real, and they would let in false arrows.
        """
        loops = np.eye(allowed.shape[-1], dtype=bool)
        q, kept = np.ones_like(self.p_values), np.zeros(self.p_values.shape, bool)
        for pairs in (allowed & loops, allowed & ~loops):
            family = np.nonzero(np.broadcast_to(pairs, q.shape))
            if not len(family[0]):
                continue
            p, lag = self.p_values[family][None], family[0]
            q[family] = (own_q := q_values(p))[0]
            if rule.fdr is None:
                classes = class_of(lag.clip(max=2), 0, 0, self.signs[family])
                rates, _ = local_rates(p, own_q <= TUNED.clear_rate, classes[None])
                sure = own_q <= _LIKELY_RATE * rule.level / DEFAULT_LEVEL
                kept[family] = (best_guess(p, own_q, rates, rule.level) | sure)[0]
            else:
                kept[family] = own_q[0] <= rule.fdr
        return q, kept


@dataclass(frozen=True)
class TemporalFit:
    arrows: Arrows
    residuals: np.ndarray  # (copies, rows, columns): what the past and the baselines leave
    inflation: float  # of the variance of the residuals' correlations, in short series
    failures: Failures
    converged: bool  # the correction for short series


def test_arrows(
    lagged: Lagged, levels: np.ndarray, settings: Settings, kinds: Kinds
) -> TemporalFit:
    """`levels` are those of the table's nodes, with 0 for a number."""
    columns, nodes = len(lagged.node), len(lagged.nodes)
    target = np.searchsorted(lagged.nodes, lagged.node)
    source = (nodes * np.arange(lagged.lags)[:, None] + target).ravel()
    roomy = lagged.free_rows >= _ROWS_TO_HOLD_ALL * len(source)
    shift, inflation, converged = np.zeros((len(source), columns)), 1.0, True
    if roomy:
        shift, inflation, converged = correct_slopes(
            lagged.now[0], lagged.past[0], lagged.baselines, lagged.previous
        )
    long = len(lagged.rows) >= _ROWS_FOR_CURVES * (lagged.baselines.subject.max() + 1)
    table, mixing = _as_table(lagged.shifted(shift), source, target, roomy)
    samples = replace(Samples.whole(table, settings, kinds if long else ()), centred=True)
    fitter, terms = Fitter(samples), samples.terms

    lags = columns + np.arange(len(source))
    column, lag = np.nonzero((target[:, None] == source % nodes) | roomy)
    held = Held.only_known(terms, 1).with_terms(0 * column, column, lags[lag])
    if not roomy:
        held = add_best_terms(
            fitter,
            held,
            lags,
            _CHANCE_LAGS / len(lags),
            int(lagged.free_rows / (2 * _ROWS_TO_HOLD_ALL)),
        )
    held = add_expansions(fitter, held)
    found = test_terms(fitter, held, np.arange(len(terms)))
    # The tests count every row, and know nothing of the baselines.
    used = held.widths[0, :columns, None]
    honest = ((lagged.free_rows - used) / (len(lagged.rows) - 1 - used)).clip(min=0)
    found = found._replace(statistic=found.statistic * honest)

    def by_arrow(own: np.ndarray, of_source: np.ndarray) -> tuple[np.ndarray, ...]:
        """The p-values, deviances and slopes of some terms, summed over the blocks."""
        by_source, by_target = np.eye(lagged.lags * nodes)[of_source], np.eye(nodes)[target]
        sums = TermTests(*(by_source.T @ x[:, :, own].swapaxes(1, 2) @ by_target for x in found))
        deviance, degrees, slope = (
            over_tables(samples, x)[0] for x in (sums.deviance, sums.degrees, sums.slope)
        )
        return two_sided(squared_z_scores(samples, sums)[0]), less_chance(deviance, degrees), slope

    p_values, deviance, slope = by_arrow(lags, source)
    of_number = np.r_[np.zeros(columns, bool), np.tile(levels[lagged.node] == 0, lagged.lags)]
    curves = np.flatnonzero((terms.role == Role.SEARCHED) & of_number[terms.variable])
    curve_p, by_curve, _ = by_arrow(curves, source[terms.variable[curves] - columns])
    curved = curve_p <= TUNED.clear_level
    p_values = np.minimum(p_values, np.where(curved, curve_p / TUNED.curve_share, 1))
    ordered = levels[lagged.nodes] <= 2
    # A line that explains less than its curve says little about which way the relation runs.
    signed = np.outer(np.tile(ordered, lagged.lags), ordered) & ~(curved & (by_curve > deviance))
    strengths = np.sqrt(-np.expm1(-(deviance + by_curve * curved) / len(lagged.rows)))
    figures = p_values, strengths, np.sign(slope).astype(int) * signed, curved
    arrows = Arrows(*(x.reshape(lagged.lags, nodes, nodes) for x in figures))
    residuals = (
        _residuals(fitter, held, len(table.rows)) @ np.linalg.inv(mixing) - lagged.past @ shift
    )
    return TemporalFit(arrows, residuals, inflation, fitter.failures, converged)


def _as_table(
    lagged: Lagged, source: np.ndarray, target: np.ndarray, roomy: bool
) -> tuple[Table, np.ndarray]:
    """The columns now as targets, and their lags after them. Also the targets' mixing."""
    now, past = lagged.now[0], lagged.past[0]
    rows, columns = now.shape
    gram = past.T @ past / rows + _RIDGE * np.eye(len(source))
    spread = now.T @ now / rows + _RIDGE * np.eye(columns)
    if roomy:  # make independent the slopes on one source, and the residuals of one target
        precision, products = np.linalg.inv(gram), past.T @ now / rows
        spread = spread - products.T @ precision @ products
    else:
        precision = _blockwise(gram, source, -1)
    mixing = _blockwise(spread, target, -0.5)
    cells = np.concatenate(
        [lagged.now @ mixing, lagged.past @ _blockwise(precision, source, 0.5)], 2
    )
    cells = np.ascontiguousarray(cells.swapaxes(1, 2))
    subject = lagged.baselines.subject
    table = Table(
        tuple(Continuous(place) for place in range(cells.shape[1])),
        cells[0],
        np.ones(rows),
        np.arange(rows),
        rows,
        groups=subject if subject.max() + 1 >= FEWEST_CLUSTERS else None,
        imputations=cells if len(cells) > 1 else None,
        rules=PairRules(targets=tuple(range(columns)), targets_apart=True),
    )
    return table, mixing


def _blockwise(matrix: np.ndarray, block: np.ndarray, power: float) -> np.ndarray:
    """A power of each diagonal block of a covariance, and 0 between the blocks."""
    values, axes = np.linalg.eigh(matrix * (block[:, None] == block))
    return (axes * values.clip(min=_RIDGE) ** power) @ axes.T * (block[:, None] == block)


def _residuals(fitter: Fitter, held: Held, rows: int) -> np.ndarray:
    """(copies, rows, nodes), in the units of the table."""

    def read(fits: NodeFits) -> tuple[Tensor]:
        return (fits.residual[:, 0],)

    samples = fitter.samples
    residuals = np.zeros(samples.outcomes.shape)
    for bucket, (own,) in fitter.fit(held.for_each_imputation(samples), True, read, vectors=1):
        residuals[bucket.sample, bucket.node] = own
    return (residuals[:, :, :rows].swapaxes(1, 2) * samples.scales[:, None])[
        ..., samples.factors.is_target
    ]
