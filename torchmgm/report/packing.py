"""Pack squares on a sheet, as the components of a large graph are."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view


def packed(sides: np.ndarray) -> np.ndarray:
    """The centres of squares of falling `sides`: each goes to the highest free place of a sheet."""
    width = max(sides[0], 1.05 * np.sqrt(np.square(sides).sum()))
    cell = sides[-1] / 4
    filled = np.zeros(int(width / cell) + 2)  # how far down, along the sheet's width
    centres = np.zeros((len(sides), 2))
    for place, side in enumerate(sides):
        cells = round(side / cell)
        tops = sliding_window_view(filled, cells).max(1)
        left = tops.argmin()
        filled[left : left + cells] = tops[left] + side
        centres[place] = left * cell + side / 2, -tops[left] - side / 2
    return centres
