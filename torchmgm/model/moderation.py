"""How the discrete variables change the dependence between continuous ones."""

import numpy as np
import pandas as pd

from .parameters import Density, product_names


def partial_correlations(density: Density, codes: np.ndarray) -> np.ndarray:
    """(continuous, continuous), where the discrete variables have `codes` (nodes,)."""
    precision = density.precision_at(density.factors.values(codes[:, None]))[0]
    scale = np.sqrt(precision.diagonal())
    partial = 0 - precision / np.outer(scale, scale)
    np.fill_diagonal(partial, 1)
    return partial


def interaction_table(density: Density) -> pd.DataFrame:
    """For each Φ_j, the partial correlation at the reference levels and at that one other level."""
    triples, value = density.products
    _, one, other = triples
    precisions = density.precision[density.factors.continuous.searchsorted(triples[1:])]
    scale = np.sqrt(precisions.prod(0))
    reference, change = density.of_pairs(one, other) / scale, value / scale
    figures = {"at_reference": reference, "at_level": reference + change, "change": change}
    columns = product_names(density.factors, triples) | figures
    order = np.argsort(-np.abs(change), kind="stable")
    return pd.DataFrame({name: column[order] for name, column in columns.items()})
