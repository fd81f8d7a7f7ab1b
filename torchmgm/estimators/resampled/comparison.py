"""Whether groups of rows differ in their graphs."""

import json
import math
from collections.abc import Hashable
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from ...analysis.comparison import (
    Tests,
    aligned,
    draw_samples,
    first_samples,
    permutation_tests,
)
from ...analysis.groups import check_all_asked, grouped
from ...analysis.margins import with_common_margins
from ...analysis.refits import Graphs
from ...common.caller_state import with_own_errstate
from ...common.keys import PairTable
from ...common.notices import count, listing, quoted
from ...common.records import Arrays, from_arrays, to_arrays
from ...common.storage import PathLike
from ...evidence.false_discoveries import q_values
from ...evidence.pairs import Pairs
from ...model.edges import edge_table, evidence_table
from ...model.factors import Factors
from ...report import exports, side_by_side
from ...report.bundle import Bundle
from ...report.indices import by_node_and_measure
from ...report.view import GraphView
from ...resampling.checkpoint import Checkpoint
from ...tables import as_frame
from ...tables.traps.serial import serial_notices
from ..centrality import communities_of, node_index
from ..fixed import MixedGraphicalModel, base_model
from ..saving import Saveable
from ..support import checks, wording
from ..support.feedback import announce, progress_bar, retries_in_less_memory
from ..support.jobs import Resamples
from .comparison_design import design_notices, exchanges_of, split_off_labels
from .refitting import Refittable, recipe_of, refit_all, refittable

_PERMUTATIONS = (1000, 10_000)  # the fewest and the most that "auto" takes
_SMALL_Q = 0.05


