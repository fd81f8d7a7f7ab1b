"""From the p-values of all pairs to each one's chance of being no edge."""

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, triu
from scipy.special import ndtr

from .constants import TUNED
from .pairs import Pairs

# A true edge's z-score is normal around one of these. Weaker ones could not be told from none.
_EFFECTS = np.array([2.0, 3, 4, 5, 6, 8])
# Real tables are full of faint dependence, and of traces of what was not held fixed. That counts
# as no edge, so that it cannot lend its numbers to doubtful ones (Efron's empirical null).
_FAINT = 1.0
_FAINT_SHARES = np.linspace(0, 0.5, 11)
_STEP = 0.05  # z-scores are counted in bins this wide, so that the fit's cost is bounded
_BINS = round(_EFFECTS[-1] / _STEP) + 1
_BIN_EDGES = 2 * ndtr(-_STEP * (np.arange(_BINS - 1) + 0.5))  # as p-values
_WEAK = _EFFECTS < 6
_ITERATIONS = 40
SURE_RATE = 0.05  # at the default level, the graph has every edge of this q-value
DEFAULT_LEVEL = 0.8
# Among few pairs, some lucky ones can make nearly all look like edges. So each needs this p-value.
WEAKEST_EDGE = 0.1

# A pair's class is its kind, shared neighbours, degree and sign, which have three values each. It
# is `_CLASSES` higher for each end at which a strict lasso selected the pair.
_FEATURES = (3, 3, 3, 3)
_CLASSES = 3 ** len(_FEATURES)
_KIND, _SHARED, _DEGREE, _SIGN = np.unravel_index(np.arange(_CLASSES), _FEATURES)
# (classes, values): whether a class has each value of a feature, or of kind and sign together.
_HAS_VALUE = [np.eye(3)[feature] for feature in (_KIND, _SHARED, _DEGREE)]
_HAS_KIND_AND_SIGN = np.eye(9)[3 * _KIND + _SIGN]


def q_values(p_values: np.ndarray, candidates: float | None = None) -> np.ndarray:
    """Benjamini and Hochberg's, along the last axis. Other `candidates` count as p = 1."""
    found, tested = np.empty_like(p_values), p_values.shape[-1]
    for row in np.ndindex(p_values.shape[:-1] if tested else 0):
        ordered = np.sort(p_values[row])
        ascending = np.multiply(ordered, candidates or tested, out=found[row])
        ascending /= np.arange(1, tested + 1, dtype=np.int32)
        np.minimum.accumulate(ascending[::-1], out=ascending[::-1])
        # They rise in few steps, and to look those up is faster than to undo the sort.
        step_ends = np.flatnonzero(np.append(ascending[1:] != ascending[:-1], True))
        steps, ordered = ascending[step_ends].clip(max=1), ordered[step_ends]
        steps.take(ordered.searchsorted(p_values[row]), out=found[row], mode="clip")
    return found


def pair_q_values(p_values: np.ndarray, pairs: Pairs) -> np.ndarray:
    """`q_values` among all pairs that are left to decide. A known edge has NaN."""
    known = pairs.known
    if not known.any():
        return q_values(p_values, pairs.factors.pair_count)
    return np.where(
        known, np.nan, q_values(np.where(known, np.inf, p_values), pairs.factors.pair_count)
    )


def passing(p_values: np.ndarray, rate: float, pairs: Pairs) -> np.ndarray:
    """Where `pair_q_values` would be at most `rate`, or the edge is known. It sorts far fewer."""
    p_values, count = np.where(pairs.known, np.inf, p_values), pairs.factors.pair_count
    ordered = np.sort(p_values[:, (p_values <= rate).any(0)], axis=1)
    within = ordered * count <= rate * np.arange(1, ordered.shape[1] + 1)
    return (p_values <= ordered.max(1, where=within, initial=-1)[:, None]) | pairs.known


def best_guess(
    p: np.ndarray, q: np.ndarray, rates: np.ndarray, level: float, counts: np.ndarray | float = 1
) -> np.ndarray:
    """(samples, pairs): those that raise the expected F1, at a local rate within `level`."""
    chances = -np.sort((rates - 1) * (np.asarray(counts) > 0), axis=1)
    all_true = TUNED.unseen_edges * ((1 - rates) * counts).sum(1, keepdims=True)
    # An edge raises the expected F1 if its chance of being true is over half of that F1.
    kept = np.arange(1, chances.shape[1] + 1)
    half_f1 = (chances.cumsum(1) / (kept + all_true)).max(1, initial=1e-9)
    limit = np.minimum(level, 1 - half_f1)[:, None]
    likely = (rates <= limit) & (p <= WEAKEST_EDGE)
    return likely | (q <= SURE_RATE * level / DEFAULT_LEVEL)


