"""A graph that changes along time, age or any number."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from ...common.caller_state import with_own_errstate
from ...common.notices import about, count
from ...common.records import Arrays
from ...common.storage import PathLike
from ...evidence.false_discoveries import q_values
from ...evidence.samples import Kinds, Samples
from ...model.edges import describe_pairs
from ...model.factors import Factors
from ...model.terms import STRAIGHT
from ...report import along as along_figure
from ...report import curves, exports, side_by_side
from ...report.bundle import Bundle
from ...report.view import GraphView
from ...series import drift
from ...series.changes import test_changes
from ...series.clock import Moments, as_dates, read_moments
from ...series.points import choose_bandwidth, strengths_at
from ...tables import as_frame, row_values, split_off
from ...tables.cells import Column
from ...tables.traps.far_values import far_value_notices
from ...tables.traps.serial import serial_notices
from ..base import view_of
from ..predictive import fit_prepared
from ..resampled.refitting import recipe_of
from ..saving import Saveable
from ..support import checks, wording
from ..support.feedback import announce, retries_in_less_memory
from ..support.recipes import TunedRecipe
from ..tuned import TunedMixedGraphicalModel
from .inner import Inner, tuned_model

if TYPE_CHECKING:
    from matplotlib.axes import Axes

CHANGE_RATE = 0.1  # the q-value up to which a pair counts as changing


@with_own_errstate
class VaryingGraphicalModel(Saveable):
    """The graph at points along a number, with a test of whether each edge changes.

    Parameters
    ----------
    estimator : MixedGraphicalModel or TunedMixedGraphicalModel, optional
        Gives the typing, the covariates and the device.
    n_points : int, default 20
        Evenly spaced, from the least value to the largest.
    bandwidth : "auto" or float, default "auto"
        The standard deviation of the Gaussian weights around a point, in the column's units, or in
        days. By default it is chosen by cross-validation. The tests do not depend on it.
    random_state : int, default 0
        Seeds the folds.

    Attributes
    ----------
    points_ : ndarray of shape (n_points,)
    signed_strengths_ : ndarray of shape (n_points, d, d)
        Of the pairs that have an edge overall, or that change. An edge with no sign is positive.
    changes_ : DataFrame
        Every pair, the clearest change first: source, target, p_value and q_value.
    overall_ : TunedMixedGraphicalModel
        The graph of all rows, given the drift of the means.
    bandwidth_ : float
    nodes_, n_rows_, notices_
        As in `MixedGraphicalModel`.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from torchmgm import VaryingGraphicalModel
    >>> table = pd.DataFrame(np.random.default_rng(0).normal(size=(500, 4)), columns=[*"abct"])
    >>> table["b"] += 0.5 * table["t"] * table["a"]
    >>> VaryingGraphicalModel().fit(table, "t").changes_.iloc[0, :2].tolist()
    ['a', 'b']
    """

    overall_: TunedMixedGraphicalModel

    def __init__(
        self,
        estimator: Inner | None = None,
        n_points: int = 20,
        *,
        bandwidth: float | str = "auto",
        random_state: Any = 0,
    ) -> None:
        self.estimator = estimator
        self.n_points = n_points
        self.bandwidth = bandwidth
        self.random_state = random_state

    @retries_in_less_memory
    def fit(self, X: Any, along: Any, *, sample_weight: Any = None, groups: Any = None) -> Self:
        """`along` names a column of numbers or dates, or holds a value for each row."""
        number = checks.whole("n_points", self.n_points, 2)
        given = (
            None if checks.is_auto(self.bandwidth) else checks.number("bandwidth", self.bandwidth)
        )
        overall = tuned_model(self.estimator, self.random_state)
        recipe = recipe_of(overall)
        recipe.options.refuse_targets("A varying graph")
        assert isinstance(recipe, TunedRecipe)
        roles = {"along": along, "sample_weight": sample_weight, "groups": groups}
        frame, (along, *others) = split_off(as_frame(X), **roles)
        name, moments = _read_along(along, len(frame))
        known = np.flatnonzero(~np.isnan(moments.values))
        notices = [*moments.notices]
        if lost := len(frame) - len(known):
            notices.append(f"Left out {count(lost, 'row')} with no {name}.")
        if not moments.dated:
            column = Column(name, moments.values)
            notices += far_value_notices([column], [column], np.arange(len(frame)))
        announce(notices)
        weights, clusters = (
            None if values is None else row_values(values, len(frame), option)[known]
            for values, option in zip(others, ("sample_weight", "groups"), strict=True)
        )
        options = replace(recipe.options, row_order=False)
        plain, settings = replace(recipe, options=options).prepare(
            frame.iloc[known], weights, clusters
        )
        values = moments.values[known][plain.rows]
        if not np.ptp(values):
            raise ValueError(
                f"along has one value in all usable rows, so nothing varies along {name}."
            )

        table = drift.with_drift(plain, values, name)
        serial = announce(serial_notices(table.take(np.argsort(values, kind="stable"))))
        with about("Overall"):
            fit_prepared(overall, recipe, replace(table, notices=()), settings)
        spline, basis = table.cells[len(plain.cells) :], drift.change_basis(values)
        view, factors = view_of(overall), Factors.of(plain)
        level = drift.levelled(table, spline, basis)
        kinds: Kinds = ()
        p_values, failures = test_changes(
            Samples.whole(level, settings), overall.adjacency_, spline, basis
        )
        if (curved := view.matrix(view.edges["shape"] != STRAIGHT).any(1)).any():
            # A curve's slope changes as the mean drifts along it, though the relation does not.
            kinds = recipe.search(table).kinds
            samples = Samples.whole(drift.levelled(table, spline, basis, curved), settings, kinds)
            p_values = p_values.clip(
                min=test_changes(samples, overall.adjacency_, spline, basis)[0]
            )
        p_values = p_values[*factors.pairs()]

        changing = np.zeros_like(overall.adjacency_)
        changing[*factors.pairs()] = q_values(p_values) <= CHANGE_RATE
        changing |= changing.T
        graph = overall.adjacency_ | changing
        telling = np.flatnonzero((changing if changing.any() else graph).any(1))
        random = checks.generator(self.random_state)
        bandwidth = given or choose_bandwidth(level, values, graph, telling, random)
        points = np.linspace(values.min(), values.max(), number)
        strengths, more = strengths_at(level, settings, kinds, values, points, bandwidth, graph)

        notices += [*plain.notices, *serial, *(f"Overall: {notice}" for notice in overall.notices_)]
        notices += failures.merge(more).report(factors.names, "following the edges")
        self.overall_ = overall
        self._describe(factors, len(values), notices)
        self._restore(
            {
                "points": as_dates(points) if moments.dated else points,
                "signed_strengths": strengths,
                "change_p_values": p_values,
                "bandwidth": np.array(bandwidth),
                "along": np.array(name),
            }
        )
        return self

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the strengths of the edges that change most clearly, and return the axes."""
        self._require_fitted()
        pairs = self._changing()[["source", "target"]]
        ends = GraphView(self._factors, pairs).ends()[: along_figure.MOST_LINES]
        lines = {
            f"{self.nodes_[a]} – {self.nodes_[b]}": self.signed_strengths_[:, a, b] for a, b in ends
        }
        title = (
            f"Edges that change (q ≤ {CHANGE_RATE})" if len(pairs) else "No edge clearly changes"
        )
        title += f": the clearest {len(ends)} of {len(pairs)}" * (len(ends) < len(pairs))
        return along_figure.plot_changes(self.points_, lines, self._along, title, ax)

    def edges_at(self, point: int) -> pd.DataFrame:
        """The edges at `points_[point]`: source, target, kind, strength, sign, level."""
        self._require_fitted()
        signed = self.signed_strengths_[point]
        ends = np.argwhere(np.triu(signed))
        source, target = ends[np.argsort(-np.abs(signed[*ends.T]), kind="stable")].T
        ordered, own = self._factors.levels <= 2, signed[source, target]
        signs = np.sign(own) * (ordered[source] & ordered[target])
        return pd.DataFrame(describe_pairs(self._factors, source, target, np.abs(own), signs))

    def export(self, folder: PathLike, title: str = "Varying network") -> list[Path]:
        """Write the tests, each point's edges, figure, page, methods and model; list them."""
        self._require_fitted()
        bundle, tables = Bundle(), [self.edges_at(place) for place in range(len(self.points_))]
        by_point = pd.concat(tables, keys=self.points_, names=["point", None]).reset_index(level=0)
        bundle.texts["changes.csv"] = exports.table_csv(self.changes_)
        bundle.texts["points.csv"] = exports.table_csv(by_point)
        bundle.texts["methods.txt"] = self.methods()
        shown = (
            self.points_ if self.points_.dtype.kind == "M" else [f"{x:.4g}" for x in self.points_]
        )
        views = {
            f"{self._along} = {point} (point {place + 1})": GraphView(self._factors, edges)
            for place, (point, edges) in enumerate(zip(shown, tables, strict=True))
        }
        texts = side_by_side.Texts(title, self._summary(), self.notices_, self.methods())
        bundle.texts["report.html"] = side_by_side.render(
            views, texts, "Changes, the clearest first", self.changes_, one_at_a_time=True
        )
        bundle.files["model.mgm"] = self.save
        bundle.figures["changes"] = along_figure.SIZE, lambda f: self.plot(curves.only_axes(f))
        return bundle.write(Path(folder))

    def _changing(self) -> pd.DataFrame:
        return self.changes_[self.changes_["q_value"] <= CHANGE_RATE]

    def _parts(self) -> tuple[str, ...]:
        return ("overall_",)

    def _summary(self) -> list[str]:
        return [
            f"Used {count(self.n_rows_, 'row')} of {wording.kinds_of(self._factors)}, at "
            f"{len(self.points_)} points along {self._along}, with a bandwidth of "
            f"{self.bandwidth_:.3g}{' days' * (self.points_.dtype.kind == 'M')}.",
            f"Found {count(len(self.overall_.edges_), 'edge')} overall.",
            f"Pairs that change, at q ≤ {CHANGE_RATE}: {len(self._changing()):,}.",
        ]

    def _methods(self) -> list[str]:
        all_ranked = getattr(self.overall_.estimator, "transform", None) == "nonparanormal"
        chosen = ", chosen by cross-validation" * checks.is_auto(self.bandwidth)
        return [
            *wording.data_sentences(self._factors, self.n_rows_, self.notices_, all_ranked),
            f"Means were allowed to drift along {self._along}, by natural cubic splines.",
            "For each pair, we tested whether its edge changes by its products with a cubic in the "
            f"rank of {self._along}. At a false discovery rate of {CHANGE_RATE} [fdr], "
            f"{count(len(self._changing()), 'pair')} changed.",
            f"Strengths were estimated at {len(self.points_)} points, with Gaussian weights of "
            f"bandwidth {self.bandwidth_:.3g}{chosen}.",
        ]

    def _state(self) -> Arrays:
        return self._arrays

    def _restore(self, state: Arrays) -> None:
        self._arrays = {name: array for name, array in state.items() if "/" not in name}
        self.points_, self.signed_strengths_ = state["points"], state["signed_strengths"]
        self.bandwidth_, self._along = float(state["bandwidth"]), str(state["along"])
        source, target = self.nodes_[self._factors.pairs()]
        p_values = state["change_p_values"]
        tests = {
            "source": source,
            "target": target,
            "p_value": p_values,
            "q_value": q_values(p_values),
        }
        self.changes_ = pd.DataFrame(tests).sort_values("p_value", kind="stable", ignore_index=True)


def _read_along(along: Any, rows: int) -> tuple[str, Moments]:
    values = row_values(along, rows, "along")
    column = along if isinstance(along, pd.Series) else pd.Series(values)
    name = "position" if column.name is None else str(column.name)
    return name, read_moments(column, "along (--along)")
