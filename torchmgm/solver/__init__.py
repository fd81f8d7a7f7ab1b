"""Batched penalised regressions on any torch device. Knows nothing of graphs."""

from .assemble import first_entry, mean_losses
from .designs import DenseDesign, Design, ProductDesign
from .group_lasso import OverlappingGroups
from .hardware import best_device, free_memory, full_precision
from .lasso import WeightedL1
from .losses import Logistic, Loss, Multinomial, Squared
from .overlap import owner_layers
from .path import PathSolver, Penalty, Solutions
from .refit import coordinate_models, refit
from .smooth import Smooth

__all__ = [
    "DenseDesign",
    "Design",
    "Logistic",
    "Loss",
    "Multinomial",
    "OverlappingGroups",
    "PathSolver",
    "Penalty",
    "ProductDesign",
    "Smooth",
    "Solutions",
    "Squared",
    "WeightedL1",
    "best_device",
    "coordinate_models",
    "first_entry",
    "free_memory",
    "full_precision",
    "mean_losses",
    "owner_layers",
    "refit",
]
