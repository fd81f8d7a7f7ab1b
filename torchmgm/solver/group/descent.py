"""The overlapping group lasso, minimised on working sets of groups.

A group that enters brings all its coefficients, so supports are too large for Hessians. The
problems of a tile share one working set instead: the columns whose groups are all non-zero, or
nearly so, in any of them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..ledger import Check
from ..memory import budget_for
from ..path import extrapolation
from ..smooth.batch import Smooth, Tile, cover
from ..smooth.rows import RowLosses, column_means
from ..threads import raise_if_stopped
from .overlap import FLOOR, Groups, Norms, balance, largest_dual_norm, leap, prox, prune
from .proximal_gradient import Motion, accelerate
from .tile_columns import Centred, TileColumns, columns_first

NEARLY = 0.9  # the share of its radius at which a zero group joins the working set
FIRST_CURVATURE = 30.0
SETTLING_STEPS = 6  # on the norms of zero groups, before their certificate
SLIGHT_OVERLOAD = 0.05  # of the radius. A zero group under it may only need a better balance.
_SETTLED = 1e-12  # a duality gap that leaves the proximal map within about 1e-6
FIRST_LEAP = 2  # the round at one ρ from which norms may leap. Most problems are solved before.


def _spells(on: int, off: int) -> np.ndarray:
    return np.repeat([True, False], [on, off])


# Whether norms leap, by round. Leaping in every round can hold a problem in a cycle, which plain
# steps always leave. So spells of five rounds alternate with pauses of three, and after five spells
# there is a pause of 24 rounds, for the cycles that outlast a short one.
LEAP_ROUNDS = np.outer(_spells(on=5, off=3), _spells(on=5, off=3)).ravel()


@dataclass(frozen=True)
class OverlappingGroups:
    """Σ_g radius_g·‖scale·β over group g‖₂. A group holds all outputs of its columns.

    Columns in no group are free, and scale ∞ excludes a coefficient.
    """

    scales: Tensor  # (targets or problems, coefficients), positive
    owners: Tensor  # (depth, columns): each column's groups, padded with the number of groups
    radii: Tensor  # (groups,)
    # (targets or problems, groups): shares of the radii, where a target leaves some groups free
    shares: Tensor | None = None
    needs_rows = True

    @property
    def frees_more(self) -> bool:
        return self.shares is not None or bool((self.owners[:, 1:] == len(self.radii)).all(0).any())

    def method(self, smooth: Smooth, tol: float) -> "GroupDescent":
        assert isinstance(smooth, RowLosses)
        return GroupDescent(smooth, self, tol)

    def work(self, smooth: Smooth) -> int:
        assert isinstance(smooth, RowLosses)
        return smooth.shape.coefficients + smooth.shape.outputs * smooth.rows * len(smooth.blocks)

    def repeated(self, times: int) -> "OverlappingGroups":
        return replace(self, scales=self.scales.repeat(times, 1))

    def followed_by(self, others: Sequence["OverlappingGroups"]) -> "OverlappingGroups":
        return replace(self, scales=torch.cat([penalty.scales for penalty in (self, *others)]))

    def entry(self, gradient: Tensor, problems: Tensor) -> Tensor:
        scales = self.scales[problems % len(self.scales)]
        force = columns_first(gradient / scales, self.owners.shape[1])
        return largest_dual_norm(Groups(self.owners, self.radii), force)

    def violation(self, gradient: Tensor, value: Tensor, rho: float) -> Tensor:
        columns = self.owners.shape[1]
        groups = Groups(
            self.owners, rho * self.radii * (1 if self.shares is None else self.shares[0])
        )
        scales = columns_first(self.scales, columns)
        point = (columns_first(value, columns) * scales).nan_to_num_(0)
        force = -columns_first(gradient, columns) / scales
        norms = groups.norms(point)
        rest = force - point * groups.spread((groups.radius / norms).nan_to_num_(0, 0))
        # What the zero groups cannot hold of the rest is what their proximal map leaves of it.
        leftovers = []
        for target in range(len(value)):
            zero_groups = Groups(self.owners, groups.radii * (norms[:-1, target, 0] == 0))
            leftovers.append(prox(zero_groups, rest[:, [target]], _SETTLED, max_rounds=20).point)
        return (torch.cat(leftovers, 1) * scales).nan_to_num_(0).abs().amax((0, 2))


class _Checked(NamedTuple):
    """What a check of one tile leaves for the next step."""

    tile: Tile
    point: Tensor
    units: Tensor
    load: Tensor  # by group: the force on a zero group, and ∞ for the others
    doubtful: Tensor  # (problems,): only the certificate of the zero groups is wanting
    leap: Tensor  # by group


class GroupDescent:
    """The `Method` of `OverlappingGroups`.

    Points are coefficients of centred columns, times their scales: (columns, problems, outputs).
    """

    def __init__(self, losses: RowLosses, penalty: OverlappingGroups, tol: float) -> None:
        self.losses, self.shape, self.tol = losses, losses.shape, tol
        self.groups, self.shares = Groups(penalty.owners, penalty.radii), penalty.shares
        self.units = columns_first(penalty.scales.reciprocal(), self.shape.columns)
        self.means = column_means(losses)
        start = losses.intercepts()
        self.budget = budget_for(start.device, start.dtype)
        self.everything = torch.arange(self.shape.columns, device=start.device)
        self.point = start.new_zeros(self.shape.columns, *start.shape)
        self.point[0] = start
        self.ahead, self.previous = self.point.clone(), self.point.clone()
        self.t = start.new_full((len(self.groups.radius), len(start), 1), FLOOR)
        self.previous_t, self.velocity = self.t.clone(), torch.zeros_like(self.t)
        self.tries = torch.zeros(len(start), dtype=torch.long, device=start.device)
        self.leap_rounds = torch.from_numpy(LEAP_ROUNDS).to(start.device)
        self.curvature = start.new_full((len(start), 1), FIRST_CURVATURE)
        self.age = torch.zeros_like(self.curvature)
        self.previous_rho = start.new_full((len(start),), torch.inf)
        self.balanced = False  # whether the last steps saw all columns of the zero groups
        self.built: tuple[list[int], Centred] | None = None  # all columns of some samples

    def check(self, pending: Tensor, rho: Tensor) -> Check:
        capacity = self.budget.tile // 4 // (self.shape.coefficients + self.losses.rows)
        self.rho = rho
        self.checked: list[_Checked] = []
        parts = [self._certify(tile) for tile in cover(pending, capacity, rho.device)]
        problems, value, *figures = (torch.cat(part) for part in zip(*parts, strict=True))
        index = torch.arange(value.shape[1], device=rho.device).expand_as(value)
        return Check(problems, index, value, *figures)

    def _radii(self, problems: Tensor, rho: Tensor) -> Tensor:
        """(groups and the padding, problems, 1)"""
        radii = self.groups.radius * rho[:, None]
        if self.shares is None:
            return radii
        return radii * pad(self.shares[problems % len(self.shares)], (0, 1)).T[:, :, None]

    def _local(self, tile: Tile, wanted: Tensor) -> tuple[Tensor, TileColumns]:
        """The `wanted` columns, or all of them if that is little more."""
        columns = wanted.nonzero()[:, 0]
        if 2 * len(columns) < self.shape.columns:
            centred = Centred.of(self.losses, tile.samples, columns, self.means)
            return columns, TileColumns(self.losses, tile, centred)
        samples = tile.samples.tolist()
        if self.built is None or self.built[0] != samples:
            self.built = samples, Centred.of(self.losses, tile.samples, self.everything, self.means)
        return self.everything, TileColumns(self.losses, tile, self.built[1])

    def _certify(self, tile: Tile) -> tuple[Tensor, ...]:
        raise_if_stopped()
        groups, problems = self.groups, tile.problems
        point = self.point.index_select(1, problems)
        units = self.units.index_select(1, problems % self.units.shape[1])
        unpruned = groups.norms(point)
        pruned = prune(groups, point, unpruned)
        value = pruned * units
        support = value.abs().amax((1, 2)).add_(self.everything == 0)
        columns, local = self._local(tile, support)
        loss, gradient = local.evaluate(self._take(value, columns))
        value[0] -= (local.by_problem(self.means[tile.samples]) * value).sum(0)

        force, radius = gradient.mul_(units).neg_(), self._radii(problems, self.rho[problems])
        t = self.t.index_select(1, problems)
        factors = leap(t, unpruned, radius, self.curvature[problems], self.tries[problems, None])
        if not self.balanced:
            norms = Norms(groups, radius, t, torch.zeros_like(t))
            stiffness = self.curvature[problems]
            norms.settle(torch.addcmul(force, pruned, stiffness), stiffness, SETTLING_STEPS)
            self.t[:, problems] = t = torch.where(groups.norms(pruned) > 0, t, norms.t)
        sizes, load, leftover = balance(groups, pruned, force, radius, t)
        violations = leftover.div_(units).nan_to_num_(0).abs_()
        violation = violations.amax(0).amax(1).where(loss.isfinite(), torch.nan)
        inside = violations.mul_(pruned.sign()).abs_().amax(0).amax(1)
        overload = (load - radius).amax((0, 2))
        doubtful = (
            (inside <= self.tol)
            & (violation > self.tol)
            & (overload < SLIGHT_OVERLOAD * radius.amax((0, 2)))
        )
        load.masked_fill_((sizes > 0) | (t > FLOOR), torch.inf)
        self.checked.append(_Checked(tile, point, units, load, doubtful, factors))
        objective = loss + (sizes * radius).sum((0, 2))
        return problems, value.permute(1, 2, 0).flatten(1), loss, objective, violation

    def _take(self, values: Tensor, columns: Tensor) -> Tensor:
        return values if columns is self.everything else values.index_select(0, columns)

    def _put(self, values: Tensor, columns: Tensor) -> Tensor:
        if columns is self.everything:
            return values
        whole = values.new_zeros(self.shape.columns, *values.shape[1:])
        whole[columns] = values
        return whole

    def improve(self, check: Check, rho: Tensor, moved: Tensor, active: Tensor) -> None:
        counts = [len(checked.tile.problems) for checked in self.checked]
        parts = zip(self.checked, *(x.split(counts) for x in (rho, moved, active)), strict=True)
        self.balanced = True
        for checked, *figures in parts:
            if figures[2].any():
                self._descend(checked, *figures)

    def _descend(self, checked: _Checked, rho: Tensor, moved: Tensor, active: Tensor) -> None:
        raise_if_stopped()
        problems = checked.tile.problems
        radius = self._radii(problems, rho)
        near = (checked.load >= NEARLY * radius) | checked.doubtful[:, None]
        wanted = self.groups.covered(near & active[:, None]).amax((1, 2))
        columns, local = self._local(checked.tile, wanted)
        groups = self.groups if columns is self.everything else self.groups.among(columns)
        self.balanced &= columns is self.everything

        point, ahead, t = self._extrapolate(problems, checked.point, rho, moved)
        self.tries[problems] = tries = (self.tries[problems] + 1) * ~moved
        leaping = self.leap_rounds[tries % len(LEAP_ROUNDS)] & (tries >= FIRST_LEAP)
        t = torch.where(leaping[:, None], t * checked.leap, t).clamp_(min=FLOOR)
        norms = Norms(groups, radius, t, self.velocity.index_select(1, problems) * ~moved[:, None])
        age = self.age[problems] * ~moved[:, None]
        start = Motion(
            self._take(point, columns), self._take(ahead, columns), self.curvature[problems], age
        )
        end = accelerate(local, self._take(checked.units, columns), norms, start)

        # A tile's filling keeps its answers, and so does a problem whose step overflowed.
        finite = end.ahead.sum((0, 2)).isfinite() & norms.t.sum((0, 2)).isfinite()
        chosen = (active & finite).nonzero()[:, 0]
        self.curvature[problems] *= torch.where(finite, 1, 100)[:, None]
        self.point[:, problems[chosen]] = self._put(end.point, columns).index_select(1, chosen)
        self.ahead[:, problems[chosen]] = self._put(end.ahead, columns).index_select(1, chosen)
        self.t[:, problems[chosen]] = norms.t[:, chosen]
        self.velocity[:, problems[chosen]] = norms.velocity[:, chosen]
        self.curvature[problems[chosen]] = end.curvature[chosen]
        self.age[problems[chosen]] = end.age[chosen]

    def _extrapolate(
        self, problems: Tensor, point: Tensor, rho: Tensor, moved: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """For problems that `moved`, follow the line through their last two answers."""
        old, before = self.rho[problems], self.previous_rho[problems]
        pace, new = extrapolation(rho, old, before)[:, None], moved.to(rho.dtype)[:, None]
        self.previous_rho[problems] = torch.where(moved, old, before)
        previous, t = self.previous.index_select(1, problems), self.t.index_select(1, problems)
        start = point.lerp(previous, -pace)
        self.previous[:, problems] = previous.lerp_(point, new)
        previous_t = self.previous_t.index_select(1, problems)
        start_t = torch.maximum(t.lerp(previous_t, -pace), 0.3 * t).clamp_(min=FLOOR)
        self.previous_t[:, problems] = previous_t.lerp_(t, new)
        return start, self.ahead.index_select(1, problems).lerp_(start, new), start_t
