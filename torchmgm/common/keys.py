"""Sparse sets as sorted arrays of whole numbers, and tables with a row for each of some pairs.

The pair of nodes i < j has the key `i * nodes + j`. In graph g of a batch, it has `g * nodes²`
more.
"""

from dataclasses import dataclass, replace

import numpy as np

from .errors import TooDense
from .host_memory import ALWAYS_FITS, free_host_memory

_FLAGS_PER_KEY = 12  # in a range no wider than this for each key, setting flags beats sorting


def distinct(*keys: np.ndarray) -> np.ndarray:
    """The keys of all the arrays, each once and ascending."""
    joined = np.concatenate(keys, dtype=np.int64) if len(keys) > 1 else keys[0]
    if (end := int(joined.max(initial=-1)) + 1) <= _FLAGS_PER_KEY * len(joined):
        flags = np.zeros(end, bool)
        flags[joined] = True
        return np.flatnonzero(flags)
    ordered = np.sort(joined)
    return ordered[np.diff(ordered, prepend=-1) != 0]


def find(keys: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The place of each of `wanted` among the sorted `keys`, or -1."""
    if not len(keys):
        return np.full(np.shape(wanted), -1)
    places = keys.searchsorted(wanted).clip(max=len(keys) - 1)
    return np.where(keys[places] == wanted, places, -1)


def contains(keys: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    return find(keys, wanted) >= 0


def look_up(
    keys: np.ndarray, values: np.ndarray, wanted: np.ndarray, absent: float = 0
) -> np.ndarray:
    """The `values` of the `wanted` keys."""
    places = find(keys, wanted)
    found = np.full(places.shape, absent, values.dtype)
    found[places >= 0] = values[places[places >= 0]]
    return found


def sum_by_key(keys: np.ndarray, owners: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each of the sorted `keys`, the sum of the `values` that it owns."""
    return np.bincount(find(keys, owners) + 1, values, len(keys) + 1)[1:].astype(float)


def runs(starts: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The places in some ranges, end to end, and for each the number of its range."""
    owner = np.repeat(np.arange(len(lengths)), lengths)
    return np.arange(len(owner)) + (starts - lengths.cumsum() + lengths)[owner], owner


def matching(ordered: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every place in `ordered` that equals one of `wanted`, and the place of that one."""
    starts = ordered.searchsorted(wanted)
    return runs(starts, ordered.searchsorted(wanted, "right") - starts)


def turns(ordered: np.ndarray) -> np.ndarray:
    """How many equal entries come before each."""
    places, begins_run = np.arange(len(ordered)), np.ones(len(ordered), bool)
    begins_run[1:] = ordered[1:] != ordered[:-1]
    return places - np.maximum.accumulate(places * begins_run)


def best_of_each(group: np.ndarray, merit: np.ndarray) -> np.ndarray:
    """The place of each group's highest `merit`, or of the first among equals."""
    order = np.lexsort((-merit, group))
    return order[turns(group[order]) == 0]


def pair_keys(
    one: np.ndarray, other: np.ndarray, nodes: int, graph: np.ndarray | int = 0
) -> np.ndarray:
    lower, higher = np.minimum(one, other, dtype=np.int64), np.maximum(one, other)
    return (graph * nodes + lower) * nodes + higher


def ends_of(keys: np.ndarray, nodes: int) -> np.ndarray:
    """(2, pairs): the lower node and the higher."""
    row = keys // nodes  # NumPy divides by one number far faster than it takes remainders
    return np.array([row - row // nodes * nodes, keys - row * nodes])


def require_room(shape: tuple[int, ...], itemsize: int, name: str) -> None:
    """Raise TooDense unless the dense array `name` would leave half of the free memory."""
    needed = int(np.prod(shape, dtype=float)) * itemsize
    if needed > ALWAYS_FITS and needed > free_host_memory() // 2:
        raise TooDense(
            f"{name} would be a dense array of shape {shape}, and its {needed / 1e9:,.1f} GB do "
            "not fit in the free memory. Use evidence_, which has a row for each edge."
        )


def as_matrices(
    keys: np.ndarray,
    values: np.ndarray,
    nodes: int,
    graphs: int = 1,
    absent: float = 0,
    name: str = "The result",
) -> np.ndarray:
    """(graphs, nodes, nodes), symmetric."""
    require_room((graphs, nodes, nodes), values.itemsize, name)
    matrices = np.full((graphs, nodes, nodes), absent, values.dtype)
    graph, (one, other) = keys // nodes**2, ends_of(keys, nodes)
    matrices[graph, one, other] = matrices[graph, other, one] = values
    return matrices


@dataclass(frozen=True)
class PairTable:
    """Figures of some pairs of one graph."""

    nodes: int
    keys: np.ndarray
    figures: dict[str, np.ndarray]

    @classmethod
    def of_matrices(cls, chosen: np.ndarray, **matrices: np.ndarray) -> "PairTable":
        """The pairs that are `chosen` in a symmetric matrix."""
        keys = np.flatnonzero(np.triu(chosen, 1))
        return cls(len(chosen), keys, {name: x.take(keys) for name, x in matrices.items()})

    def __len__(self) -> int:
        return len(self.keys)

    def __getitem__(self, name: str) -> np.ndarray:
        return self.figures[name]

    @property
    def ends(self) -> np.ndarray:
        return ends_of(self.keys, self.nodes)

    def select(self, chosen: np.ndarray) -> "PairTable":
        figures = {name: values[chosen] for name, values in self.figures.items()}
        return PairTable(self.nodes, self.keys[chosen], figures)

    def at(self, keys: np.ndarray) -> "PairTable":
        """The rows of `keys`, with zeros for those that it lacks."""
        figures = {name: look_up(self.keys, x, keys) for name, x in self.figures.items()}
        return PairTable(self.nodes, keys, figures)

    def assign(self, **figures: np.ndarray) -> "PairTable":
        return replace(self, figures=self.figures | figures)

    def matrix(self, figure: str, name: str = "The result", absent: float = 0) -> np.ndarray:
        """(nodes, nodes). `name` is what the user asked for."""
        return as_matrices(self.keys, self[figure], self.nodes, absent=absent, name=name)[0]
