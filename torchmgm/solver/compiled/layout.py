"""Arrays as the kernels need them. Every axis that is read in vectors is padded."""

import math
from ctypes import addressof, c_char

import numpy as np

PADDING = 16  # the most numbers in a vector
# Columns are worked on for this many rows at a time, and then stay in the cache. It also keeps
# float32 sums short.
STRETCH = 512


def aligned(shape: tuple[int, ...], dtype: np.dtype | type, zeros: bool = True) -> np.ndarray:
    """An array that begins on a cache line. A vector that straddles two loads half as fast."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = (np.zeros if zeros else np.empty)(size + 64, np.uint8)
    return np.ndarray(shape, dtype, memory, -addressof(c_char.from_buffer(memory.data)) % 64)


def padded(length: int) -> int:
    return -(-length // PADDING) * PADDING


def with_padding(array: np.ndarray) -> np.ndarray:
    """`array`, or a copy that ends in zeros, so that its last axis can be read in vectors."""
    length = padded(array.shape[-1])
    if length == array.shape[-1] and array.flags.c_contiguous:
        return array
    longer = aligned((*array.shape[:-1], length), array.dtype)
    longer[..., : array.shape[-1]] = array
    return longer
