"""The mixed graphical model that chooses its own ρ."""

from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from ..model.coefficients import Failures
from ..model.fitted_graphs import FittedGraphs
from ..model.problems.regressions import NodeRegressions, Walk
from ..model.problems.settings import Settings
from ..resampling import draws
from ..resampling.workers import Job, run_chunks
from ..selection import criteria
from ..selection.discoveries import SCREEN_PRICE, discover
from ..selection.grids import tuning_grid
from ..selection.stability import CountOnGrid
from ..tables import Table
from . import checks
from .base import Arrays
from .feedback import announce, progress_bar, report_failures
from .fixed import MixedGraphicalModel
from .predictive import PredictiveEstimator
from .resampled import base_model, resources

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STARS_SUBSAMPLES = 20
_WHY_EMPTY = {
    "lfdr": "no dependence is stronger than chance would give among this many pairs of columns",
    "ebic": "no term improves any regression by more than EBIC charges for it",
    "cv": "no term improves any held-out prediction by a standard error",
    "stars": "the first edges to enter already differ too much between subsamples",
}


@dataclass(frozen=True)
class _Choice:
    """What a criterion chose, and on what evidence."""

    rhos: np.ndarray
    curve: np.ndarray  # (rhos, nodes), or (rhos, 1) where all nodes share one ρ
    steps: np.ndarray  # (nodes,)
    fits: FittedGraphs
    failures: Failures
    scores: np.ndarray | None = None
    kept: int = 0


