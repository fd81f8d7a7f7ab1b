"""Pose some of a device's penalised regressions to the audit."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from ...common.errors import DeviceError
from ...solver import Solutions
from ...solver.audit import HostRegression
from ...solver.engine import SMALLEST_RHO
from ..factors import Factors
from .families import Family, usable_factors
from .penalties import Calibration, node_penalty
from .settings import Settings

_AUDITED = 3  # regressions of each family, in each call to the solver
# A certificate may be this many tolerances worse than it was reported. That leaves room for the
# group penalty, whose zero groups the host balances in another way.
_TOLERANCES = 3


class Auditor:
    """Holds one sample's `values`, `predictors` (factors, rows) and row `weights`, on the host."""

    def __init__(
        self,
        factors: Factors,
        settings: Settings,
        calibration: Calibration | None,
        values: np.ndarray,
        weights: np.ndarray,
    ) -> None:
        self.factors, self.settings, self.calibration = factors, settings, calibration
        self.values = torch.from_numpy(values)[None]
        self.weights = torch.from_numpy(weights / weights.sum())
        offsets = calibration.offsets[:, None] if calibration else 0
        self.predictors = torch.from_numpy(values - offsets) * usable_factors(self.values, factors)

    def check(self, family: Family, found: Solutions, sample: int, rhos: Sequence[float]) -> None:
        """Raise DeviceError unless the fullest of `sample`'s regressions at its last ρ hold."""
        shape, nodes = found.loss.shape, len(family.nodes)
        stages, samples, _ = np.unravel_index(found.slot.numpy(), shape)
        stage = int(stages[samples == sample].max(initial=0))
        first, rho = (
            int(np.ravel_multi_index((stage, sample, 0), shape)),
            max(rhos[stage], SMALLEST_RHO),
        )
        targets = found.slot - first  # those of the first κ are the first `nodes`
        sizes = torch.bincount(targets[(targets >= 0) & (targets < nodes)], minlength=nodes)
        for target in sizes.argsort(descending=True, stable=True)[:_AUDITED].tolist():
            if not sizes[target]:
                return  # the rest were not asked for
            own = targets == target
            alone = replace(
                family, nodes=family.nodes[[target]], responses=family.responses[[target]]
            )
            claims = (
                float(found.loss[stage, sample, target]),
                float(found.violation[stage, sample, target]),
            )
            if objection := self._objection(alone, found.index[own], found.value[own], rho, claims):
                name = self.factors.names[alone.nodes[0]]
                raise DeviceError.of(
                    self.settings.device, f"For {name!r} at rho = {rho:.3g}, it gave {objection}."
                )

    def _objection(
        self,
        family: Family,
        index: torch.Tensor,
        value: torch.Tensor,
        rho: float,
        claims: tuple[float, float],
    ) -> str | None:
        design = family.predictors.design(self.predictors)
        point = self.values.new_zeros(family.responses.shape[1], design.width)
        point.view(-1)[index] = value.double()
        response = family.response(self.values, self.factors)[0]
        exact = replace(
            self.settings.on_host(), kappas=self.settings.kappas[:1], dtype=torch.float64
        )
        penalty = node_penalty(family, self.factors, exact, self.calibration)
        return HostRegression(family.loss, design, response, self.weights, point).objection(
            *claims,
            lambda gradient: float(penalty.violation(gradient, point.view(1, -1), rho)),
            _TOLERANCES * self.settings.tol,
            self.settings.dtype,
        )
