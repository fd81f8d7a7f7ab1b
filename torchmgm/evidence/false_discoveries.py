"""From the p-values of all pairs to each one's chance of being no edge."""

import numpy as np
from scipy.special import ndtri

# A true edge's z-score is normal around one of these. Weaker ones could not be told from none.
_EFFECTS = np.array([2.0, 3, 4, 5, 6, 8])
# Real tables are full of faint dependence, and of traces of what was not held fixed. That counts
# as no edge, so that it cannot lend its numbers to doubtful ones (Efron's empirical null).
_FAINT = 1.0
_FAINT_SHARES = np.linspace(0, 0.5, 11)
_FAINT_PRICE = 3.0  # in log-likelihood, for there being any
_STEP = 0.05  # z-scores are counted in bins this wide, so that the fit's cost is bounded
_BINS = round(_EFFECTS[-1] / _STEP) + 1
_CHANCE_EDGES = 0.7  # taken off the count of each weak effect, so that a few by chance make none
_WEAK = _EFFECTS < 6
_PRIOR_EDGES = 3.0  # pseudo-counts, which keep a class of pairs like the rest until edges differ
_CLEAR_RATE = 0.1  # the false discovery rate of the graph from which pairs are classed
_ITERATIONS = 40
_CLASSES = (3, 3, 3, 3)  # kinds, shared neighbours, degrees, signs


def q_values(p_values: np.ndarray, candidates: float | None = None) -> np.ndarray:
    """Benjamini and Hochberg's, along the last axis. Other `candidates` count as p = 1."""
    order = np.argsort(p_values, axis=-1)
    tested = p_values.shape[-1]
    ratios = (
        np.take_along_axis(p_values, order, -1) * (candidates or tested) / np.arange(1, tested + 1)
    )
    found = np.empty_like(p_values)
    np.put_along_axis(found, order, np.minimum.accumulate(ratios[..., ::-1], -1)[..., ::-1], -1)
    return found.clip(max=1)


def expected_false(edges: np.ndarray, q: np.ndarray, rates: np.ndarray, fdr: float) -> float:
    """The false ones among `edges` (pairs,): the sum of their local `rates`, or the bound of `q`.

    The bound is the lesser among few pairs, where the local rates of weak edges are near 1. It is
    never taken under `fdr`, a rate that was fixed beforehand: a lucky false edge has a small
    q-value too, and a bound at that q-value would be several times too low.
    """
    rate = q[edges].max(initial=fdr)
    return float(min(rates[edges].sum(), rate * np.count_nonzero(q <= rate)))


def classes_of(
    q: np.ndarray, signs: np.ndarray, discrete: np.ndarray, pairs: np.ndarray
) -> np.ndarray:
    """(4, pairs): what besides its own z-score says whether each of `pairs` (2, pairs) is an edge.

    That is its kind; whether its nodes share clear neighbours; how many other clear edges the less
    connected one has; and its sign. How much each matters is learnt from the table.
    """
    one, other = pairs
    clear = q <= _CLEAR_RATE
    graph = np.zeros((len(discrete), len(discrete)), np.float32)
    graph[one, other] = graph[other, one] = clear
    degrees = graph.sum(1)
    usual = max(graph.sum(1).mean(), 0.5)
    fewer = np.minimum(degrees[one], degrees[other]) - clear
    shared = np.minimum((graph @ graph)[one, other], 2)
    kind = discrete[one].astype(int) + discrete[other]
    return np.stack(
        [kind, shared, np.digitize(fewer, [0.5 * usual, 1.2 * usual]), signs + 1]
    ).astype(int)


class _Cells:
    """The pairs of a batch of samples, counted by sample, classes and bin of the z-score."""

    def __init__(self, p: np.ndarray, classes: np.ndarray) -> None:
        bins = np.round(-ndtri(p.clip(min=1e-20) / 2) / _STEP).astype(int).clip(max=_BINS - 1)
        shape = (len(p), *_CLASSES, _BINS)
        sample = np.arange(len(p))[:, None]
        keys = np.ravel_multi_index((sample, *classes.swapaxes(0, 1), bins), shape)
        cells, self.of_pair, self.pairs = np.unique(keys, return_inverse=True, return_counts=True)
        self.sample, *self.features, self.sign, bins = np.unravel_index(cells, shape)
        self.z, self.samples = bins * _STEP, len(p)
        self.counts = np.bincount(self.sample)
        self._starts = self.counts.cumsum() - self.counts

    def total(self, values: np.ndarray) -> np.ndarray:
        """The sum of `values` (…, cells) in each sample."""
        return np.add.reduceat(values, self._starts, axis=-1).T

    def total_by(self, classes: np.ndarray, size: int, values: np.ndarray) -> np.ndarray:
        """(samples, size): the sum of `values` in each of the `classes` of each sample."""
        return np.bincount(self.sample * size + classes, values, self.samples * size).reshape(
            -1, size
        )


