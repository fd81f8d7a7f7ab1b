"""Node regressions on some samples, on their way down ρ."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import torch

from ...solver import (
    AdjacentCategories,
    Batch,
    Engine,
    Poisson,
    Solutions,
    full_precision,
    run_plans,
)
from ...solver.engine import LEAST_LOSS, Patience, Request
from ...solver.memory import keep_freed_memory
from ..coefficients import SolvedRegressions
from ..factors import Factors
from .answers import coefficients_of, intercepts_of
from .audit import Auditor
from .families import Family
from .penalties import varies_with_kappa
from .settings import Settings

Progress = Callable[[int], object]

_LONG_STEP = 5e8  # multiplications in the full gradients: about 10 ms


@dataclass(frozen=True)
class Walk:
    """Paths in progress. Each call to `solve` is warm-started from the last."""

    factors: Factors
    settings: Settings
    families: list[Family]
    batches: list[Batch]  # one for each family, like the next
    engines: list[Engine]
    sizes: np.ndarray  # (samples,): Kish's effective numbers of rows
    offsets: np.ndarray  # (samples or 1, factors): subtracted from the predictors
    audit: Callable[[], Auditor]  # of the last sample

    @property
    def samples(self) -> int:
        return len(self.sizes)

    @property
    def problems(self) -> int:
        """The number of regressions at one ρ."""
        return sum(batch.smooth.shape.problems for batch in self.batches)

    @property
    def steps_are_long(self) -> bool:
        """Whether one value of ρ takes far longer than a call to `solve` does by itself."""
        shapes = ((batch.smooth.shape, batch.whole.weight.shape[2]) for batch in self.batches)
        work = sum(shape.problems * shape.coefficients * rows for shape, rows in shapes)
        return work >= _LONG_STEP and all(batch.compiled for batch in self.batches)

    @property
    def heeds_patience(self) -> bool:
        """No engine knows the dispersion that a count's deviance has."""
        counts = any(isinstance(family.loss, Poisson) for family in self.families)
        return not counts and all(engine.heeds_patience for engine in self.engines)

    def entry(self) -> float:
        """The ρ below which the first penalised coefficient of any regression is non-zero.

        Ask before the first `solve`.
        """
        with full_precision(self.settings.device):
            plans = [engine.plan_entry() for engine in self.engines]
            return max(run_plans(plans, partial(full_precision, self.settings.device)))

    def solve(
        self,
        rhos: Sequence[float] | np.ndarray,
        wanted: np.ndarray | None = None,
        progress: Progress | None = None,
        patience: Patience | None = None,
    ) -> SolvedRegressions:
        """Fits at decreasing `rhos`, for the `wanted` (samples, kappas, nodes) if given.

        With `patience`, they end at the last ρ that any regression reached.
        """
        factors = self.factors
        request = Request([float(rho) for rho in rhos], None, progress, patience)
        if not (factors.rules.targets and self.settings.rule == "min"):
            return self._by_node(self._solutions(request, wanted))

        # The min rule needs the other end's estimate too, but only where a target has one.
        wanted = factors.is_target if wanted is None else wanted & factors.is_target
        solutions = self._solutions(request, wanted)
        found, reached = self._by_node(solutions), request.rhos[: len(solutions[0].loss)]
        other_ends = np.zeros(factors.node_count + 1, bool)  # the last takes the factors of no node
        other_ends[factors.node[np.r_[found.terms.left, found.terms.right]]] = True
        wanted = other_ends[:-1] & ~factors.is_target
        return found.with_nodes_of(self._by_node(self._solutions(Request(reached), wanted)), wanted)

    def _solutions(self, request: Request, wanted: np.ndarray | None) -> list[Solutions]:
        settings = self.settings
        keep_freed_memory()
        with full_precision(settings.device):
            # The last families have the most levels and the longest tasks, so they go first.
            plans = [
                engine.plan(request._replace(wanted=self._chosen(family, wanted)))
                for family, engine in zip(self.families[::-1], self.engines[::-1], strict=True)
            ]
            solutions = run_plans(plans, partial(full_precision, settings.device))[::-1]
        if settings.device.type != "cpu":
            for family, found in zip(self.families, solutions, strict=True):
                self._auditor.check(family, found, self.samples - 1, request.rhos)
        if request.patience:
            stages = max(found.stages_reached for found in solutions)
            solutions = [found.first(stages) for found in solutions]
        return solutions

    def close(self) -> None:
        """Give back the memory of the paths, which on a wide table the tests will need."""
        self.batches.clear()
        self.engines.clear()

    def deviances(self, loss: np.ndarray) -> np.ndarray:
        """The deviances of mean losses (…, samples, nodes), up to a constant for each node.

        A continuous node's variance is estimated, and so is a count's dispersion.
        """
        by_row = 2 * loss
        for family, batch in zip(self.families, self.batches, strict=True):
            own = loss[..., family.nodes]
            if isinstance(family.loss, Poisson):
                perfect, ratio = _poisson_scales(batch, self.samples)
                by_row[..., family.nodes] = ratio * np.log((own - perfect).clip(min=LEAST_LOSS))
            elif family.loss.quadratic:
                by_row[..., family.nodes] = np.log(own.clip(min=LEAST_LOSS))
        return self.sizes[:, None] * by_row

    def deviance_rounding(self, loss: np.ndarray) -> np.ndarray:
        """How far rounding can move the `deviances` of mean losses (…, samples, nodes).

        A deviance is the rows times a mean, so on a long table a mean's last bit matters. A squared
        loss is what is left of a variance of about 1, and has the rounding of that.
        """
        error = np.finfo(self.settings.precision).eps * np.maximum(np.abs(loss), 1)
        return np.abs(self.deviances(loss + error) - self.deviances(loss))

    @cached_property
    def _auditor(self) -> Auditor:
        return self.audit()

    def _copies(self, family: Family) -> int:
        """How many values of κ each of the family's answers stands for."""
        return 1 if varies_with_kappa(family, self.settings) else len(self.settings.kappas)

    def _chosen(self, family: Family, wanted: np.ndarray | None) -> torch.Tensor | None:
        """The `wanted` among a family's problems, (samples, targets)."""
        if wanted is None:
            return None
        shape = (self.samples, len(self.settings.kappas), len(self.factors.variables))
        mask = np.broadcast_to(wanted, shape)[:, :, family.nodes]
        varies = varies_with_kappa(family, self.settings)
        return torch.from_numpy(mask.reshape(self.samples, -1) if varies else mask.any(1))

    def _by_node(self, solutions: list[Solutions]) -> SolvedRegressions:
        stages = len(solutions[0].loss)
        nodes = len(self.factors.variables)
        kappas = len(self.settings.kappas)
        shape = (stages, self.samples, kappas, nodes)
        figures = np.zeros((3, *shape))
        figures[:2] = np.nan
        converged = np.ones(shape, bool)
        thresholds = np.zeros((*shape, most_points(self.families)))
        for family, found in zip(self.families, solutions, strict=True):
            layout = (stages, self.samples, -1, len(family.nodes))
            for place, figure in enumerate([found.loss, found.objective, found.violation]):
                figures[place][..., family.nodes] = figure.numpy().reshape(layout)
            converged[..., family.nodes] = found.converged.numpy().reshape(layout)
            if isinstance(family.loss, AdjacentCategories):
                own = family.loss.thresholds(intercepts_of(found, family))
                thresholds[..., family.nodes, : own.shape[-1]] = own[:, :, None]
        loss, objective, violation = figures.reshape(3, -1, nodes)
        thresholds = thresholds.reshape(*loss.shape, thresholds.shape[-1])
        return SolvedRegressions(
            loss,
            objective,
            violation,
            converged.reshape(-1, nodes),
            thresholds,
            coefficients_of(
                [*zip(solutions, self.families, map(self._copies, self.families), strict=True)]
            ),
        )


def most_points(families: Sequence[Family]) -> int:
    """The most levels of any node that has thresholds."""
    ordinal = (f for f in families if isinstance(f.loss, AdjacentCategories))
    return max((family.responses.shape[1] + 1 for family in ordinal), default=0)


def _poisson_scales(batch: Batch, samples: int) -> tuple[np.ndarray, np.ndarray]:
    """(samples, nodes): the loss of a perfect fit, and the deviance over Pearson's dispersion.

    Among many zeros the deviance understates the dispersion, and this ratio makes up for it.
    """
    counts = batch.whole.response.unflatten(0, (samples, -1))[:, :, 0]
    weight = batch.whole.weight
    mean = (counts * weight).sum(2, keepdim=True).clamp(min=LEAST_LOSS)
    variance = ((counts - mean).square() * weight).sum(2).clamp(min=LEAST_LOSS)
    entropy = (counts * counts.clamp(min=LEAST_LOSS).log() * weight).sum(2)
    mean = mean[:, :, 0]
    deviance = 2 * (entropy - mean * mean.log())
    return (mean - entropy).cpu().numpy(), (deviance * mean / variance).cpu().numpy()
