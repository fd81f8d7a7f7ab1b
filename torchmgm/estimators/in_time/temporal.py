"""The temporal, contemporaneous and between-subjects graphs of rows that follow one another."""

from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from ...common.caller_state import with_own_errstate
from ...common.notices import about, count
from ...common.records import Arrays, from_arrays, to_arrays
from ...common.storage import PathLike
from ...model.edges import describe_pairs
from ...model.factors import Factors
from ...model.problems.settings import Settings
from ...model.terms import STRAIGHT
from ...model.terms.curves import Curves
from ...report import exports, side_by_side
from ...report.bundle import Bundle
from ...report.methods import SOFTWARE
from ...report.view import GraphView
from ...series import layers
from ...series.arrows import FEWEST_CLUSTERS, test_arrows
from ...series.diary import timeline_of
from ...series.forecasts import Forecaster
from ...series.gaps import never_seen
from ...tables import Table, as_frame, encode
from ..base import view_of
from ..predictive import fit_prepared
from ..resampled.refitting import recipe_of
from ..saving import Saveable, names_as_array, names_from_array
from ..support import checks, wording
from ..support.feedback import announce, retries_in_less_memory
from ..support.recipes import TunedRecipe
from ..tuned import TunedMixedGraphicalModel
from .inner import Inner, tuned_model
from .rows_in_time import explain, prepare_rows, roles_of, with_lags


