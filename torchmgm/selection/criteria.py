"""Curves along a grid of ρ, and the choice that each makes: EBIC, cross-validation and StARS."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..model.coefficients import Failures, SolvedRegressions
from ..model.prediction import row_losses
from ..model.problems.regressions import NodeRegressions, Walk
from ..resampling.tally import Tally

_SEGMENT = 4  # values of ρ between looks at the criterion
_HOPELESS = 20  # a criterion this far above its least will not come back
_ROWS_PER_TERM = 4  # with fewer, a regression is close to fitting its noise
_WORST_LOSS = 10.0  # of a held-out row whose level was not in its training fold


class Explored(NamedTuple):
    """A path that each node followed only as far as it needed to."""

    rhos: np.ndarray
    estimates: SolvedRegressions
    reached: np.ndarray  # (rhos, nodes)
    criterion: np.ndarray  # (rhos, nodes): deviance + price · terms, and NaN where it has no value


def _segments(steps: int) -> Iterator[slice]:
    return (slice(start, start + _SEGMENT) for start in range(0, steps, _SEGMENT))


def explore(
    walk: Walk, rhos: np.ndarray, price: np.ndarray | float, progress: Callable[[int], object]
) -> Explored:
    """Follow `rhos` until each node's information criterion, at `price` a term, has turned up."""
    factors, rows = walk.regressions.factors, walk.regressions.table.effective_rows
    going = np.ones(len(factors.variables), bool)
    parts, reached, curves = [], [], []
    for segment in _segments(len(rhos)):
        parts.append(part := walk.solve(rhos[segment], going, progress))
        sizes = part.sizes(factors.node)
        deviance = rows * np.where(
            factors.levels > 0, 2 * part.loss, np.log(part.loss.clip(min=1e-12))
        )
        reached.append(np.tile(going, (len(part), 1)))
        usable = going & (sizes <= max(rows / _ROWS_PER_TERM, 1))
        usable[0] |= segment.start == 0
        curves.append(np.where(usable, deviance + price * sizes, np.nan))
        going = curves[-1][-1] <= np.nanmin(np.vstack(curves), axis=0) + _HOPELESS
        if not going.any():
            break
    criterion = np.vstack(curves)
    return Explored(
        rhos[: len(criterion)], SolvedRegressions.join(parts), np.vstack(reached), criterion
    )


def ebic_price(walk: Walk, gamma: float) -> np.ndarray:
    """(nodes,): log n + 2γ·log(predictors)."""
    predictors = np.zeros(len(walk.regressions.factors.variables))
    for batch in walk.batches:
        predictors[batch.family.nodes] = batch.family.predictors.pairs.shape[1]
    return np.log(walk.regressions.table.effective_rows) + 2 * gamma * np.log(predictors)


def first_least(criterion: np.ndarray, slack: np.ndarray | float) -> np.ndarray:
    """(nodes,): the largest ρ whose criterion is within `slack` of the least."""
    return (criterion <= np.nanmin(criterion, axis=0) + slack).argmax(0)


@dataclass(frozen=True)
class HoldOut:
    """Each sample's mean loss (samples, rhos, nodes) on the rows that it leaves out."""

    rhos: np.ndarray
    reached: np.ndarray

    def __call__(
        self, regressions: NodeRegressions, samples: list[np.ndarray]
    ) -> tuple[np.ndarray, Failures]:
        walk, table = regressions.walk(samples), regressions.table
        parts = [walk.solve(self.rhos[s], self.reached[s.start]) for s in _segments(len(self.rhos))]
        fits = regressions.read(SolvedRegressions.join(parts))
        ceiling = np.where(regressions.factors.levels > 0, _WORST_LOSS, np.inf)[:, None]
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
    at_best = np.take_along_axis(losses, np.nanargmin(mean, axis=0)[None, None], 1)[:, 0]
    return mean, first_least(mean, at_best.std(0, ddof=1) / np.sqrt(len(losses)))


def stars_size(units: int) -> int:
    """The size of a subsample (Liu, Roeder and Wasserman, 2010)."""
    return int(min(10 * np.sqrt(units), 0.8 * units))


def instability(tally: Tally, samples: int, nodes: int) -> np.ndarray:
    """(rhos,): the mean over edges of 2θ(1 − θ), made non-decreasing along the path."""
    share = tally.grid / samples
    disagreement = 2 * (share - share * share).sum(axis=1) / (nodes * (nodes - 1) / 2)
    return np.maximum.accumulate(disagreement)