def expected_false(edges: np.ndarray, q: np.ndarray, rates: np.ndarray, fdr: float) -> float:
    """The false ones among `edges` (pairs,): the sum of their local `rates`, or the bound of `q`.

    The bound is the lesser among few pairs, where the local rates of weak edges are near 1. It is
    never taken under `fdr`, a rate that was fixed beforehand: a lucky false edge has a small
    q-value too, and a bound at that q-value would be several times too low.
    """
    rate = q[edges].max(initial=fdr)
    return float(min(rates[edges].sum(), rate * np.count_nonzero(q <= rate)))


def classes_of(
    clear: np.ndarray, signs: np.ndarray, strict: np.ndarray, pairs: Pairs
) -> np.ndarray:
    """(tables, pairs): what besides its own z-score says whether each pair is an edge.

    That is its kind; whether its nodes share `clear` neighbours; how many other clear edges the
    less connected one has; its sign; and at how many ends it is among the `strict` lines. How much
    each matters is learnt from the table.
    """
    nodes, tables = pairs.factors.node_count, len(clear)
    table, place = np.nonzero(clear)
    ends = table * nodes + pairs.ends_at(place)  # in one graph of all tables
    graph = csr_array(
        (np.ones(ends.size), (ends.ravel(), ends[::-1].ravel())), (tables * nodes,) * 2
    )

    degrees = (
        np.bincount(ends.ravel(), minlength=tables * nodes).reshape(tables, nodes).astype(np.int32)
    )
    fewer = pairs.at_each_end(degrees).min(1) - clear
    usual = degrees.mean(1, keepdims=True).clip(min=0.5)
    connected = (fewer >= 0.5 * usual).astype(np.int8) + (fewer >= 1.2 * usual)

    two_steps = triu(graph @ graph, 1)
    place = pairs.place(two_steps.row % nodes, two_steps.col % nodes)
    shared = np.zeros(clear.shape, np.int8)
    shared[two_steps.row[place >= 0] // nodes, place[place >= 0]] = two_steps.data[place >= 0].clip(
        max=2
    )
    by_lasso = pairs.at_ends(strict, tables).sum(1, dtype=np.int16) * _CLASSES
    return by_lasso + class_of(
        pairs.at_each_end(pairs.factors.categorical).sum(0, dtype=np.int8), shared, connected, signs
    )


def class_of(
    kind: np.ndarray, shared: np.ndarray | int, connected: np.ndarray | int, signs: np.ndarray
) -> np.ndarray:
    """The first three are 0, 1 or 2."""
    return ((kind * 3 + shared) * 3 + connected) * 3 + signs + 1


class _Cells:
    """The pairs of a batch of samples, counted by sample, class and bin of the z-score."""

    def __init__(self, p: np.ndarray, classes: np.ndarray, counts: np.ndarray) -> None:
        self.samples = len(p)
        keys = np.searchsorted(-_BIN_EDGES, -p).astype(np.int32)
        keys += (np.arange(self.samples, dtype=np.int32)[:, None] * 3 * _CLASSES + classes) * _BINS
        self.of_pair, cells = pd.factorize(keys.ravel(), sort=True)
        self.pairs = np.bincount(self.of_pair, np.tile(counts, self.samples))
        # Each cell's place in a flat (samples, classes), and in a flat (samples, bins).
        self.sample, self.lasso_ends, own_class, own_bin = np.unravel_index(
            cells, (self.samples, 3, _CLASSES, _BINS)
        )
        self.class_place = self.sample * _CLASSES + own_class
        self.bin_place = self.sample * _BINS + own_bin

    def by_class(self, values: np.ndarray) -> np.ndarray:
        """(samples, classes): the sums of the cells' `values`."""
        return np.bincount(self.class_place, values, self.samples * _CLASSES).reshape(-1, _CLASSES)

    def by_bin(self, values: np.ndarray) -> np.ndarray:
        """(samples, bins): the sums of the cells' `values`."""
        return np.bincount(self.bin_place, values, self.samples * _BINS).reshape(-1, _BINS)


