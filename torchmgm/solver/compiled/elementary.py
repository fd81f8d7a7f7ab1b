"""exp and log on vectors."""

import math
from typing import Any

import numpy as np

from .lanes import fill, kernel, larger, nearest, power_of_two, width

_EXP_SERIES = np.array([1 / math.factorial(power) for power in range(14)])
_LOG_SERIES = np.array([2 / (2 * power + 1) for power in range(17)])
# log 2 in two parts. The first has few bits, so its whole multiples are exact.
_LOG_2_HEAD, _LOG_2_TAIL = 0.693359375, -2.12194440054690583e-4
_LEAST_EXPONENT = -60.0  # below this a chance matters to nothing, and would soon be a denormal


@kernel
def exp(x: Any, like: np.ndarray) -> Any:
    """exp x, for x up to 80, to the last bits of the precision of `like`."""
    x = larger(_LEAST_EXPONENT, x)
    halvings = nearest(x * (1 / math.log(2)))
    rest = x - halvings * _LOG_2_HEAD - halvings * _LOG_2_TAIL
    terms = 8 if width(like) == width(_LOG_SERIES) * 2 else 14
    series = fill(like, _EXP_SERIES[terms - 1])
    for power in range(terms - 2, -1, -1):
        series = series * rest + _EXP_SERIES[power]
    return series * power_of_two(halvings)


@kernel
def log_1_plus(x: Any, like: np.ndarray) -> Any:
    """log(1 + x), for x from 0 to 1, as twice an inverse hyperbolic tangent."""
    ratio = x / (2.0 + x)
    square = ratio * ratio
    terms = 7 if width(like) == width(_LOG_SERIES) * 2 else 17
    series = fill(like, _LOG_SERIES[terms - 1])
    for power in range(terms - 2, -1, -1):
        series = series * square + _LOG_SERIES[power]
    return series * ratio
