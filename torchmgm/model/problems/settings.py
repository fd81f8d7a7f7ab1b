"""The choices that define the objective, and how closely and where it is solved."""

from dataclasses import dataclass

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
    wants_gpu: bool = False  # whether a worker that has been given no device should look for one
