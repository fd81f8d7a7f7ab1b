"""Row weights, which are sampling weights unless they are said to count people."""

import numpy as np

_MOST_CELLS = 250_000_000  # 2 GB as float64, once each person has a row
_OPTION = "--frequency-weights, frequency_weights=True"


def people(counts: np.ndarray, columns: int) -> np.ndarray:
    """Each row's position, as often as it is counted. Tests and resamples then see people."""
    if (broken := np.flatnonzero(counts % 1)).size:
        raise ValueError(
            f"Frequency weights count people, but row {broken[0] + 1} has {counts[broken[0]]:g}. "
            f"Give whole numbers, or leave out {_OPTION} to read them as sampling weights."
        )
    if counts.sum() * columns > _MOST_CELLS:
        raise ValueError(
            f"The frequency weights count {counts.sum():,.0f} people, and with {columns} columns "
            f"the limit is {_MOST_CELLS // columns:,}. Count a random sample of them."
        )
    return np.repeat(np.arange(len(counts)), counts.astype(int))


def weight_notices(weights: np.ndarray) -> list[str]:
    """A notice if sampling weights look like counts."""
    if (weights % 1).any() or weights.max(initial=0) <= 1:
        return []
    return [
        "The weights are whole numbers, and were read as sampling weights, so the sample size is "
        f"at most the {np.count_nonzero(weights):,} rows. If they count {weights.sum():,.0f} "
        f"people, say so ({_OPTION})."
    ]
