"""What any engine is asked, and what it answers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from torch import Tensor

from .refit import RidgeFits
from .threads import Plan

SMALLEST_RHO = 1e-12  # stands in for 0, which would cancel the infinite weights of exclusions
ABOVE_ALL = 1e9  # a ρ at which only the free coefficients are fitted
LEAST_LOSS = 1e-12  # a perfect fit would have the deviance -∞


@dataclass(frozen=True)
class Solutions:
    """Answers for a grid of ρ, on the host. Problems that were not solved hold zeros."""

    loss: Tensor  # (rhos, samples, targets), like the next four
    objective: Tensor
    violation: Tensor
    converged: Tensor
    rounds: Tensor
    slot: Tensor  # (non-zeros,): each coefficient's place in the flattened arrays above
    index: Tensor  # (non-zeros,)
    value: Tensor  # (non-zeros,)

    @property
    def stages_reached(self) -> int:
        """How many values of ρ it took until every problem had been left."""
        solved = (self.loss > 0) | ~self.converged
        with_answers = int(self.slot.numpy().max(initial=0)) // self.loss[0].numel()
        return int(np.flatnonzero(solved.flatten(1).any(1)).max(initial=with_answers)) + 1

    def first(self, stages: int) -> "Solutions":
        """Without the later values of ρ, which no problem may have reached."""
        figures = (self.loss, self.objective, self.violation, self.converged, self.rounds)
        loss, objective, violation, converged, rounds = (figure[:stages] for figure in figures)
        return Solutions(
            loss, objective, violation, converged, rounds, self.slot, self.index, self.value
        )


class Patience(NamedTuple):
    """When a problem may be left, after its first ρ: once its criterion has turned up for good.

    That is rows·deviance + price·terms, where a row's deviance is twice its loss, or the log of a
    squared loss. Its loss is NaN at the values of ρ that it was spared.
    """

    price: float
    margin: float  # over the least criterion so far
    rows: np.ndarray  # (samples,), like the next
    most_terms: np.ndarray


class Request(NamedTuple):
    """What to solve."""

    rhos: Sequence[float]  # best given in decreasing order
    wanted: Tensor | None = None  # (samples, targets), or all problems
    progress: Callable[[int], object] | None = None  # it is told the number of new answers
    patience: Patience | None = None


class Engine(Protocol):
    """Walks a batch down grids of ρ. `PathSolver` is the reference."""

    @property
    def heeds_patience(self) -> bool:
        """Whether it leaves problems by itself. If not, ask for a few values of ρ at a time."""

    def plan_entry(self) -> Plan[float]:
        """The ρ below which the first penalised coefficient enters, for a path not yet begun."""

    def plan(self, request: Request) -> Plan[Solutions]:
        """The work of `PathSolver.solve`, as tasks that may run beside other batches'."""

    def plan_refit(self, index: Tensor, start: Tensor, ridge: Tensor) -> Plan[RidgeFits]:
        """Likewise for `refit.refit`, on a batch of one sample."""
