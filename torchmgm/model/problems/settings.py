"""The choices that define the objective, and how closely and where it is solved."""

from dataclasses import dataclass, replace

import numpy as np
import torch

from ..factors import Factors


@dataclass(frozen=True)
class Settings:
    """Checked settings. `MixedGraphicalModel` documents them."""

    kappas: tuple[float, ...]
    penalty: str
    interactions: bool
    rule: str
    calibrate: bool
    tol: float
    max_iter: int
    device: torch.device
    dtype: torch.dtype
    engine: str = "auto"
    linear_scores: bool = False  # whether ordinal and count nodes are fitted by least squares
    # What engine="auto" runs on kernels, on a CPU. A job settles it once, for all its chunks.
    path_kernels: bool = False
    test_kernels: bool = False
    wants_gpu: bool = False  # whether a worker that has been given no device should look for one

    @property
    def precision(self) -> type[np.floating]:
        """`dtype` as NumPy has it."""
        return np.float32 if self.dtype == torch.float32 else np.float64

    @property
    def compiled_paths(self) -> bool:
        return self._on_kernels(self.path_kernels)

    @property
    def compiled_tests(self) -> bool:
        return self._on_kernels(self.test_kernels)

    def _on_kernels(self, if_auto: bool) -> bool:
        wanted = if_auto if self.engine == "auto" else self.engine == "compiled"
        return wanted and self.device.type == "cpu"

    def fitted(self, factors: Factors) -> np.ndarray:
        """(nodes,): the targets, or all under the min rule, which may need any regression."""
        return factors.is_target | (self.rule == "min")

    def on_host(self) -> "Settings":
        return replace(self, device=torch.device("cpu"))

    def move(self, array: np.ndarray) -> torch.Tensor:
        """`array` in the solver's precision, on its device."""
        return torch.from_numpy(array).to(self.dtype).to(self.device)
