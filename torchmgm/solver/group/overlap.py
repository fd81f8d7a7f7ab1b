"""The norm Σ_g radius_g·‖β_g‖₂ for groups that overlap, and its proximal map.

The map has no closed form, and shrinking group after group is wrong. But if the groups' norms t_g
at the answer were known, each coefficient would be a ridge estimate:

    β_i = force_i / (stiffness_i + Σ_{g ∋ i} radius_g / t_g)

So the iteration runs on t, one number a group, until ‖β_g‖ = t_g. The vectors radius_g·β_g / t_g
are then the dual solution of Yuan, Liu and Ye (2011), which certifies it. Unlike projected gradient
on those duals, this points even a tiny group exactly the right way, and most groups are tiny.

The support rule: t never falls below `FLOOR`, so zero groups gather near it. A problem's norms are
cut at their widest gap that starts below 1e-6, and groups under the cut are zero, with all their
coefficients. The certificate is computed after that.

Here alone the problems are not the first axis. Points are (columns, problems, outputs), and figures
by group are (groups + 1, problems, 1), so that summing a group is a sum of contiguous rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

# A group can enter at a hundredth of the size of those it overlaps, and so can the next in turn.
# The floor must lie below such chains, and its square within float32.
FLOOR = 1e-13
NEGLIGIBLE = 1e-6
SMALL = 0.1  # of radius / curvature
TINY = 1e-7
LIFT = 1e16  # keeps products of tiny numbers clear of underflow
DAMPING = 0.6  # overlapping groups correct the same imbalance at once


def owner_layers(groups: Sequence[Sequence[int]], columns: int) -> Tensor:
    """(depth, columns), on the host: each column's groups, padded with the number of groups."""
    owners: list[list[int]] = [[] for _ in range(columns)]
    for number, group in enumerate(groups):
        for column in group:
            owners[column].append(number)
    depth = max(1, *map(len, owners))
    padded = [own + [len(groups)] * (depth - len(own)) for own in owners]
    return torch.tensor(padded, device="cpu").T.contiguous()


def _sum_rows(rows: Tensor, chosen: Tensor, starts: Tensor) -> Tensor:
    """Sums over runs of `rows[chosen]`. Unlike `index_add`, this is deterministic on CUDA."""
    return torch.embedding_bag(rows.contiguous(), chosen, starts)[0].unsqueeze(2)


class Groups:
    """Which groups each column is in. One extra group, of radius 0, fills the unused places."""

    def __init__(self, owners: Tensor, radii: Tensor) -> None:
        self.owners, self.radii = owners, radii  # (depth, columns), (groups,)
        self.radius = pad(radii, (0, 1))[:, None, None]
        ranked, places = owners.flatten().sort(stable=True)
        self._starts = torch.searchsorted(ranked, torch.arange(len(radii) + 1, device=radii.device))
        self._members = places % owners.shape[1]
        self._owners = owners.T.flatten()
        self._firsts = torch.arange(0, owners.numel(), len(owners), device=radii.device)

    def among(self, columns: Tensor) -> "Groups":
        return Groups(self.owners[:, columns], self.radii)

    def collect(self, values: Tensor) -> Tensor:
        """The sum of `values` over each group."""
        rows = values.squeeze(2) if values.shape[2] == 1 else values.sum(2)
        return _sum_rows(rows, self._members, self._starts)

    def spread(self, figures: Tensor) -> Tensor:
        """The sum of `figures` over each column's groups."""
        return _sum_rows(figures.squeeze(2), self._owners, self._firsts)

    def norms(self, point: Tensor) -> Tensor:
        return self.collect(point * point).sqrt_()

    def covered(self, chosen: Tensor) -> Tensor:
        """1 for the columns all of whose penalised groups are `chosen`, and 0 for the others."""
        others = (~chosen & (self.radius > 0)).to(self.radius.dtype)
        return (1 - self.spread(others)).clamp_(min=0)


