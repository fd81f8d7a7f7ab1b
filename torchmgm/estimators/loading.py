"""Read saved estimators. docs/format.md describes the file."""

from typing import Any

from ..common.caller_state import with_own_errstate
from ..common.notices import Notice
from ..common.records import Arrays
from ..common.storage import FORMAT_VERSION, PathLike, read_archive
from ..model.factors import Factors
from ..tables import Continuous, Count, Discrete, Ordinal, PairRules, Variable
from .fixed import MixedGraphicalModel
from .in_time.temporal import TemporalGraphicalModel
from .in_time.varying import VaryingGraphicalModel
from .migrate import migrated
from .resampled.bootstrap import EdgeBootstrap
from .resampled.case_dropping import CentralityStability
from .resampled.comparison import NetworkComparison
from .resampled.stability import StabilitySelection
from .saving import parts_of, restore
from .support import checks
from .tuned import TunedMixedGraphicalModel

_CLASSES = {
    cls.__name__: cls
    for cls in (
        MixedGraphicalModel,
        TunedMixedGraphicalModel,
        StabilitySelection,
        CentralityStability,
        NetworkComparison,
        EdgeBootstrap,
        TemporalGraphicalModel,
        VaryingGraphicalModel,
    )
}


@with_own_errstate
def load(path: PathLike) -> Any:
    """Read an estimator that `save` wrote, on any machine and device.

    Raises ValueError for a file that is truncated, of another kind, or from a newer format.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from sklearn.datasets import load_iris
    >>> from torchmgm import MixedGraphicalModel, load
    >>> model = MixedGraphicalModel().fit(load_iris().data)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     model.save(path := pathlib.Path(folder) / "iris.mgm")
    ...     load(path).edges_.equals(model.edges_)
    True
    """
    header, arrays = read_archive(path, "model")
    try:
        return _estimator(header, arrays, header["version"])
    except Exception as error:  # a garbled array can fail anywhere that it is used
        raise ValueError(
            f"{str(path)!r} is damaged: a part is missing or garbled ({error})."
        ) from None


def _estimator(header: dict[str, Any], arrays: Arrays, version: int) -> Any:
    estimator = _decode(header["estimator"])
    for name, part in header.get("parts", {}).items():
        if name not in parts_of(estimator):
            raise ValueError(f"it has no part {name!r}")
        own = {k.removeprefix(f"{name}/"): x for k, x in arrays.items() if k.startswith(f"{name}/")}
        setattr(estimator, name, part and _estimator(part, own, version))
    variables = tuple(
        _variable(fields, node, arrays) for node, fields in enumerate(header["variables"])
    )
    nodes = len(variables) - header.get("covariates", 0)
    forbidden, unasked, known = (
        tuple(map(tuple, header.get(name, ()))) for name in ("forbidden", "unasked", "known")
    )
    rules = PairRules(forbidden, unasked, known, tuple(header.get("targets", ())))
    factors = Factors(variables[:nodes], variables[nodes:], rules)
    if version < FORMAT_VERSION:
        factors, notices, arrays = migrated(factors, header["notices"], arrays)
    else:
        described = zip(header["notices"], header["notice_facts"], strict=True)
        notices = [
            Notice(text, own["kind"], **own["facts"]) if own else text for text, own in described
        ]
    restore(estimator, factors, header["rows"], notices, arrays)
    return estimator


def _variable(fields: dict[str, Any], node: int, arrays: Arrays) -> Variable:
    name = _decode(fields["name"])
    if "unit" in fields:
        return Count(name, fields["centre"], fields["scale"], fields["unit"])
    if "levels" in fields and "reference" not in fields:
        return Ordinal(name, tuple(fields["levels"]))
    if "levels" in fields:
        return Discrete(name, tuple(fields["levels"]), fields["reference"])
    knots, loadings = (arrays.get(f"{part}_{node}") for part in ("knots", "loadings"))
    return Continuous(
        name, fields["centre"], fields["scale"], knots, fields.get("pseudocount"), loadings
    )


def _decode(value: Any) -> Any:
    if isinstance(value, list):
        return [_decode(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "tuple" in value:
        return tuple(_decode(value["tuple"]))
    if "items" in value:
        return dict(_decode(value["items"]))
    if "dtype" in value:
        return checks.precision(value["dtype"])
    arguments = {key: _decode(item) for key, item in value["arguments"].items()}
    if not checks.is_auto(arguments.get("device", "auto")):
        try:
            checks.devices(arguments["device"], checks.precision(arguments["dtype"]))
        except ValueError:  # saved on a machine with other devices
            arguments["device"] = "auto"
    return _CLASSES[value["class"]](**arguments)
