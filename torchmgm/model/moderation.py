"""How the discrete variables change the dependence between continuous ones."""

import numpy as np
import pandas as pd

from .parameters import Density, Parameters


def partial_correlations(density: Density, codes: np.ndarray) -> np.ndarray:
    """(continuous, continuous), where the discrete variables have `codes` (nodes,)."""
    precision = density.precision_at(density.factors.values(codes[:, None]))[0]
    scale = np.sqrt(precision.diagonal())
    partial = 0 - precision / np.outer(scale, scale)
    np.fill_diagonal(partial, 1)
    return partial


def interaction_table(density: Density) -> pd.DataFrame:
    """For each Φ_j, the partial correlation at the reference levels and at that one other level."""
    (_, one, other), value = density.products
    scale = np.sqrt(density.pairwise[one, one] * density.pairwise[other, other])
    reference, change = density.pairwise[one, other] / scale, value / scale
    table = Parameters(density).phi.drop(columns="value")
    table = table.assign(at_reference=reference, at_level=reference + change, change=change)
    return table.sort_values("change", key=np.abs, ascending=False, ignore_index=True)
