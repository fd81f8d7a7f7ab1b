"""Errors that are not about the input, and that the command reports in one line all the same."""


class DeviceError(RuntimeError):
    """A device's answers did not hold when the host checked them."""


class DoesNotFit(MemoryError):
    """Memory ran out, and smaller operations did not help."""
