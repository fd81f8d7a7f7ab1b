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


def classes_of(
    q: np.ndarray, signs: np.ndarray, discrete: np.ndarray, pairs: np.ndarray
) -> np.ndarray:
    """(4, pairs): what besides its own z-score says whether each of `pairs` (2, pairs) is an edge.

    That is its kind; whether its nodes share clear neighbours; how many other clear edges the less
    connected one has; and its sign. How much each matters is learnt from the table.
    """
    one, other = pairs
    clear, graph = q <= _CLEAR_RATE, np.zeros((len(discrete), len(discrete)), np.float32)
    graph[one, other] = graph[other, one] = clear
    degrees, usual = graph.sum(1), max(graph.sum(1).mean(), 0.5)
    fewer = np.minimum(degrees[one], degrees[other]) - clear
    shared = np.minimum((graph @ graph)[one, other], 2)
    kind = discrete[one].astype(int) + discrete[other]
    return np.stack(
        [kind, shared, np.digitize(fewer, [0.5 * usual, 1.2 * usual]), signs + 1]
    ).astype(int)


def local_rates(p: np.ndarray, q: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """Each pair's local false discovery rate, by Efron's two groups, fitted by EM."""
    bins = np.round(-ndtri(p.clip(min=1e-20) / 2) / _STEP).astype(int).clip(max=_BINS - 1)
    shape = (*_CLASSES, _BINS)
    cells, cell_of, pairs = np.unique(
        np.ravel_multi_index((*classes, bins), shape), return_inverse=True, return_counts=True
    )
    *features, sign, bins = np.unravel_index(cells, shape)
    likelihood_ratios = np.cosh(bins[:, None] * _STEP * _EFFECTS) * np.exp(-(_EFFECTS**2) / 2)

    clear = np.count_nonzero(q <= _CLEAR_RATE)
    odds = np.full(len(cells), (clear + 0.5) / (len(p) - clear + 0.5))
    shares, factors = np.full(len(_EFFECTS), 1 / len(_EFFECTS)), np.ones((len(features), 3))
    sign_ratio, faint_share = np.ones(len(cells)), 0.05
    faint_ratio = np.cosh(bins * _STEP * _FAINT) * np.exp(-(_FAINT**2) / 2)
    for _ in range(_ITERATIONS):
        mixed = likelihood_ratios @ shares
        null = 1 + faint_share * (faint_ratio - 1)
        false = null / (null + odds * sign_ratio * mixed)
        faint_share = _faint_share(pairs * false, faint_ratio)
        edges = pairs * (1 - false)
        by_effect = ((edges / mixed) @ likelihood_ratios * shares - _CHANCE_EDGES * _WEAK).clip(
            min=0
        )
        if by_effect.sum() < 1e-3:
            return np.ones(len(p))
        shares, credited = by_effect / by_effect.sum(), edges * (by_effect.sum() / edges.sum())
        expected = pairs * odds / (1 + odds)
        nulls = [max(len(p) - x.sum(), 0.5) for x in (expected, credited)]
        odds *= credited.sum() / expected.sum() * nulls[0] / nulls[1]
        for factor, feature in zip(factors, features, strict=True):
            seen, due = (np.bincount(feature, x, 3) for x in (credited, pairs * odds / (1 + odds)))
            change = (seen + _PRIOR_EDGES) / (due + _PRIOR_EDGES * factor)
            factor *= change
            odds *= change[feature]
        sign_ratio = _sign_ratios(features[0], sign, edges)
    return false[cell_of]


def _faint_share(nulls: np.ndarray, faint_ratio: np.ndarray) -> float:
    """The likeliest share of faint effects among the pairs that are no edge."""
    likelihoods = np.log1p(np.outer(_FAINT_SHARES, faint_ratio - 1)) @ nulls
    return _FAINT_SHARES[(likelihoods - _FAINT_PRICE * (_FAINT_SHARES > 0)).argmax()]


def _sign_ratios(kind: np.ndarray, sign: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """How much likelier a pair's sign is for an edge of its kind than by chance."""
    counts = np.bincount(3 * kind + sign, edges, 9).reshape(3, 3) + 2 * _PRIOR_EDGES
    ratios = 2 * counts / (counts[:, :1] + counts[:, 2:])
    ratios[:, 1] = 1  # no sign
    return ratios[kind, sign]
