"""Draw each missing cell several times, so that later steps can see how little it is known.

These are chained equations. Each imputation has its own chain and its own random weights on the
rows (a Bayesian bootstrap), so that its coefficients vary as the data leave them free to. A node is
fitted on the rows where it was observed, without shrinkage, which would shrink the edges too. Nodes
are drawn one after another: drawn at once, two missing neighbours would not depend on each other.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from ..model.problems.regressions import NodeRegressions
from ..model.problems.settings import Settings
from ..tables import Table
from .conditioning import Conditioning
from .node_fits import NodeFits, fit_nodes
from .samples import Samples, step_order

_COPIES = range(4, 13)  # more add little; fewer only where the table is too large for more
_MOST_CELLS = 1e8  # in all copies together
_ROUNDS = 7  # with 30% missing, each about halves what is left of the first, random filling
_SWEEPS = 2
_SCREENED_ROUNDS = (0, 2, 4)
_ROWS_TO_HOLD_ALL = 10  # for each factor. An edge that the imputation lacks is shrunk.
_DONORS = 5  # on each side; fewer would repeat the same few cells
_NOISE_LEVELS = 2.0  # the penalty of the screen, in standard errors


class _Equation(NamedTuple):
    """One step of one node in one chain, in the units of `Samples`."""

    left: np.ndarray
    right: np.ndarray
    value: np.ndarray
    deviation: float  # of a continuous node's residual


def impute(table: Table, settings: Settings) -> Table:
    """The table with `imputations`, if any cell is missing. The seed is fixed."""
    gaps = np.isnan(table.cells)
    if not gaps.any():
        return table
    # Here every column is a node, and may predict any other.
    given = table
    table = replace(table, covariates=0, forbidden=())
    settings = replace(settings, linear_scores=True)
    random = np.random.default_rng(0)
    number = int(np.clip(_MOST_CELLS // gaps.size, _COPIES[0], _COPIES[-1]))
    copies = np.repeat(table.cells[None], number, axis=0)
    for node in np.flatnonzero(gaps.any(1)):
        known = ~gaps[node]
        if not known.any():
            name = table.variables[node].name
            raise ValueError(
                f"Column {name!r} has no value in these rows. Leave it out (--exclude)."
            )
        chances = table.weights[known] / table.weights[known].sum()
        copies[:, node, ~known] = random.choice(
            table.cells[node, known], (number, (~known).sum()), p=chances
        )
    units = np.arange(len(table.rows)) if table.groups is None else table.groups
    luck = random.exponential(size=(number, units.max() + 1))[:, units]
    chains = [
        replace(table, cells=cells, weights=table.weights * own, groups=None)
        for cells, own in zip(copies, luck, strict=True)
    ]
    for turn in range(_ROUNDS):
        samples = replace(Samples.of(chains, settings, as_they_are=True), imputed=True)
        samples = replace(samples, known=samples.upload(~gaps))
        if turn in _SCREENED_ROUNDS:
            conditioning = _screen(replace(table, cells=copies[0]), settings).for_each_imputation(
                samples
            )
        equations = _fit(samples, conditioning, gaps.any(1))
        for chain, cells in enumerate(copies):
            _redraw(cells, gaps, samples, chain, equations[chain], random)
    return replace(given, cells=copies[0], gaps=gaps, imputations=copies)


def _screen(table: Table, settings: Settings) -> Conditioning:
    """A liberal guess at each node's predictors."""
    regressions = NodeRegressions(table, replace(settings, calibrate=True, penalty="weighted"))
    factors = regressions.factors
    rho = 2 * _NOISE_LEVELS / np.sqrt(table.effective_rows)
    found = Conditioning.of_screen(factors, regressions.walk().solve([rho]).terms, 1)
    found = replace(
        found, neighbours=found.neighbours | found.neighbours.swapaxes(1, 2), on_trial=False
    )
    roomy = table.effective_units >= _ROWS_TO_HOLD_ALL * len(factors)
    return found.with_all_held((factors.levels[None] <= 2) & roomy)


def _fit(
    samples: Samples, conditioning: Conditioning, wanted: np.ndarray
) -> list[dict[int, _Equation]]:
    """For each chain, the equation of each factor of the `wanted` nodes."""
    equations: list[dict[int, _Equation]] = [{} for _ in range(len(samples))]

    def keep(fits: NodeFits) -> None:
        deviations = (fits.squares / fits.spare.clamp(min=1)).sqrt().cpu().numpy()[:, 0]
        found = map(
            _Equation, fits.layout.left, fits.layout.right, fits.value.cpu().numpy(), deviations
        )
        for chain, factor, equation in zip(fits.sample, fits.factor, found, strict=True):
            equations[chain][factor] = equation

    fit_nodes(samples, conditioning, np.tile(wanted, (len(samples), 1)), keep, every_step=True)
    return equations


def _redraw(
    cells: np.ndarray,
    gaps: np.ndarray,
    samples: Samples,
    chain: int,
    equations: dict[int, _Equation],
    random: np.random.Generator,
) -> None:
    """Gibbs sweeps over the missing `cells` of one chain."""
    factors, centres, scales = samples.factors, samples.centres[chain], samples.scales[chain]
    values = factors.values((cells - centres[:, None]) / scales[:, None])
    offsets = samples.means[chain].cpu().numpy() * (factors.node >= 0)
    nodes = np.flatnonzero(gaps.any(1))
    orders = {n: step_order(cells[n], factors.levels[n]) for n in nodes if factors.levels[n]}

    def predict(factor: int, rows: np.ndarray) -> np.ndarray:
        left, right, value, _ = equations[factor]
        return value @ (
            (values[np.ix_(left, rows)] - offsets[left, None]) * values[np.ix_(right, rows)]
        )

    for node in np.tile(nodes, _SWEEPS):
        rows = np.flatnonzero(gaps[node])
        own = np.arange(len(factors))[factors.of_node(node)]
        predictors = np.array([predict(factor, rows) for factor in own])
        if node in orders:
            passed = random.random(predictors.shape) < expit(predictors)
            cells[node, rows] = orders[node][passed.cumprod(0).sum(0)]
            values[np.ix_(own, rows)] = cells[node, rows] == factors.code[own, None]
        elif factors.scored[node]:
            known = np.flatnonzero(~gaps[node])
            donors = known[_matches(predictors[0], predict(own[0], known), random)]
            values[own[0], rows], cells[node, rows] = values[own[0], donors], cells[node, donors]
        else:
            drawn = predictors[0] + equations[own[0]].deviation * random.standard_normal(len(rows))
            values[own[0], rows] = drawn
            cells[node, rows] = centres[node] + scales[node] * drawn


def _matches(wanted: np.ndarray, offered: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """For each of the `wanted` predictions, the place of one of the nearest `offered`.

    Taking that row's cell gives a score or a count that can occur, with its real dispersion.
    """
    shuffled = random.permutation(len(offered))
    order = shuffled[np.argsort(offered[shuffled], kind="stable")]
    first, end = (offered[order].searchsorted(wanted, side) for side in ("left", "right"))
    low = (first - _DONORS).clip(min=0)
    high = (end + _DONORS).clip(max=len(offered))
    return order[random.integers(low, high)]
