"""A bucket of regressions with its tests, on tensors. `CompiledFits` has the same methods."""

import numpy as np
import torch
from torch import Tensor

from . import dropping, score_tests, wald_tests
from .guards import on_host
from .node_fits import NodeFits
from .score_tests import Guarding, newton_steps


class TensorFits(NodeFits):
    """Tests are arrays on the host, whose last axis has the fields of `TermTests`."""

    def test_held_terms(self) -> np.ndarray:
        """(problems, slots, 4)"""
        return on_host(wald_tests.test_held_terms(self))

    def test_other_terms(
        self, wanted: np.ndarray, tested: np.ndarray, guarding: Guarding
    ) -> np.ndarray:
        """(problems, wanted, 4) for the `wanted` terms, and zeros but where they are `tested`."""
        return score_tests.test_other_terms(self, wanted, tested, guarding)

    def drop_edges(self, edges: dropping.Edges) -> np.ndarray:
        """(2, edges): the deviance that each saves, and its degrees of freedom."""
        return dropping.drop_edges(self, edges)

    def swaps(self, pulls: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """(problems, 1 or slots, nodes): what each node's Newton step would do.

        These are what it explains, how far it moves each held term's pull·β, and what it adds to
        the variance of that.
        """
        nodes = self.samples.terms.nodes
        explained = pulls.new_zeros(len(pulls), 1, nodes)
        moved, variance = pulls.new_zeros(2, *pulls.shape[:2], nodes)
        for steps in newton_steps(self, np.arange(nodes)):
            places = self.samples.upload(steps.places)
            by_coefficient = torch.einsum("psk,ptwk->ptsw", pulls, steps.on_held)
            explained[..., places] = steps.explained[:, None]
            moved[..., places] = (by_coefficient * steps.step[:, :, None]).sum(3).mT
            variance[..., places] = (
                (by_coefficient @ steps.covariance).mul_(by_coefficient).sum(3).mT
            )
        return explained, moved, variance