@with_own_errstate
class NetworkComparison(Saveable):
    """Permutation tests of whether two or more groups have the same graph.

    The labels of the groups are permuted, and the estimator is rerun on each group, tuning
    included. Each group is first standardised by itself, so means and spreads do not count.
    An item with a floor in one group is cut where all groups have answers.

    Parameters
    ----------
    estimator : TunedMixedGraphicalModel or MixedGraphicalModel, optional
        By default, the tuned model.
    n_permutations : int or "auto", default "auto"
        "auto" takes enough for one edge to reach a q-value of 0.05, from 1,000 up to 10,000.
    communities : Series, dict or list, optional
        For the bridge indices, as in `centrality`. By default, those of all groups together.
    random_state, n_jobs, checkpoint, chunk_size
        As in `StabilitySelection`.

    Attributes
    ----------
    p_structure_, p_strength_ : float
        The p-values of the largest difference in any edge, and of that in the sum of strengths.
    differences_ : DataFrame
        For every pair, the clearest first: source, target, difference, p_value and q_value. The
        difference is the first group's signed strength less the second's. Of more groups, it is
        the largest gap between two.
    centrality_differences_ : DataFrame
        Likewise: node, measure, difference, p_value, and q_value among the nodes of one measure.
    n_permutations_ : int
    groups_ : DataFrame
        By group, in order: rows, edges and total_strength.
    strengths_ : dict
        Each group's strengths as a DataFrame, negative where an edge is.
    nodes_, n_rows_, notices_
        As in `MixedGraphicalModel`.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from torchmgm import NetworkComparison
    >>> table = pd.DataFrame(np.random.default_rng(0).normal(size=(400, 3)), columns=list("abc"))
    >>> table["arm"] = np.repeat(["control", "treated"], 200)
    >>> table["b"] += table["a"] * (table["arm"] == "treated")
    >>> test = NetworkComparison(n_permutations=99).fit(table, by="arm")
    >>> test.p_structure_, test.differences_.loc[0, ["source", "target"]].tolist()
    (0.01, ['a', 'b'])
    """

    def __init__(
        self,
        estimator: Refittable | None = None,
        n_permutations: int | str = "auto",
        *,
        random_state: Any = 0,
        n_jobs: int | None = None,
        checkpoint: PathLike | None = None,
        chunk_size: int | None = None,
        communities: Any = None,
    ) -> None:
        self.estimator = estimator
        self.n_permutations = n_permutations
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.checkpoint = checkpoint
        self.chunk_size = chunk_size
        self.communities = communities

    @retries_in_less_memory
    def fit(
        self, X: Any, by: Any, *, paired: Any = None, sample_weight: Any = None, groups: Any = None
    ) -> Self:
        """Compare the groups that `by` gives: a column's name, or a label for each row.

        `paired`, given likewise, names the person or pair of each row, within which labels are
        swapped. Clusters in `groups` are permuted whole.
        """
        recipe = recipe_of(refittable(self.estimator))
        recipe.options.refuse_targets("A comparison of groups")
        where = recipe.options.resources(self.n_jobs, self.chunk_size)
        random = checks.generator(self.random_state)
        checks.optional_path("checkpoint", self.checkpoint)
        if by is None:
            raise ValueError("by must name the column that holds the groups.")
        frame, by = split_off_labels(as_frame(X), by, "by")
        frame, paired = split_off_labels(frame, paired, "paired")
        check_all_asked(frame, by)
        begun = Checkpoint.arguments_at(self.checkpoint)
        fits = 2 * self._permutations(0, begun)
        # Rows that are sorted by group resemble each other, until the groups are aligned.
        unordered = replace(recipe, options=replace(recipe.options, row_order=False))
        table, settings = unordered.prepare(frame, sample_weight, groups, fits, imputed=False)
        table, labels, names, notices = grouped(table, by)
        factors, sets = Factors.of(table), exchanges_of(table, labels, paired)
        if self.communities is not None:  # so that a mistake in them shows before the long part
            communities_of(list(factors.names), np.zeros(0), self.communities)
        number = self._permutations(len(sets) * factors.pairs().shape[1], begun)
        # A job that release 0.2.0 began goes on as it was begun.
        margins = begun is None or begun.get("margins", False)
        table, recoded = with_common_margins(table, labels) if margins else (table, [])
        notices += design_notices(factors.names[recoded], sets)
        self._describe(factors, len(table.rows), [*table.notices, *announce(notices)])

        settings = replace(settings, linear_scores=True)  # standardised scores are no longer whole
        table = aligned(table, labels, recipe.refits(table), settings)
        self.notices_ += announce(serial_notices(table))
        resamples = Resamples(table, settings, draw_samples(sets, number, random), where)
        graphs, failures = refit_all(
            recipe, resamples, self.checkpoint, "Permuting", margins=margins, permutations=number
        )
        # The mean of all graphs does not depend on which of them are the real ones.
        upper = np.reshape(graphs.strengths.mean(axis=0), (factors.node_count, -1))
        mean = upper + upper.T
        communities = pd.factorize(communities_of(list(self.nodes_), mean, self.communities))[0]
        with progress_bar(recipe.options.verbose, len(graphs), "Centralities", "graphs") as bar:
            tests = permutation_tests(graphs, sets, factors.pairs(), communities, bar.update)
        self.n_permutations_ = number
        self._adopt(names, np.bincount(labels), graphs.take(first_samples(sets, number)), tests)
        self.notices_ += failures + announce(self._resolution_notices(len(sets)))
        return self

    def _permutations(self, tests: int, begun: dict[str, Any] | None) -> int:
        """As given, or as a checkpoint was `begun`, or enough for one of `tests` to stand out."""
        if not checks.is_auto(self.n_permutations):
            return checks.whole("n_permutations", self.n_permutations)
        if begun is not None:
            return int(begun.get("permutations", _PERMUTATIONS[0]))
        return int(np.clip(math.ceil(tests / _SMALL_Q), *_PERMUTATIONS))

    def plot(self, axes: Any = None) -> np.ndarray:
        """Draw the groups side by side, on one layout and one scale, and return their axes."""
        self._require_fitted()
        return side_by_side.plot(self._views(), axes)

    def export(self, folder: PathLike, title: str = "Comparison") -> list[Path]:
        """Write the tests, each group's edges, the figure, the result and a page; list them."""
        self._require_fitted()
        views, bundle = self._views(), Bundle()
        tests = {"test": ["structure", "strength"], "statistic": self._tests.statistics[:2]}
        edges = [
            view.edges.assign(group=name)
            for name, view in zip(self.groups_.index, views.values(), strict=True)
        ]
        tables = {
            "tests.csv": pd.DataFrame(tests | {"p_value": self._tests.p_values[:2]}),
            "differences.csv": self.differences_,
            "groups.csv": self.groups_.reset_index(),
            "evidence.csv": pd.concat(edges),
        }
        if self.centrality_differences_ is not None:
            tables["centrality_differences.csv"] = self.centrality_differences_
        bundle.texts["methods.txt"] = self.methods()
        bundle.texts |= {name: exports.table_csv(table) for name, table in tables.items()}
        texts = side_by_side.Texts(title, self._summary(), self.notices_, self.methods())
        listed = self.differences_[self.differences_["difference"] != 0]
        heading = "Differences, the clearest first"
        bundle.texts["report.html"] = side_by_side.render(views, texts, heading, listed)
        bundle.files["model.mgm"] = self.save
        bundle.figures["graphs"] = (
            side_by_side.size(views),
            lambda figure: self.plot(side_by_side.panels(figure, len(views))),
        )
        return bundle.write(Path(folder))

    def _views(self) -> dict[str, GraphView]:
        return {
            f"Group {name} ({count(rows, 'row')})": GraphView(
                self._factors, evidence_table(self._factors, edges)
            )
            for (name, rows), edges in zip(
                self.groups_["rows"].items(), self._graphs.tables(), strict=True
            )
        }

    def _summary(self) -> list[str]:
        groups = (
            f"{g.Index} ({count(g.rows, 'row')}, {count(g.edges, 'edge')})"
            for g in self.groups_.itertuples()
        )
        largest, total = self._tests.statistics[:2]
        differing = int((self.differences_["q_value"] <= _SMALL_Q).sum())
        permutations = count(self.n_permutations_, "permutation")
        return [
            f"Compared the groups {listing(groups)}, by {permutations}.",
            f"Structure: an edge differs by at most {largest:.2f}, p = {self.p_structure_:.3g}.",
            f"Total strength: the difference is {total:.2f}, p = {self.p_strength_:.3g}.",
            f"Edges that differ at q ≤ {_SMALL_Q}: {differing}.",
            *self._centrality_summary(),
        ]

    def _centrality_summary(self) -> list[str]:
        if (table := self.centrality_differences_) is None:
            return []
        nodes = table["node"][(table["measure"] == "strength") & (table["q_value"] <= _SMALL_Q)]
        return [f"Nodes whose strength differs at q ≤ {_SMALL_Q}: {quoted(nodes) or 'none'}."]

    def _methods(self) -> list[str]:
        estimator = refittable(self.estimator)
        model = (
            estimator
            if isinstance(estimator, MixedGraphicalModel)
            else base_model(estimator.estimator)
        )
        sizes = wording.joined([f"{g.Index} (n = {g.rows:,})" for g in self.groups_.itertuples()])
        largest, total = self._tests.statistics[:2]
        return [
            *wording.data_sentences(
                self._factors, self.n_rows_, self.notices_, bool(model.transform)
            ),
            *wording.refit_rank_sentences(estimator, model),
            *wording.choice_sentences(estimator, model),
            wording.STRENGTH,
            f"We compared the groups {sizes} by refitting the whole procedure to "
            f"{self.n_permutations_:,} permutations of their labels [comparison], after bringing "
            "them to common margins.",
            f"The largest difference in an edge was {largest:.2f} (p = {self.p_structure_:.3g}), "
            f"and that in total strength {total:.2f} (p = {self.p_strength_:.3g}).",
            "Tests of edges and centralities were adjusted for the false discovery rate [fdr].",
        ]

    def _resolution_notices(self, sets: int) -> list[str]:
        pairs = len(self.differences_)
        least = sets * pairs / (self.n_permutations_ + 1)
        if least <= _SMALL_Q or self.differences_["q_value"].min() <= _SMALL_Q:
            return []
        return [
            f"{count(self.n_permutations_, 'permutation')} are too few for the q-values of "
            f"{pairs:,} pairs: one edge that differs cannot get below {min(least, 1):.2g}. For "
            f"{_SMALL_Q}, use {math.ceil(sets * pairs / _SMALL_Q)} (--permutations, "
            "n_permutations=). The tests of structure and total strength are not affected."
        ]

    def _adopt(self, names: list[Hashable], rows: np.ndarray, graphs: Graphs, tests: Tests) -> None:
        self._graphs, self._tests, factors = graphs, tests, self._factors
        self.p_structure_, self.p_strength_ = tests.p_values[:2].tolist()
        end = 2 + factors.pairs().shape[1]
        difference, p_values = tests.statistics[2:end], tests.p_values[2:end]
        self.centrality_differences_: pd.DataFrame | None = None
        if len(tests.p_values) > end:  # format 2 has none
            gaps, by_node = (figures[end:].reshape(len(factors.names), -1) for figures in tests)
            self.centrality_differences_ = by_node_and_measure(
                factors.names, difference=gaps, p_value=by_node, q_value=q_values(by_node.T).T
            )
        table = edge_table(factors, PairTable(factors.node_count, Pairs.of(factors).keys, {}))
        table = table.assign(difference=difference, p_value=p_values, q_value=q_values(p_values))
        clearest_first = np.lexsort((-np.abs(difference), p_values))
        self.differences_ = table.drop(columns="kind").iloc[clearest_first].reset_index(drop=True)
        nodes = node_index(list(factors.names))
        self.strengths_ = {
            name: pd.DataFrame(np.where(signs < 0, -strengths, strengths), nodes, nodes)
            for name, (strengths, signs) in zip(names, graphs, strict=True)
        }
        sums = {
            "edges": np.diff(graphs.strengths.indptr).astype(int),
            "total_strength": np.ravel(graphs.strengths.sum(axis=1)),  # 2-D in SciPy 1.11
        }
        self.groups_ = pd.DataFrame({"rows": rows, **sums}, pd.Index(names, name="group"))

    def _state(self) -> Arrays:
        groups = {
            "groups": np.array(json.dumps(self.groups_.index.tolist())),
            "rows": self.groups_["rows"].to_numpy(),
            "permutations": np.array(self.n_permutations_),
        }
        return to_arrays(self._graphs) | self._tests._asdict() | groups

    def _restore(self, state: Arrays) -> None:
        self.n_permutations_ = int(state.get("permutations", self.n_permutations))
        tests = Tests(state["statistics"], state["p_values"])
        self._adopt(
            json.loads(str(state["groups"])), state["rows"], from_arrays(Graphs, state), tests
        )
