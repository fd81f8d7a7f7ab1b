"""From the arguments of `StabilitySelection` to the counts of its edges."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...common.notices import count, warn
from ...model.factors import Factors
from ...model.problems.regressions import NodeRegressions
from ...model.problems.settings import Settings
from ...resampling import draws
from ...resampling.checkpoint import Checkpoint
from ...resampling.tally import Tally
from ...selection.bounds import ErrorBound
from ...selection.cuts import ErrorLevel
from ...selection.grids import lattice_grid
from ...selection.stability import CountOnGrid, CountWithinBudget
from ...selection.stability_tests import path_budget
from ...tables import Table
from ..support import checks
from ..support.feedback import progress_bar
from ..support.jobs import Resamples, run_to_the_end
from ..support.options import Options

# Half of the rows can have twice the covariance of all. Small steps end each fit near its budget.
_BOUNDED_GRID = {"above": 2.0, "span": 1500, "ratio": 0.93}
_GRID_BEFORE_0_4 = {"above": 1.3, "span": 1000, "ratio": 0.93}
_FEWEST_IN_A_HALF = 10  # rows. With fewer, even a correlation of 0.6 is common by chance.


class Counted(NamedTuple):
    tally: Tally
    rhos: np.ndarray
    kappas: tuple[float, ...]
    samples: list[np.ndarray]
    notices: list[str]


@dataclass(frozen=True)
class StabilityPlan:
    """Edges are kept at a `threshold`, at an error `level` of p-values, or by the bound."""

    arguments: Any  # the estimator
    threshold: float | None
    level: ErrorLevel | None
    as_begun: bool  # whether an earlier release began the checkpoint, and so decides how it goes on

    @classmethod
    def of(cls, stable: Any) -> "StabilityPlan":
        checks.whole("n_subsamples", stable.n_subsamples)
        allowed = checks.number("max_false_edges", stable.max_false_edges)
        checks.choice("ranks", stable.ranks, True, False)
        checks.optional_path("checkpoint", stable.checkpoint)
        normal = (
            checks.choice("assumption", stable.assumption, "unimodal", "none", "normal") == "normal"
        )
        by_number = normal if stable.fdr is None else allowed != 1
        level = checks.error_level(stable.fdr, allowed if by_number else None)
        threshold = (
            None
            if stable.threshold is None
            else checks.number("threshold", stable.threshold, most=1)
        )
        if threshold is not None and (level or stable.edge_budget is not None):
            other = (
                "edge_budget"
                if not level
                else "assumption='normal'"
                if stable.fdr is None
                else "fdr"
            )
            raise ValueError(f"Give threshold or {other}, not both. See set_threshold.")
        if threshold is None and stable.n_subsamples % 2:
            raise ValueError(
                "Error control draws subsamples in pairs, so n_subsamples must be even, "
                f"not {stable.n_subsamples}."
            )
        return cls(stable, threshold, level, Checkpoint.arguments_at(stable.checkpoint) == {})

    @property
    def takes_ranks(self) -> bool:
        return self.arguments.ranks and self.threshold is None and not self.as_begun

    def limits(self, factors: Factors) -> tuple[int | None, float | None]:
        """The edge budget and the threshold."""
        stable = self.arguments
        if self.threshold is not None:
            return None, self.threshold
        budget = (
            None if stable.edge_budget is None else checks.whole("edge_budget", stable.edge_budget)
        )
        if self.level:
            return budget or path_budget(factors), None
        bound = bound_of(stable, factors, stable.n_subsamples)
        bound = replace(bound, largest_share=1) if self.as_begun else bound
        budget = budget or bound.largest_budget(stable.max_false_edges)
        return budget, bound.lowest_threshold(budget, stable.max_false_edges)

    def count(self, resamples: Resamples, options: Options, budget: int | None) -> Counted:
        """Draw the half-samples of `resamples`, which has none yet, and fit them."""
        table, settings = resamples.table, self._with_kappas(resamples.settings)
        given = rhos = self._grid(table, settings)
        units = draws.Units.of(table)
        resamples = resamples._replace(settings=settings, samples=self._draw(units))
        if budget is not None and self.arguments.rhos is not None and not self.as_begun:
            rhos = _from_within_budget(resamples, given, budget)

        job = CountOnGrid(rhos) if budget is None else CountWithinBudget(rhos, budget)
        described = (
            None if self.as_begun or budget is None else {"standardize": options.coding.standardize}
        )
        checkpoint = resamples.checkpoint(
            self.arguments.checkpoint, rhos=rhos, budget=budget, estimator=described
        )
        bar = partial(progress_bar, options.verbose, label="Stability selection", unit="subsamples")
        tally = run_to_the_end(job, Tally, resamples, checkpoint, bar)[1].while_any_went_on()

        notices = _grid_notices(
            rhos, len(rhos) - len(given), len(resamples.samples) - tally.reached[0]
        )
        if len(units) // 2 < _FEWEST_IN_A_HALF:
            notices.append(
                f"Half-samples of {count(len(units) // 2, units.noun)} can show next to nothing, "
                "so an empty graph says nothing either. The default fit (torchmgm fit) uses all "
                f"{units.noun}s at once."
            )
        return Counted(
            tally, rhos[: len(tally.reached)], settings.kappas, resamples.samples, notices
        )

    def _with_kappas(self, settings: Settings) -> Settings:
        if self.arguments.kappas is None:
            return settings
        kappas = np.unique(checks.grid("kappas", self.arguments.kappas, positive=True))
        if settings.calibrate:
            warn("kappas have no effect on a calibrated estimator.", UserWarning)
        return replace(settings, kappas=tuple(kappas.tolist()))

    def _grid(self, table: Table, settings: Settings) -> np.ndarray:
        if self.arguments.rhos is not None:
            return np.unique(checks.grid("rhos", self.arguments.rhos))[::-1]
        regressions = NodeRegressions(table, settings)
        if self.threshold is None:
            return lattice_grid(
                regressions, **(_GRID_BEFORE_0_4 if self.as_begun else _BOUNDED_GRID)
            )
        return lattice_grid(regressions, above=1, span=8 if settings.calibrate else 20, ratio=0.85)

    def _draw(self, units: draws.Units) -> list[np.ndarray]:
        units.require(6 if units.noun == "row" else 2, "stability selection")
        random, number = checks.generator(self.arguments.random_state), self.arguments.n_subsamples
        if self.threshold is None:
            return draws.complementary_pairs(units, number // 2, random)
        return draws.subsamples(units, number, len(units) // 2, random)


def bound_of(stable: Any, factors: Factors, samples: int) -> ErrorBound:
    return ErrorBound(factors.pair_count, samples // 2, stable.assumption != "none")


def _from_within_budget(resamples: Resamples, rhos: np.ndarray, budget: int) -> np.ndarray:
    """`rhos`, after the default grid's higher values if the first pair starts past `budget`."""
    regressions = NodeRegressions(resamples.table, resamples.settings)
    if CountWithinBudget(rhos[:1], budget)(regressions, resamples.samples[:2]).reached[0] == 2:
        return rhos
    default = lattice_grid(regressions, **_BOUNDED_GRID)
    return np.r_[default[default > rhos[0]], rhos]


def _grid_notices(rhos: np.ndarray, added: int, past_budget: int) -> list[str]:
    """Of a grid that began too low: the values `added` before it, and the samples still past."""
    notices = []
    if added:
        notices.append(
            f"The grid of rhos starts at {rhos[added]:g}, where a half-sample already has more "
            f"edges than its budget. So {count(added, 'higher value')} were put before it."
        )
    if past_budget:
        notices.append(
            f"At the first of rhos, {rhos[0]:g}, {count(past_budget, 'half-sample')} already had "
            "more edges than the budget, and selected nothing. Start rhos (--rhos) higher."
        )
    return notices
