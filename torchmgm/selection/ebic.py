"""Choose each node's ρ by the extended BIC."""

from dataclasses import dataclass

import numpy as np

from .tuning import Choice, Tuning


@dataclass
class ExtendedBIC:
    """Each term costs log n + 2·gamma·log(predictors)."""

    gamma: float
    why_empty = "no term improves any regression by more than EBIC charges for it"
    linear_scores = False

    def choose(self, tuning: Tuning) -> Choice:
        regressions = tuning.regressions
        predictors = np.zeros(len(regressions.factors.variables))
        for family in regressions.families:
            predictors[family.nodes] = family.predictors.pairs.shape[1]
        price = np.log(regressions.table.effective_rows) + 2 * self.gamma * np.log(predictors)
        path = tuning.explore(price)
        return tuning.choice_at(path, path.criterion, path.best_steps())
