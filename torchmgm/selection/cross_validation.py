"""Choose each node's ρ by cross-validation and the one-standard-error rule."""

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from ..model.coefficients import Failures, SolvedRegressions
from ..model.prediction import row_losses
from ..model.problems.regressions import NodeRegressions
from ..resampling import draws
from .tuning import AIC_PRICE, Choice, Tuning, first_least, segments

_WORST_LOSS = 10.0  # of a held-out row whose level was not in its training fold


@dataclass
class CrossValidation:
    """Folds are stratified by level, and keep each group whole."""

    folds: int
    why_empty = "no term improves any held-out prediction by a standard error"
    linear_scores = False

    def choose(self, tuning: Tuning) -> Choice:
        path = tuning.explore(AIC_PRICE)
        fold = draws.folds(tuning.regressions.table, tuning.units, self.folds, tuning.random)
        samples = [np.flatnonzero(fold != held) for held in np.unique(fold)]
        losses, failures = zip(*tuning.run(HoldOut(path.rhos, path.reached), samples), strict=True)
        choice = tuning.choice_at(path, *one_standard_error(np.concatenate(losses)))
        return replace(choice, failures=reduce(Failures.merge, failures, choice.failures))


@dataclass(frozen=True)
class HoldOut:
    """Each sample's mean loss (samples, rhos, nodes) on the rows that it leaves out."""

    rhos: np.ndarray
    reached: np.ndarray

    def __call__(
        self, regressions: NodeRegressions, samples: list[np.ndarray]
    ) -> tuple[np.ndarray, Failures]:
        walk, table = regressions.walk(samples), regressions.table
        parts = [walk.solve(self.rhos[s], self.reached[s.start]) for s in segments(len(self.rhos))]
        fits = regressions.read(SolvedRegressions.join(parts))
        ceiling = np.where(regressions.factors.categorical, _WORST_LOSS, np.inf)[:, None]
        means = np.zeros((len(samples), *self.reached.shape))
        for place, rows in enumerate(samples):
            own = fits.take(np.arange(place, len(fits.estimates), len(samples)))
            held = np.delete(np.arange(len(table.rows)), rows)
            for block in np.array_split(held, 1 + (len(held) * self.reached.size >> 22)):
                losses = np.minimum(row_losses(own, table.cells[:, block]), ceiling)
                means[place] += losses @ table.weights[block] / table.weights[held].sum()
        return np.where(self.reached, means, np.nan), fits.estimates.failures()


def one_standard_error(losses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean of `losses` over folds, and each node's largest ρ within one error of its least."""
    mean = losses.mean(0)
    at_best = np.take_along_axis(losses, np.nan_to_num(mean, nan=np.inf).argmin(0)[None, None], 1)[
        :, 0
    ]
    return mean, first_least(mean, at_best.std(0, ddof=1) / np.sqrt(len(losses)))
