"""Whether groups of rows differ in their graphs."""

import json
import math
from collections.abc import Hashable
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from ...analysis.comparison import Exchanges, Tests, aligned, permutation_tests
from ...analysis.refits import Graphs
from ...common.caller_state import with_own_errstate
from ...common.notices import count, listing, quoted
from ...common.storage import PathLike
from ...evidence.false_discoveries import q_values
from ...model.edges import edge_table, evidence_table
from ...model.factors import Factors
from ...report import exports, side_by_side
from ...report.bundle import Bundle
from ...report.view import GraphView
from ...tables import Table, as_frame, find_columns, row_values
from ...tables.cells import Column
from ..centrality import node_index
from ..saving import Arrays, Saveable
from ..support import checks
from ..support.feedback import announce, retries_in_less_memory
from ..support.jobs import Resamples
from .refitting import Refittable, recipe_of, refit_all, refittable

_FEWEST_ROWS = 5
_MOST_GROUPS = 12
_SMALL_Q = 0.05


@with_own_errstate
class NetworkComparison(Saveable):
    """Permutation tests of whether two or more groups have the same graph.

    The labels of the groups are permuted, and the estimator is rerun on each group, tuning
    included. Each group is first standardised by itself, so means and spreads do not count.

    Parameters
    ----------
    estimator : TunedMixedGraphicalModel or MixedGraphicalModel, optional
        By default, the tuned model.
    n_permutations : int, default 1000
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
        n_permutations: int = 1000,
        *,
        random_state: Any = 0,
        n_jobs: int | None = None,
        checkpoint: PathLike | None = None,
        chunk_size: int | None = None,
    ) -> None:
        self.estimator = estimator
        self.n_permutations = n_permutations
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.checkpoint = checkpoint
        self.chunk_size = chunk_size

    @retries_in_less_memory
    def fit(
        self, X: Any, by: Any, *, paired: Any = None, sample_weight: Any = None, groups: Any = None
    ) -> Self:
        """Compare the groups that `by` gives: a column's name, or a label for each row.

        `paired`, given likewise, names the person or pair of each row, within which labels are
        swapped. Clusters in `groups` are permuted whole.
        """
        model = refittable(self.estimator)
        number = checks.whole("n_permutations", self.n_permutations)
        recipe = recipe_of(model)
        where = recipe.options.resources(self.n_jobs, self.chunk_size)
        frame, by = _split_off(as_frame(X), by, "by")
        frame, paired = _split_off(frame, paired, "paired")
        table, settings = recipe.prepare(
            frame, sample_weight, groups, fits=2 * number, imputed=False
        )
        table, labels, names, notices = _labelled(table, by)
        pairs = None if paired is None else table.numbered(paired, "paired")
        design = Exchanges.of(labels, pairs, table.groups)
        random = checks.generator(self.random_state)
        if paired is not None and (design.blocks < 0).all():
            raise ValueError("paired has no value that occurs in two groups, so no rows are pairs.")

        settings = replace(settings, linear_scores=True)  # standardised scores are no longer whole
        by_draw = [design.rows(), *(design.rows(random) for _ in range(number))]
        # Group by group, so that a batch holds samples of one size.
        samples = [draw[group] for group in range(len(names)) for draw in by_draw]
        resamples = Resamples(
            aligned(table, labels, recipe.refits(table), settings), settings, samples, where
        )
        graphs, failures = refit_all(recipe, resamples, self.checkpoint, "Permuting")
        graphs = graphs.take(np.arange(len(samples)).reshape(len(names), -1).T.ravel())

        self._describe(
            Factors.of(table), len(table.rows), [*table.notices, *announce(notices), *failures]
        )
        tests = permutation_tests(graphs, len(names), self._factors.pairs)
        self._adopt(names, np.bincount(labels), graphs.take(np.arange(len(names))), tests)
        self.notices_ += announce(self._resolution_notices())
        return self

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
        bundle.texts |= {name: exports.table_csv(table) for name, table in tables.items()}
        bundle.texts["report.html"] = side_by_side.render(
            views, self.differences_, title, self._summary(), self.notices_
        )
        bundle.files["model.mgm"] = self.save
        bundle.figures["graphs"] = (
            side_by_side.size(views),
            lambda figure: self.plot(side_by_side.panels(figure, len(views))),
        )
        return bundle.write(Path(folder))

    def _views(self) -> dict[str, GraphView]:
        return {
            f"Group {name} ({count(rows, 'row')})": GraphView(
                self._factors, evidence_table(self._factors, strengths > 0, strengths, signs)
            )
            for (name, rows), (strengths, signs) in zip(
                self.groups_["rows"].items(), self._graphs, strict=True
            )
        }

    def _summary(self) -> list[str]:
        groups = (
            f"{g.Index} ({count(g.rows, 'row')}, {count(g.edges, 'edge')})"
            for g in self.groups_.itertuples()
        )
        largest, total = self._tests.statistics[:2]
        differing = int((self.differences_["q_value"] <= _SMALL_Q).sum())
        permutations = count(self.n_permutations, "permutation")
        return [
            f"Compared the groups {listing(groups)}, by {permutations}.",
            f"Structure: an edge differs by at most {largest:.2f}, p = {self.p_structure_:.3g}.",
            f"Total strength: the difference is {total:.2f}, p = {self.p_strength_:.3g}.",
            f"Edges that differ at q ≤ {_SMALL_Q}: {differing}.",
        ]

    def _resolution_notices(self) -> list[str]:
        pairs = len(self.differences_)
        least = pairs / (self.n_permutations + 1)
        if least <= _SMALL_Q or self.differences_["q_value"].min() <= _SMALL_Q:
            return []
        return [
            f"{count(self.n_permutations, 'permutation')} are too few for the q-values of "
            f"{pairs:,} pairs: one edge that differs cannot get below {min(least, 1):.2g}. "
            f"For {_SMALL_Q}, use {math.ceil(pairs / _SMALL_Q)} (--permutations, n_permutations=). "
            "The tests of structure and total strength are not affected."
        ]

    def _adopt(self, names: list[Hashable], rows: np.ndarray, graphs: Graphs, tests: Tests) -> None:
        self._graphs, self._tests, factors = graphs, tests, self._factors
        self.p_structure_, self.p_strength_ = tests.p_values[:2].tolist()
        difference, p_values = tests.statistics[2:], tests.p_values[2:]
        table = edge_table(factors, factors.candidates).drop(columns="kind")
        table = table.assign(difference=difference, p_value=p_values, q_value=q_values(p_values))
        self.differences_ = table.iloc[np.lexsort((-np.abs(difference), p_values))].reset_index(
            drop=True
        )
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
        }
        return self._graphs.arrays() | self._tests._asdict() | groups

    def _restore(self, state: Arrays) -> None:
        tests = Tests(state["statistics"], state["p_values"])
        self._adopt(
            json.loads(str(state["groups"])), state["rows"], Graphs.from_arrays(state), tests
        )


def _split_off(frame: pd.DataFrame, role: Any, option: str) -> tuple[pd.DataFrame, Any]:
    """`frame` without the column that `role` names, if it does, and the value of each row."""
    if role is None:
        return frame, None
    if isinstance(role, Hashable):
        (name,) = find_columns(frame, [role], option)
        return frame.drop(columns=[name]), frame[name]
    values = (
        role if isinstance(role, pd.Series) else pd.Series(row_values(role, len(frame), option))
    )
    row_values(values, len(frame), option)
    # A column that is constant within each group could have no edge.
    own = values.name in frame.columns and frame[values.name].equals(values)
    return frame.drop(columns=[values.name] * own), values


def _labelled(
    table: Table, by: pd.Series | None
) -> tuple[Table, np.ndarray, list[Hashable], list[str]]:
    """The rows that have a group, each one's group, the groups' names, and any notice."""
    if by is None:
        raise ValueError("by must name the column that holds the groups.")
    levels = Column.of(by).take(table.rows).levels
    known = np.flatnonzero(levels.codes >= 0)
    names = list(levels.names)
    if not 2 <= len(names) <= _MOST_GROUPS:
        raise ValueError(
            f"by must give 2 to {_MOST_GROUPS} groups, not {len(names):,}: {quoted(names, 5)}."
        )
    sizes = np.bincount(levels.codes[known])
    if sizes.min() < _FEWEST_ROWS:
        raise ValueError(
            f"The group {names[sizes.argmin()]!r} has {count(sizes.min(), 'usable row')}, and "
            f"needs {_FEWEST_ROWS}. Merge it with another, or make it missing (--na)."
        )
    lost = len(table.rows) - len(known)
    notices = [f"Left out {count(lost, 'row')} with no group."] if lost else []
    return table.take(known), levels.codes[known], list(names), notices
