"""Batched penalised regressions on any torch device. Knows nothing of graphs."""

from .assemble import entry_points, mean_losses
from .designs import DenseDesign, Design, ProductDesign
from .hardware import free_memory, full_precision
from .lasso import WeightedL1
from .losses import Logistic, Loss, Multinomial, Squared
from .path import PathSolver, Penalty, Solutions
from .smooth import Smooth

__all__ = [
    "DenseDesign",
    "Design",
    "Logistic",
    "Loss",
    "Multinomial",
    "PathSolver",
    "Penalty",
    "ProductDesign",
    "Smooth",
    "Solutions",
    "Squared",
    "WeightedL1",
    "entry_points",
    "free_memory",
    "full_precision",
    "mean_losses",
]
