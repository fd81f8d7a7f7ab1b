"""Things in a table that change the graph in silence. They are named, and nothing is altered."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from ..cells import Column
from ..kinds import Reading
from .batches import replicate_notices
from .determined import determined_notices
from .far_values import far_value_notices
from .repeats import repeat_notices
from .rows import copy_notices, extreme_row_notices
from .shapes import shape_notices

__all__ = ["shape_notices", "trap_notices"]


def trap_notices(
    columns: Sequence[Column],
    readings: Mapping[Hashable, Reading],
    rows: np.ndarray,
    cluster_option: str | None,
) -> list[str]:
    """A notice for each kind of trap among `columns`, whose cells are in the input's `rows`.

    `cluster_option` is the argument that would name the rows' clusters, or None if it does.
    """
    numeric = [
        c
        for c in columns
        if readings[c.name].kind in ("continuous", "count", "ordinal") and c.measured
    ]
    measured = {column.name for column in numeric}
    discrete = [c for c in columns if readings[c.name].usable and c.name not in measured]
    usable = [column for column in columns if readings[column.name].usable]
    return [
        *extreme_row_notices(usable, rows),
        *(
            copy_notices(usable, rows) or replicate_notices(numeric, rows)
            if cluster_option == "groups"
            else []
        ),
        *far_value_notices(numeric, columns, rows),
        *determined_notices(numeric, discrete, [column.name for column in columns]),
        *(repeat_notices(columns, readings, numeric, cluster_option) if cluster_option else []),
    ]
