"""How measurements were made: in batches that move them all, or several times for each sample."""

from collections.abc import Sequence

import numpy as np

from ..cells import Column
from ..hidden import as_numbers
from ..table import Table
from ..variables import Continuous, Discrete
from .advice import flag
from .sums import standardised

_FEWEST_COLUMNS = 40  # among fewer, a column that bears on most others is more likely a diagnosis
_MOST_COLUMNS = 300  # that are looked at
_MOST_BATCH_COLUMNS = 50
_LEAST_EXPLAINED = 0.15  # of the median column's variance, beyond chance
_MOST_ROWS = 3000  # that are compared, each with each
_NEAR = 0.15  # of the squared distance to a row's tenth nearest: a replicate is nearer
_TENTH = 10
_LEAST_REPLICATED = 0.2  # of the rows


def batch_notices(table: Table) -> list[str]:
    """Advice for a discrete node that shifts most of many measurements."""
    numbers = [
        node for node, variable in enumerate(table.nodes) if isinstance(variable, Continuous)
    ]
    if len(numbers) < _FEWEST_COLUMNS:
        return []
    units = standardised(table.cells[numbers[:: -(-len(numbers) // _MOST_COLUMNS)], :_MOST_ROWS])
    discrete = [
        node
        for node, v in enumerate(table.nodes)
        if isinstance(v, Discrete) and node not in table.rules.targets
    ]
    shares = {}
    for node in discrete[:_MOST_BATCH_COLUMNS]:
        levels = standardised(as_numbers(table.nodes[node], table.cells[node, :_MOST_ROWS]))
        explained = np.square(units @ np.linalg.qr(levels.T)[0]).sum(1)
        shares[table.nodes[node].name] = (
            float(np.median(explained)) - 2 * len(levels) / units.shape[1]
        )
    name = max(shares, key=shares.__getitem__, default=None)
    if name is None or shares[name] < _LEAST_EXPLAINED:
        return []
    return [
        f"{name!r} shifts most of the continuous columns, so its edges crowd out the others. If it "
        "is a batch, a site or "
        f"a plate, adjust for it: add {flag('--covariates', str(name))} (covariates=)."
    ]


def replicate_notices(numeric: Sequence[Column], rows: np.ndarray) -> list[str]:
    """A notice if many rows have a near-copy in many measurements."""
    if len(numeric) < _FEWEST_COLUMNS or not 2 * _TENTH <= len(rows) <= _MOST_ROWS:
        return []
    spread_out = numeric[:: -(-len(numeric) // _MOST_COLUMNS)]
    if (
        not (columns := [column.numbers for column in spread_out if column.distinct > _TENTH])
        or len(columns) < _FEWEST_COLUMNS
    ):
        return []
    units = standardised(np.array(columns)).astype(np.float32)
    lengths = np.square(units).sum(0)
    distances = lengths[:, None] + lengths - 2 * units.T @ units
    np.fill_diagonal(distances, np.inf)
    near = distances.min(1) < _NEAR * np.partition(distances, _TENTH - 1)[:, _TENTH - 1]
    if near.mean() < _LEAST_REPLICATED:
        return []
    one = int(near.argmax())
    return [
        f"{int(near.sum()):,} of {len(rows):,} rows are near-copies of another, as row "
        f"{rows[distances[one].argmin()] + 1} is of row {rows[one] + 1}. "
        "Technical replicates count as new evidence, which makes false edges. Average them, or "
        "name the column of their sample (--groups, groups=)."
    ]
