"""Mean losses computed from the rows of a design."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ..sums import BLOCK_ROWS
from .batch import Restricted, Shape, Tile
from .designs import Design, pick_samples
from .losses import Loss


@dataclass(frozen=True)
class Block:
    """Some rows of every sample."""

    design: Design
    response: Tensor  # (problems, outputs, rows)
    weight: Tensor  # (samples, 1, rows); a sample's weights sum to 1 over all blocks


def split_rows(whole: Block, limit: int) -> tuple[Block, ...]:
    """Blocks of at most `limit` rows, which keep temporaries small and float32 sums short."""
    rows = whole.weight.shape[2]
    if rows <= limit:
        return (whole,)
    length = -(-rows // -(-rows // limit))
    spans = [slice(start, start + length) for start in range(0, rows, length)]
    return tuple(
        Block(
            whole.design.take_rows(span),
            whole.response[:, :, span],
            whole.weight[:, :, span],
        )
        for span in spans
    )


def add_up(parts: Iterable[tuple[Tensor, ...]]) -> tuple[Tensor, ...]:
    """The sum, place by place, of tuples of freshly made tensors."""
    remaining = iter(parts)
    totals = next(remaining)
    for part in remaining:
        for total, term in zip(totals, part, strict=True):
            total += term
    return totals


@dataclass(frozen=True)
class RowLosses:
    """Weighted means of `loss` over the rows: the general form of `Smooth`."""

    loss: Loss
    blocks: tuple[Block, ...]

    @cached_property
    def shape(self) -> Shape:
        block = self.blocks[0]
        samples, (problems, outputs, _) = len(block.weight), block.response.shape
        return Shape(samples, problems // samples, outputs, block.design.width)

    @property
    def quadratic(self) -> bool:
        return self.loss.quadratic

    @property
    def rows(self) -> int:
        """The rows of one block."""
        return self.blocks[0].weight.shape[2]

    def footprint(self, size: int) -> int:
        # Several outputs take twice the copies of the columns, and each output has its rows too.
        outputs = self.shape.outputs
        return size * (self.rows * min(outputs, 2) + size) + (outputs - 1) * self.rows

    def scratch(self) -> int:
        return self.shape.outputs * (self.blocks[0].design.scratch + self.rows)

    def repeated(self, times: int) -> "RowLosses":
        blocks = (replace(b, response=b.response.repeat(times, 1, 1)) for b in self.blocks)
        return RowLosses(self.loss, tuple(blocks))

    def intercepts(self) -> Tensor:
        (mean,) = add_up(
            (block.response.view(self.shape.samples, -1, block.weight.shape[2]) @ block.weight.mT,)
            for block in self.blocks
        )
        return self.loss.intercept(mean.view(self.shape.problems, -1))

    def evaluate(self, tile: Tile, index: Tensor, value: Tensor) -> tuple[Tensor, Tensor]:
        loss, gradient = add_up(self._evaluate(block, tile, index, value) for block in self.blocks)
        return loss, gradient

    def _evaluate(
        self, block: Block, tile: Tile, index: Tensor, value: Tensor
    ) -> tuple[Tensor, Tensor]:
        if self.shape.outputs == 1:
            samples = tile.problems // self.shape.targets
            predictor = block.design.combine(samples, index, value)[:, None]
        else:
            predictor = DenseProblems.of(self, block, tile.problems, index).predict(value)
        response = block.response.index_select(0, tile.problems)
        loss, residual = self.measure(predictor, response, pick_samples(block.weight, tile.samples))
        return loss, block.design.correlate(tile.samples, residual).view(len(loss), -1)

    def measure(self, predictor: Tensor, response: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
        """A tile's losses (problems,) and weighted slopes (samples, targets * outputs, rows)."""
        by_sample = (len(weight), -1, weight.shape[2])
        loss = (self.loss.value(predictor, response).view(by_sample) * weight).sum(2)
        return loss.flatten(), self.loss.slope(predictor, response).view(by_sample).mul_(weight)

    def restrict(self, problems: Tensor, index: Tensor) -> "DenseProblems | _ManyBlocks":
        if len(self.blocks) == 1:
            return DenseProblems.of(self, self.blocks[0], problems, index)

        def blocks(chosen: Tensor) -> Iterable[DenseProblems]:
            return (DenseProblems.of(self, b, problems[chosen], index[chosen]) for b in self.blocks)

        everything = torch.arange(len(problems), device=problems.device)
        return _ManyBlocks(blocks, everything, self.quadratic)


