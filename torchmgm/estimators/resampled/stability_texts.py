"""What stability selection says of its rule: in the summary, in the methods, and in notices."""

import math
from typing import NamedTuple

from ...common.notices import count
from ...model.factors import Factors
from ...selection.bounds import ErrorBound
from ...selection.cuts import ErrorLevel

CLEAR_P = 1e-6  # a pair this clear is hardly ever false, even among thousands
_SMALL_BUDGET = 15
TRY_FDR = "The bound is cautious. --fdr 0.1 (fdr=0.1) finds more edges, and gives each a q-value."


def choice_by_tests(factors: Factors, samples: int, level: ErrorLevel) -> str:
    return (
        f"Joined the paths of {count(samples, 'half-sample')} with the tests of "
        f"{count(factors.pair_count, 'pair')}, and kept those with {level.rule(factors)}."
    )


def method_by_tests(samples: int, edges: int, level: ErrorLevel) -> list[str]:
    return [
        "For stability selection [stability], each variable was regressed on the others along a "
        f"path of penalties, in {count(samples, 'half-sample')} that came in complementary pairs "
        "[pairs].",
        "Each pair's selection frequencies along the path gave a z-score, which we averaged with "
        "that of its test of conditional independence on all observations. The p-values rest on a "
        "normal approximation, and are no finite-sample bound.",
        f"We kept the {count(edges, 'edge')} {level.method()}.",
    ]


class ByFrequency(NamedTuple):
    """For a threshold on the frequencies. Without a `budget`, it is the paper's procedure."""

    bound: ErrorBound
    samples: int
    budget: int | None
    grid: tuple[int, int]  # how many values of ρ and of κ

    def choice(self, threshold: float) -> str:
        kept = (
            f"Kept edges selected in {threshold:.0%} or more of "
            f"{count(self.samples, 'half-sample')}"
        )
        if self.budget is None:
            return f"{kept}, at any of {self.grid[0]} rho × {self.grid[1]} kappa."
        return (
            f"{kept} of up to {count(self.budget, 'edge')} each. "
            f"{self._promise(self.budget, threshold)}"
        )

    def _promise(self, budget: int, threshold: float) -> str:
        if (false := self.bound.false_edges(budget, threshold)) == math.inf:
            return "At a threshold of 50% or less, false edges have no bound."
        return f"At most {false:.2f} false edges are expected."

    def method(self, threshold: float, edges: int) -> list[str]:
        kept = f"{threshold:.0%} or more of {count(self.samples, 'half-sample')}"
        sentences = [
            f"By stability selection [stability], we kept the {count(edges, 'edge')} "
            f"that penalised regressions of each variable on the others selected in {kept}."
        ]
        if self.budget is None:
            return sentences
        sentences.append(
            "Half-samples came in complementary pairs [pairs], and each fit stopped within a "
            f"budget of {count(self.budget, 'edge')}. {self._promise(self.budget, threshold)}"
        )
        if self.bound.false_edges(self.budget, threshold) < math.inf:
            assumed = self.bound.assumption(self.budget, threshold)
            sentences.append(
                f"That bound assumes that observations are independent, that {assumed}."
            )
        return sentences

    def budget_notices(self, allowed: float, nodes: int, kept: int, clear: int) -> list[str]:
        """If the budget, and not the table, limits the graph. `clear` pairs were left out."""
        budget = self.budget or 0
        crowded = clear > kept / 10 and kept + clear > budget / 2
        if not crowded and budget >= _SMALL_BUDGET and kept < 0.7 * budget:
            return []
        others = f"{count(clear, 'other pair')} with p < {CLEAR_P:g} were left out"
        return [
            f"The bound is strict for this table: to expect at most {allowed:g} false among its "
            f"{nodes:,} columns' edges, each fit has a budget of {count(budget, 'edge')}, so "
            f"{others if clear > 1 else 'true ones may be missing'}. To see more, control the "
            "false discovery rate (--fdr 0.1, fdr=0.1), raise max_false_edges (--max-false-edges), "
            "or give a threshold (--threshold), which has no bound."
        ]