@dataclass
class Norms:
    """The iteration on t, which can be warm-started and run without a look from the host."""

    groups: Groups
    radius: Tensor
    t: Tensor
    velocity: Tensor  # the last change of log t

    def point(self, force: Tensor, stiffness: Tensor) -> Tensor:
        """β for the current t."""
        return force / self.groups.spread(self.radius / self.t).add(stiffness)

    def settle(self, force: Tensor, stiffness: Tensor, steps: int) -> None:
        """Take plain `steps` on t. They damp the ripples that momentum leaves between groups."""
        for _ in range(steps):
            self.t = self._newton(force, stiffness)[0].mul_(self.t).clamp_(min=FLOOR)

    def hurry(self, force: Tensor, stiffness: Tensor, curvature: Tensor, steps: int) -> None:
        """Take `steps` with momentum. `curvature` is each problem's typical `stiffness`."""
        for step in range(steps):
            factor, slack = self._newton(force, stiffness)
            if step == 0:
                # Only small groups that lean on each other need it: they move together, slowly.
                small = torch.addcmul(self.radius, self.t, curvature, value=-1 / SMALL).sign_()
                inertia = torch.minimum(small, (slack - 0.2).sign_()).clamp_(min=0)
            change = factor.log_()
            agreeing = (self.velocity * change).sign_().clamp_(self._constants[0], inertia)
            self.velocity = change.addcmul_(self.velocity.clamp(-1.5, 1.5), agreeing)
            self.t = self.velocity.exp().mul_(self.t).clamp_(min=FLOOR)

    def _newton(self, force: Tensor, stiffness: Tensor) -> tuple[Tensor, Tensor]:
        """Factors for t, and one less the elasticity of ‖β_g‖ in t_g, by which the step divides."""
        groups, one = self.groups, self._constants[1]
        ridge = self.radius / self.t
        divisor = groups.spread(ridge).add(stiffness)
        squares = (force / divisor).square_()
        total = groups.collect(squares)
        # Not `addcdiv`: CUDA's divides before it lifts.
        shares = groups.collect(squares.mul_(LIFT).div_(divisor))
        slack = torch.addcmul(total, ridge, shares, value=-1 / LIFT).div_(total)
        slack.nan_to_num_(1).clamp_(1e-6, DAMPING)
        excess = total.sqrt_().div_(self.t).sub_(one)
        return torch.addcdiv(one, excess, slack, value=DAMPING).clamp_(0.1, 100), slack

    @cached_property
    def _constants(self) -> tuple[Tensor, Tensor]:
        return self.t.new_zeros(()), self.t.new_ones(())


def prune(groups: Groups, point: Tensor, norms: Tensor) -> Tensor:
    """`point`, whose groups have `norms`, with exact zeros by the support rule."""
    norms = norms.clamp(min=FLOOR).masked_fill_(groups.radius == 0, 1)
    ranked = pad(norms[:, :, 0].T, (1, 0), value=FLOOR).sort(1).values
    lower = ranked[:, :-1]
    gaps = (ranked[:, 1:] / lower).mul_(lower <= NEGLIGIBLE)
    return point * groups.covered(norms > lower.gather(1, gaps.argmax(1, keepdim=True)))


def leap(t: Tensor, norms: Tensor, radius: Tensor, curvature: Tensor, turn: Tensor) -> Tensor:
    """Factors for t that move each cluster of small groups by one gradient step.

    The iteration on t multiplies, so a cluster that barely wants to enter would take thousands of
    steps to climb from the floor. A larger cluster would hide a smaller one, so tiny ones are
    moved apart, and the bound on the small ones changes from `turn` to turn.
    """
    tiny = t < TINY
    small = t * curvature < SMALL * radius / 20 ** (turn % 3)
    factors = torch.ones_like(t)
    # Tiny groups only climb: pressed onto the floor, they would lose their balance.
    for members, least in ((~tiny & small, -0.7), (tiny, 0.0)):
        members = members & (radius > 0) & (t > FLOOR)
        sizes = norms * members
        top = sizes.amax(0).clamp_(min=FLOOR)
        sizes /= top
        excess = (1 - t / norms).nan_to_num_(0, 0, 0).clamp_(-0.03, 0.03)
        change = (sizes * radius * excess).sum(0) / (curvature * top * sizes.square().sum(0))
        factors.addcmul_(change.nan_to_num_(0).clamp_(min=least), members)
    return factors


