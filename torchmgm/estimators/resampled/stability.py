"""Stability selection."""

import os
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from ...common.caller_state import with_own_errstate
from ...common.keys import PairTable, as_matrices, contains, distinct
from ...common.records import Arrays, from_arrays, to_arrays
from ...model.edges import edge_table, largest_first
from ...model.factors import Factors
from ...model.problems.settings import Settings
from ...report.page import MOST_SHOWN_Q, Slider
from ...report.view import with_evidence
from ...resampling import draws
from ...resampling.tally import Tally, among, used_columns
from ...resampling.workers import FITS_PER_PATH
from ...selection.bounds import ErrorBound
from ...selection.cuts import ErrorLevel
from ...selection.explanations import redundancy
from ...tables import Table
from ..fixed import MixedGraphicalModel, base_model
from ..saving import on_demand
from ..support import checks
from ..support.conventions import second_argument_is_weights
from ..support.feedback import announce, retries_in_less_memory
from ..support.jobs import Resamples
from ..support.options import Options, Purpose
from ..tested import TestedEstimator
from . import stability_texts as texts
from .stability_evidence import Evidence, measure_kept, weigh_evidence
from .stability_plan import StabilityPlan, bound_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PATHS = 5000  # the most frequent, that a figure draws
_LEAST_SHOWN = 0.3  # the lowest frequency on the page's slider


