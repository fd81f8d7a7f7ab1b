"""The tuned model that an estimator for rows in time fits its graphs with."""

from typing import Any

from sklearn.base import clone

from ..fixed import MixedGraphicalModel
from ..tuned import TunedMixedGraphicalModel

Inner = MixedGraphicalModel | TunedMixedGraphicalModel


def tuned_model(
    estimator: Any, random_state: Any, fdr: float | None = None
) -> TunedMixedGraphicalModel:
    """A copy of `estimator` if it is tuned, and otherwise a tuned model around it."""
    if isinstance(estimator, TunedMixedGraphicalModel):
        return clone(estimator).set_params(**{} if fdr is None else {"fdr": fdr})
    return TunedMixedGraphicalModel(estimator, random_state, fdr=fdr)
