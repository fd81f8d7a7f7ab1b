"""The ℓ1 weights of a batch, which are too many to list on a wide table.

A weight is its column's, times a scale of its target and output. Each target has a few special
columns, such as its own, which it must not use.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

FREE = 1e-20  # no penalty to speak of, and yet a gradient can be divided by it
MOST_LISTED = 1 << 23  # weights that are listed all the same, which saves launches


@dataclass(frozen=True)
class Weights:
    """The weight is 0 for an intercept, `FREE` for other free ones, and ∞ to exclude.

    Problem p has those of target p modulo the number of targets.
    """

    patterns: Tensor  # (patterns, columns)
    pattern: Tensor  # (targets,): the one that each takes
    scales: Tensor  # (targets, outputs), and ∞ for an output that has only its intercept
    special_column: Tensor  # (targets, any), padded with the intercept's column 0
    special_weight: Tensor  # (targets, any), which no finite scale multiplies

    @classmethod
    def alike(cls, by_column: Tensor, targets: int, outputs: int = 1) -> "Weights":
        """Every target and output has the weights `by_column`."""
        zeros = torch.zeros(targets, 1, dtype=torch.long, device=by_column.device)
        scales = by_column.new_ones(targets, outputs)
        return cls(by_column[None], zeros[:, 0], scales, zeros, by_column.new_zeros(targets, 1))

    def __len__(self) -> int:
        return len(self.pattern)

    @property
    def special_is_free(self) -> Tensor:
        """(targets, any): the special columns that have no penalty, but for the intercept."""
        return (self.special_column > 0) & (self.special_weight < 2 * FREE)

    def rows(self, problems: Tensor) -> Tensor:
        """(problems, coefficients)"""
        targets = problems % len(self)
        return (
            self._build(targets) if self._listed is None else self._listed.index_select(0, targets)
        )

    def all_rows(self) -> Tensor:
        return self._build(torch.arange(len(self), device=self.pattern.device))

    def at(self, problems: Tensor, index: Tensor) -> Tensor:
        """Those of the coefficients `index` (problems, k)."""
        targets = problems % len(self)
        if self._listed is not None:
            return self._listed[targets[:, None], index]
        output, column = index // self.patterns.shape[1], index % self.patterns.shape[1]
        scales = self.scales[targets[:, None], output]
        usual = self.patterns[self.pattern[targets, None], column] * scales
        matches = self.special_column[targets, None] == column[:, :, None]
        special = torch.where(matches, self.special_weight[targets, None], 0).amax(2)
        weights = torch.where(matches.any(2) & scales.isfinite(), special, usual)
        return weights.masked_fill_(column == 0, 0)

    def followed_by(self, others: Sequence["Weights"]) -> "Weights":
        """With the targets of `others`, which have as many patterns and special columns."""
        parts = [
            replace(own, pattern=own.pattern + turn * len(self.patterns))
            for turn, own in enumerate([self, *others])
        ]
        names = ("patterns", "pattern", "scales", "special_column", "special_weight")
        return Weights(*(torch.cat([getattr(own, name) for own in parts]) for name in names))

    def reach(self, norms: Tensor, targets: int, columns: slice) -> Tensor:
        """(samples, targets): the largest of `norms` (samples, columns) over its weight.

        It is taken among `columns`, as if none were special. The batch must have one output.
        """
        problems = torch.arange(len(norms) * targets, device=norms.device).view(-1, targets)
        ratios = norms[:, None, columns] / self.patterns[:, columns]
        by_pattern = ratios.amax(2) if ratios.numel() else ratios.sum(2)
        own = problems % len(self)
        return by_pattern.gather(1, self.pattern[own]) / self.scales[own, 0]

    @cached_property
    def _listed(self) -> Tensor | None:
        few = self.scales.numel() * self.patterns.shape[1] <= MOST_LISTED
        return self.all_rows() if few else None

    def _build(self, targets: Tensor) -> Tensor:
        scales = self.scales[targets, :, None]
        weights = self.patterns[self.pattern[targets], None] * scales
        special = torch.where(scales.isfinite(), self.special_weight[targets, None], torch.inf)
        weights.scatter_(2, self.special_column[targets, None].expand_as(special), special)
        weights[:, :, 0] = 0
        return weights.flatten(1)
