"""Cut a liberal screen down to the parameters that stand out from noise.

The cut is the support line of Soloff, Xiang and Fithian (2024): keep the k strongest of P
candidates, for the k that maximises level·k − P·p_(k). It aims at a local false discovery rate of
`level` for the weakest one kept. F1 is highest near 1 − F1/2, which is liberal enough to keep a few
edges of pure noise. So the cut starts strict, and relaxes as that finds something.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ..model.coefficients import SolvedRegressions
from ..model.edges import combine
from ..model.factors import Factors
from ..model.problems.chosen_parameters import ChosenParameters
from ..model.problems.regressions import Walk
from .tuning import Choice, Tuning, first_least

SCREEN_PRICE = 3.5  # for each term: between AIC's 2 and BIC's log n
_STRICT_SHARE = 1 / 4
_PRODUCT_SHARE = 1 / 3  # of the level, because a false product makes three false edges


@dataclass
class LocalFalseDiscoveryRate:
    """The weakest parameter kept is false with a chance of `level`."""

    level: float
    why_empty = "no dependence is stronger than chance would give among this many pairs of columns"

    def choose(self, tuning: Tuning) -> Choice:
        path = tuning.explore(SCREEN_PRICE)
        screen = tuning.choice_at(path, path.criterion, first_least(path.criterion))
        refitted, scores, kept = discover(tuning.walk, screen.fits.estimates, self.level)
        fits, failures = (
            tuning.walk.regressions.read(refitted),
            screen.failures.merge(refitted.failures()),
        )
        return replace(screen, fits=fits, failures=failures, scores=scores, kept=kept)


class Discoveries(NamedTuple):
    """The refitted survivors, and the scores (descending) of the pairwise candidates."""

    estimates: SolvedRegressions
    scores: np.ndarray
    kept: int


def discover(walk: Walk, screened: SolvedRegressions, level: float) -> Discoveries:
    """Score the parameters of one `screened` fit, cut them, and refit those that remain."""
    factors = walk.regressions.factors
    triples = combine(screened, factors, walk.regressions.settings.rule).factors
    scores = np.abs(ChosenParameters(walk, triples).z_scores(screened))
    order = np.argsort(-scores, kind="stable")
    pairs, products = order[triples[0, order] == 0], order[triples[0, order] > 0]
    possible_pairs, possible_products = _candidates(factors)

    def cut(rate: float) -> tuple[int, int]:
        kept = _support_line(scores[pairs], possible_pairs, rate)
        return kept, _support_line(scores[products], possible_products, rate * _PRODUCT_SHARE)

    strict = level * _STRICT_SHARE
    sure = sum(cut(strict))
    kept, moderated = cut(strict + (level - strict) * sure / (sure + 0.5))
    survivors = triples[:, np.r_[pairs[:kept], products[:moderated]]]
    return Discoveries(ChosenParameters(walk, survivors).refit(), scores[pairs], kept)


def _candidates(factors: Factors) -> tuple[int, int]:
    widths, y = np.bincount(factors.node[1:]), len(factors.continuous)
    pairs = (widths.sum() ** 2 - np.square(widths).sum()) // 2
    return int(pairs), len(factors.indicators) * y * (y - 1) // 2


def _support_line(scores: np.ndarray, candidates: int, level: float) -> int:
    gain = level * np.arange(1, len(scores) + 1) - candidates * 2 * ndtr(-scores)
    return int(np.r_[0, gain].argmax())
