"""What the criteria share: a path that each node follows as far as it needs, and a choice on it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..model.coefficients import Failures, SolvedRegressions
from ..model.fitted_graphs import FittedGraphs
from ..model.problems.regressions import NodeRegressions
from ..model.problems.walk import Progress, Walk
from ..resampling.draws import Units
from ..resampling.workers import Job
from ..solver.engine import Patience

AIC_PRICE = 2.0  # criteria that resample stop short of AIC, so its price bounds their grid
_TIE = 1e-3  # criteria this close differ by the solver's tolerance alone
SEGMENT = 4  # values of ρ between looks at the criterion
_HOPELESS = 20  # a criterion this far above its least will not come back
_ROWS_PER_TERM = 4  # with fewer, a regression is close to fitting its noise


class Explored(NamedTuple):
    """A path that each node followed only as far as it needed to."""

    rhos: np.ndarray
    estimates: SolvedRegressions
    reached: np.ndarray  # (rhos, nodes)
    criterion: np.ndarray  # (rhos, nodes): deviance + price · terms, and NaN where it has no value
    rounding: np.ndarray  # (nodes,): how far that of the losses can move the criterion

    def best_steps(self) -> np.ndarray:
        """(nodes,): the largest ρ whose criterion cannot be told from the least."""
        return first_least(self.criterion, _TIE + self.rounding)


def segments(steps: int, length: int = SEGMENT) -> Iterator[slice]:
    """The stretches of a grid that are solved in one call."""
    return (slice(start, start + length) for start in range(0, steps, length))


def explore(
    walk: Walk,
    rhos: np.ndarray,
    price: np.ndarray | float,
    progress: Progress | None = None,
    most_terms: float = np.inf,
    patient: bool = True,
) -> Explored:
    """Follow `rhos` until each node's information criterion, at `price` a term, has turned up.

    If `patient`, a node stops only at the end of a segment, and otherwise at its first hopeless ρ.
    With several samples, the result's "nodes" are each sample's, end to end.
    """
    factors, rows = walk.factors, walk.sizes[:, None]
    going = np.tile(factors.is_target, (walk.samples, 1))
    least, rounding = np.full(going.shape, np.inf), np.zeros(going.shape)
    most = (rows / _ROWS_PER_TERM).clip(1, most_terms)
    length, patience = SEGMENT, None
    if not patient and walk.heeds_patience:
        # The engine waits a little longer, so that no rounding makes it leave first.
        patience = Patience(float(price), _HOPELESS + 1, walk.sizes, most[:, 0])
        length = len(rhos)
    elif not patient and walk.steps_are_long:
        length = 1
    parts, reached, curves = [], [], []
    for segment in segments(len(rhos), length):
        parts.append(part := walk.solve(rhos[segment], going[:, None], progress, patience))
        sizes, loss = (x.reshape(-1, *going.shape) for x in (part.sizes(factors.node), part.loss))
        usable = sizes <= most
        usable[0] |= segment.start == 0
        criteria = np.where(usable, walk.deviances(loss) + price * sizes, np.nan)
        roundings = walk.deviance_rounding(loss)
        skipped = int((~going & factors.is_target).sum()) * len(loss)
        for step, own in enumerate(criteria):
            rounding = np.where(going & ~np.isnan(loss[step]), roundings[step], rounding)
            reached.append(going[None])
            curves.append(own := np.where(going, own, np.nan)[None])
            least = np.fmin(least, own[0])
            if not patient or step == len(loss) - 1:
                going = own[0] <= least + _HOPELESS
        if progress:  # what the stopped nodes would have cost is done too
            progress(skipped)
        if not going.any():
            if progress:
                progress(walk.problems * max(len(rhos) - segment.stop, 0))
            break
    criterion, visited = (np.vstack(x).reshape(-1, going.size) for x in (curves, reached))
    estimates = SolvedRegressions.join(parts)
    return Explored(rhos[: len(criterion)], estimates, visited, criterion, rounding.ravel())


def first_least(criterion: np.ndarray, slack: np.ndarray) -> np.ndarray:
    """(nodes,): the largest ρ whose criterion is within `slack` of the least."""
    return (criterion <= np.fmin.reduce(criterion) + slack).argmax(0)


@dataclass(frozen=True)
class Choice:
    """What a criterion chose, and on what curve."""

    rhos: np.ndarray
    curve: np.ndarray  # (rhos, nodes), or (rhos, 1) where all nodes share one ρ
    steps: np.ndarray  # (nodes,)
    fits: FittedGraphs
    failures: Failures


@dataclass(frozen=True)
class Tuning:
    """What a criterion is given."""

    regressions: NodeRegressions  # as the criterion posed them
    walk: Walk  # over the whole table, not yet begun
    rhos: np.ndarray  # decreasing
    units: Units
    random: np.random.Generator
    progress: Callable[[int], object]
    run: Callable[[Job[Any], list[np.ndarray]], list[Any]]  # a job's results, chunk by chunk
    testing: Progress | None = None  # as `Fitter.progress`

    def explore(self, price: np.ndarray | float, most_terms: float = np.inf) -> Explored:
        """`explore` on the whole table."""
        return explore(self.walk, self.rhos, price, self.progress, most_terms)

    def choice_at(self, path: Explored, curve: np.ndarray, steps: np.ndarray) -> Choice:
        """Each node's regression at its own of `steps`."""
        regressions = self.regressions
        fits = regressions.read(path.estimates.splice(steps, regressions.factors.node))
        return Choice(path.rhos, curve, steps, fits, path.estimates.failures())


class Criterion(Protocol):
    """A way to choose the edges of the tuned model."""

    why_empty: str  # ends the sentence "The graph is empty: with N rows, …"
    linear_scores: bool  # whether its path takes ordinal nodes and counts by least squares

    def choose(self, tuning: Tuning) -> Choice: ...
