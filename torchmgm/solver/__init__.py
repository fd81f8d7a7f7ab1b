"""Batched penalised regressions on any torch device. Knows nothing of graphs."""

from .assemble import Batch, can_compile, pose
from .engine import Engine, Solutions
from .group.descent import OverlappingGroups
from .group.overlap import owner_layers
from .hardware import best_device, full_precision
from .l1.weights import Weights
from .l1.working_sets import WeightedL1
from .memory import budget_for, free_memory
from .path import PathSolver, Penalty
from .smooth.batch import Smooth
from .smooth.designs import DenseDesign, Design, ProductDesign
from .smooth.losses import Logistic, Loss, Multinomial, Squared
from .smooth.ordinal import AdjacentCategories
from .smooth.poisson import Poisson
from .threads import run_all, run_plans

__all__ = [
    "AdjacentCategories",
    "Batch",
    "DenseDesign",
    "Design",
    "Engine",
    "Logistic",
    "Loss",
    "Multinomial",
    "OverlappingGroups",
    "PathSolver",
    "Penalty",
    "Poisson",
    "ProductDesign",
    "Smooth",
    "Solutions",
    "Squared",
    "WeightedL1",
    "Weights",
    "best_device",
    "budget_for",
    "can_compile",
    "free_memory",
    "full_precision",
    "owner_layers",
    "pose",
    "run_all",
    "run_plans",
]
