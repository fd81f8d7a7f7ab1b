"""What a fitted model offers, however its ρ was chosen."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from ..common.caller_state import with_own_errstate
from ..common.notices import count, listing, quoted, warn
from ..common.records import Arrays, from_arrays, to_arrays
from ..evidence.imputation import impute
from ..model import moderation, prediction
from ..model.fitted_graphs import FittedGraphs
from ..model.parameters import Parameters
from ..model.predictor import Predictor, in_own_units
from ..model.problems.settings import Settings
from ..resampling import draws
from ..resampling.workers import FITS_PER_PATH
from ..simulation import sampling
from ..tables import (
    Continuous,
    Discrete,
    Ordinal,
    Table,
    as_frame,
    encode,
    find_names,
    row_values,
    row_weights,
    split_off,
)
from ..tables.cells import Column
from ..tables.digests import overlap, row_digests
from ..tables.table import unseen_levels
from ..tables.weights import people
from .base import GraphEstimator
from .support import checks
from .support.conventions import second_argument_is_weights
from .support.recipes import Recipe

_FOLDS = 5  # each refit then has 80% of the rows


@with_own_errstate
class PredictiveEstimator(GraphEstimator):
    """An estimator that ends in one set of node regressions."""

    def _recipe(self) -> Any:
        """This estimator's checked arguments, as a `Recipe`."""
        raise NotImplementedError

    def _fit_table(self, recipe: Any, table: Table, settings: Settings) -> Self:
        raise NotImplementedError

    def _refit(self, recipe: Any, table: Table, settings: Settings) -> Predictor:
        """What predicts for a coded table, leaving this estimator as it is."""
        raise NotImplementedError

    def _adopt(self, predictor: Predictor, table: Table, notices: list[str]) -> None:
        self._describe(predictor.fits.factors, len(table.rows), notices)
        self._input_rows = table.input_rows
        self._moderators = table.moderators
        self._digests: np.ndarray | None = row_digests(table.observed)
        self._record_design(table)
        self._explained = predictor.explained(table)
        self._derive(predictor)

    def _state(self) -> Arrays:
        own = {
            "input_rows": np.array(self._input_rows),
            "moderators": np.array(self._moderators, int),
        }
        own |= {} if self._digests is None else {"row_digests": self._digests}
        return (
            super()._state()
            | self._fits.arrays()
            | to_arrays(self._predictor, without=["fits"])
            | own
        )

    def _restore(self, state: Arrays) -> None:
        self._input_rows = int(state["input_rows"])
        self._moderators = tuple(map(int, state.get("moderators", ())))
        self._digests = state.get("row_digests")
        self._derive(
            from_arrays(Predictor, state, fits=FittedGraphs.from_arrays(self._factors, state))
        )
        super()._restore(state)

    def _derive(self, predictor: Predictor) -> None:
        fits = predictor.fits
        self._predictor, self._fits, self._density = predictor, fits, fits.density()
        self._show_graph(fits.graph, "weight")
        self.interactions_ = moderation.interaction_table(self._density)
        self.objective_ = fits.estimates.objective[0]
        self.violation_ = fits.estimates.violation[0]
        self.converged_ = fits.estimates.converged[0]

    @property
    def parameters_(self) -> Parameters:
        self._require_whole_density("parameters_")
        return Parameters(self._density)

    def predict(self, X: Any, target: Any = None) -> pd.Series | pd.DataFrame:
        """Predict `target`, or else all that were fitted, from the other columns, matched by name.

        A continuous variable or a count gets its mean, in its own units, and any other its
        likeliest level. `X` need not have the target's column.
        """
        self._require_fitted()
        frame = as_frame(X)
        node = None if target is None else self._target(target)
        cells = self._cells(frame, node)
        guesses = self._predictor.guesses(cells, self._plain(frame, cells, node))
        columns = {}
        for place in np.flatnonzero(self._factors.is_target) if node is None else [node]:
            variable, known = self._factors.variables[place], np.nan_to_num(guesses[place])
            decoded = known if isinstance(variable, Continuous) else variable.decode(known)
            columns[variable.name] = pd.Series(decoded).mask(np.isnan(guesses[place]))
        predictions = _with_gaps_reported(pd.DataFrame(columns).set_axis(frame.index))
        return predictions if target is None else predictions.iloc[:, 0]

    def predict_proba(self, X: Any, target: Any) -> pd.DataFrame:
        """The probability of each level of a discrete or ordinal `target`, one column a level."""
        frame, node = as_frame(X), self._target(target)
        variable = self._discrete(node)
        predictors = prediction.linear_predictors(self._fits, self._cells(frame, node))
        chances = prediction.log_chances(self._fits, predictors, node)[0]
        in_order = np.exp(chances[np.argsort(variable.order)]).T
        return _with_gaps_reported(pd.DataFrame(in_order, frame.index, variable.levels))

    @second_argument_is_weights
    def score(self, X: Any, sample_weight: Any = None, *, y: Any = None) -> float:
        """The mean log pseudo-likelihood, in coded units. Higher is better.

        Rows that are incomplete, or hold a level that the fit never saw, are left out and counted.
        """
        self._require_fitted()
        frame, (sample_weight,) = split_off(as_frame(X), sample_weight=sample_weight)
        weights = row_weights(sample_weight, len(frame))
        if unseen := unseen_levels(frame, self._factors.columns):
            known = ~np.any(list(unseen.values()), axis=0)
            warn(
                f"Left {count(int((~known).sum()), 'row')} out of the score, for a level of "
                f"{quoted(unseen)} that the fit never saw."
            )
            frame, weights = frame[known], weights[known]
        cells = encode(frame, self._factors.columns)
        complete = ~np.isnan(cells).any(0)
        if not weights[complete].any():
            raise ValueError("The table has no complete row to score.")
        if not complete.all():
            warn(f"Left {count(int((~complete).sum()), 'incomplete row')} out of the score.")
        scores = prediction.log_pseudo_likelihoods(self._fits, cells[:, complete])
        return float(np.average(scores, weights=weights[complete]))

    def predictability(
        self, X: Any, sample_weight: Any = None, groups: Any = None, folds: Any = "auto"
    ) -> pd.DataFrame:
        """How well the other variables predict each one, out of sample.

        With `folds`, the estimator is refitted without each fold of `X` in turn. With None, this
        fit predicts `X`, which should be new rows. "auto" takes 5 folds for rows that were fitted,
        which it knows by their content, and otherwise None. The result has the columns measure
        (R2 or accuracy), value, and baseline: the value of guessing the mean or commonest level.
        """
        self._require_fitted()
        frame = as_frame(X)
        _, (sample_weight, groups) = split_off(frame, sample_weight=sample_weight, groups=groups)
        cells = encode(frame, self._factors.columns)
        weights = row_weights(sample_weight, cells.shape[1])
        if self._base().frequency_weights:
            rows = people(weights, len(cells))
            groups = None if groups is None else row_values(groups, len(weights), "groups")[rows]
            cells, weights = cells[:, rows], np.ones(len(rows))
        if isinstance(folds, str) and folds == "auto":
            folds = (
                _FOLDS
                if self._has_seen(cells[:, self._usable(cells, weights)], len(weights))
                else None
            )
        if folds is None:
            guesses = self._predictor.coded_guesses(cells)
        else:
            guesses = self._cross_guesses(cells, weights, groups, checks.whole("folds", folds, 2))
        return prediction.predictability(self._factors, cells, guesses, weights)

    def partial_correlations(self, at: Mapping[Any, Any] | None = None) -> pd.DataFrame:
        """The partial correlations of the continuous variables, given levels of the discrete ones.

        `at` maps variables to levels. The others are at their reference, ``levels_[name][0]``.
        """
        self._require_whole_density("partial_correlations")
        codes = np.zeros(len(self._nodes()))
        for name, level in dict(at or {}).items():
            node = self._node(name)
            (codes[node],) = self._discrete(node).encode(Column(name, np.array([level], object)))
        self._say_what_is_left_out("These partial correlations are of", self._factors.normal)
        partial = moderation.partial_correlations(self._density, codes)
        if (np.abs(partial) > 1).any():
            warn("Some values exceed 1, because K_z is not positive definite here.", UserWarning)
        names = self.parameters_.eta0.index
        return pd.DataFrame(partial, names, names)

    def sample(
        self, n: int, random_state: Any = 0, method: str = "auto", sweeps: int = 300
    ) -> pd.DataFrame:
        """Draw `n` rows from the fitted distribution, as `simulate.SimulatedModel.sample` does.

        Raises ValueError where there is none: if a precision matrix K_z is not positive definite,
        or if a count has an edge. Covariates are held at their mean or reference level.
        """
        self._require_whole_density("sample")
        arguments = checks.sampling(n, method, sweeps, random_state)
        self._say_what_is_left_out("These rows are drawn from", np.ones(len(self.nodes_), bool))
        return sampling.sample(self._density, *arguments)

    def _say_what_is_left_out(self, result: str, nodes: np.ndarray) -> None:
        """Warn if edges among `nodes` have terms that the paper's density lacks."""
        ends = self._fits.graph.ends
        pairs = ends[:, (self._fits.beyond_density() > 0) & nodes[ends].all(0)].T
        if len(pairs):
            named = listing((f"{a!r} – {b!r}" for a, b in self.nodes_[pairs]), most=5)
            warn(
                f"{result} the straight part of the model, which cannot show the curves or "
                f"moderations of {named}. See plot_edge for those, or fit with curves=False and "
                "no moderators."
            )

    def _require_whole_density(self, what: str) -> None:
        self._require_fitted()
        if self._factors.rules.targets:
            raise ValueError(
                f"{what} needs the joint density of all variables, and with targets only "
                f"{quoted(self.nodes_[self._factors.is_target], 6)} were regressed on the rest. "
                "Fit without targets."
            )

    def _target(self, name: Any) -> int:
        node = self._node(name)
        if not self._factors.is_target[node]:
            raise ValueError(
                f"{self.nodes_[node]!r} has no regression, because it is not among the targets."
            )
        return node

    def _nodes(self) -> list[Any]:
        self._require_fitted()
        return list(self.nodes_)

    def _node(self, target: Any) -> int:
        nodes = self._nodes()
        return nodes.index(find_names(nodes, [target], "The argument")[0])

    def _discrete(self, node: int) -> Discrete | Ordinal:
        variable = self._factors.variables[node]
        if not isinstance(variable, Discrete | Ordinal):
            kind = self._factors.kinds[node]
            raise ValueError(f"{variable.name!r} is a {kind} variable, so it has no levels.")
        return variable

    def _cells(self, frame: pd.DataFrame, target: int | None) -> np.ndarray:
        """The coded cells to predict from. The column of `target` is not read."""
        cells = encode(frame, self._factors.columns, unread=target)
        return prediction.fill(self._fits, cells) if self._base().missing == "impute" else cells

    def _plain(self, frame: pd.DataFrame, cells: np.ndarray, target: int | None) -> np.ndarray:
        """`cells` in their own units.

        Ranks have cut some off at the fitted range, which this undoes.
        """
        plain = in_own_units(self._factors, cells)
        for place, variable in enumerate(self._factors.columns):
            if (
                isinstance(variable, Continuous)
                and variable.knots is not None
                and variable.pseudocount is None
                and place != target
            ):
                given = Column.of(frame[variable.name]).numbers
                plain[place] = np.where(np.isnan(given), plain[place], given)
        return plain

    def _usable(self, cells: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The rows that a fit would use."""
        gaps = np.isnan(cells)
        return (weights > 0) & ~(gaps.all(0) if self._base().missing == "impute" else gaps.any(0))

    def _has_seen(self, usable: np.ndarray, input_rows: int) -> bool:
        """Whether the `usable` cells are of fitted rows. Says what is assumed, if anything is."""
        if self._digests is None:
            seen = input_rows == self._input_rows or usable.shape[1] == self.n_rows_
            doubt = "This model was saved without a digest of its rows. Going by the table's length"
        else:
            matches, seen, certain = overlap(self._digests, row_digests(usable))
            if certain:
                return seen
            rows = count(usable.shape[1], "row")
            doubt = f"{matches:,} of {rows} equal rows that were fitted. As a guess"
        assumed = (
            "fitted rows, and cross-validated" if seen else "new rows, and predicted by this fit"
        )
        warn(f"{doubt}, they were taken for {assumed}. To decide, give folds=5 or folds=None.")
        return seen

    def _cross_guesses(
        self, cells: np.ndarray, weights: np.ndarray, groups: Any, folds: int
    ) -> np.ndarray:
        recipe, factors = self._recipe(), self._factors
        usable = self._usable(cells, weights)
        rows = np.flatnonzero(usable)
        settings = recipe.options.placed(factors, len(rows), folds * FITS_PER_PATH)
        table = Table(
            factors.columns,
            cells[:, rows],
            weights[rows],
            rows,
            len(usable),
            covariates=len(factors.covariates),
            rules=replace(factors.rules, unasked=()),
            moderators=self._moderators,
        )
        kinds = [type(expansion) for expansion in self._fits.expansions]
        table = impute(table.grouped(groups), settings, kinds)
        units = draws.Units.of(table)
        fold = draws.folds(table, units, folds, np.random.default_rng(0))
        guesses = np.full((len(factors.variables), cells.shape[1]), np.nan)
        for held in np.unique(fold):
            predictor = self._refit(recipe, table.take(np.flatnonzero(fold != held)), settings)
            guesses[:, rows[fold == held]] = predictor.coded_guesses(table.cells[:, fold == held])
        return guesses


def fit_prepared(
    estimator: PredictiveEstimator, recipe: Recipe, table: Table, settings: Settings
) -> None:
    """Fit `estimator`, for another one, to a table that its `recipe` has prepared."""
    estimator._fit_table(recipe, table, settings)


def _with_gaps_reported(predictions: pd.DataFrame) -> pd.DataFrame:
    if gaps := int(predictions.isna().any(axis=1).sum()):
        warn(f"No prediction in {count(gaps, 'row')}, where a cell that it needs is missing.")
    return predictions