def local_rates(p: np.ndarray, q: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """Each pair's local false discovery rate, by Efron's two groups, fitted to each sample by EM.

    `p`, `q` and the rates are (samples, pairs), and `classes` is (samples, 4, pairs).
    """
    cells, tested = _Cells(p, classes), p.shape[1]
    sample, pairs = cells.sample, cells.pairs
    likelihood_ratios = np.cosh(np.outer(_EFFECTS, cells.z)) * np.exp(-(_EFFECTS[:, None] ** 2) / 2)
    faint_excess = np.cosh(cells.z * _FAINT) * np.exp(-(_FAINT**2) / 2) - 1
    faint_evidence = np.log1p(np.outer(_FAINT_SHARES, faint_excess))

    clear = np.count_nonzero(q <= _CLEAR_RATE, axis=1)
    odds = ((clear + 0.5) / (tested - clear + 0.5))[sample]
    shares = np.full((len(p), len(_EFFECTS)), 1 / len(_EFFECTS))
    factors = np.ones((len(cells.features), len(p), 3))
    sign_ratio = np.ones(len(sample))
    faint_share = np.full(len(p), 0.05)
    empty = np.zeros(len(p), bool)
    for _ in range(_ITERATIONS):
        by_effect = likelihood_ratios * shares.T.repeat(cells.counts, axis=1)
        mixed = by_effect.sum(0)
        null = 1 + faint_share[sample] * faint_excess
        false = null / (null + odds * sign_ratio * mixed)
        faint_share = _faint_shares(cells.total(faint_evidence * (pairs * false)))
        edges = pairs * (1 - false)
        found = (cells.total(by_effect * (edges / mixed)) - _CHANCE_EDGES * _WEAK).clip(min=0)
        empty |= found.sum(1) < 1e-3
        if empty.all():
            break
        found[empty] = 1  # anything will do, so long as it divides
        total = found.sum(1)
        shares = found / total[:, None]
        credited = edges * (total / cells.total(edges).clip(min=1e-30))[sample]
        expected = cells.total(pairs * odds / (1 + odds))
        nulls_expected, nulls_credited = ((tested - x).clip(min=0.5) for x in (expected, total))
        odds *= np.where(empty, 1, total / expected * nulls_expected / nulls_credited)[sample]
        for factor, feature in zip(factors, cells.features, strict=True):
            seen, due = (
                cells.total_by(feature, 3, x) for x in (credited, pairs * odds / (1 + odds))
            )
            change = (seen + _PRIOR_EDGES) / (due + _PRIOR_EDGES * factor)
            factor *= change
            odds *= change[sample, feature]
        sign_ratio = _sign_ratios(cells, edges)
    return np.where(empty[sample], 1, false)[cells.of_pair].reshape(p.shape)


def _faint_shares(likelihoods: np.ndarray) -> np.ndarray:
    """Each sample's likeliest share of faint effects among the pairs that are no edge."""
    return _FAINT_SHARES[(likelihoods - _FAINT_PRICE * (_FAINT_SHARES > 0)).argmax(1)]


def _sign_ratios(cells: _Cells, edges: np.ndarray) -> np.ndarray:
    """How much likelier a pair's sign is for an edge of its kind than by chance."""
    kind = cells.features[0]
    counts = cells.total_by(3 * kind + cells.sign, 9, edges).reshape(-1, 3, 3) + 2 * _PRIOR_EDGES
    ratios = 2 * counts / (counts[:, :, :1] + counts[:, :, 2:])
    ratios[:, :, 1] = 1  # no sign
    return ratios[cells.sample, kind, cells.sign]