def local_rates(
    p: np.ndarray, clear: np.ndarray, classes: np.ndarray, counts: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Each pair's local false discovery rate, by Efron's two groups, fitted to each sample by EM.

    All are (samples, pairs), but for `counts`, which are those of `Pairs`. The fit starts
    from the share that is `clear`. Each sample's share of faint dependence comes too.
    """
    counts = np.ones(p.shape[1]) if counts is None else counts
    cells, tested = _Cells(p, classes, counts), counts.sum(dtype=float)
    pairs_by_class, pairs_by_bin = cells.by_class(cells.pairs), cells.by_bin(cells.pairs)
    # How much likelier each bin is under an effect than under none.
    z = np.arange(_BINS) * _STEP
    effect_ratios = np.cosh(np.outer(_EFFECTS, z)) * np.exp(-(_EFFECTS[:, None] ** 2) / 2)
    faint_excess = np.cosh(z * _FAINT) * np.exp(-(_FAINT**2) / 2) - 1
    faint_evidence = np.log1p(np.outer(faint_excess, _FAINT_SHARES))

    clear = np.count_nonzero(clear & (counts > 0), axis=1)[:, None]
    odds = np.repeat((clear + 0.5) / (tested - clear + 0.5), _CLASSES, axis=1)  # of being an edge
    sign_ratios = np.ones_like(odds)
    shares = np.full((len(p), len(_EFFECTS)), 1 / len(_EFFECTS))
    multipliers = np.ones((len(_HAS_VALUE), len(p), 3))  # of the odds, for each feature's values
    faint_share = np.full((len(p), 1), 0.05)
    empty = np.zeros(len(p), bool)
    for _ in range(_ITERATIONS):
        # Each cell's chance of being no edge.
        as_edge = shares @ effect_ratios
        as_none = 1 + faint_share * faint_excess
        prior_odds = (odds * sign_ratios).take(cells.class_place)
        false = 1 / (1 + prior_odds * (as_edge / as_none).take(cells.bin_place))
        edges = cells.pairs * (1 - false)
        edges_by_class, edges_by_bin = cells.by_class(edges), cells.by_bin(edges)

        # The z-scores of edges, and those of the other pairs.
        faint_share = _faint_shares((pairs_by_bin - edges_by_bin) @ faint_evidence)
        by_effect = shares * ((edges_by_bin / as_edge) @ effect_ratios.T)
        found = np.maximum(by_effect - TUNED.chance_edges * _WEAK, 0)
        empty |= found.sum(1) < 1e-3
        if empty.all():
            break
        found[empty] = 1  # anything will do, so long as it divides
        total = found.sum(1, keepdims=True)
        shares = found / total

        # The odds: first of all pairs together, and then by one feature at a time.
        expected = (pairs_by_class * odds / (1 + odds)).sum(1, keepdims=True)
        nulls_expected, nulls_found = (np.maximum(tested - x, 0.5) for x in (expected, total))
        odds *= np.where(empty[:, None], 1, total / expected * nulls_expected / nulls_found)
        credit = total / np.maximum(edges_by_class.sum(1, keepdims=True), 1e-30)
        for multiplier, has_value in zip(multipliers, _HAS_VALUE, strict=True):
            seen = credit * (edges_by_class @ has_value)
            due = (pairs_by_class * odds / (1 + odds)) @ has_value
            change = (seen + TUNED.prior_edges) / (due + TUNED.prior_edges * multiplier)
            multiplier *= change
            odds *= change @ has_value.T
        sign_ratios = _sign_ratios(edges_by_class)
    false = _with_lasso(cells, np.where(empty[cells.sample], 1, false))
    return false[cells.of_pair].reshape(p.shape), faint_share[:, 0]


def _with_lasso(cells: _Cells, false: np.ndarray) -> np.ndarray:
    """The cells' rates, once those that the lasso selected are favoured within each bin.

    The lasso saw the same rows as the tests. So it says which pairs of a given z-score are the
    edges, but not how many are: that number is kept.
    """
    if not cells.lasso_ends.any():
        return false
    edges = cells.by_bin(cells.pairs * (1 - false))
    odds = (1 - false) / false.clip(min=1e-12) * TUNED.lasso_odds**cells.lasso_ends
    for _ in range(_ITERATIONS):
        found = cells.by_bin(cells.pairs * odds / (1 + odds))
        odds *= (edges / found.clip(min=1e-30)).take(cells.bin_place)
    return 1 / (1 + odds)


def false_among_no_edges(squares: np.ndarray, faint: float) -> np.ndarray:
    """Among the pairs that count as no edge, the independent share at each squared z-score.

    The rest depend faintly. To keep one is no gain, but neither is it a false edge.
    """
    as_faint = (
        faint * np.cosh(np.sqrt(squares).clip(max=_EFFECTS[-1]) * _FAINT) * np.exp(-(_FAINT**2) / 2)
    )
    return (1 - faint + TUNED.faint_as_false * as_faint) / (1 - faint + as_faint)


def _faint_shares(likelihoods: np.ndarray) -> np.ndarray:
    """(samples, 1): the likeliest share of faint effects among the pairs that are no edge."""
    return _FAINT_SHARES[(likelihoods - TUNED.faint_price * (_FAINT_SHARES > 0)).argmax(1), None]


def _sign_ratios(edges_by_class: np.ndarray) -> np.ndarray:
    """(samples, classes): how much likelier its sign is for an edge of its kind than by chance."""
    counts = (edges_by_class @ _HAS_KIND_AND_SIGN).reshape(-1, 3, 3) + 2 * TUNED.prior_edges
    ratios = 2 * counts / (counts[:, :, :1] + counts[:, :, 2:])
    ratios[:, :, 1] = 1  # no sign
    return ratios.reshape(-1, 9) @ _HAS_KIND_AND_SIGN.T
