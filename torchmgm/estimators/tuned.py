"""The mixed graphical model that chooses its own ρ."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ..common.caller_state import with_own_errstate
from ..common.keys import PairTable, contains, distinct, pair_keys
from ..common.notices import count
from ..common.records import Arrays, from_arrays, to_arrays
from ..evidence.false_discoveries import SURE_RATE
from ..model.moderation import interaction_table
from ..model.predictor import Predictor
from ..model.problems.settings import Settings
from ..report.page import MOST_SHOWN_Q, Slider
from ..report.relation import for_page, plot_relation, rows_of
from ..report.view import with_evidence
from ..selection.cuts import ErrorLevel
from ..selection.edge_tests import examine_beside
from ..selection.results import EdgeResults, tested_pairs
from ..selection.tested_graph import TestedChoice
from ..tables import Table, as_frame, encode
from .choosing import choose, explain
from .fixed import MixedGraphicalModel, base_model
from .predictive import PredictiveEstimator
from .saving import on_demand
from .support import checks, wording
from .support.conventions import second_argument_is_weights
from .support.feedback import announce, retries_in_less_memory
from .support.recipes import TunedRecipe
from .tested import TestedEstimator

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_DRAWN = 2000  # the strongest edges, whose relations the page holds


@with_own_errstate
class TunedMixedGraphicalModel(PredictiveEstimator, TestedEstimator):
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
    curves : bool, default True
        Look for curved relations. A clear one is an edge, and is held when other pairs are tested.
    moderators : list of names or positions, optional
        Columns of any kind that may change the edge between any two others.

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
        NaN for a pair without a target, and for those that a very wide table does not keep.
    evidence_ : DataFrame
        source, target, kind, strength, sign, level, p_value, q_value, shape ("straight" or
        "curved") and stand_ins (columns that could replace an end of the edge), strongest first.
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

    _results: EdgeResults | None
    _of_format_1: Arrays
    _level: ErrorLevel | None  # that `set_error` gave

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
        curves: bool = True,
        moderators: Any = None,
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
        self.curves = curves
        self.moderators = moderators

    @second_argument_is_weights
    @retries_in_less_memory
    def fit(self, X: Any, sample_weight: Any = None, groups: Any = None, *, y: Any = None) -> Self:
        """Choose and fit. The rows of one group are taken to depend on each other."""
        recipe = self._recipe()
        return self._fit_table(recipe, *recipe.prepare(X, sample_weight, groups))

    @on_demand
    def z_scores_(self) -> np.ndarray | None:
        if self._pairs is None or self.criterion != "lfdr":
            return self._of_format_1.get("scores")
        return -np.sort(-_z_scores(self._pairs))

    def plot_edge(self, X: Any, source: Any, target: Any, ax: "Axes | None" = None) -> "Axes":
        """Draw how `target` follows `source` with the rest held fixed, and return the axes.

        It is a line with a 95% band over the partial residuals of the rows of `X`, or a point for
        each level. A moderated edge has a line for each value of its moderator. The two change
        places if only that way round shows a curve, or if only `target` has many levels.
        """
        ends = self._node(source), self._node(target)
        if self._results is None or self._results.relations is None:
            raise ValueError("This model was saved before edges could be drawn. Fit it again.")
        if not self._has_edges(np.array([ends])).all():
            raise ValueError(f"{source!r} and {target!r} have no edge. See evidence_ for those.")
        relation = self._results.relations.between(self._factors, *ends)
        rows = rows_of(self._fits, relation, encode(as_frame(X), self._factors.columns))
        return plot_relation(self._factors, relation, rows, ax)

    def plot_criterion(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the criterion against ρ, with a dot at each choice. Returns the axes."""
        from ..report.curves import plot_criterion

        self._require_fitted()
        shown = slice(None) if self.curve_.shape[1] == 1 else self._factors.is_target
        return plot_criterion(self.curve_.loc[:, shown], self._steps[shown], self.criterion, ax)

    def evidence_at(self, fdr: float) -> pd.DataFrame:
        """`evidence_` for the graph at another false discovery rate, without refitting."""
        self._require_fitted()
        level = ErrorLevel(checks.number("fdr", fdr, most=1), None)
        return self._evidence(level.edges(self._tests(), self._factors))

    def set_error(self, fdr: float | None = None, max_false_edges: float | None = None) -> Self:
        """Cut the tests at another level, without refitting.

        With neither, go back to the fit's graph.

        The edges, their matrices, pictures and files follow. The parameters and predictions stay
        those of the fit. An edge that it lacks gets the weight that its strength implies.
        """
        self._require_fitted()
        self._level, graph = checks.error_level(fdr, max_false_edges), self._fits.graph
        if self._level:
            edges = self._tests().at(self._level.edges(self._tests(), self._factors))
            is_fitted, fitted = contains(graph.keys, edges.keys), graph.at(edges.keys)
            implied = self._fits.implied_weights(edges.ends, edges["strength"])
            weights = np.where(is_fitted, fitted["weight"], implied)
            signs = np.where(is_fitted, fitted["sign"], edges["sign"])
            graph = replace(edges, figures={"weight": weights, "sign": signs})
        self._show_graph(graph, "weight")
        self._show_pairs(self._pairs)
        self._derive_from_tests()
        return self

    def _tests(self) -> PairTable:
        if self._pairs is None:
            raise ValueError("This model was saved before edges had tests. Fit it again.")
        return self._pairs

    def _has_edges(self, ends: np.ndarray) -> np.ndarray:
        """For `ends` (pairs, 2)."""
        return contains(self._fits.keys, pair_keys(ends[:, 0], ends[:, 1], len(self.nodes_)))

    def _recipe(self) -> TunedRecipe:
        return TunedRecipe.of(self, self._base())

    def _fit_table(self, recipe: TunedRecipe, table: Table, settings: Settings) -> Self:
        choice = choose(recipe, table, settings, self.n_jobs)
        if isinstance(choice, TestedChoice):
            tested, examined, failures = table, choice.examined, choice.failures
        else:
            search = recipe.search(table)
            tested, examined = examine_beside(
                table, settings, search, choice.fits.graph, recipe.ranks
            )
            failures = choice.failures.merge(examined.failures)
        notices = [*table.notices, *failures.report(choice.fits.factors.names)]
        self._adopt(Predictor.of(choice.fits, table, stacked=not recipe.other), table, notices)
        self._record(choice.rhos, choice.curve, choice.steps)
        self._results, self._of_format_1 = EdgeResults.of(tested, examined), {}
        self._level = None
        self._show_pairs(tested_pairs(examined))
        self._derive_from_tests()
        self._ran_on(settings)
        self.notices_ += announce(explain(recipe, table, examined))
        return self

    def _record(self, rhos: np.ndarray, curve: np.ndarray, steps: np.ndarray) -> None:
        columns = ["instability"] if curve.shape[1] == 1 else self.nodes_
        self.curve_ = pd.DataFrame(
            curve, pd.Index(rhos, name="rho"), pd.Index(columns, tupleize_cols=False)
        )
        self.rho_, self._steps = np.where(self._factors.is_target, rhos[steps], np.nan), steps

    def _derive_from_tests(self) -> None:
        """Format 1 has no tests, but the screen's scores and how many of them were kept."""
        self.z_threshold_: float | None = None
        self.expected_false_edges_: float | None = None
        if self._results is None or self._pairs is None:
            if kept := self._of_format_1["kept"]:
                self.z_threshold_ = float(self._of_format_1["scores"][kept - 1])
            return
        edges = self._graph.keys
        self.interactions_ = self._results.with_moderations(
            self._factors, interaction_table(self._density)
        )
        fdr = (self._level.fdr if self._level else self.fdr) or SURE_RATE
        results = self._results
        if self._level:  # another cut has only edges that passed their tests
            results = replace(results, completing=np.zeros((2, 0), int))
        self.expected_false_edges_ = results.expected_false_edges(self._pairs, edges, fdr)
        if self.criterion == "lfdr" and len(edges):
            self.z_threshold_ = float(_z_scores(self._pairs.at(edges)).min())

    def _evidence_columns(self, pairs: PairTable) -> Arrays:
        assert self._results is not None
        signs = pairs["sign"]
        if self._results.relations is None:  # in format 2, an edge's sign is that of its parameters
            is_fitted = contains(self._fits.keys, pairs.keys)
            signs = np.where(is_fitted, self._fits.graph.at(pairs.keys)["sign"], signs)
        tests = {"sign": signs, "p_value": pairs["p_value"], "q_value": pairs["q_value"]}
        return tests | self._results.descriptions(self._factors, pairs.keys)

    def _slider(self) -> Slider:
        if self._results is None:
            return super()._slider()
        factors, relations = self._factors, self._results.relations
        shown = distinct(
            self._graph.keys, ErrorLevel(MOST_SHOWN_Q, None).edges(self._tests(), factors)
        )
        edges = with_evidence(self.edges_, self._evidence(shown))
        ends = self._view().ends(edges)[:_MOST_DRAWN]
        drawn = [
            for_page(factors, relations.between(factors, *own)) if relations and fitted else None
            for own, fitted in zip(ends.tolist(), self._has_edges(ends), strict=True)
        ]
        return Slider(edges, "q_value", relations=drawn, sentences=(self._choice(),))

    def _state(self) -> Arrays:
        curve = {"rhos": self.curve_.index.to_numpy(), "curve": self.curve_.to_numpy()}
        tests = to_arrays(self._results) if self._results else {**self._of_format_1}
        tests |= to_arrays(self._level, "level_") if self._level else {}
        return super()._state() | curve | tests | {"steps": self._steps}

    def _restore(self, state: Arrays) -> None:
        self._results = from_arrays(EdgeResults, state) if "pairs_keys" in state else None
        self._of_format_1 = {name: state[name] for name in ("scores", "kept") if name in state}
        super()._restore(state)
        self._record(state["rhos"], state["curve"], state["steps"])
        self._level = from_arrays(ErrorLevel, state, "level_")
        self.set_error(*self._level)

    def _choice(self) -> str:
        if self._level:
            return (
                f"Tested {count(self._factors.pair_count, 'pair')}, and kept those with "
                f"{self._level.rule(self._factors)}."
            )
        low, high = np.nanmin(self.rho_), np.nanmax(self.rho_)
        span = f"= {low:.3g}" if low == high else f"from {low:.3g} to {high:.3g}, node by node,"
        if self.criterion != "lfdr" or self._pairs is None:
            return f"Chose rho {span} by {self.criterion}."
        aim = "the best guess at the graph" if self.fdr is None else f"those with q ≤ {self.fdr:g}"
        return f"Tested {count(self._factors.pair_count, 'pair')}, and kept {aim}."

    def _summary(self) -> list[str]:
        if self.evidence_ is None or self._results is None or not len(self.edges_):
            return super()._summary()
        sentences = [f"About {self.expected_false_edges_:.1f} of them are expected to be false."]
        if curved := int((self.evidence_["shape"] != "straight").sum()):
            sentences.append(f"Curved: {count(curved, 'edge')}.")
        if swappable := int((self.evidence_["stand_ins"] != "").sum()):
            sentences.append(f"Another column could stand in at {count(swappable, 'edge')}.")
        return [*super()._summary(), *sentences]

    def _method_of_choice(self) -> list[str]:
        sentences = super()._method_of_choice()
        if self._level:
            sentences[:-1] = [
                wording.tested_sentence(self),
                f"We kept the edges {self._level.method()}.",
            ]
        if self.evidence_ is None or not len(self.edges_):
            return sentences
        if names := wording.joined([str(self.nodes_[node]) for node in self._moderators]):
            sentences.insert(1, f"We let {names} moderate any edge.")
        curved = int((self.evidence_["shape"] != "straight").sum())
        false = f"about {self.expected_false_edges_:.1f} are expected to be false"
        return [*sentences, f"Of these, {false}{f', and {curved:,} are curved' if curved else ''}."]

    def _base(self) -> MixedGraphicalModel:
        return base_model(self.estimator, calibrate=True)

    def _refit(self, recipe: TunedRecipe, table: Table, settings: Settings) -> Predictor:
        choice = choose(recipe, table, settings, self.n_jobs)
        choice.failures.report(choice.fits.factors.names)
        return Predictor.of(choice.fits, table, stacked=not recipe.other)


def _z_scores(pairs: PairTable) -> np.ndarray:
    return -ndtri(np.nan_to_num(pairs["p_value"], nan=1).clip(min=1e-300) / 2)
