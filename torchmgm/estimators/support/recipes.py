"""All that decides an estimator's graph, as one value that other estimators can rerun."""

from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, Protocol

import numpy as np

from ...analysis.refits import AtRho, OneByOne, Refits, Tested
from ...evidence.choice import EdgeRule
from ...evidence.search import Search
from ...model.problems.settings import Settings
from ...model.terms import EXPANSIONS
from ...resampling import draws
from ...resampling.workers import FITS_PER_PATH
from ...selection.cross_validation import CrossValidation
from ...selection.ebic import ExtendedBIC
from ...selection.stars import SUBSAMPLES, Stars
from ...selection.tested_graph import TestedGraph
from ...selection.tuning import Criterion
from ...tables import Table, as_frame, find_columns
from . import checks
from .options import Options, Purpose

_PATHS_TO_TEST = 3  # what testing all pairs costs, in paths


class Recipe(Protocol):
    """What the estimators that resample need of the one that they rerun."""

    @property
    def options(self) -> Options: ...

    def prepare(
        self, X: Any, sample_weight: Any, groups: Any, fits: int = 1, imputed: bool = True
    ) -> tuple[Table, Settings]:
        """The table for a job that will run the estimator `fits` times."""

    def refits(self, table: Table) -> Refits:
        """The estimator as a job for resamples of `table`."""


@dataclass(frozen=True)
class FixedRecipe:
    """That of a `MixedGraphicalModel`."""

    options: Options
    rho: float

    @classmethod
    def of(cls, model: Any) -> "FixedRecipe":
        rho = checks.strength("rho", model.rho)
        return cls(Options.of(model), rho)

    def prepare(
        self, X: Any, sample_weight: Any, groups: Any, fits: int = 1, imputed: bool = True
    ) -> tuple[Table, Settings]:
        return self.options.prepare(X, sample_weight, groups, Purpose(fits, imputed=imputed))

    def refits(self, table: Table) -> Refits:
        coding = self.options.coding
        return Refits(AtRho(self.rho), "all" if coding.ranks_all else "none", coding.standardize)


@dataclass(frozen=True)
class TunedRecipe:
    """That of a `TunedMixedGraphicalModel`."""

    options: Options
    rule: EdgeRule
    other: Criterion | None  # the criterion, unless the tests choose the edges
    rhos: tuple[float, ...] | None  # decreasing
    ranks: bool
    curves: bool
    moderators: Any  # as they were given
    random_state: Any

    @classmethod
    def of(cls, tuned: Any, model: Any) -> "TunedRecipe":
        """From the public arguments of `tuned`, and of the `MixedGraphicalModel` inside it."""
        fdr = None if tuned.fdr is None else checks.number("fdr", tuned.fdr, most=1)
        if fdr is not None and tuned.criterion != "lfdr":
            raise ValueError(
                f"fdr and criterion={tuned.criterion!r} are two ways to choose the edges. Give one."
            )
        rule = EdgeRule(checks.number("level", tuned.level, most=1), fdr)
        others: dict[str, Criterion | None] = {
            "lfdr": None,
            "ebic": ExtendedBIC(checks.strength("gamma", tuned.gamma)),
            "cv": CrossValidation(checks.whole("folds", tuned.folds, 2)),
            "stars": Stars(checks.number("instability", tuned.instability, most=0.5)),
        }
        other = others[checks.choice("criterion", tuned.criterion, *others)]
        if other and tuned.moderators is not None:
            raise ValueError(
                f"moderators are found by the tests, which criterion={tuned.criterion!r} does not "
                "use to choose edges. Leave out one of the two."
            )
        checks.generator(tuned.random_state)
        rhos = None if tuned.rhos is None else np.unique(checks.grid("rhos", tuned.rhos))[::-1]
        options = Options.of(model)
        if options.coding.targets is not None and not other:  # the tests weigh no two estimates
            options = replace(options, settings=replace(options.settings, rule="max"))
        return cls(
            options,
            rule,
            other,
            None if rhos is None else tuple(rhos.tolist()),
            checks.choice("ranks", tuned.ranks, True, False),
            checks.choice("curves", tuned.curves, True, False),
            tuned.moderators,
            tuned.random_state,
        )

    def prepare(
        self, X: Any, sample_weight: Any, groups: Any, fits: int = 1, imputed: bool = True
    ) -> tuple[Table, Settings]:
        if groups is not None and isinstance(self.other, ExtendedBIC):
            raise ValueError(
                "criterion='ebic' takes the rows to be independent. "
                "With groups, use 'lfdr', 'cv' or 'stars' (--criterion)."
            )
        paths = SUBSAMPLES if isinstance(self.other, Stars) else _PATHS_TO_TEST
        paths = self.other.folds if isinstance(self.other, CrossValidation) else paths
        ranks = self.ranks and imputed and not self.other
        job = Purpose(fits * paths * FITS_PER_PATH, ranks, imputed, tested=True, kinds=self._kinds)
        frame = as_frame(X)
        named = find_columns(frame, self.moderators, "moderators")
        options = replace(self.options, coding=replace(self.options.coding, moderators=named))
        table, settings = options.prepare(frame, sample_weight, groups, job)
        draws.Units.of(table).require(2, "tuning")
        return table, settings

    @property
    def _kinds(self) -> tuple[Any, ...]:
        return tuple(EXPANSIONS.values()) if self.curves else ()

    def search(self, table: Table) -> Search:
        return Search(self._kinds, table.moderators)

    def criterion(self, table: Table) -> Criterion:
        return self.other or TestedGraph(self.rule, self.search(table))

    def refits(self, table: Table) -> Refits:
        coding, search = self.options.coding, self.search(table)
        if self.other:
            seed = int(self.random_state) if isinstance(self.random_state, Integral) else 0
            estimate = OneByOne(self.other, search, self.rhos, seed, self.ranks)
            return Refits(estimate, "all" if coding.ranks_all else "none", coding.standardize)
        ranks: Any = "all" if coding.ranks_all else "heavy" if self.ranks else "none"
        return Refits(Tested(self.rule, search, self.rhos), ranks, coding.standardize)
