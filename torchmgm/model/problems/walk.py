"""Node regressions on some samples, on their way down ρ."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, cast

import numpy as np
import torch

from ...solver import (
    AdjacentCategories,
    Batch,
    Engine,
    Poisson,
    Solutions,
    first_entry,
    full_precision,
    run_plans,
)
from ...solver.memory import keep_freed_memory
from ...solver.path import ABOVE_ALL, SMALLEST_RHO
from ..coefficients import Failures, SolvedRegressions
from ..edges import adjacency
from ..factors import Factors
from .answers import coefficients_of, intercepts_of, mark_edges
from .audit import Auditor
from .families import Family
from .penalties import varies_with_kappa
from .settings import Settings

if TYPE_CHECKING:
    from ...solver.l1.compiled.path import CompiledPath

Progress = Callable[[int], object]

_LONG_STEP = 2e9  # multiplications in the full gradients: about 0.1 s
_LEAST_LOSS = 1e-12  # a perfect fit would have the deviance -∞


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
    def lanes(self) -> int:
        """How many values of ρ every family can solve side by side."""
        return min(len(getattr(engine, "lane_starts", [0])) for engine in self.engines)

    def entry(self) -> float:
        """The ρ below which the first penalised coefficient of any regression is non-zero.

        Ask before the first `solve`.
        """
        settings = self.settings
        free: list[Solutions | None] = [None] * len(self.batches)
        with full_precision(settings.device):
            if all(hasattr(engine, "plan_entry") for engine in self.engines):
                entries = [cast("CompiledPath", engine).plan_entry() for engine in self.engines]
                return max(run_plans(entries, partial(full_precision, settings.device)))
            if self.factors.covariates:
                engines = (batch.engine(settings.tol, settings.max_iter) for batch in self.batches)
                plans = [engine.plan([ABOVE_ALL], None, None) for engine in engines]
                free = [*run_plans(plans, partial(full_precision, settings.device))]
            pairs = zip(self.batches, free, strict=True)
            return max(first_entry(batch.smooth, batch.penalty, own) for batch, own in pairs)

    def solve(
        self,
        rhos: Sequence[float] | np.ndarray,
        wanted: np.ndarray | None = None,
        progress: Progress | None = None,
    ) -> SolvedRegressions:
        """Fits at decreasing `rhos`, for the `wanted` (samples, kappas, nodes) if given."""
        return self._by_node(self._solutions(rhos, wanted, progress), len(rhos))

    def solve_for_graphs(self, rhos: np.ndarray) -> tuple[np.ndarray, SolvedRegressions, Failures]:
        """Every fit's graph, the fits at the last ρ, and all failures.

        The graphs are (fits, nodes, nodes), with their edges above the diagonal only.
        """
        solutions = self._solutions(rhos)
        kappas = len(self.settings.kappas)
        last = self._by_node([found.at_last_rho() for found in solutions], 1)
        if self.settings.rule != "max":  # a parameter's estimates must be matched
            named = self._by_node(solutions, len(rhos))
            graphs = adjacency(named, self.factors, self.settings.rule)
            return np.triu(graphs), last, named.failures()
        nodes = len(self.factors.variables)
        linked = np.zeros((len(rhos) * self.samples * kappas, nodes + 1, nodes + 1), bool)
        unconverged = np.zeros(nodes, int)
        for family, found in zip(self.families, solutions, strict=True):
            copies = self._copies(family)
            mark_edges(linked.reshape(-1, copies, *linked.shape[1:]), found, family, self.factors)
            failed = ~found.converged.numpy().reshape(-1, len(family.nodes))
            unconverged[family.nodes] = copies * failed.sum(0)
        worst = np.max([found.violation.numpy().max() for found in solutions])
        return linked[:, :-1, :-1], last, Failures(unconverged, float(worst))

    def _solutions(
        self,
        rhos: Sequence[float] | np.ndarray,
        wanted: np.ndarray | None = None,
        progress: Progress | None = None,
    ) -> list[Solutions]:
        settings = self.settings
        grid = [float(rho) for rho in rhos]
        keep_freed_memory()
        with full_precision(settings.device):
            # The last families have the most levels and the longest tasks, so they go first.
            plans = [
                engine.plan(grid, self._chosen(family, wanted), progress)
                for family, engine in zip(self.families[::-1], self.engines[::-1], strict=True)
            ]
            solutions = run_plans(plans, partial(full_precision, settings.device))[::-1]
        if settings.device.type != "cpu":
            for family, found in zip(self.families, solutions, strict=True):
                self._auditor.check(family, found, self.samples - 1, max(grid[-1], SMALLEST_RHO))
        return solutions

    def deviances(self, loss: np.ndarray) -> np.ndarray:
        """The deviances of mean losses (…, samples, nodes), up to a constant for each node.

        A continuous node's variance is estimated, and so is a count's dispersion.
        """
        by_row = 2 * loss
        for family, batch in zip(self.families, self.batches, strict=True):
            own = loss[..., family.nodes]
            if isinstance(family.loss, Poisson):
                perfect, ratio = _poisson_scales(batch, self.samples)
                by_row[..., family.nodes] = ratio * np.log((own - perfect).clip(min=_LEAST_LOSS))
            elif family.loss.quadratic:
                by_row[..., family.nodes] = np.log(own.clip(min=_LEAST_LOSS))
        return self.sizes[:, None] * by_row

    def deviance_rounding(self, loss: np.ndarray) -> np.ndarray:
        """How far rounding can move the `deviances` of mean losses (samples, nodes).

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

    def _by_node(self, solutions: list[Solutions], stages: int) -> SolvedRegressions:
        nodes = len(self.factors.variables)
        kappas = len(self.settings.kappas)
        shape = (stages, self.samples, kappas, nodes)
        figures = np.zeros((3, *shape))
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
    mean = (counts * weight).sum(2, keepdim=True).clamp(min=_LEAST_LOSS)
    variance = ((counts - mean).square() * weight).sum(2).clamp(min=_LEAST_LOSS)
    entropy = (counts * counts.clamp(min=_LEAST_LOSS).log() * weight).sum(2)
    mean = mean[:, :, 0]
    deviance = 2 * (entropy - mean * mean.log())
    return (mean - entropy).cpu().numpy(), (deviance * mean / variance).cpu().numpy()
