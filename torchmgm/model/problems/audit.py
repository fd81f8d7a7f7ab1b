"""Trust no device blindly: work out some of its certificates again, on the host in float64."""

from dataclasses import replace

import numpy as np
import torch

from ...common.errors import DeviceError
from ...solver import Solutions
from ..factors import Factors
from .families import Family
from .penalties import Calibration, node_penalty
from .settings import Settings

_AUDITED = 3  # regressions of each family, in each call to the solver
# A certificate may be this many tolerances worse than it was reported. That leaves room for the
# group penalty, whose zero groups the host balances in another way.
_TOLERANCES = 3
_ROUNDING = 64  # epsilons of the largest terms in a gradient
_LOSS_ERROR = 1e-3  # relative; the loss of a continuous node sets the scale of its parameters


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
        varying = (np.ptp(values, axis=1) > 0) | (np.arange(len(values)) == 0)
        self.predictors = torch.from_numpy((values - offsets) * varying[:, None])[None]

    def check(self, family: Family, found: Solutions, sample: int, rho: float) -> None:
        """Raise DeviceError unless the fullest of `sample`'s regressions at the last ρ hold."""
        shape, nodes = found.loss.shape, len(family.nodes)
        first = int(np.ravel_multi_index((shape[0] - 1, sample, 0), shape))
        targets = found.slot - first  # those of the first κ are the first `nodes`
        sizes = torch.bincount(targets[(targets >= 0) & (targets < nodes)], minlength=nodes)
        for target in sizes.argsort(descending=True, stable=True)[:_AUDITED].tolist():
            if not sizes[target]:
                return  # the rest were not asked for
            own = targets == target
            alone = replace(
                family, nodes=family.nodes[[target]], responses=family.responses[[target]]
            )
            loss, violation, rounding = self._certify(
                alone, found.index[own], found.value[own], rho
            )
            claimed_loss, claimed = (
                float(x[-1, sample, target]) for x in (found.loss, found.violation)
            )
            # Written so that NaN fails.
            sound = violation <= claimed + _TOLERANCES * self.settings.tol + rounding
            if not (sound and abs(loss - claimed_loss) <= _LOSS_ERROR * (1 + abs(loss)) + rounding):
                device, name = self.settings.device, self.factors.names[alone.nodes[0]]
                raise DeviceError.of(
                    device,
                    f"For {name!r} at rho = {rho:.3g}, it reported a loss of {claimed_loss:.6g} "
                    f"and a KKT violation of {claimed:.2g}, where the host finds {loss:.6g} and "
                    f"{violation:.2g}.",
                )

    def _certify(
        self, family: Family, index: torch.Tensor, value: torch.Tensor, rho: float
    ) -> tuple[float, float, float]:
        """One regression's loss, its violation, and how much of that rounding can explain."""
        design = family.predictors.design(self.predictors)
        outputs = family.responses.shape[1]
        only = torch.zeros(1, dtype=torch.long, device="cpu")
        point = self.values.new_zeros(1, outputs * design.width).index_put_(
            (only, index), value.double()
        )
        used = torch.unique(index % design.width)
        columns = design.columns(only, used[None])
        slopes = point.view(1, outputs, -1)[:, :, used]
        predictor = slopes @ columns
        response = family.response(self.values, self.factors)[0]
        loss = family.loss.value(predictor, response)[0] @ self.weights
        residual = family.loss.slope(predictor, response) * self.weights
        gradient = design.correlate(only, residual).view(1, -1)

        on_host = replace(
            self.settings, kappas=self.settings.kappas[:1], device=only.device, dtype=torch.float64
        )
        penalty = node_penalty(family, self.factors, on_host, self.calibration)
        terms = (slopes.abs() @ columns.abs() + response.abs()).amax(1)
        largest = (columns.abs() * terms * self.weights).sum(2).max()
        rounding = _ROUNDING * torch.finfo(self.settings.dtype).eps * largest
        return float(loss), float(penalty.violation(gradient, point, rho)), float(rounding)
