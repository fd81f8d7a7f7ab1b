"""Batched penalised regressions on any torch device. Knows nothing of graphs."""

from .assemble import first_entry, mean_losses
from .group.descent import OverlappingGroups
from .group.overlap import owner_layers
from .hardware import best_device, free_memory, full_precision
from .l1.working_sets import WeightedL1
from .path import PathSolver, Penalty, Solutions
from .refit import coordinate_models, refit
from .smooth.batch import Smooth
from .smooth.designs import DenseDesign, Design, ProductDesign
from .smooth.losses import Logistic, Loss, Multinomial, Squared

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
