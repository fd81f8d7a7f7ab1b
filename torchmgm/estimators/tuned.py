"""The mixed graphical model that chooses its own ρ."""

from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from ..model.fitted_graphs import FittedGraphs
from ..model.problems.regressions import NodeRegressions
from ..model.problems.settings import Settings
from ..resampling import draws
from ..selection.cross_validation import CrossValidation
from ..selection.discoveries import LocalFalseDiscoveryRate
from ..selection.ebic import ExtendedBIC
from ..selection.grids import tuning_grid
from ..selection.stars import Stars
from ..selection.tuning import Choice, Criterion, Tuning
from ..tables import Table
from . import checks
from .base import Arrays
from .conventions import second_argument_is_weights
from .feedback import announce, progress_bar, report_failures
from .fixed import MixedGraphicalModel
from .predictive import PredictiveEstimator
from .resampled import base_model, resources, run_job

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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

    @second_argument_is_weights
    def fit(self, X: Any, sample_weight: Any = None, groups: Any = None, *, y: Any = None) -> Self:
        """Choose and fit. With "cv" and "stars", the rows of one group stay together."""
        criterion = self._criterion()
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
            why = f"with {len(table.rows):,} rows, {criterion.why_empty}"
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

    def _criterion(self) -> Criterion:
        criteria: dict[str, Criterion] = {
            "lfdr": LocalFalseDiscoveryRate(checks.number("level", self.level, most=1)),
            "ebic": ExtendedBIC(checks.strength("gamma", self.gamma)),
            "cv": CrossValidation(checks.whole("folds", self.folds, 2)),
            "stars": Stars(checks.number("instability", self.instability, most=0.5)),
        }
        return criteria[checks.choice("criterion", self.criterion, *criteria)]

    def _choose(self, table: Table, settings: Settings, groups: Any) -> Choice:
        model, walk = self._base(), NodeRegressions(table, settings).walk()
        rhos = tuning_grid(walk) if self.rhos is None else checks.grid("rhos", self.rhos)
        units, random = draws.Units.of(table, groups), checks.generator(self.random_state)
        run = partial(run_job, model, resources(model, self.n_jobs), table, settings)
        with progress_bar(model.verbose, None, "Tuning", "regressions") as bar:
            tuning = Tuning(walk, np.unique(rhos)[::-1], units, random, bar.update, run)
            return self._criterion().choose(tuning)
