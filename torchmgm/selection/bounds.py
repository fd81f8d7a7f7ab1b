"""Bounds on the expected number of false edges, after Shah and Samworth (2013)."""

import math
from dataclasses import dataclass

# The budget is the largest that this threshold allows. A lower one leaves too small a budget to
# hold the true edges of an ordinary graph.
_HIGHEST_THRESHOLD = 0.9
_LARGEST_UNIMODAL_SHARE = 1 / math.sqrt(3)  # of the candidates; their Theorem 3 holds up to it


@dataclass(frozen=True)
class ErrorBound:
    """For `pairs` complementary pairs of fits, each choosing among `candidates` edges."""

    candidates: int
    pairs: int
    unimodal: bool
    largest_share: float = _LARGEST_UNIMODAL_SHARE  # that a budget may be, for the unimodal bound

    def false_edges(self, budget: int, threshold: float) -> float:
        """The bound when each fit selects at most `budget` edges. Infinite where none applies."""
        if threshold <= 0.5:
            return math.inf
        share, step = budget / self.candidates, 1 / (2 * self.pairs)
        base = budget * share
        worst_case = base / (2 * threshold - 1)
        valid = threshold >= 0.5 + min(share**2, step + 0.75 * share**2) and threshold > 0.5 + step
        if not (self.unimodal and valid and share <= self.largest_share):
            return worst_case
        if threshold <= 0.75:
            return base / (2 * (2 * threshold - 1 - step))
        return base * 4 * (1 - threshold + step) / (1 + 2 * step)

    def assumption(self, budget: int, threshold: float) -> str:
        """What the bound rests on there, besides independent rows, in words."""
        general = ErrorBound(self.candidates, self.pairs, unimodal=False)
        alike = "no false edge is selected more often than one picked at random"
        if self.false_edges(budget, threshold) == general.false_edges(budget, threshold):
            return alike
        return f"{alike}, and that how often both halves select it has a unimodal distribution"

    def thresholds(self) -> list[float]:
        """The frequencies above ½ that can occur."""
        return [count / (2 * self.pairs) for count in range(self.pairs + 1, 2 * self.pairs + 1)]

    def largest_budget(self, allowed: float) -> int:
        """The largest budget that keeps the bound within `allowed`."""
        threshold = next(t for t in self.thresholds() if t >= _HIGHEST_THRESHOLD)
        budget = 0
        while budget + 1 < self.candidates and self.false_edges(budget + 1, threshold) <= allowed:
            budget += 1
        return budget

    def lowest_threshold(self, budget: int, allowed: float) -> float:
        """The lowest threshold that keeps the bound within `allowed`."""
        for threshold in self.thresholds():
            if self.false_edges(budget, threshold) <= allowed:
                return threshold
        raise ValueError(
            f"With edge_budget={budget}, no threshold keeps the false edges within {allowed:g}. "
            f"Lower the budget to {self.largest_budget(allowed)}, or raise max_false_edges."
        )
