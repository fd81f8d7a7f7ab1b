"""The table of terms: everything that the regression of a node may hold.

The responses are the targets. The predictors are terms of any variable, node or not. A term has
one or more columns, each the product of two factors, of which the left is usually the constant 1.
The columns of expansions are numbered as further factors, after those of `Factors`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np

from ...common.keys import runs
from ..factors import Factors

STRAIGHT = "straight"  # a number, or the indicators of a variable's levels
PRODUCT = "product"


class Role(IntEnum):
    """How a term gets into a regression."""

    TESTED = 0  # tested for every response, whether it is held or not
    HELD = 1  # in every regression, without penalty, and never tested
    SEARCHED = 2  # held only once a test has found it
    PROPOSED = 3  # one of too many to test: held if a penalised fit or a search proposes it


@dataclass(frozen=True)
class Terms:
    """Term v is the straight term of variable v. Expansions follow, and then products."""

    factors: Factors
    kind: np.ndarray  # (terms,), like the next five
    role: np.ndarray
    variable: np.ndarray  # a position in `factors.columns`
    partner: np.ndarray  # a product's other variable, and otherwise -1
    width: np.ndarray
    probed: np.ndarray  # how many of its columns, from the first, test it while it is not held
    left: np.ndarray  # (columns,): the factors of each term's columns, term after term
    right: np.ndarray

    @classmethod
    def of(cls, factors: Factors) -> "Terms":
        """The straight terms."""
        variables = np.arange(len(factors.columns))
        right = np.argsort(factors.column, kind="stable")[1:]
        return cls(
            factors,
            kind=np.full(len(variables), STRAIGHT),
            role=np.where(variables < factors.node_count, Role.TESTED, Role.HELD),
            variable=variables,
            partner=np.full(len(variables), -1),
            width=np.bincount(factors.column[1:]),
            probed=np.bincount(factors.column[1:]),
            left=np.zeros_like(right),
            right=right,
        )

    def with_expansion(
        self, kind: str, variables: np.ndarray, width: int, probed: int | None = None
    ) -> "Terms":
        """With a term of `width` new factors for each of `variables`.

        The first `probed` of all these terms are numbered before the rest, to be read as a block.
        """
        probed = min(probed or width, width)
        count = len(variables)
        numbers = self.factor_count + np.arange(count * width)
        first, rest = np.split(numbers, [count * probed])
        right = np.hstack(
            [first.reshape(count, probed), rest.reshape(count, width - probed)]
        ).ravel()
        terms = self._with(kind, Role.SEARCHED, variables, -1, width, np.zeros_like(right), right)
        terms.probed[len(self) :] = probed
        return terms

    def with_products(self, left: np.ndarray, right: np.ndarray) -> "Terms":
        """With a term for each product of two factors."""
        variable_of = self.factors.column
        return self._with(
            PRODUCT, Role.PROPOSED, variable_of[right], variable_of[left], 1, left, right
        )

    def _with(
        self,
        kind: str,
        role: Role,
        variable: np.ndarray,
        partner: np.ndarray | int,
        width: int,
        left: np.ndarray,
        right: np.ndarray,
    ) -> "Terms":
        by_term: dict[str, Any] = {
            "kind": kind,
            "role": role,
            "variable": variable,
            "partner": partner,
        }
        by_term |= {"width": width, "probed": width}
        added = {name: np.broadcast_to(x, variable.shape) for name, x in by_term.items()}
        added |= {"left": left, "right": right}
        joined: dict[str, Any] = {
            name: np.concatenate([getattr(self, name), x]) for name, x in added.items()
        }
        return replace(self, **joined)

    def __len__(self) -> int:
        return len(self.kind)

    @property
    def nodes(self) -> int:
        """How many there are. Their straight terms come first."""
        return self.factors.node_count

    @cached_property
    def factor_count(self) -> int:
        """With those of the expansions."""
        return int(self.right.max()) + 1

    @cached_property
    def start(self) -> np.ndarray:
        """(terms,): each one's first place in `left` and `right`."""
        return self.width.cumsum() - self.width

    @cached_property
    def variable_of_factor(self) -> np.ndarray:
        """(factor_count,), and -1 for the constant."""
        variables = np.full(self.factor_count, -1)
        variables[self.right] = self.variable.repeat(self.width)
        return variables

    def allowed(self, nodes: np.ndarray, terms: np.ndarray) -> np.ndarray:
        """(nodes, terms), for terms that are no products: which may predict which."""
        return self.factors.allowed(nodes).take(self.variable[terms], 1)

    def with_role(self, role: Role) -> np.ndarray:
        return np.flatnonzero(self.role == role)

    def columns_of(self, terms: np.ndarray | Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """The columns of `terms`, end to end, and for each the place in `terms` that it is of."""
        return runs(self.start[terms], self.width[terms])