@dataclass(frozen=True)
class DenseProblems:
    """Problems that each have their own columns: a form of `Restricted`."""

    row_loss: Loss
    columns: Tensor  # (problems, k, rows)
    response: Tensor  # (problems, outputs, rows)
    weight: Tensor  # (problems, 1, rows)
    output: Tensor | None = None  # (problems, k): the output that each column feeds, if several

    @classmethod
    def of(
        cls, losses: RowLosses, block: Block, problems: Tensor, index: Tensor
    ) -> "DenseProblems":
        """`problems` on the rows of one block, as functions of coefficients `index`."""
        shape = losses.shape
        samples, output = problems // shape.targets, None
        if shape.outputs > 1:
            output = index // shape.columns
            index = index % shape.columns
        response = block.response.index_select(0, problems)
        weight = block.weight.index_select(0, samples)
        return cls(losses.loss, block.design.columns(samples, index), response, weight, output)

    @property
    def quadratic(self) -> bool:
        return self.row_loss.quadratic

    def take(self, problems: Tensor) -> "DenseProblems":
        parts = (x.index_select(0, problems) for x in (self.columns, self.response, self.weight))
        columns, response, weight = parts
        output = None if self.output is None else self.output[problems]
        return DenseProblems(self.row_loss, columns, response, weight, output)

    @cached_property
    def selector(self) -> Tensor | None:
        """(problems, outputs, k): `output` as a mask."""
        if self.output is None:
            return None
        outputs = torch.arange(self.response.shape[1], device=self.output.device)
        return self.output[:, None] == outputs[:, None]

    def predict(self, value: Tensor) -> Tensor:
        value = value[:, None] if self.selector is None else value[:, None] * self.selector
        return torch.bmm(value, self.columns)

    def loss(self, value: Tensor) -> Tensor:
        return (self.row_loss.value(self.predict(value), self.response) * self.weight[:, 0]).sum(1)

    def losses(self, values: Tensor) -> Tensor:
        (problems, points, k), (_, outputs, rows) = values.shape, self.response.shape
        if self.selector is not None:
            values = (values[:, :, None] * self.selector[:, None]).view(problems, -1, k)
        predictor = torch.bmm(values, self.columns).view(-1, outputs, rows)
        response = self.response[:, None].expand(-1, points, -1, -1).flatten(0, 1)
        by_row = self.row_loss.value(predictor, response).view(problems, points, rows)
        return torch.bmm(by_row, self.weight.mT)[:, :, 0]

    def _gradient(self, predictor: Tensor) -> Tensor:
        residual = self.row_loss.slope(predictor, self.response).mul_(self.weight)
        gradient = torch.bmm(residual, self.columns.mT)
        return gradient[:, 0] if self.selector is None else (gradient * self.selector).sum(1)

    def gradient(self, value: Tensor) -> Tensor:
        return self._gradient(self.predict(value))

    def expand(self, value: Tensor) -> tuple[Tensor, Tensor]:
        predictor = self.predict(value)
        hessian = self.row_loss.hessian(predictor, self.weight, self.columns, self.output)
        return self._gradient(predictor), hessian


@dataclass(frozen=True)
class _ManyBlocks:
    """The sum of `DenseProblems` over blocks, holding one block's columns at a time."""

    blocks: Callable[[Tensor], Iterable[DenseProblems]]  # of some of the problems
    problems: Tensor
    quadratic: bool

    def _parts(self) -> Iterable[DenseProblems]:
        return self.blocks(self.problems)

    def take(self, problems: Tensor) -> "_ManyBlocks":
        return replace(self, problems=self.problems[problems])

    def loss(self, value: Tensor) -> Tensor:
        return add_up((part.loss(value),) for part in self._parts())[0]

    def losses(self, values: Tensor) -> Tensor:
        return add_up((part.losses(values),) for part in self._parts())[0]

    def gradient(self, value: Tensor) -> Tensor:
        return add_up((part.gradient(value),) for part in self._parts())[0]

    def expand(self, value: Tensor) -> tuple[Tensor, Tensor]:
        gradient, hessian = add_up(part.expand(value) for part in self._parts())
        return gradient, hessian


def dense_problems(loss: Loss, columns: Tensor, response: Tensor, weight: Tensor) -> Restricted:
    """`DenseProblems` of one output, in blocks if their rows are many."""
    if columns.shape[2] <= BLOCK_ROWS:
        return DenseProblems(loss, columns, response, weight)
    pieces = (x.split(BLOCK_ROWS, 2) for x in (columns, response, weight))
    whole = [DenseProblems(loss, *piece) for piece in zip(*pieces, strict=True)]

    def blocks(chosen: Tensor) -> Iterable[DenseProblems]:
        return whole if len(chosen) == len(columns) else (block.take(chosen) for block in whole)

    return _ManyBlocks(blocks, torch.arange(len(columns), device=columns.device), loss.quadratic)


def column_means(losses: RowLosses) -> Tensor:
    """(samples, columns), with 0 for the intercept."""
    samples = torch.arange(losses.shape.samples, device=losses.blocks[0].weight.device)
    (means,) = add_up((b.design.correlate(samples, b.weight)[:, 0],) for b in losses.blocks)
    means[:, 0] = 0
    return means


def column_norms(losses: RowLosses) -> Tensor:
    """(samples, columns): the roots of their mean squares."""
    blocks = (replace(b, design=b.design.of_factors(torch.square)) for b in losses.blocks)
    return column_means(replace(losses, blocks=tuple(blocks))).sqrt_()
