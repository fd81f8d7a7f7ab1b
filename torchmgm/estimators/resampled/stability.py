"""Stability selection."""

import os
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from ...common.caller_state import with_own_errstate
from ...common.keys import PairTable, as_matrices, contains
from ...common.notices import count, warn
from ...common.records import Arrays, from_arrays, to_arrays
from ...evidence.false_discoveries import DEFAULT_LEVEL, SURE_RATE
from ...evidence.fitter import Fitter
from ...evidence.pairs import Pairs
from ...evidence.samples import Samples
from ...evidence.search import Search
from ...evidence.strengths import held_by_weight, strengths_given
from ...model.edges import edge_table, largest_first
from ...model.factors import Factors
from ...model.problems.regressions import NodeRegressions
from ...model.problems.settings import Settings
from ...model.terms import EXPANSIONS
from ...report.page import Slider
from ...report.view import with_evidence
from ...resampling import draws
from ...resampling.checkpoint import Checkpoint
from ...resampling.tally import Tally, among, used_columns
from ...resampling.workers import FITS_PER_PATH
from ...selection.bounds import ErrorBound
from ...selection.edge_tests import EdgeRule, examine_beside
from ...selection.explanations import clear_curves, missed_curves
from ...selection.grids import lattice_grid
from ...selection.results import tested_pairs
from ...selection.stability import CountOnGrid, CountWithinBudget
from ...tables import Table
from ..base import GraphEstimator
from ..fixed import MixedGraphicalModel, base_model
from ..support import checks
from ..support.conventions import second_argument_is_weights
from ..support.feedback import announce, progress_bar, retries_in_less_memory
from ..support.jobs import Resamples, run_to_the_end
from ..support.options import Options, Purpose
from ..support.views import on_demand

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Half of the rows can have twice the covariance of all. Small steps end each fit near its budget.
_BOUNDED_GRID = {"above": 2.0, "span": 1500, "ratio": 0.93}
_GRID_BEFORE_0_4 = {"above": 1.3, "span": 1000, "ratio": 0.93}
_SMALL_BUDGET = 15
_MOST_PATHS = 5000  # the most frequent, that a figure draws
_LEAST_SHOWN = 0.3  # the lowest frequency on the page's slider
_CLEAR_P = 1e-6  # a pair this clear is hardly ever false, even among thousands


