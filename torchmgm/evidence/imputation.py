"""Draw each missing cell several times, so that later steps can see how little it is known.

These are chained equations. Each imputation has its own chain and its own random weights on the
rows (a Bayesian bootstrap), so that its coefficients vary as the data leave them free to. A node is
fitted on the rows where it was observed, without shrinkage, which would shrink the edges too. Nodes
are drawn one after another: drawn at once, two missing neighbours would not depend on each other.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.special import expit

from ..model.coefficients import Coefficients
from ..model.problems.regressions import NodeRegressions
from ..model.problems.settings import Settings
from ..tables import PairRules, Table
from ..tables.cells import MAX_LEVELS
from .equations import fit_equations
from .fitter import Fitter
from .held import Held
from .samples import Kinds, Samples, step_order
from .search import add_expansions

_COPIES = range(4, 13)  # more add little; fewer only where the table is too large for more
_MOST_CELLS = 1e8  # in all copies together
_ROUNDS = 7  # with 30% missing, each about halves what is left of the first, random filling
_SWEEPS = 2
_SCREENED_ROUNDS = (0, 2, 4)
_ROWS_TO_HOLD_ALL = 10  # for each factor. An edge that the imputation lacks is shrunk.
_DONORS = 5  # on each side; fewer would repeat the same few cells
_NOISE_LEVELS = 2.0  # the penalty of the screen, in standard errors


class _Equations(NamedTuple):
    """Of each step of each node in one chain, by its factor, in the units of `Samples`."""

    slopes: csr_array  # (factors, all factors)
    deviations: np.ndarray  # (factors,): of a continuous node's residual
    products: Coefficients


def copies_for(cells: int) -> int:
    """How many imputations a table of so many cells gets."""
    return int(np.clip(_MOST_CELLS // cells, _COPIES[0], _COPIES[-1]))


def impute(table: Table, settings: Settings, kinds: Kinds = ()) -> Table:
    """The table with `imputations`, if any cell is missing. The seed is fixed.

    The equations hold those terms of `kinds` that they clearly need.
    """
    gaps = np.isnan(table.cells)
    if not gaps.any():
        return table
    # Here every column is a node, and may predict any other.
    given = table
    table = replace(table, covariates=0, rules=PairRules(), gaps=gaps)
    settings = replace(settings, linear_scores=True)
    random = np.random.default_rng(0)
    copies = _filled_at_random(table, copies_for(gaps.size), random)
    units = np.arange(len(table.rows)) if table.groups is None else table.groups
    luck = random.exponential(size=(len(copies), units.max() + 1))[:, units]
    chains = [
        replace(table, cells=cells, weights=table.weights * own, groups=None)
        for cells, own in zip(copies, luck, strict=True)
    ]
    wanted, fitter = gaps.any(1)[None], None
    for turn in range(_ROUNDS):
        if turn in _SCREENED_ROUNDS:
            held = _screen(replace(table, cells=copies[0]), settings, kinds, wanted)
        # The chains' curves are made only if one is held, and their width follows the weights.
        samples = Samples.of(chains, settings, kinds if held.is_searched.any() else ())
        fitter = Fitter(replace(samples, imputed=True), imputing=True, after=fitter)
        own = replace(held, terms=samples.terms)
        for chain, equations in enumerate(_equations(fitter, own, wanted)):
            _redraw(copies[chain], gaps, samples, chain, equations, random)
    assert fitter is not None
    notices = (*given.notices, *fitter.failures.report(samples.factors.names, "imputing"))
    return replace(given, cells=copies[0], gaps=gaps, imputations=copies, notices=notices)


def _filled_at_random(table: Table, number: int, random: np.random.Generator) -> np.ndarray:
    """(number, variables, rows): each missing cell is one of its column's others."""
    copies = np.repeat(table.cells[None], number, axis=0)
    for node, cells in enumerate(table.cells):
        known = ~np.isnan(cells)
        if not known.any():
            name = table.variables[node].name
            raise ValueError(
                f"Column {name!r} has no value in these rows. Leave it out (--exclude)."
            )
        if not known.all():
            chances = table.weights[known] / table.weights[known].sum()
            copies[:, node, ~known] = random.choice(
                cells[known], (number, (~known).sum()), p=chances
            )
    return copies