@with_own_errstate
class StabilitySelection(TestedEstimator):
    """Keep the edges that are selected in most half-samples of the table.

    With `fdr`, each pair gets a p-value from its whole path of frequencies and from its test, which
    finds the most edges. By default the expected number of false edges is bounded: half-samples
    come in complementary pairs, and each fit stops before it passes a budget of edges. With a
    `threshold` it is the paper's procedure, which scores an edge by its highest frequency.

    Parameters
    ----------
    estimator : MixedGraphicalModel, optional
        Gives the penalty, the typing and the devices. Its `rho` is not used. The default is
        calibrated under error control, and the paper's with a `threshold` or `kappas`.
    rhos, kappas : lists of float, optional
        The grid. By default ρ runs down from the empty graph, at the estimator's κ.
    n_subsamples : int, default 100
        The number of half-samples, which error control needs to be even.
    threshold : float, optional
        The frequency at which an edge is kept. Switches error control off.
    max_false_edges : float, default 1.0
        The bound on the expected number of false edges.
    random_state : int, default 0
    n_jobs : int, optional
        joblib's workers. None is this process, with threads for the estimator's devices.
    checkpoint : path, optional
        A file that records finished chunks, and from which the same call resumes.
    edge_budget : int, optional
        The most edges in one fit. By default it follows from `max_false_edges`.
    assumption : {"unimodal", "none", "normal"}, default "unimodal"
        Which of Shah and Samworth's bounds to use. "normal" takes the p-values in their place, and
        keeps those under `max_false_edges` over the number of pairs.
    fdr : float, optional
        Keep the edges whose q-value is at most this. It rests on a normal approximation.
    ranks : bool, default True
        Under error control, use the normal scores of columns that are far from normal.
    chunk_size : int, optional
        The most subsamples to solve at once. By default it follows from the free memory.

    Attributes
    ----------
    nodes_, adjacency_, edge_weights_, edge_strengths_, levels_, n_rows_, notices_
        As in `MixedGraphicalModel`. Weights are means over the subsamples' last fits.
    edges_ : DataFrame
        source, target, kind, weight, sign and frequency, the most frequent first.
    evidence_ : DataFrame
        source, target, kind, strength, sign, level and frequency, the strongest first. With `fdr`
        or "normal", also p_value and q_value.
    p_values_, q_values_ : ndarray of shape (d, d), or None without those
    frequencies_ : ndarray of shape (d, d)
    grid_frequencies_ : ndarray of shape (len(rhos_), len(kappas_), d, d)
    rhos_, kappas_ : ndarray
        The grid, with ρ decreasing and κ increasing.
    subsamples_ : ndarray of shape (n_subsamples, rows)
        Positions in `X`. With groups of unequal size, an array of arrays.
    threshold_, edge_budget_, false_edge_bound_ : float, int and float
        Each is None where the rule in force has none.
    degenerate_ : DataFrame
        For each node, the subsamples in which it was constant, and in which it lacked a level.
    violation_ : float
        The worst KKT violation of any regression.

    Examples
    --------
    >>> from torchmgm import StabilitySelection
    >>> from torchmgm.simulate import random_graph, random_model
    >>> truth = random_model(random_graph(4, 26, 15, max_degree=2), levels=[2] * 4)
    >>> stable = StabilitySelection(n_subsamples=40).fit(truth.sample(600))
    >>> stable.false_edge_bound_ <= 1 and bool(stable.adjacency_[truth.adjacency_].mean() > 0.8)
    True
    """

    threshold_: float | None
    _level: ErrorLevel | None  # at which the p-values are cut, if they decide the edges

    def __init__(
        self,
        estimator: MixedGraphicalModel | None = None,
        rhos: Any = None,
        kappas: Any = None,
        n_subsamples: int = 100,
        threshold: float | None = None,
        max_false_edges: float = 1.0,
        random_state: Any = 0,
        n_jobs: int | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        *,
        edge_budget: int | None = None,
        assumption: str = "unimodal",
        chunk_size: int | None = None,
        fdr: float | None = None,
        ranks: bool = True,
    ) -> None:
        self.estimator = estimator
        self.rhos = rhos
        self.kappas = kappas
        self.n_subsamples = n_subsamples
        self.threshold = threshold
        self.max_false_edges = max_false_edges
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.checkpoint = checkpoint
        self.edge_budget = edge_budget
        self.assumption = assumption
        self.chunk_size = chunk_size
        self.fdr = fdr
        self.ranks = ranks

    @second_argument_is_weights
    @retries_in_less_memory
    def fit(self, X: Any, sample_weight: Any = None, groups: Any = None, *, y: Any = None) -> Self:
        """Select edges. Weights follow their rows, and rows of one group are drawn together."""
        plan, options = StabilityPlan.of(self), Options.of(self._base())
        where = options.resources(self.n_jobs, self.chunk_size)
        job = Purpose(FITS_PER_PATH * self.n_subsamples // 2, plan.takes_ranks, tested=True)
        table, settings = options.prepare(X, sample_weight, groups, job)
        factors = Factors.of(table)
        budget, threshold = plan.limits(factors)
        tally, rhos, kappas, samples, notices = plan.count(
            Resamples(table, settings, [], where), options, budget
        )

        self._describe(factors, len(table.rows), [*table.notices, *announce(notices)])
        degenerate = draws.degenerate_counts(table, samples)
        self.notices_ += announce(draws.degenerate_notices(self.nodes_, degenerate, len(samples)))
        self.notices_ += tally.failures.report(self.nodes_)
        self.rhos_, self.kappas_, self.edge_budget_ = rhos, np.array(kappas), budget
        self.subsamples_ = draws.stack([table.rows[rows] for rows in samples])
        self._adopt(tally, degenerate)
        self._ran_on(settings, where.used)
        self._record_design(table)
        self._cut(threshold or 1, None)
        if budget is None:
            found = measure_kept(table, settings, self._seen, self._graph)
            self._show_pairs(found.pairs)
            self._report(found, [])
        else:
            self._test(plan, table, settings)
        return self

    def set_threshold(self, threshold: float) -> Self:
        """Keep the edges of at least this frequency, without refitting. Updates the bound."""
        self._require_fitted()
        return self._cut(checks.number("threshold", threshold, most=1), None)

    def set_error(self, fdr: float | None = None, max_false_edges: float | None = None) -> Self:
        """Keep the edges of another error level, without refitting. With neither, that of the fit.

        A run under the bound has no p-values, and can only allow another number of false edges.
        """
        self._require_fitted()
        level = checks.error_level(fdr, max_false_edges)
        if self._has_p_values:
            as_fitted = checks.error_level(self.fdr, None if self.fdr else self.max_false_edges)
            return self._cut(None, level or as_fitted)
        if level is None and self.edge_budget_ is None:
            return self._cut(self.threshold, None)
        if self.edge_budget_ is None or fdr is not None:
            raise ValueError(
                "This run has no p-values, which take longer paths. Fit it again with fdr (--fdr)."
            )
        allowed = max_false_edges or self.max_false_edges
        return self._cut(self._bound().lowest_threshold(self.edge_budget_, allowed), None)

    def _cut(self, threshold: float | None, level: ErrorLevel | None) -> Self:
        self.threshold_, self._level, self.false_edge_bound_ = threshold, level, None
        if threshold is not None:
            edges = self._seen.keys[self._seen["frequency"] >= threshold - 1e-12]
            if self.edge_budget_ is not None:
                self.false_edge_bound_ = self._bound().false_edges(self.edge_budget_, threshold)
        else:
            assert level is not None and self._pairs is not None
            edges = level.edges(self._pairs, self._factors)
        self._show_graph(self._described(edges), "frequency", "weight")
        self._show_pairs(self._pairs)
        return self

    def _described(self, keys: np.ndarray) -> PairTable:
        """With the figures of `edges_`. A pair that no fit selected has the sign of its test."""
        seen = self._seen.at(keys)
        if self._pairs is None or not self._has_p_values:
            return seen
        return seen.assign(
            sign=np.where(seen["frequency"] > 0, seen["sign"], self._pairs.at(keys)["sign"])
        )

    @property
    def _has_p_values(self) -> bool:
        return self._pairs is not None and "p_value" in self._pairs.figures

    def _bound(self) -> ErrorBound:
        return bound_of(self, self._factors, len(self.subsamples_))

    @on_demand
    def frequencies_(self) -> np.ndarray:
        return self._seen.matrix("frequency", "frequencies_")

    @property
    def grid_frequencies_(self) -> np.ndarray:
        """The frequencies at each ρ and κ."""
        grid, nodes = self._tally.grid.tocoo(), len(self.nodes_)
        keys, shares = grid.row * np.int64(nodes**2) + grid.col, grid.data / len(self.subsamples_)
        matrices = as_matrices(keys, shares, nodes, grid.shape[0], name="grid_frequencies_")
        return matrices.reshape(len(self.rhos_), len(self.kappas_), nodes, nodes)

    def plot_paths(self, ax: "Axes | None" = None, top: int = 8) -> "Axes":
        """Draw each edge's frequency against ρ, at its best κ, naming `top` of them."""
        from ...report.curves import plot_stability_paths

        self._require_fitted()
        commonest = np.argsort(-self._seen["frequency"], kind="stable")[:_MOST_PATHS]
        drawn = self._seen.select(np.sort(commonest))
        counts = among(self._tally.grid, drawn.keys).toarray()
        counts = counts.reshape(len(self.rhos_), len(self.kappas_), -1)
        paths = counts.max(1) / len(self.subsamples_)
        return plot_stability_paths(
            self.rhos_, paths, self.nodes_[drawn.ends], self.threshold_, ax, top
        )

    def _base(self) -> MixedGraphicalModel:
        return base_model(self.estimator, calibrate=self.threshold is None and self.kappas is None)

    def _choice(self) -> str:
        if self._level:
            return texts.choice_by_tests(self._factors, len(self.subsamples_), self._level)
        return self._texts().choice(self.threshold_ or 1)

    def _texts(self) -> texts.ByFrequency:
        return texts.ByFrequency(
            self._bound(),
            len(self.subsamples_),
            self.edge_budget_,
            (len(self.rhos_), len(self.kappas_)),
        )

    def _summary(self) -> list[str]:
        by_the_bound = self.edge_budget_ is not None and not self._has_p_values
        return [*super()._summary(), *[texts.TRY_FDR] * by_the_bound]

    def _method_of_choice(self) -> list[str]:
        if self._level:
            return texts.method_by_tests(len(self.subsamples_), len(self.edges_), self._level)
        return self._texts().method(self.threshold_ or 1, len(self.edges_))

    def _slider(self) -> Slider:
        if self.threshold_ is None and self._pairs is not None:
            within_reach = ErrorLevel(MOST_SHOWN_Q, None).edges(self._pairs, self._factors)
        else:
            within_reach = self._seen.keys[self._seen["frequency"] >= _LEAST_SHOWN]
        shown = distinct(self._graph.keys, within_reach)
        edges = edge_table(self._factors, largest_first(self._described(shown), "frequency"))
        if self._pairs is not None:
            edges = with_evidence(edges, self._evidence(shown))
        if self.threshold_ is None:
            return Slider(edges, "q_value", sentences=(self._choice(),))
        samples, words = len(self.subsamples_), self._texts()
        by_count = [words.choice(times / samples) for times in range(samples + 1)]
        return Slider(edges, "frequency", self.threshold_, sentences=(self._choice(), *by_count))

    def _evidence_columns(self, pairs: PairTable) -> Arrays:
        seen = self._described(pairs.keys)
        tests = {name: pairs[name] for name in ("p_value", "q_value") if name in pairs.figures}
        return {"sign": seen["sign"], "frequency": seen["frequency"]} | tests

    def _state(self) -> Arrays:
        return (
            super()._state()
            | to_arrays(self._tally)
            | (to_arrays(self._level, "level_") if self._level else {})
            | {
                "rhos": self.rhos_,
                "kappas": self.kappas_,
                "subsample_rows": np.concatenate(list(self.subsamples_)),
                "subsample_sizes": np.array([len(rows) for rows in self.subsamples_]),
                "degenerate": self.degenerate_.to_numpy(),
                "threshold": np.array(self.threshold_ or np.nan),
                "edge_budget": np.array(-1 if self.edge_budget_ is None else self.edge_budget_),
            }
        )

    def _restore(self, state: Arrays) -> None:
        self.rhos_, self.kappas_ = state["rhos"], state["kappas"]
        self.edge_budget_ = None if state["edge_budget"] < 0 else int(state["edge_budget"])
        ends = state["subsample_sizes"].cumsum()[:-1]
        self.subsamples_ = draws.stack(np.split(state["subsample_rows"], ends))
        self._adopt(from_arrays(Tally, state), state["degenerate"])
        self._cut(1, None)
        super()._restore(state)
        if np.isnan(state["threshold"]):
            self._cut(None, from_arrays(ErrorLevel, state, "level_"))
        else:
            self._cut(float(state["threshold"]), None)

    def _adopt(self, tally: Tally, degenerate: np.ndarray) -> None:
        samples = len(self.subsamples_)
        keys = used_columns(tally.grid if self.edge_budget_ is None else tally.last)
        final, weights, signs, selections = among(tally.last, keys).toarray()
        if self.edge_budget_ is None and len(keys):
            final = among(tally.grid, keys).max(axis=0).toarray().ravel()
        signs = np.sign(signs).astype(int) * (2 * np.abs(signs) > selections)
        figures = {"weight": weights / samples, "sign": signs, "frequency": final / samples}
        self._tally, self._seen = tally, PairTable(len(self.nodes_), keys, figures)
        self.violation_ = tally.failures.worst
        index = pd.Index(self.nodes_, tupleize_cols=False)
        self.degenerate_ = pd.DataFrame(degenerate, index, ["constant", "absent_level"])
        self._pairs = None

    def _test(self, plan: StabilityPlan, table: Table, settings: Settings) -> None:
        found = weigh_evidence(plan, table, settings, self._tally, self._seen, self._base().verbose)
        self._show_pairs(found.pairs)
        notices = []
        if plan.level:
            self._cut(None, plan.level)
        elif self._tally.reached[0] == len(self.subsamples_):  # or else the grid is the limit
            left_out = int(np.count_nonzero(~contains(self._graph.keys, found.clear)))
            notices += self._texts().budget_notices(
                self.max_false_edges, len(self.nodes_), len(self.edges_), left_out
            )
        if not len(self.edges_) and (why := redundancy(table)):
            notices.append(f"The graph is empty: with {len(table.rows):,} rows, {why}.")
        self._report(found, notices)

    def _report(self, found: Evidence, about_the_graph: list[str]) -> None:
        self.notices_ += announce([*found.notices, *about_the_graph])
        self.notices_ += found.failures.report(self.nodes_, "the tests")
