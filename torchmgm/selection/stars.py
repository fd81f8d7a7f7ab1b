"""Choose one ρ for all nodes: the least at which subsamples still agree (StARS)."""

from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from ..resampling import draws
from ..resampling.tally import Tally, among, used_columns
from .stability import CountOnGrid
from .tuning import AIC_PRICE, Choice, Tuning

SUBSAMPLES = 20  # as Liu, Roeder and Wasserman's software takes


@dataclass
class Stars:
    """Subsamples may disagree by at most `limit`."""

    limit: float
    why_empty = "the first edges to enter already differ too much between subsamples"
    linear_scores = False

    def choose(self, tuning: Tuning) -> Choice:
        path = tuning.explore(AIC_PRICE)
        units = tuning.units
        regressions = tuning.regressions
        nodes = len(regressions.factors.variables)
        units.require(4, "StARS")
        rhos = path.rhos[path.reached.mean(1) >= 0.5]
        samples = draws.subsamples(units, SUBSAMPLES, stars_size(len(units)), tuning.random)
        tally = reduce(add, tuning.run(CountOnGrid(rhos), samples))
        curve = instability(tally, len(samples), regressions.factors.pair_count)
        step = max(np.count_nonzero(curve <= self.limit) - 1, 0)
        solved = regressions.walk().solve(rhos[[step]])
        failures = tally.failures.merge(solved.failures())
        return Choice(
            rhos, curve[:, None], np.full(nodes, step), regressions.read(solved), failures
        )


def stars_size(units: int) -> int:
    """The size of a subsample (Liu, Roeder and Wasserman, 2010)."""
    return int(min(10 * np.sqrt(units), 0.8 * units))


def instability(tally: Tally, samples: int, candidates: int) -> np.ndarray:
    """(rhos,): the mean over edges of 2θ(1 − θ), made non-decreasing along the path."""
    share = among(tally.grid, used_columns(tally.grid)) / samples
    disagreement = 2 * (share - share * share).sum(axis=1) / candidates
    return np.maximum.accumulate(disagreement)