def _screen(table: Table, settings: Settings, kinds: Kinds, wanted: np.ndarray) -> Held:
    """A liberal guess at each node's predictors."""
    regressions = NodeRegressions(table, replace(settings, calibrate=True, penalty="weighted"))
    factors = regressions.factors
    rho = 2 * _NOISE_LEVELS / np.sqrt(table.effective_rows)
    samples = Samples.of([table], settings, kinds)
    found = Held.of_screen(samples.terms, regressions.walk().solve([rho]).terms, 1)
    table_number, node, other = found.neighbours
    found = found.with_terms(table_number, other, node)
    roomy = table.effective_units >= _ROWS_TO_HOLD_ALL * len(factors)
    found = replace(found, on_trial=False).with_all_held((factors.levels <= 2) & wanted & roomy)
    return add_expansions(Fitter(samples, imputing=True), found, wanted)


def _equations(fitter: Fitter, held: Held, wanted: np.ndarray) -> Iterator[_Equations]:
    """For each chain, those of the `wanted` nodes."""
    samples, parts = fitter.samples, []
    deviations = np.zeros((len(samples), len(samples.factors)))
    for some in fit_equations(fitter, held, wanted, MAX_LEVELS, covariances=False):
        deviations[some.sample, some.factor] = np.sqrt(some.dispersion)
        row, _ = places = np.nonzero(some.value)
        columns = some.left[places], some.right[places], some.value[places]
        parts.append(Coefficients(some.sample[row], some.factor[row], *columns))
    found = Coefficients.join(parts)
    for chain in range(len(samples)):
        own = found.select(found.fit == chain)
        plain = own.select(own.left == 0)
        shape = (len(samples.factors), samples.terms.factor_count)
        slopes = csr_array((plain.value, (plain.response, plain.right)), shape)
        yield _Equations(slopes, deviations[chain], own.select(own.left > 0))


def _redraw(
    cells: np.ndarray,
    gaps: np.ndarray,
    samples: Samples,
    chain: int,
    equations: _Equations,
    random: np.random.Generator,
) -> None:
    """Gibbs sweeps over the missing `cells` of one chain."""
    factors, centres, scales = samples.factors, samples.centres[chain], samples.scales[chain]
    values, means = samples.values[chain].copy(), samples.means[chain]
    nodes = np.flatnonzero(gaps.any(1))
    orders = {n: step_order(cells[n], factors.levels[n]) for n in nodes if factors.levels[n]}

    def predict(own: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """(own factors, rows)"""
        slopes, products = equations.slopes, equations.products
        bounds = slopes.indptr[own[0] : own[-1] + 2]
        used, column = np.unique(slopes.indices[bounds[0] : bounds[-1]], return_inverse=True)
        block = np.zeros((len(own), len(used)))
        block[np.arange(len(own)).repeat(np.diff(bounds)), column] = slopes.data[
            bounds[0] : bounds[-1]
        ]
        predictors = block @ values.take(np.add.outer(used * values.shape[1], rows))
        for place in np.flatnonzero((products.response >= own[0]) & (products.response <= own[-1])):
            left, right = products.left[place], products.right[place]
            centred = (values[left, rows] - means[left]) * (values[right, rows] - means[right])
            predictors[products.response[place] - own[0]] += products.value[place] * centred
        return predictors

    for node in np.tile(nodes, _SWEEPS):
        rows = np.flatnonzero(gaps[node])
        own = factors.first[node] + np.arange(factors.widths[node])
        predictors = predict(own, rows)
        if node in orders:
            passed = random.random(predictors.shape) < expit(predictors)
            cells[node, rows] = orders[node][passed.cumprod(0).sum(0)]
            values[np.ix_(own, rows)] = cells[node, rows] == factors.code[own, None]
            continue
        if factors.scored[node]:
            known = np.flatnonzero(~gaps[node])
            donors = known[_matches(predictors[0], predict(own, known)[0], random)]
            drawn, cells[node, rows] = values[own[0], donors], cells[node, donors]
        else:
            drawn = predictors[0] + equations.deviations[own[0]] * random.standard_normal(len(rows))
            cells[node, rows] = centres[node] + scales[node] * drawn
        values[own[0], rows] = drawn
        for expanded, expansion in samples.expansions_of(chain, node):
            columns = expansion.columns(drawn[None].astype(float))[0]
            values[np.ix_(expanded[: len(columns)], rows)] = columns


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
