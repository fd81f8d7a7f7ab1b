"""Run the tuned model's criterion, and say what there is to say about its graph."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..model.problems.regressions import NodeRegressions
from ..model.problems.settings import Settings
from ..resampling import draws
from ..selection import explanations
from ..selection.edge_tests import Examined, screen_walk
from ..selection.grids import tuning_grid
from ..selection.tested_graph import TestedGraph
from ..selection.tuning import Choice, Tuning
from ..tables import Table
from .support import checks
from .support.feedback import pass_bar, progress_bar
from .support.jobs import Resamples, run_job
from .support.recipes import TunedRecipe


def choose(recipe: TunedRecipe, table: Table, settings: Settings, n_jobs: int | None) -> Choice:
    """Pose the regressions, and hand them to the recipe's criterion."""
    criterion, options = recipe.criterion(table), recipe.options
    posed = replace(settings, linear_scores=criterion.linear_scores)
    regressions = NodeRegressions(table, posed)
    walk = screen_walk(regressions) if isinstance(criterion, TestedGraph) else regressions.walk()
    rhos = tuning_grid(walk) if recipe.rhos is None else np.array(recipe.rhos)
    units, random = draws.Units.of(table), checks.generator(recipe.random_state)
    where = options.resources(n_jobs)

    def run(job: Any, samples: list[np.ndarray]) -> list[Any]:
        return run_job(job, Resamples(table, settings, samples, where), options.verbose)

    regression_count = walk.problems * len(rhos)
    with (
        progress_bar(options.verbose, regression_count, "Tuning", "regressions") as bar,
        pass_bar(options.verbose) as testing,
    ):
        return criterion.choose(
            Tuning(regressions, walk, rhos, units, random, bar.update, run, testing)
        )


def explain(recipe: TunedRecipe, table: Table, examined: Examined) -> list[str]:
    """The notices about the graph that was found."""
    notices = explanations.few_groups(table)
    if recipe.other:
        notices += explanations.missed_curves(examined)
    elif recipe.rule.fdr is not None:
        notices += explanations.unexplained_nodes(examined)
    if not examined.graphs.any():
        redundancy = None if recipe.other else explanations.redundancy(table)
        why = f"with {len(table.rows):,} rows, {redundancy or recipe.criterion(table).why_empty}"
        notices.append(f"The graph is empty: {why}. To see weaker edges, fit at a small fixed rho.")
    return notices
