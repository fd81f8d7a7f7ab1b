"""The mixed graphical model that chooses its own ρ."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ..analysis.refits import OneByOne, Refits, Tested
from ..common.caller_state import with_numpy_defaults
from ..common.notices import count
from ..evidence.false_discoveries import expected_false
from ..evidence.findings import SURE_RATE, Findings
from ..model.fitted_graphs import FittedGraphs
from ..model.problems.regressions import NodeRegressions
from ..model.problems.settings import Settings
from ..report.page import Slider
from ..report.view import with_evidence
from ..resampling import draws
from ..resampling.workers import FITS_PER_PATH
from ..selection.cross_validation import CrossValidation
from ..selection.ebic import ExtendedBIC
from ..selection.edge_tests import EdgeTests, findings_beside, redundancy
from ..selection.grids import tuning_grid
from ..selection.stars import SUBSAMPLES, Stars
from ..selection.tuning import Choice, Criterion, Tuning
from ..tables import Table
from ..tables.ranks import columns_to_rank, with_ranks
from . import checks
from .base import Arrays
from .conventions import second_argument_is_weights
from .feedback import announce, progress_bar, report_failures, retries_in_less_memory
from .fixed import MixedGraphicalModel
from .predictive import PredictiveEstimator
from .resampled import base_model, resources, run_job

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SAVED_TESTS = ("p_values", "q_values", "local_rates", "signs", "scores", "kept")
_FEW_GROUPS = 15  # with fewer, only a very strong edge can pass its test
_MOST_SHOWN_Q = 0.25  # the end of the page's slider


@with_numpy_defaults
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
        "lfdr" screens with a liberal ρ for each node, tests every pair, keeps those that pass a
        local false discovery rate, and refits them. "ebic" and "cv" pick one ρ for each node, the
        latter by the one-standard-error rule. "stars" picks one ρ for all.
    rhos : list of float, optional
        The grid. By default it runs down from the empty graph, as far as each node needs.
    level : float, default 0.8
        For "lfdr", the most that the weakest edge kept may be likely to be false. Most edges are
        far surer, and none is kept that would lower the expected F1.
    gamma : float, default 0.25
        For "ebic", the weight on the number of predictors.
    folds : int, default 10
        For "cv".
    instability : float, default 0.05
        For "stars", the most that subsamples may disagree.
    n_jobs : int, optional
        joblib's workers, for "cv" and "stars".
    fdr : float, optional
        Keep the edges whose q-value is at most this, in place of the best guess at the graph.
    ranks : bool, default True
        Use the normal scores of columns that are far from normal: for the fit and the tests under
        "lfdr", and for the tests alone under the other criteria.

    Attributes
    ----------
    rho_ : ndarray of shape (d,)
        The ρ of each node.
    curve_ : DataFrame
        The criterion, with a row for each ρ and a column for each node, NaN past where the node
        stopped. For "stars" it has one column, the instability.
    z_scores_, z_threshold_ : ndarray and float, or None
        For "lfdr", the z-scores of all pairs' tests, descending, and the least of any edge.
    p_values_, q_values_ : ndarray of shape (d, d)
        For every pair, the test of independence given the rest, and Benjamini and Hochberg's q.
    evidence_ : DataFrame
        source, target, kind, strength, sign, level, p_value and q_value, the strongest first.
    expected_false_edges_ : float
        The sum, over the edges, of each one's estimated chance of being false.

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
        fdr: float | None = None,
        ranks: bool = True,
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
        self.fdr = fdr
        self.ranks = ranks

    @second_argument_is_weights
    @retries_in_less_memory
    def fit(self, X: Any, sample_weight: Any = None, groups: Any = None, *, y: Any = None) -> Self:
        """Choose and fit. The rows of one group are taken to depend on each other."""
        self._criterion()  # checks the arguments
        return self._fit_table(*self._prepare(X, sample_weight, groups))

    def _fit_table(self, table: Table, settings: Settings) -> Self:
        choice = self._choose(table, settings)
        findings = choice.findings or self._test_beside(table, settings, choice.fits)
        failures = report_failures(choice.fits.factors.names, choice.failures)
        self._adopt(
            choice.fits, table, [*table.notices, *failures, *announce(_group_notices(table))]
        )
        self._record(choice.rhos, choice.curve, choice.steps)
        self._record_tests(_tests_of(findings))
        self._show_strengths(findings.strengths[0])
        self._ran_on(settings)
        if not len(self.edges_):
            cause = (choice.findings and redundancy(table)) or self._criterion().why_empty
            why = f"with {len(table.rows):,} rows, {cause}"
            self.notices_ += announce(
                [f"The graph is empty: {why}. To see weaker edges, use a small fixed rho (--rho)."]
            )
        return self

    def plot_criterion(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the criterion against ρ, with a dot at each choice. Returns the axes."""
        from ..report.curves import plot_criterion

        self._require_fitted()
        return plot_criterion(self.curve_, self._steps, self.criterion, ax)

    def evidence_at(self, fdr: float) -> pd.DataFrame:
        """`evidence_` for the graph at another false discovery rate, without refitting."""
        self._require_fitted()
        if self.q_values_ is None:
            raise ValueError("This model was saved before edges had tests. Fit it again.")
        linked = self.q_values_ <= checks.number("fdr", fdr, most=1)
        return self._evidence(linked & self._factors.candidates)

    def _prepare(
        self, X: Any, sample_weight: Any, groups: Any, fits: int = 1, *, imputed: bool = True
    ) -> tuple[Table, Settings]:
        checks.generator(self.random_state)
        ranks = checks.choice("ranks", self.ranks, True, False) and self.criterion == "lfdr"
        if groups is not None and self.criterion == "ebic":
            raise ValueError(
                "criterion='ebic' takes the rows to be independent. "
                "With groups, use 'lfdr', 'cv' or 'stars' (--criterion)."
            )
        fits *= FITS_PER_PATH * {"cv": self.folds, "stars": SUBSAMPLES}.get(self.criterion, 3)
        table, settings = self._base()._prepare(
            X, sample_weight, groups, fits, ranks=ranks and imputed, imputed=imputed
        )
        draws.Units.of(table).require(2, "tuning")
        return table, settings

    def _refits(self) -> Refits:
        """This estimator as a job for resamples."""
        criterion = self._criterion()
        plain = self._base()._refits()
        rhos = (
            None
            if self.rhos is None
            else tuple(np.unique(checks.grid("rhos", self.rhos))[::-1].tolist())
        )
        if not isinstance(criterion, EdgeTests):
            seed = self.random_state if isinstance(self.random_state, int) else 0
            return replace(plain, estimate=OneByOne(criterion, rhos, seed, self.ranks))
        heavy = self.ranks and plain.ranks == "none"
        return Refits(Tested(criterion, rhos), "heavy" if heavy else plain.ranks, plain.standardize)

    def _test_beside(self, table: Table, settings: Settings, fits: FittedGraphs) -> Findings:
        """The tests, for a graph that another criterion chose."""
        if self.ranks:
            table = with_ranks(table, columns_to_rank(table), standardize=True)
        return findings_beside(table, settings, fits.weights[0])

    def _record(self, rhos: np.ndarray, curve: np.ndarray, steps: np.ndarray) -> None:
        columns = ["instability"] if curve.shape[1] == 1 else self.nodes_
        self.curve_ = pd.DataFrame(
            curve, pd.Index(rhos, name="rho"), pd.Index(columns, tupleize_cols=False)
        )
        self.rho_, self._steps = rhos[steps], steps

    def _record_tests(self, tests: Arrays) -> None:
        """`tests` are `_tests_of` some findings, or else what format 1 had: scores, and kept."""
        self._tests = tests
        self.p_values_ = tests.get("p_values")
        self.q_values_ = tests.get("q_values")
        self.z_scores_: np.ndarray | None = tests.get("scores")
        self.z_threshold_: float | None = None
        self.expected_false_edges_: float | None = None
        if self.p_values_ is None:
            if tests["kept"]:
                self.z_threshold_ = float(tests["scores"][tests["kept"] - 1])
            return
        edges = self.adjacency_[*self._factors.pairs]
        q, rates = (tests[name][*self._factors.pairs] for name in ("q_values", "local_rates"))
        self.expected_false_edges_ = expected_false(edges, q, rates, self.fdr or SURE_RATE)
        if self.criterion == "lfdr":
            scores = -ndtri(self.p_values_.clip(min=1e-300) / 2)
            self.z_scores_ = -np.sort(-scores[*self._factors.pairs])
            self.z_threshold_ = float(scores[self.adjacency_].min()) if len(self.edges_) else None

    def _evidence_columns(self) -> Arrays:
        signs = np.where(self.adjacency_, self._fits.signs[0], self._tests["signs"])
        return {
            "sign": signs,
            "p_value": self._tests["p_values"],
            "q_value": self._tests["q_values"],
        }

    def _slider(self) -> Slider:
        if self.q_values_ is None:
            return super()._slider()
        near = (self.q_values_ <= _MOST_SHOWN_Q) & self._factors.candidates
        edges = with_evidence(self.edges_, self._evidence(self.adjacency_ | near))
        return Slider(edges, "q_value")

    def _state(self) -> Arrays:
        curve = {"rhos": self.curve_.index.to_numpy(), "curve": self.curve_.to_numpy()}
        return super()._state() | curve | self._tests | {"steps": self._steps}

    def _restore(self, state: Arrays) -> None:
        super()._restore({name: array for name, array in state.items() if name != "strengths"})
        self._record(state["rhos"], state["curve"], state["steps"])
        self._record_tests({name: state[name] for name in _SAVED_TESTS if name in state})
        self._show_strengths(state.get("strengths"))

    def _choice(self) -> str:
        low, high = self.rho_.min(), self.rho_.max()
        span = f"= {low:.3g}" if low == high else f"from {low:.3g} to {high:.3g}, node by node,"
        if self.criterion != "lfdr" or self.p_values_ is None:
            return f"Chose rho {span} by {self.criterion}."
        aim = "the best guess at the graph" if self.fdr is None else f"those with q ≤ {self.fdr:g}"
        return f"Tested {count(self._factors.pairs.shape[1], 'pair')}, and kept {aim}."

    def _summary(self) -> list[str]:
        if self.expected_false_edges_ is None or not len(self.edges_):
            return super()._summary()
        expected = f"About {self.expected_false_edges_:.1f} of them are expected to be false."
        return [*super()._summary(), expected]

    def _base(self) -> MixedGraphicalModel:
        return base_model(self.estimator, calibrate=True)

    def _refit(self, table: Table, settings: Settings) -> FittedGraphs:
        choice = self._choose(table, settings)
        report_failures(choice.fits.factors.names, choice.failures)
        return choice.fits

    def _criterion(self) -> Criterion:
        fdr = None if self.fdr is None else checks.number("fdr", self.fdr, most=1)
        if fdr is not None and self.criterion != "lfdr":
            raise ValueError(
                f"fdr and criterion={self.criterion!r} are two ways to choose the edges. Give one."
            )
        criteria: dict[str, Criterion] = {
            "lfdr": EdgeTests(checks.number("level", self.level, most=1), fdr),
            "ebic": ExtendedBIC(checks.strength("gamma", self.gamma)),
            "cv": CrossValidation(checks.whole("folds", self.folds, 2)),
            "stars": Stars(checks.number("instability", self.instability, most=0.5)),
        }
        return criteria[checks.choice("criterion", self.criterion, *criteria)]

    def _choose(self, table: Table, settings: Settings) -> Choice:
        model, criterion = self._base(), self._criterion()
        regressions = NodeRegressions(
            table, replace(settings, linear_scores=criterion.linear_scores)
        )
        walk = regressions.walk()
        rhos = tuning_grid(walk) if self.rhos is None else checks.grid("rhos", self.rhos)
        units = draws.Units.of(table)
        random = checks.generator(self.random_state)
        run = partial(run_job, model, resources(model, self.n_jobs), table, settings)
        with progress_bar(model.verbose, walk.problems * len(rhos), "Tuning", "regressions") as bar:
            tuning = Tuning(
                regressions, walk, np.unique(rhos)[::-1], units, random, bar.update, run
            )
            return criterion.choose(tuning)


def _tests_of(findings: Findings) -> Arrays:
    return {name: getattr(findings, name)[0] for name in _SAVED_TESTS[:4]}


def _group_notices(table: Table) -> list[str]:
    if table.groups is None or table.effective_units >= _FEW_GROUPS:
        return []
    return [
        f"The groups count as only {table.effective_units:.0f} independent observations, so the "
        "tests can find little. If they are a few sites or arms, use them as a column instead."
    ]