class TunedMixedGraphicalModel(PredictiveEstimator):
    """A mixed graphical model that chooses ρ itself.

    Parameters
    ----------
    estimator : MixedGraphicalModel, optional
        Gives the penalty, the typing and the device. Its `rho` is not used. The default is
        ``MixedGraphicalModel(calibrate=True)``; keep that setting in your own.
    random_state : int, default 0
        Seeds the folds and subsamples of "cv" and "stars".
    criterion : {"lfdr", "ebic", "cv", "stars"}, default "lfdr"
        "lfdr" picks a liberal ρ for each node, keeps the parameters whose z-scores pass a local
        false discovery rate, and refits them. "ebic" and "cv" pick one ρ for each node, the latter
        by the one-standard-error rule. "stars" picks one ρ for all.
    rhos : list of float, optional
        The grid. By default it runs down from the empty graph, as far as each node needs.
    level : float, default 0.8
        For "lfdr", the chance that the weakest edge kept is false. Most edges are far stronger.
        With no clear edge in the table, a quarter of it applies.
    gamma : float, default 0.25
        For "ebic", the weight on the number of predictors.
    folds : int, default 10
        For "cv".
    instability : float, default 0.05
        For "stars", the most that subsamples may disagree.
    n_jobs : int, optional
        joblib's workers, for "cv" and "stars".

    Attributes
    ----------
    rho_ : ndarray of shape (d,)
        The ρ of each node.
    curve_ : DataFrame
        The criterion, with a row for each ρ and a column for each node, NaN past where the node
        stopped. For "stars" it has one column, the instability.
    z_scores_, z_threshold_ : ndarray and float, or None
        For "lfdr", the pairwise parameters' scores, descending, and the least that was kept.

    All attributes and methods of a fitted `MixedGraphicalModel` are there too, except `path`.

    Examples
    --------
    >>> from torchmgm import TunedMixedGraphicalModel
    >>> from torchmgm.simulate import random_graph, random_model
    >>> truth = random_model(random_graph(4, 16, 15, max_degree=2), levels=[2] * 4)
    >>> tuned = TunedMixedGraphicalModel().fit(truth.sample(2000))
    >>> bool(tuned.adjacency_[truth.adjacency_].all())
    True
    """

    def __init__(
        self,
        estimator: MixedGraphicalModel | None = None,
        random_state: Any = 0,
        *,
        criterion: str = "lfdr",
        rhos: Any = None,
        level: float = 0.8,
        gamma: float = 0.25,
        folds: int = 10,
        instability: float = 0.05,
        n_jobs: int | None = None,
    ) -> None:
        self.estimator = estimator
        self.random_state = random_state
        self.criterion = criterion
        self.rhos = rhos
        self.level = level
        self.gamma = gamma
        self.folds = folds
        self.instability = instability
        self.n_jobs = n_jobs

    def fit(self, X: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Choose and fit. With "cv" and "stars", the rows of one group stay together."""
        checks.choice("criterion", self.criterion, *_WHY_EMPTY)
        checks.number("level", self.level, most=1)
        checks.strength("gamma", self.gamma)
        checks.whole("folds", self.folds, 2)
        checks.number("instability", self.instability, most=0.5)
        checks.generator(self.random_state)
        if groups is not None and self.criterion not in ("cv", "stars"):
            raise ValueError(
                f"criterion={self.criterion!r} takes the rows to be independent. "
                "With groups, use 'cv' or 'stars' (--criterion)."
            )
        table, settings = self._base()._prepare(X, sample_weight)
        choice = self._choose(table, settings, groups)
        failures = report_failures(choice.fits.factors.names, choice.failures)
        self._adopt(choice.fits, table, [*table.notices, *failures])
        self._record(choice.rhos, choice.curve, choice.steps, choice.scores, choice.kept)
        if not len(self.edges_):
            why = f"with {len(table.rows):,} rows, {_WHY_EMPTY[self.criterion]}"
            self.notices_ += announce(
                [f"The graph is empty: {why}. To see weaker edges, use a small fixed rho (--rho)."]
            )
        return self

    def plot_criterion(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the criterion against ρ, with a dot at each choice. Returns the axes."""
        from ..report.curves import plot_criterion

        self._require_fitted()
        return plot_criterion(self.curve_, self._steps, self.criterion, ax)

    def _record(
        self, rhos: np.ndarray, curve: np.ndarray, steps: np.ndarray, scores: Any, kept: int
    ) -> None:
        columns = ["instability"] if curve.shape[1] == 1 else self.nodes_
        self.curve_ = pd.DataFrame(
            curve, pd.Index(rhos, name="rho"), pd.Index(columns, tupleize_cols=False)
        )
        self.rho_, self._steps, self._kept = rhos[steps], steps, kept
        self.z_scores_, self.z_threshold_ = scores, float(scores[kept - 1]) if kept else None

    def _state(self) -> Arrays:
        curve = {"rhos": self.curve_.index.to_numpy(), "curve": self.curve_.to_numpy()}
        scores = {} if self.z_scores_ is None else {"scores": self.z_scores_}
        return (
            super()._state() | curve | scores | {"steps": self._steps, "kept": np.array(self._kept)}
        )

    def _restore(self, state: Arrays) -> None:
        super()._restore(state)
        self._record(
            state["rhos"], state["curve"], state["steps"], state.get("scores"), int(state["kept"])
        )

    def _choice(self) -> str:
        low, high = self.rho_.min(), self.rho_.max()
        span = f"= {low:.3g}" if low == high else f"from {low:.3g} to {high:.3g}, node by node,"
        cut = f", keeping z-scores from {self.z_threshold_:.2f} up" if self.z_threshold_ else ""
        return f"Chose rho {span} by {self.criterion}{cut}."

    def _base(self) -> MixedGraphicalModel:
        return base_model(self.estimator, calibrate=True)

    def _refit(self, table: Table, settings: Settings, groups: Any) -> FittedGraphs:
        choice = self._choose(
            table, settings, groups if self.criterion in ("cv", "stars") else None
        )
        report_failures(choice.fits.factors.names, choice.failures)
        return choice.fits

    def _choose(self, table: Table, settings: Settings, groups: Any) -> _Choice:
        regressions = NodeRegressions(table, settings)
        walk = regressions.walk()
        rhos = tuning_grid(walk) if self.rhos is None else checks.grid("rhos", self.rhos)
        rhos = np.unique(rhos)[::-1]
        # Cross-validation and StARS stop short of AIC, so its price only bounds their grid.
        plain_price = SCREEN_PRICE if self.criterion == "lfdr" else 2.0
        price = criteria.ebic_price(walk, self.gamma) if self.criterion == "ebic" else plain_price
        with progress_bar(self._base().verbose, None, "Tuning", "regressions") as bar:
            path = criteria.explore(walk, rhos, price, bar.update)
        failures = path.estimates.failures()
        if self.criterion == "stars":
            return self._stars(walk, path, draws.Units.of(table, groups))
        curve, steps = path.criterion, criteria.first_least(path.criterion, 1e-3)
        if self.criterion == "cv":
            units, random = draws.Units.of(table, groups), checks.generator(self.random_state)
            fold = draws.folds(table, units, self.folds, random)
            samples = [np.flatnonzero(fold != held) for held in np.unique(fold)]
            losses, more = zip(
                *self._run(criteria.HoldOut(path.rhos, path.reached), walk, samples), strict=True
            )
            curve, steps = criteria.one_standard_error(np.concatenate(losses))
            failures = reduce(Failures.merge, more, failures)
        estimates = path.estimates.splice(steps, regressions.factors.node)
        choice = _Choice(path.rhos, curve, steps, regressions.read(estimates), failures)
        if self.criterion != "lfdr":
            return choice
        refitted, scores, kept = discover(walk, estimates, self.level)
        failures = failures.merge(refitted.failures())
        return replace(
            choice, fits=regressions.read(refitted), failures=failures, scores=scores, kept=kept
        )

    def _stars(self, walk: Walk, path: criteria.Explored, units: draws.Units) -> _Choice:
        regressions, nodes = walk.regressions, path.reached.shape[1]
        units.require(4, "StARS")
        rhos, random = path.rhos[path.reached.mean(1) >= 0.5], checks.generator(self.random_state)
        samples = draws.subsamples(
            units, _STARS_SUBSAMPLES, criteria.stars_size(len(units)), random
        )
        tally = reduce(add, self._run(CountOnGrid(rhos), walk, samples))
        curve = criteria.instability(tally, len(samples), nodes)
        step = max(np.count_nonzero(curve <= self.instability) - 1, 0)
        estimates = regressions.walk().solve(rhos[[step]])
        failures = tally.failures.merge(estimates.failures())
        return _Choice(
            rhos, curve[:, None], np.full(nodes, step), regressions.read(estimates), failures
        )

    def _run(self, job: Job[Any], walk: Walk, samples: list[np.ndarray]) -> list[Any]:
        model, regressions, results = self._base(), walk.regressions, []
        where, numbered = resources(model, self.n_jobs), dict(enumerate(samples))
        with progress_bar(model.verbose, len(samples), "Resampling", "fits") as bar:
            for numbers, result in run_chunks(
                job, regressions.table, regressions.settings, numbered, where
            ):
                results.append(result)
                bar.update(len(numbers))
        return results
