"""The choices that define the objective, and how closely and where it is solved."""

from dataclasses import dataclass, replace

import numpy as np
import torch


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
    fits: int = 1  # of the whole job, so that all its chunks run on one engine
    wants_gpu: bool = False  # whether a worker that has been given no device should look for one

    @property
    def precision(self) -> type[np.floating]:
        """`dtype` as NumPy has it."""
        return np.float32 if self.dtype == torch.float32 else np.float64

    def on_host(self) -> "Settings":
        return replace(self, device=torch.device("cpu"))

    def move(self, array: np.ndarray) -> torch.Tensor:
        """`array` in the solver's precision, on its device."""
        return torch.from_numpy(array).to(self.dtype).to(self.device)
