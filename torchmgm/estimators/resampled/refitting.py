"""What the analyses that rerun a whole estimator have in common."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import clone

from ...analysis.refits import Graphs, Tested
from ...model.factors import Factors
from ...tables.ranks import without_ranks
from ..fixed import MixedGraphicalModel, base_model
from ..support import checks
from ..support.feedback import progress_bar
from ..support.jobs import Resamples, run_to_the_end
from ..support.recipes import FixedRecipe, Recipe, TunedRecipe
from ..tuned import TunedMixedGraphicalModel

Refittable = MixedGraphicalModel | TunedMixedGraphicalModel


def refittable(
    estimator: Any, default: Callable[[], Refittable] = TunedMixedGraphicalModel
) -> Refittable:
    """A copy of `estimator`, or else the default."""
    if estimator is None:
        return default()
    if not isinstance(estimator, Refittable):
        raise ValueError(
            "estimator must be a MixedGraphicalModel, a TunedMixedGraphicalModel or None, "
            f"not {estimator!r}."
        )
    return clone(estimator)


def recipe_of(model: Refittable) -> FixedRecipe | TunedRecipe:
    if isinstance(model, MixedGraphicalModel):
        return FixedRecipe.of(model)
    return TunedRecipe.of(model, base_model(model.estimator, calibrate=True))


def refit_all(
    recipe: Recipe, resamples: Resamples, checkpoint: Any, label: str, **job: Any
) -> tuple[Graphs, list[str]]:
    """The graph of each of the samples, in order, and any notice of regressions that failed.

    `job` is whatever else a checkpoint should remember.
    """
    checks.optional_path("checkpoint", checkpoint)
    refits, settings = recipe.refits(resamples.table), resamples.settings
    linear = settings.linear_scores or isinstance(refits.estimate, Tested)
    resamples = resamples._replace(
        table=without_ranks(resamples.table),
        settings=replace(settings, linear_scores=linear),
    )
    bar = partial(progress_bar, recipe.options.verbose, label=label, unit="refits")
    record = resamples.checkpoint(checkpoint, estimator=refits.arguments() | job)
    done, graphs = run_to_the_end(refits, Graphs, resamples, record, bar)
    return graphs.take(np.argsort(done)), graphs.failures.report(Factors.of(resamples.table).names)