@with_own_errstate
class StabilitySelection(GraphEstimator):
    """Keep the edges that are selected in most half-samples of the table.

    By default the expected number of false edges is bounded: half-samples come in complementary
    pairs, and each fit stops on its path before it passes a budget of edges. With a `threshold`
    it is the paper's procedure, which scores an edge by its highest frequency over a grid.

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
    assumption : {"unimodal", "none"}, default "unimodal"
        Which of Shah and Samworth's bounds to use.
    chunk_size : int, optional
        The most subsamples to solve at once. By default it follows from the free memory.

    Attributes
    ----------
    nodes_, adjacency_, edge_weights_, edge_strengths_, levels_, n_rows_, notices_
        As in `MixedGraphicalModel`. Weights are means over the subsamples' last fits.
    edges_ : DataFrame
        source, target, kind, weight, sign and frequency, the most frequent first.
    evidence_ : DataFrame
        source, target, kind, strength, sign, level and frequency, the strongest first.
    frequencies_ : ndarray of shape (d, d)
    grid_frequencies_ : ndarray of shape (len(rhos_), len(kappas_), d, d)
    rhos_, kappas_ : ndarray
        The grid, with ρ decreasing and κ increasing.
    subsamples_ : ndarray of shape (n_subsamples, rows)
        Positions in `X`. With groups of unequal size, an array of arrays.
    threshold_ : float
    edge_budget_, false_edge_bound_ : int and float, or None without error control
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

    @second_argument_is_weights
    @retries_in_less_memory
    def fit(self, X: Any, sample_weight: Any = None, groups: Any = None, *, y: Any = None) -> Self:
        """Select edges. Weights follow their rows, and rows of one group are drawn together."""
        self._check()
        options = Options.of(self._base())
        where = options.resources(self.n_jobs, self.chunk_size)
        job = Purpose(FITS_PER_PATH * self.n_subsamples // 2, tested=True)
        table, settings = options.prepare(X, sample_weight, groups, job)
        # A job that an earlier release began goes on as it was begun.
        as_begun = Checkpoint.arguments_at(self.checkpoint) == {}
        settings, rhos = self._grid(table, settings, as_begun)
        samples = self._draw(draws.Units.of(table))
        factors = Factors.of(table)
        budget, threshold = self._limits(factors, as_begun)
        resamples, given = Resamples(table, settings, samples, where), len(rhos)
        if budget is not None and self.rhos is not None and not as_begun:
            rhos = self._from_within_budget(resamples, rhos, budget)
        tally = self._count(resamples, rhos, budget, as_begun)
        grid_notices = _grid_notices(rhos, len(rhos) - given, len(samples) - tally.reached[0])
        tally = tally.while_any_went_on(len(settings.kappas))
        rhos = rhos[: len(tally.reached)]

        self._describe(factors, len(table.rows), [*table.notices])
        self.notices_ += announce(grid_notices)
        degenerate = draws.degenerate_counts(table, samples)
        self.notices_ += announce(draws.degenerate_notices(self.nodes_, degenerate, len(samples)))
        self.notices_ += tally.failures.report(self.nodes_)
        self.rhos_, self.kappas_, self.edge_budget_ = rhos, np.array(settings.kappas), budget
        self.subsamples_ = draws.stack([table.rows[rows] for rows in samples])
        self._adopt(tally, degenerate, threshold)
        self._ran_on(settings, where.used)
        self._record_design(table)
        if budget is None:
            self._measure_kept(table, settings)
        else:
            self._weigh_evidence(
                table, settings, bound_is_the_limit=tally.reached[0] == len(samples)
            )
        return self

    def set_threshold(self, threshold: float) -> Self:
        """Keep the edges of at least this frequency, without refitting. Updates the bound."""
        self._require_fitted()
        self.threshold_ = checks.number("threshold", threshold, most=1)
        self._show_graph(
            self._seen.select(self._seen["frequency"] >= self.threshold_ - 1e-12),
            "frequency",
            "weight",
        )
        self._show_pairs(self._pairs)
        self.false_edge_bound_ = None
        if self.edge_budget_ is not None:
            bound = self._bound(self._factors, len(self.subsamples_))
            self.false_edge_bound_ = bound.false_edges(self.edge_budget_, self.threshold_)
        return self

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
        drawn = self._seen.select(
            np.sort(np.argsort(-self._seen["frequency"], kind="stable")[:_MOST_PATHS])
        )
        counts = (
            among(self._tally.grid, drawn.keys)
            .toarray()
            .reshape(len(self.rhos_), len(self.kappas_), -1)
        )
        paths = counts.max(1) / len(self.subsamples_)
        return plot_stability_paths(
            self.rhos_, paths, self.nodes_[drawn.ends], self.threshold_, ax, top
        )

    def _base(self) -> MixedGraphicalModel:
        return base_model(self.estimator, calibrate=self.threshold is None and self.kappas is None)

    def _choice(self) -> str:
        return self._choice_at(self.threshold_)

    def _choice_at(self, threshold: float) -> str:
        samples = count(len(self.subsamples_), "half-sample")
        kept = f"Kept edges selected in {threshold:.0%} or more of {samples}"
        if self.edge_budget_ is None:
            return f"{kept}, at any of {len(self.rhos_)} rho × {len(self.kappas_)} kappa."
        return (
            f"{kept} of up to {count(self.edge_budget_, 'edge')} each. {self._promise(threshold)}"
        )

    def _promise(self, threshold: float) -> str:
        assert self.edge_budget_ is not None
        bound = self._bound(self._factors, len(self.subsamples_))
        false = bound.false_edges(self.edge_budget_, threshold)
        if false == np.inf:
            return "At a threshold of 50% or less, false edges have no bound."
        return f"At most {false:.2f} false edges are expected."

    def _method_of_choice(self) -> list[str]:
        kept = f"{self.threshold_:.0%} or more of {count(len(self.subsamples_), 'half-sample')}"
        sentences = [
            f"By stability selection [stability], we kept the {count(len(self.edges_), 'edge')} "
            f"that penalised regressions of each variable on the others selected in {kept}."
        ]
        if self.edge_budget_ is None:
            return sentences
        sentences.append(
            "Half-samples came in complementary pairs [pairs], and each fit stopped within a "
            f"budget of {count(self.edge_budget_, 'edge')}. {self._promise(self.threshold_)}"
        )
        if self.false_edge_bound_ != np.inf:
            bound = self._bound(self._factors, len(self.subsamples_))
            assumed = bound.assumption(self.edge_budget_, self.threshold_)
            sentences.append(
                f"That bound assumes that observations are independent, that {assumed}."
            )
        return sentences

    def _slider(self) -> Slider:
        shown = self._seen.select(
            self._seen["frequency"] >= min(_LEAST_SHOWN, self.threshold_ - 1e-12)
        )
        edges = edge_table(self._factors, largest_first(shown, "frequency"))
        if self._pairs is not None:
            edges = with_evidence(edges, self._evidence(shown.keys))
        samples = len(self.subsamples_)
        by_count = [self._choice_at(times / samples) for times in range(samples + 1)]
        return Slider(edges, "frequency", self.threshold_, sentences=(self._choice(), *by_count))

    def _evidence_columns(self, pairs: PairTable) -> Arrays:
        seen = self._seen.at(pairs.keys)
        return {"sign": seen["sign"], "frequency": seen["frequency"]}

    def _state(self) -> Arrays:
        return (
            super()._state()
            | to_arrays(self._tally)
            | {
                "rhos": self.rhos_,
                "kappas": self.kappas_,
                "subsample_rows": np.concatenate(list(self.subsamples_)),
                "subsample_sizes": np.array([len(rows) for rows in self.subsamples_]),
                "degenerate": self.degenerate_.to_numpy(),
                "threshold": np.array(self.threshold_),
                "edge_budget": np.array(-1 if self.edge_budget_ is None else self.edge_budget_),
            }
        )

    def _restore(self, state: Arrays) -> None:
        self.rhos_, self.kappas_ = state["rhos"], state["kappas"]
        self.edge_budget_ = None if state["edge_budget"] < 0 else int(state["edge_budget"])
        ends = state["subsample_sizes"].cumsum()[:-1]
        self.subsamples_ = draws.stack(np.split(state["subsample_rows"], ends))
        self._adopt(from_arrays(Tally, state), state["degenerate"], float(state["threshold"]))
        super()._restore(state)

    def _check(self) -> None:
        checks.whole("n_subsamples", self.n_subsamples)
        checks.number("max_false_edges", self.max_false_edges)
        checks.choice("assumption", self.assumption, "unimodal", "none")
        checks.optional_path("checkpoint", self.checkpoint)
        if self.threshold is not None:
            checks.number("threshold", self.threshold, most=1)
            if self.edge_budget is not None:
                raise ValueError("Give threshold or edge_budget, not both. See set_threshold.")
        elif self.n_subsamples % 2:
            raise ValueError(
                f"Error control draws subsamples in pairs, so n_subsamples must be even, "
                f"not {self.n_subsamples}."
            )

    def _grid(
        self, table: Table, settings: Settings, as_begun: bool
    ) -> tuple[Settings, np.ndarray]:
        if self.kappas is not None:
            kappas = np.unique(checks.grid("kappas", self.kappas, positive=True))
            if settings.calibrate:
                warn("kappas have no effect on a calibrated estimator.", UserWarning)
            settings = replace(settings, kappas=tuple(kappas.tolist()))
        if self.rhos is not None:
            return settings, np.unique(checks.grid("rhos", self.rhos))[::-1]
        regressions = NodeRegressions(table, settings)
        if self.threshold is None:
            grid = _GRID_BEFORE_0_4 if as_begun else _BOUNDED_GRID
            return settings, lattice_grid(regressions, **grid)
        span = 8 if settings.calibrate else 20
        return settings, lattice_grid(regressions, above=1, span=span, ratio=0.85)

    def _draw(self, units: draws.Units) -> list[np.ndarray]:
        units.require(6 if units.noun == "row" else 2, "stability selection")
        random = checks.generator(self.random_state)
        if self.threshold is None:
            return draws.complementary_pairs(units, self.n_subsamples // 2, random)
        return draws.subsamples(units, self.n_subsamples, len(units) // 2, random)

    def _bound(self, factors: Factors, samples: int) -> ErrorBound:
        return ErrorBound(factors.pair_count, samples // 2, self.assumption == "unimodal")

    def _limits(self, factors: Factors, as_begun: bool) -> tuple[int | None, float]:
        """The edge budget and the threshold."""
        if self.threshold is not None:
            return None, self.threshold
        bound = self._bound(factors, self.n_subsamples)
        bound = replace(bound, largest_share=1) if as_begun else bound
        if self.edge_budget is None:
            budget = bound.largest_budget(self.max_false_edges)
        else:
            budget = checks.whole("edge_budget", self.edge_budget)
        return budget, bound.lowest_threshold(budget, self.max_false_edges)

    def _from_within_budget(
        self, resamples: Resamples, rhos: np.ndarray, budget: int
    ) -> np.ndarray:
        """`rhos`, after the default grid's higher values if the first pair starts past `budget`."""
        regressions = NodeRegressions(resamples.table, resamples.settings)
        if CountWithinBudget(rhos[:1], budget)(regressions, resamples.samples[:2]).reached[0] == 2:
            return rhos
        default = lattice_grid(regressions, **_BOUNDED_GRID)
        return np.r_[default[default > rhos[0]], rhos]

    def _count(
        self, resamples: Resamples, rhos: np.ndarray, budget: int | None, as_begun: bool
    ) -> Tally:
        job = CountOnGrid(rhos) if budget is None else CountWithinBudget(rhos, budget)
        arguments = (
            None if as_begun or budget is None else {"standardize": self._base().standardize}
        )
        checkpoint = resamples.checkpoint(
            self.checkpoint, rhos=rhos, budget=budget, estimator=arguments
        )
        bar = partial(
            progress_bar, self._base().verbose, label="Stability selection", unit="subsamples"
        )
        return run_to_the_end(job, Tally, resamples, checkpoint, bar)[1]

    def _adopt(self, tally: Tally, degenerate: np.ndarray, threshold: float) -> None:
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
        self.set_threshold(threshold)

    def _measure_kept(self, table: Table, settings: Settings) -> None:
        """For the paper's procedure: every pair's strength, given the edges that it kept."""
        # An edge that was selected only at another κ or ρ has no weight, but is still held.
        graph = self._graph.assign(weight=self._graph["weight"] + 1e-9)
        fitter = Fitter(Samples.whole(table, settings, tuple(EXPANSIONS.values())))
        held = held_by_weight(fitter.samples, graph, settings.interactions)
        strengths = strengths_given(fitter, held, Pairs.of(self._factors, self._seen.keys), graph)
        self._show_pairs(replace(self._seen, figures={"strength": strengths}))
        self.notices_ += announce(clear_curves(fitter, held))
        self.notices_ += fitter.failures.report(self.nodes_, "the tests")

    def _weigh_evidence(self, table: Table, settings: Settings, bound_is_the_limit: bool) -> None:
        """Measure every pair's strength, and say if curves or the budget keep clear edges out.

        That takes the default fit's tests. Given only the stable edges, a pair would seem joined
        wherever one of them is missing.
        """
        search, rule = Search(tuple(EXPANSIONS.values())), EdgeRule(DEFAULT_LEVEL, SURE_RATE)
        tested = examine_beside(table, settings, search, rule, ranks=True, wanted=self._seen.keys)[
            1
        ]
        self._show_pairs(
            replace(
                self._seen,
                figures={"strength": tested_pairs(tested).at(self._seen.keys)["strength"]},
            )
        )
        notices = missed_curves(tested, "Stability selection")
        if bound_is_the_limit:
            notices += self._budget_notices(
                tested.findings.pairs.keys[tested.findings.p_values[0] < _CLEAR_P]
            )
        self.notices_ += announce(notices) + tested.failures.report(self.nodes_, "the tests")

    def _budget_notices(self, clear_pairs: np.ndarray) -> list[str]:
        budget, kept = self.edge_budget_, len(self.edges_)
        if budget is None:
            return []
        clear = int(np.count_nonzero(~contains(self._graph.keys, clear_pairs)))
        crowded = clear > kept / 10 and kept + clear > budget / 2
        if not crowded and budget >= _SMALL_BUDGET and kept < 0.7 * budget:
            return []
        others = f"{count(clear, 'other pair')} with p < {_CLEAR_P:g} were left out"
        return [
            f"The bound is strict for this table: to expect at most {self.max_false_edges:g} false "
            f"among its {len(self.nodes_)} columns' edges, each fit has a budget of "
            f"{count(budget, 'edge')}, so {others if clear > 1 else 'true ones may be missing'}. "
            "To see more, control the false discovery rate (torchmgm fit --fdr 0.05, "
            "TunedMixedGraphicalModel(fdr=0.05)), raise max_false_edges (--max-false-edges), or "
            "give a threshold (--threshold), which has no bound."
        ]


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
