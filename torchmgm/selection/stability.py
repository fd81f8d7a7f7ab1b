"""Count how often each edge is selected. Coefficients do not outlive their chunk."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..common.keys import distinct
from ..model.coefficients import SolvedRegressions
from ..model.fitted_graphs import FittedGraphs
from ..model.problems.regressions import NodeRegressions
from ..model.problems.walk import Walk
from ..resampling.tally import Tally, combine_rows, sum_rows

_SEGMENT = 5  # values of ρ between looks at the edge budget, where a look costs more than a step
_FASTEST_GROWTH = 1.6  # of a graph from one value of ρ to the next, as a rule


class _Selected(NamedTuple):
    """An entry for each edge of each of some fits."""

    step: np.ndarray
    sample: np.ndarray
    kappa: np.ndarray
    pair: np.ndarray

    @classmethod
    def of(cls, fits: FittedGraphs, samples: int, kappas: int) -> "_Selected":
        fit, pair = np.divmod(fits.keys, fits.factors.node_count**2)
        step, sample, kappa = np.indices(
            (len(fits.estimates) // (samples * kappas), samples, kappas)
        ).reshape(3, -1)
        return cls(step[fit], sample[fit], kappa[fit], pair)


def _last_fits(fits: FittedGraphs, kappas: int) -> sparse.csr_array:
    """`Tally.last`, from each sample's last `fits`, κ by κ."""
    size = fits.factors.node_count**2
    fit, pair = np.divmod(fits.keys, size)
    at_any_kappa, first = distinct(fit // kappas * size + pair) % size, fit % kappas == 0
    sums = [
        (at_any_kappa, None),
        (pair[first], fits.weights[first]),
        (pair[first], fits.signs[first]),
        (pair[first], None),
    ]
    return sparse.vstack(
        [sum_rows(own, size, 1, values).astype(float) for own, values in sums], format="csr"
    )


def _steps_ahead(walk: Walk, edges: int, budget: int) -> int:
    """How many values of ρ to solve at once.

    Those past the budget are the dearest, and of no use.
    """
    if not walk.steps_are_long:
        return _SEGMENT
    return max(int(np.log((budget + 1) / (edges + 1)) / np.log(_FASTEST_GROWTH)), 1)


@dataclass(frozen=True)
class CountOnGrid:
    """Fit every sample at every grid point."""

    rhos: np.ndarray

    def __call__(self, regressions: NodeRegressions, samples: list[np.ndarray]) -> Tally:
        fits = regressions.read(regressions.walk(samples).solve(self.rhos))
        kappas, size = len(regressions.settings.kappas), regressions.factors.node_count**2
        edges = _Selected.of(fits, len(samples), kappas)
        grid = sum_rows(
            (edges.step * kappas + edges.kappa) * size + edges.pair, size, len(self.rhos) * kappas
        )
        last = _last_fits(
            fits.take(np.arange(len(fits.estimates))[-len(samples) * kappas :]), kappas
        )
        return Tally(
            grid, last, fits.estimates.failures(), np.full(len(self.rhos), len(samples)), kappas
        )


@dataclass(frozen=True)
class CountWithinBudget:
    """Stop each sample before its graph, joined over κ, passes `budget` edges that are not known.

    A sample that has stopped counts with its last graph at all later ρ.
    """

    rhos: np.ndarray
    budget: int

    def __call__(self, regressions: NodeRegressions, samples: list[np.ndarray]) -> Tally:
        walk = regressions.walk(samples)
        factors = regressions.factors
        kappas = len(regressions.settings.kappas)
        size, most = factors.node_count**2, self.budget + len(factors.known_keys)
        going, steps, parts = np.ones(len(samples), bool), np.zeros(len(samples), int), []
        done, fullest = 0, 0
        while going.any() and done < len(self.rhos):
            rhos = self.rhos[done : done + _steps_ahead(walk, fullest, most)]
            done += len(rhos)
            parts.append(walk.solve(rhos, going[:, None, None]))
            keys = regressions.read(parts[-1]).keys
            graph = distinct(keys // (size * kappas) * size + keys % size) // size
            sizes = np.bincount(graph, minlength=len(rhos) * len(samples)).reshape(len(rhos), -1)
            within = np.logical_and.accumulate((sizes <= most) & going)
            going, steps = within[-1], steps + within.sum(0)
            fullest = int(sizes[-1, going].max(initial=0))

        fits = regressions.read(SolvedRegressions.join(parts))
        edges = _Selected.of(fits, len(samples), kappas)
        places = (edges.step * kappas + edges.kappa) * size + edges.pair
        length = max(int(steps.max()), 1)
        remaining = steps[edges.sample] - edges.step
        within, ending = (
            sum_rows(places[own], size, length * kappas) for own in (remaining > 0, remaining == 1)
        )
        # Each grid point also gets the last graphs of the samples that ended before it.
        before = sparse.kron(np.tri(length, k=-1, dtype=np.int32), np.eye(kappas, dtype=np.int32))
        grid = within + combine_rows(before, ending)

        begun = np.flatnonzero(steps)
        last = np.add.outer(((steps[begun] - 1) * len(samples) + begun) * kappas, np.arange(kappas))
        reached = (steps > np.arange(len(self.rhos))[:, None]).sum(1)
        return Tally(
            grid,
            _last_fits(fits.take(last.ravel()), kappas),
            fits.estimates.failures(),
            reached,
            kappas,
        )
