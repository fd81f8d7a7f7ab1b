"""Mixed graphical models in PyTorch: which variables of a table depend on each other directly."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .common.version import __version__ as __version__

# Imported on first use, so that `torchmgm --help` does not wait for torch.
_HOMES = {
    "DeviceError": "common.errors",
    "EdgeBootstrap": "estimators.resampled.bootstrap",
    "StabilitySelection": "estimators.resampled.stability",
    "MixedGraphicalModel": "estimators.fixed",
    "Parameters": "model.parameters",
    "RegularizationPath": "estimators.path",
    "TableWarning": "common.notices",
    "TunedMixedGraphicalModel": "estimators.tuned",
    "inspect_table": "tables.inspection",
    "CentralityStability": "estimators.resampled.case_dropping",
    "NetworkComparison": "estimators.resampled.comparison",
    "TemporalGraphicalModel": "estimators.in_time.temporal",
    "VaryingGraphicalModel": "estimators.in_time.varying",
    "centrality": "estimators.centrality",
    "load": "estimators.loading",
    "read_table": "files.reading",
    "group_lasso_path": "estimators.group_lasso",
}
__all__ = [*_HOMES]

if TYPE_CHECKING:
    from .common.errors import DeviceError as DeviceError
    from .common.notices import TableWarning as TableWarning
    from .estimators.centrality import centrality as centrality
    from .estimators.fixed import MixedGraphicalModel as MixedGraphicalModel
    from .estimators.group_lasso import group_lasso_path as group_lasso_path
    from .estimators.in_time.temporal import TemporalGraphicalModel as TemporalGraphicalModel
    from .estimators.in_time.varying import VaryingGraphicalModel as VaryingGraphicalModel
    from .estimators.loading import load as load
    from .estimators.path import RegularizationPath as RegularizationPath
    from .estimators.resampled.bootstrap import EdgeBootstrap as EdgeBootstrap
    from .estimators.resampled.case_dropping import CentralityStability as CentralityStability
    from .estimators.resampled.comparison import NetworkComparison as NetworkComparison
    from .estimators.resampled.stability import StabilitySelection as StabilitySelection
    from .estimators.tuned import TunedMixedGraphicalModel as TunedMixedGraphicalModel
    from .files.reading import read_table as read_table
    from .model.parameters import Parameters as Parameters
    from .tables.inspection import inspect_table as inspect_table


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f".{_HOMES[name]}", __name__), name)
    if name in ("metrics", "simulate"):
        return import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "metrics", "simulate", "__version__"]