class Balance(NamedTuple):
    """How well a subgradient of the penalty at some point matches a force."""

    norms: Tensor  # by group, of the point
    load: Tensor  # by group: the norm of the force that a zero group is asked to hold
    leftover: Tensor  # like the point: the force that no group holds


def balance(groups: Groups, point: Tensor, force: Tensor, radius: Tensor, t: Tensor) -> Balance:
    """A non-zero group holds radius·β_g/‖β_g‖. Zero groups share the rest, as far as they can."""
    norms = groups.norms(point)
    rest = torch.addcmul(force, groups.spread((radius / norms).nan_to_num_(0, 0)), point, value=-1)
    ridge = (radius / t).mul_(norms == 0).mul_(FLOOR)
    holders = groups.spread(ridge)
    unit = (rest / holders).nan_to_num_(0, 0, 0)
    load = (groups.norms(unit) * ridge).nan_to_num_(0)
    held = groups.spread(ridge * (radius / load).nan_to_num_(1, 1).clamp_(max=1))
    return Balance(norms, load, rest.addcmul_(unit, held, value=-1))


class Prox(NamedTuple):
    """An answer of `prox`. Its distance from the exact one is at most √(2·gap)."""

    point: Tensor
    t: Tensor  # a warm start for a nearby call
    gap: Tensor  # (problems,)


def prox(
    groups: Groups, target: Tensor, tol: float, t: Tensor | None = None, max_rounds: int = 1000
) -> Prox:
    """Minimise ½·‖β − target‖² + Σ_g radius_g·‖β_g‖ until the duality gap is at most `tol`.

    The duals come from `balance`. They are feasible and aligned with the point, so the gap is
    half the squared leftover, and it certifies the zeros too.
    """
    one = target.new_ones(())
    start = groups.norms(target) if t is None else t
    norms = Norms(groups, groups.radius, start.clamp(min=FLOOR), torch.zeros_like(start))
    for turn in range(max_rounds):
        norms.hurry(target, one, one, 16)
        norms.settle(target, one, 4)
        point = norms.point(target, one)
        sizes = groups.norms(point)
        point = prune(groups, point, sizes)
        leftover = balance(groups, point, target - point, groups.radius, norms.t).leftover
        gap = leftover.square_().sum((0, 2)) / 2
        if gap.max() <= tol:
            break
        norms.t = (norms.t * leap(norms.t, sizes, groups.radius, one, one * turn)).clamp_(min=FLOOR)
    return Prox(point, norms.t, gap)


def largest_dual_norm(groups: Groups, force: Tensor) -> Tensor:
    """The least multiple of the radii at which zero groups hold all of `force`, in any problem.

    With no stiffness the iteration on t is a power method. Its heaviest load is an upper bound,
    and ⟨force, β⟩ / penalty(β) is a lower one.
    """
    t = groups.radius.new_ones(len(groups.radius), force.shape[1], 1)
    penalised = groups.radius > 0
    for _ in range(50):
        for _ in range(10):
            point = (force / groups.spread(groups.radius / t)).nan_to_num_(0, 0, 0)
            norms = groups.norms(point) * penalised
            upper = (norms / t).amax((0, 2))
            t = (norms / norms.amax(0)).nan_to_num_(1).clamp_(min=1e-9)
        lower = ((force * point).sum((0, 2)) / (norms * groups.radius).sum((0, 2))).nan_to_num_(0)
        if upper.max() <= lower.max() * (1 + 1e-5):
            break
        contenders = (upper >= lower.max()) | (upper == upper.max())
        force, t = force[:, contenders], t[:, contenders]
    return upper.max()
