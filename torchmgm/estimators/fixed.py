"""The mixed graphical model at a given ρ."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from sklearn.base import clone

from ..common.caller_state import with_own_errstate
from ..evidence.fitter import Fitter
from ..evidence.samples import Samples
from ..evidence.strengths import graph_strengths
from ..model.fitted_graphs import FittedGraphs
from ..model.predictor import Predictor
from ..model.problems.regressions import NodeRegressions
from ..model.problems.settings import Settings
from ..resampling.workers import FITS_PER_PATH
from ..selection.grids import default_grid
from ..tables import Table
from .path import RegularizationPath
from .predictive import PredictiveEstimator
from .support import checks
from .support.conventions import second_argument_is_weights
from .support.feedback import progress_bar, retries_in_less_memory
from .support.options import Options, Purpose
from .support.recipes import FixedRecipe


@with_own_errstate
class MixedGraphicalModel(PredictiveEstimator):
    """The mixed graphical model of Cheng, Li, Levina and Zhu, at a given penalty strength.

    Each variable is regressed on the others and on their products, by minimising
    ``mean loss + rho * penalty``. Two variables are joined by an edge if a term links them.

    Parameters
    ----------
    rho : float, default 0.1
        The strength of the penalty. A larger value gives fewer edges.
    kappa : float, default 0.1
        The penalty on edges between discrete variables, relative to the other edges.
    penalty : {"weighted", "lasso", "group"}, default "weighted"
        ℓ1 with products counted twice, plain ℓ1, or the exact overlapping group lasso.
    interactions : bool, default True
        Whether a discrete variable may change the edge between two continuous ones.
    rule : {"max", "min"}, default "max"
        Which of a parameter's estimates to keep: the largest in magnitude, or the smallest.
    calibrate : bool, default False
        Weight each coefficient by its noise level, in place of `kappa`.
    standardize : bool, default True
        Centre and scale each continuous column, once, on the whole table.
    discrete, continuous : list of names or positions, optional
        Override the guess that text, boolean, categorical and two-valued columns are discrete.
    missing : {"drop", "impute"}, default "drop"
        Leave out incomplete rows, or draw their cells several times from the other columns.
    tol : float, default 1e-4
        A regression has converged when its largest KKT violation is at most this.
    device : str, torch.device or list of them, default "auto"
        "auto" takes a CUDA device that works, unless the job is small, and otherwise the CPU.
        Resampling uses all of a list, and a fit its first.
    dtype : torch.float32 or torch.float64, default torch.float32
    transform : {None, "nonparanormal", "clr"}, default None
        Replace each continuous column by the normal scores of its ranks, or those of the
        `composition` by their centred log-ratios. Those are then predicted as log-ratios.
    max_iter : int, default 300
        The most rounds of the solver at one ρ.
    verbose : bool or "auto", default "auto"
        Show a progress bar on long work. "auto" does so on a terminal or in a notebook.
    frequency_weights : bool, default False
        Whether `sample_weight` counts people. Otherwise it holds sampling weights.
    engine : {"auto", "tensor", "compiled"}, default "auto"
        "auto" takes the compiled engine on a CPU, for all but tiny tables. Other devices
        always run on tensors.
    ordinal : list of names or positions, dict, or "auto", optional
        Columns with ordered levels. A dict gives each one's levels from the lowest up, or None
        where the order is plain. "auto" takes every column that looks like a rating.
    counts : list of names or positions, optional
        Columns of counts, which get a Poisson regression.
    covariates : list of names or positions, optional
        Columns that every regression adjusts for without penalty, and that are no nodes.
    forbidden, known : list of pairs of names or patterns, or a file of pairs, optional
        Pairs that get no edge, and pairs that are edges without penalty. Error rates leave out
        both.
    targets : list of names or positions, optional
        Only pairs with an end among these can be edges. Every column is still a predictor.
    hidden : int or "auto", default 0
        The leading principal components to hold fixed, for causes that move every column.
    composition : list of names or positions, optional
        By default, every continuous or count column that is no target or covariate.

    Attributes
    ----------
    nodes_ : ndarray of shape (d,)
        The columns used, in the input's order. Every matrix follows it.
    adjacency_, edge_weights_ : ndarray of shape (d, d)
        Like every matrix, made when it is first asked for, and an error if it would not fit in
        memory.
    edges_ : DataFrame
        source, target, kind (ZZ, ZY or YY), weight and sign (1, -1, or 0 for none).
    edge_strengths_ : ndarray of shape (d, d)
        From 0 to 1, on one scale for all kinds. For normal columns, the partial correlation's size.
    evidence_ : DataFrame
        The edges, strongest first: source, target, kind, strength, sign, and the level of each
        two-level variable that the sign refers to.
    parameters_ : Parameters
    interactions_ : DataFrame
        Which level of which discrete variable changes which partial correlation, and by how much.
    objective_, violation_, converged_ : ndarray of shape (d,)
    levels_ : dict
        The levels of each discrete variable, the reference first, and of each ordinal one.
    n_rows_, hidden_ : int
        The number of rows used, and of components held.
    device_, engine_ : str
        Where the regressions were solved.
    notices_ : list of str
        What was left out or guessed. Each notice is also a warning.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from torchmgm import MixedGraphicalModel
    >>> iris = load_iris(as_frame=True).frame
    >>> model = MixedGraphicalModel(rho=0.2, discrete=["target"]).fit(iris)
    >>> model.edges_.loc[0, ["source", "target", "kind"]].tolist()
    ['petal length (cm)', 'petal width (cm)', 'YY']
    """

    def __init__(
        self,
        rho: float = 0.1,
        kappa: float = 0.1,
        penalty: str = "weighted",
        interactions: bool = True,
        rule: str = "max",
        calibrate: bool = False,
        standardize: bool = True,
        discrete: Any = None,
        continuous: Any = None,
        missing: str = "drop",
        tol: float = 1e-4,
        device: Any = "auto",
        dtype: Any = torch.float32,
        *,
        transform: str | None = None,
        max_iter: int = 300,
        verbose: bool | str = "auto",
        frequency_weights: bool = False,
        engine: str = "auto",
        ordinal: Any = None,
        counts: Any = None,
        covariates: Any = None,
        forbidden: Any = None,
        targets: Any = None,
        known: Any = None,
        hidden: int | str = 0,
        composition: Any = None,
    ) -> None:
        self.rho = rho
        self.kappa = kappa
        self.penalty = penalty
        self.interactions = interactions
        self.rule = rule
        self.calibrate = calibrate
        self.standardize = standardize
        self.discrete = discrete
        self.continuous = continuous
        self.missing = missing
        self.tol = tol
        self.device = device
        self.dtype = dtype
        self.transform = transform
        self.max_iter = max_iter
        self.verbose = verbose
        self.engine = engine
        self.frequency_weights = frequency_weights
        self.ordinal = ordinal
        self.counts = counts
        self.covariates = covariates
        self.forbidden = forbidden
        self.targets = targets
        self.known = known
        self.hidden = hidden
        self.composition = composition

    def set_output(self, *, transform: str | None = None) -> Self:
        """Do nothing. A Pipeline asks this of every step that has an attribute `transform`."""
        return self

    @second_argument_is_weights
    @retries_in_less_memory
    def fit(self, X: Any, sample_weight: Any = None, *, y: Any = None) -> Self:
        """Fit the graph of a DataFrame, array or tensor, with one optional weight a row.

        `y` is ignored, here and in every other `fit`.
        """
        recipe = FixedRecipe.of(self)
        return self._fit_table(recipe, *recipe.prepare(X, sample_weight, None))

    @retries_in_less_memory
    def path(self, X: Any, rhos: Any = None, sample_weight: Any = None) -> RegularizationPath:
        """Fit at each of `rhos`, leaving this estimator as it is.

        The default grid has 20 values, from where the first edge enters down to a fiftieth of that.
        """
        rhos = None if rhos is None else checks.grid("rhos", rhos)
        prepared = Options.of(self).prepare(X, sample_weight, None, Purpose(FITS_PER_PATH))
        regressions = NodeRegressions(*prepared)
        rhos = default_grid(regressions) if rhos is None else rhos
        return RegularizationPath(rhos, *self._solve(regressions, rhos))

    def _recipe(self) -> FixedRecipe:
        return FixedRecipe.of(self)

    def _fit_table(self, recipe: FixedRecipe, table: Table, settings: Settings) -> Self:
        fits, notices = self._solve(NodeRegressions(table, settings), np.array([recipe.rho]))
        self._adopt(Predictor.of(fits, table, stacked=False), table, notices)
        fitter = Fitter(Samples.whole(table, settings))
        strengths = graph_strengths(fitter, self._graph, settings.interactions)
        self._show_pairs(replace(self._graph, figures={"strength": strengths}))
        self.notices_ += fitter.failures.report(self.nodes_, "measuring strengths")
        self._ran_on(settings)
        return self

    def _base(self) -> "MixedGraphicalModel":
        return self

    def _choice(self) -> str:
        weights = "calibrated" if self.calibrate else f"kappa = {self.kappa:g}"
        return f"Fitted at rho = {self.rho:g} ({self.penalty} penalty, {weights})."

    def _refit(self, recipe: FixedRecipe, table: Table, settings: Settings) -> Predictor:
        return Predictor(self._solve(NodeRegressions(table, settings), np.array([recipe.rho]))[0])

    def _solve(
        self, regressions: NodeRegressions, rhos: np.ndarray
    ) -> tuple[FittedGraphs, list[str]]:
        order = np.argsort(-rhos, kind="stable")
        walk = regressions.walk(stages=len(rhos))
        with progress_bar(self.verbose, walk.problems * len(rhos), "Fitting", "regressions") as bar:
            estimates = walk.solve(rhos[order], progress=bar.update)
        if (np.diff(order) < 0).any():
            estimates = estimates.take(np.argsort(order))
        failures = estimates.failures().report(regressions.factors.names)
        return regressions.read(estimates), [*regressions.table.notices, *failures]


def base_model(estimator: Any, **defaults: Any) -> MixedGraphicalModel:
    """A copy of `estimator`, or else a model with `defaults`."""
    if estimator is None:
        return MixedGraphicalModel(**defaults)
    if not isinstance(estimator, MixedGraphicalModel):
        raise ValueError(f"estimator must be a MixedGraphicalModel or None, not {estimator!r}.")
    return clone(estimator)