@with_own_errstate
class TemporalGraphicalModel(Saveable):
    """Which variables predict which a step later, in one series or in those of many subjects.

    Parameters
    ----------
    estimator : MixedGraphicalModel or TunedMixedGraphicalModel, optional
        Gives the typing, the covariates and the device.
    lags : int, default 1
        How many steps back to look.
    fdr : float, optional
        Keep the arrows and edges whose q-value is at most this, in place of the best guess.
    detrend : bool, default True
        Allow for trends, waves, the time of day, the day of the week and the month.
    random_state : int, default 0

    Attributes
    ----------
    temporal_ : DataFrame
        The arrows, self-loops too: source, target, lag, and then the columns of `evidence_`.
    p_values_, q_values_ : ndarray of shape (lags, d, d)
        Of every arrow, from the row's node to the column's. NaN where there is no test.
    contemporaneous_ : TunedMixedGraphicalModel
        The graph within one moment, given the past.
    between_ : TunedMixedGraphicalModel or None
        The graph of the subjects' means, if there are at least 10 subjects.
    n_rows_, n_subjects_ : int
        The rows that have all their lags, and the subjects that have such rows.
    nodes_, notices_
        As in `MixedGraphicalModel`.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from torchmgm import TemporalGraphicalModel
    >>> stress, noise = np.random.default_rng(0).normal(size=(2, 300))
    >>> diary = pd.DataFrame({"stress": stress, "pain": np.roll(stress, 1) + noise})
    >>> TemporalGraphicalModel().fit(diary).temporal_.iloc[0, :2].tolist()
    ['stress', 'pain']
    """

    contemporaneous_: TunedMixedGraphicalModel
    between_: TunedMixedGraphicalModel | None

    def __init__(
        self,
        estimator: Inner | None = None,
        lags: int = 1,
        *,
        fdr: float | None = None,
        detrend: bool = True,
        random_state: Any = 0,
    ) -> None:
        self.estimator = estimator
        self.lags = lags
        self.fdr = fdr
        self.detrend = detrend
        self.random_state = random_state

    @retries_in_less_memory
    def fit(
        self, X: Any, y: Any = None, *, subject: Any = None, day: Any = None, time: Any = None
    ) -> Self:
        """`subject`, `day` and `time` name columns of `X`. Without `time`, rows are in order.

        Where days start again in each period of a study, `day` lists the period and then the day.
        """
        lags = checks.whole("lags", self.lags)
        detrend = checks.choice("detrend", self.detrend, True, False)
        recipe = recipe_of(self._tuned())
        assert isinstance(recipe, TunedRecipe)
        recipe.options.refuse_targets("A temporal graph")
        frame = as_frame(X)
        roles = roles_of(frame, subject, day, time)
        table, settings, timeline = prepare_rows(recipe, frame, roles, lags)

        lagged = with_lags(table, timeline, lags, detrend)
        factors = Factors.of(table)
        found = test_arrows(lagged, factors.levels, settings, recipe.search(table).kinds)
        unseen = never_seen(table, timeline, lags)
        notices = [*table.notices, *explain(table, timeline, lagged, found, unseen)]
        within = layers.innovations(table, lagged, found)
        self.contemporaneous_ = self._graph("Contemporaneous", recipe, within, settings, notices)
        self.between_ = None
        if means := layers.subject_means(
            table, timeline.subject, np.r_[lagged.nodes, lagged.daily.node]
        ):
            self.between_ = self._graph("Between subjects", recipe, means, settings, notices)

        shown = {*self.contemporaneous_.nodes_, *(self.between_.nodes_ if self.between_ else ())}
        nodes = [node for node, variable in enumerate(table.nodes) if variable.name in shown]
        self._describe(Factors(tuple(table.nodes[n] for n in nodes)), len(lagged.rows), notices)
        untested = unseen[:, lagged.nodes[:, None], lagged.nodes]
        allowed = factors.allowed(lagged.nodes)[:, lagged.nodes] | np.eye(
            len(lagged.nodes), dtype=bool
        )
        q_values, kept = found.arrows.choose(allowed & ~untested, recipe.rule)
        figures = {**vars(found.arrows), "q_values": q_values, "kept": kept}
        for name in ("p_values", "q_values", "strengths"):
            figures[name] = np.where(untested, np.nan, figures[name])
        places = np.searchsorted(nodes, lagged.nodes)
        arrows = {name: _widened(x, places, len(nodes)) for name, x in figures.items()}
        forecaster = Forecaster.fit(self._factors, table.cells[nodes], timeline, arrows["kept"])
        self._adopt(arrows, roles, forecaster, int(lagged.baselines.subject.max()) + 1)
        return self

    def forecast(self, X: Any) -> pd.DataFrame:
        """Each row's prediction from the rows of `X` before it. A row with no lag has none.

        To forecast the next moment, add a row that has only its subject, day and time.
        """
        self._require_fitted()
        frame = as_frame(X)
        for name in self._roles:
            if name is not None and name not in frame.columns:
                raise ValueError(f"The table lacks the column {name!r}, which places its rows.")
        timeline = timeline_of(frame, self._roles, float(self._forecaster.step))
        cells = encode(frame, self._factors.variables)
        forecasts = self._forecaster.predict(self._factors, cells, timeline)
        table = pd.DataFrame(dict(enumerate(forecasts)), frame.index)
        table.columns = pd.Index(self.nodes_, tupleize_cols=False)
        return table.loc[:, table.columns.isin(self.contemporaneous_.nodes_)]

    def centrality(self) -> pd.DataFrame:
        """in_strength and out_strength by node: the sums of its arrows, without self-loops."""
        self._require_fitted()
        strengths = (np.nan_to_num(self._arrows["strengths"]) * self._arrows["kept"]).sum(0)
        np.fill_diagonal(strengths, 0)
        nodes = pd.Index(self.nodes_, name="node", tupleize_cols=False)
        return pd.DataFrame(
            {"in_strength": strengths.sum(0), "out_strength": strengths.sum(1)}, nodes
        )

    def plot(self, axes: Any = None) -> np.ndarray:
        """Draw the two or three graphs on one layout, on as many `axes`, and return those."""
        return side_by_side.plot(self._views(), axes)

    def export(self, folder: PathLike, title: str = "Temporal network") -> list[Path]:
        """Write the graphs' tables, centralities, figure, page, methods and model; list them."""
        views, bundle = self._views(), Bundle()
        bundle.texts["temporal.csv"] = exports.table_csv(self.temporal_)
        for name, graph in (("contemporaneous", self.contemporaneous_), ("between", self.between_)):
            if graph is not None and graph.evidence_ is not None:
                bundle.texts[f"{name}.csv"] = exports.table_csv(graph.evidence_)
        bundle.texts["centrality.csv"] = exports.table_csv(self.centrality().reset_index())
        bundle.texts["methods.txt"] = self.methods()
        listed = self.temporal_[["source", "target", "lag", "strength", "sign", "q_value"]]
        texts = side_by_side.Texts(title, self._summary(), self.notices_, self.methods())
        bundle.texts["report.html"] = side_by_side.render(
            views, texts, "Arrows, the strongest first", listed
        )
        bundle.files["model.mgm"] = self.save
        bundle.figures["graph"] = (
            side_by_side.size(views),
            lambda figure: self.plot(side_by_side.panels(figure, len(views))),
        )
        return bundle.write(Path(folder))

    def _tuned(self) -> TunedMixedGraphicalModel:
        return tuned_model(self.estimator, self.random_state, self.fdr)

    def _graph(
        self, title: str, recipe: TunedRecipe, table: Table, settings: Settings, notices: list[str]
    ) -> TunedMixedGraphicalModel:
        with about(title):
            announce([*table.notices])
            fit_prepared(graph := self._tuned(), recipe, table, settings)
        notices += [f"{title}: {notice}" for notice in graph.notices_]
        return graph

    def _views(self) -> dict[str, GraphView]:
        self._require_fitted()
        views = {"Temporal": GraphView(self._factors, self.temporal_)}
        for title, graph in (
            ("Contemporaneous", self.contemporaneous_),
            ("Between subjects", self.between_),
        ):
            if graph is not None:
                views[title] = GraphView(self._factors, view_of(graph).edges)
        return views

    def _adopt(
        self, arrows: Arrays, roles: list[Any], forecaster: Forecaster, subjects: int
    ) -> None:
        self._arrows, self._roles, self._forecaster = arrows, roles, forecaster
        self.n_subjects_ = subjects
        self.p_values_, self.q_values_ = arrows["p_values"], arrows["q_values"]
        places = np.argwhere(arrows["kept"])
        lag, source, target = places[np.argsort(-arrows["strengths"][*places.T], kind="stable")].T
        own = {name: figures[lag, source, target] for name, figures in arrows.items()}
        table = pd.DataFrame(
            describe_pairs(self._factors, source, target, own["strengths"], own["signs"])
        )
        table.insert(2, "lag", lag + 1)
        self.temporal_ = table.assign(
            p_value=own["p_values"],
            q_value=own["q_values"],
            shape=np.where(own["curved"], Curves.kind, STRAIGHT).astype(object),
            stand_ins="",
        )

    def _findings(self) -> str:
        loops = int((self.temporal_["source"] == self.temporal_["target"]).sum())
        found = [
            count(len(self.temporal_) - loops, "arrow"),
            count(loops, "self-loop"),
            count(len(self.contemporaneous_.edges_), "contemporaneous edge"),
        ]
        if self.between_ is not None:
            found.append(f"{count(len(self.between_.edges_), 'edge')} between subjects")
        return wording.joined(found)

    def _parts(self) -> tuple[str, ...]:
        return ("contemporaneous_", "between_")

    def _summary(self) -> list[str]:
        return [
            f"Used {count(self.n_rows_, 'row')} with a lag, from "
            f"{count(self.n_subjects_, 'subject')}, of {wording.kinds_of(self._factors)}.",
            f"Found {self._findings()}.",
        ]

    def _methods(self) -> list[str]:
        trends = ", trends and the time of day" if self.detrend else ""
        across = " across subjects" if self.n_subjects_ >= FEWEST_CLUSTERS else ""
        two_waves = self.n_rows_ == self.n_subjects_
        means = "the means" if two_waves else "subjects' means"
        fdr = self.contemporaneous_.fdr
        rule = "by their local false discovery rates [lfdr]"
        rule = rule if fdr is None else f"at a false discovery rate of {fdr:g} [fdr]"
        return [
            f"We estimated temporal networks of {wording.kinds_of(self._factors)} from "
            f"{count(self.n_rows_, 'observation')} of {count(self.n_subjects_, 'subject')}, with "
            f"{SOFTWARE}.",
            f"Each variable was regressed on all variables up to {count(self.lags, 'step')} "
            f"before, given {means}{trends}. No lag crossed a night or a missed measurement.",
            "With two waves, these are cross-lagged regressions, across subjects."
            if two_waves
            else f"Slopes were corrected for the bias of centring [nickell], and tested{across}.",
            "The contemporaneous network is a mixed graphical model [mgm] given the past.",
            *["The between-subjects network is one of the subjects' means."] * bool(self.between_),
            f"Arrows and edges were kept {rule}, which gave {self._findings()}.",
        ]

    def _state(self) -> Arrays:
        own = {"roles": names_as_array(self._roles), "subjects": np.array(self.n_subjects_)}
        return (
            {f"arrow_{k}": x for k, x in self._arrows.items()}
            | own
            | to_arrays(self._forecaster, "forecast_")
        )

    def _restore(self, state: Arrays) -> None:
        arrows = {k.removeprefix("arrow_"): x for k, x in state.items() if k.startswith("arrow_")}
        roles = names_from_array(state["roles"])
        forecaster = from_arrays(Forecaster, state, "forecast_")
        self._adopt(arrows, roles, forecaster, int(state["subjects"]))


def _widened(figures: np.ndarray, places: np.ndarray, nodes: int) -> np.ndarray:
    """`figures` (lags, some nodes, some nodes) among all `nodes`: NaN, or 0, for the others."""
    wide = np.full(
        (len(figures), nodes, nodes), np.nan if figures.dtype.kind == "f" else 0, figures.dtype
    )
    wide[:, places[:, None], places] = figures
    return wide
