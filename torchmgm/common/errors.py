"""Errors that are not about the input, and that the command reports in one line all the same."""


class DeviceError(RuntimeError):
    """A device's answers did not hold when the host checked them."""

    @classmethod
    def of(cls, device: object, difference: str) -> "DeviceError":
        return cls(
            f"The answers of {device} are wrong. {difference} Use --device cpu (device='cpu'), "
            f"and report what `torchmgm check --device {device}` prints."
        )


class DoesNotFit(MemoryError):
    """Memory ran out, and smaller operations did not help."""


class TooDense(DoesNotFit, ValueError):
    """A matrix of all pairs was asked for, and would not fit in memory."""
