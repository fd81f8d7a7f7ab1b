"""What the commands do with their arguments."""

import io
import os
import sys
import warnings
from argparse import Namespace
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from ..common.notices import Notice, count
from ..tables.inspection import inspect_table
from . import columns, terminal

if TYPE_CHECKING:
    from ..estimators.base import GraphEstimator

_RESULTS = {
    "compare": "differences_",
    "bootstrap": "intervals_",
    "temporal": "temporal_",
    "varying": "changes_",
}
_MODEL_OPTIONS = ["rho", "kappa", "penalty", "interactions", "rule", "standardize"]
_MODEL_OPTIONS += ["transform", "missing", "tol", "max_iter", "frequency_weights", "engine"]
_MODEL_OPTIONS += ["hidden"]


def run(options: Namespace) -> None:
    """Run the command that `options` names, showing each warning as a notice."""
    notices: list[str] = []

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in notices:
            given = message.args[0] if isinstance(message, Warning) and message.args else None
            notices.append(given if isinstance(given, Notice) else str(message))
            terminal.say(f"Notice: {message}")

    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding=None if sys.stdout.isatty() else "utf-8", errors="replace")
    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = show
        {"inspect": _inspect, "show": _show}.get(options.command, _fit)(options, notices)


def _inspect(options: Namespace, notices: list[str]) -> None:
    frame, kinds, roles = columns.read(options)
    table = inspect_table(frame, **kinds, groups=roles.get("groups"))
    print(terminal.aligned(table))
    used = frame.loc[:, ~table["kind"].isin(["set aside", "error"]).to_numpy()]
    usable, rows = count(used.shape[1], "column"), count(len(used.dropna()), "complete row")
    terminal.say(f"{usable} can be used, with {rows}.")


def _fit(options: Namespace, notices: list[str]) -> None:
    from ..estimators.saving import summary_of
    from ..report.bundle import check_folder
    from ..report.exports import table_csv

    if options.out:
        check_folder(options.out)
        _refuse_to_replace_inputs(options)
    frame, kinds, roles = columns.read(options)
    if options.frequency_weights and not options.weights:
        raise ValueError("--frequency-weights needs the column that holds them: --weights COLUMN.")
    if "groups" in roles and options.command == "fit" and options.rho is not None:
        raise ValueError(
            "--groups has no effect with --rho, which tests and resamples nothing. Leave out --rho."
        )
    communities = columns.communities(frame, getattr(options, "communities", None))
    estimator = _analysis(options, _estimator(options, kinds), communities)
    if options.command == "temporal":  # it takes the names of its roles
        given = {role: pd.DataFrame(own).rename(columns=str) for role, own in roles.items()}
        frame = frame.assign(**{name: own[name] for own in given.values() for name in own})
        roles = {role: [*own] if role == "day" else own.columns[0] for role, own in given.items()}
    estimator.fit(frame, **roles)
    estimator.notices_ = list(notices)
    summary = summary_of(estimator)
    if options.out:
        title = "Standard input" if options.table == "-" else Path(options.table).name
        colours = {"communities": communities} if options.command in ("fit", "stability") else {}
        written = estimator.export(options.out, title, **colours)
        summary.append(f"Wrote {', '.join(path.name for path in written)} to {options.out}.")
    if not options.quiet:
        terminal.say(*summary)
    if not sys.stdout.isatty():
        sys.stdout.write(table_csv(_result(options, estimator)))
    elif options.command == "centrality":
        terminal.show_central(_result(options, estimator))
    else:
        terminal.show_strongest(getattr(estimator, _RESULTS.get(options.command, "evidence_")))


def _show(options: Namespace, notices: list[str]) -> None:
    from ..estimators.base import GraphEstimator
    from ..estimators.loading import load
    from ..estimators.saving import summary_of
    from ..report.exports import table_csv

    path = options.model / "model.mgm" if options.model.is_dir() else options.model
    model = load(path)
    if not isinstance(model, GraphEstimator):
        raise ValueError(
            f"show takes the model of fit or stability. {str(path)!r} is a {type(model).__name__}: "
            "load it in Python."
        )
    _cut_anew(model, options)
    around = columns.named(pd.DataFrame(columns=model.nodes_), options.around, "--around") or None
    table = model.edges_ if model.evidence_ is None else model.evidence_
    table = table if around is None else model.neighbours(around, options.depth)
    summary = summary_of(model)
    if options.out:
        written = model.export(
            options.out, path.absolute().parent.name, around=around, depth=options.depth
        )
        summary.append(f"Wrote {', '.join(path.name for path in written)} to {options.out}.")
    if not options.quiet:
        terminal.say(*(f"Notice: {notice}" for notice in model.notices_), *summary)
    if sys.stdout.isatty():
        terminal.show_strongest(table)
    else:
        plain = around is None and options.fdr is None and options.max_false_edges is None
        sys.stdout.write(table_csv(model.edges_ if plain else table))


def _cut_anew(model: Any, options: Namespace) -> None:
    if options.threshold is not None:
        if not hasattr(model, "set_threshold"):
            raise ValueError("--threshold needs the frequencies of torchmgm stability.")
        model.set_threshold(options.threshold)
    elif options.fdr is not None or options.max_false_edges is not None:
        if not hasattr(model, "set_error"):
            raise ValueError("A fit at one rho has no tests to cut. Fit it again without --rho.")
        model.set_error(options.fdr, options.max_false_edges)


def _refuse_to_replace_inputs(options: Namespace) -> None:
    """Raise ValueError if a result in the folder --out would take the place of a given file."""
    from ..report.bundle import result_files

    given = [options.table, getattr(options, "checkpoint", None)]
    for flag in ("communities", "forbidden", "known"):
        given += getattr(options, flag, None) or []
    for name, source in product(result_files(options.command), filter(None, given)):
        if _is_same_file(options.out / name, source):
            raise ValueError(
                f"--out {options.out} would replace {str(options.out / name)!r}, which this run "
                "reads, with a result of that name. Choose another folder, or rename the file."
            )


def _is_same_file(result: Path, source: str | Path) -> bool:
    try:
        status = os.fstat(sys.stdin.fileno()) if source == "-" else Path(source).stat()
        return os.path.samestat(result.stat(), status)
    except (OSError, ValueError):  # one of them is no file, or is yet to be written
        return result.absolute() == Path(source).absolute()


def _result(options: Namespace, estimator: Any) -> pd.DataFrame:
    """The table that is piped."""
    if options.command == "centrality":
        from ..estimators.resampled.case_dropping import node_table

        return node_table(estimator)
    if options.command in _RESULTS:
        return getattr(estimator, _RESULTS[options.command])
    tested = (
        getattr(options, "fdr", None) is not None or getattr(options, "assumption", "") == "normal"
    )
    return estimator.evidence_ if tested else estimator.edges_


def _analysis(options: Namespace, estimator: Any, communities: Any) -> Any:
    """`estimator`, inside the analysis that the command asks for, if any."""
    if options.command in ("fit", "stability"):
        return estimator
    from ..estimators.in_time.temporal import TemporalGraphicalModel
    from ..estimators.in_time.varying import VaryingGraphicalModel
    from ..estimators.resampled.bootstrap import EdgeBootstrap
    from ..estimators.resampled.case_dropping import CentralityStability
    from ..estimators.resampled.comparison import NetworkComparison

    run = {"random_state": options.seed}
    if options.command == "temporal":
        return TemporalGraphicalModel(estimator, options.lags, detrend=options.detrend, **run)
    if options.command == "varying":
        bandwidth = "auto" if options.bandwidth is None else options.bandwidth
        return VaryingGraphicalModel(estimator, options.points, bandwidth=bandwidth, **run)
    run |= {"n_jobs": options.jobs, "checkpoint": options.checkpoint, "communities": communities}
    if options.command == "compare":
        permutations = "auto" if options.permutations is None else options.permutations
        return NetworkComparison(estimator, permutations, **run)
    if options.command == "bootstrap":
        return EdgeBootstrap(estimator, options.resamples, options.level, measure="strength", **run)
    return CentralityStability(estimator, options.resamples, **run)


def _estimator(options: Namespace, kinds: dict[str, Any]) -> "GraphEstimator":
    from ..estimators.fixed import MixedGraphicalModel
    from ..estimators.resampled.stability import StabilitySelection
    from ..estimators.tuned import TunedMixedGraphicalModel

    given = {key: value for key, value in vars(options).items() if value is not None}
    moderators = kinds.pop("moderators", None)
    if moderators and options.rho is not None:
        raise ValueError("--moderators needs the tests, which --rho does not run. Leave out --rho.")
    model = MixedGraphicalModel(
        **{key: given[key] for key in _MODEL_OPTIONS if key in given},
        **kinds,
        calibrate=given.get(
            "calibrate", given.keys().isdisjoint(["rho", "kappa", "kappas", "threshold"])
        ),
        verbose=not options.quiet,
    )
    if options.float64:
        model.dtype = "float64"
    if options.device:
        model.device = options.device.split(",") if "," in options.device else options.device
    shared = {"estimator": model, "random_state": options.seed, "n_jobs": options.jobs}
    if options.command == "stability":
        keys = (
            "rhos",
            "kappas",
            "threshold",
            "max_false_edges",
            "checkpoint",
            "fdr",
            "assumption",
            "ranks",
        )
        return StabilitySelection(
            n_subsamples=options.subsamples,
            **{key: getattr(options, key) for key in keys},
            **shared,
        )
    if options.rho is None:
        return TunedMixedGraphicalModel(
            criterion=options.criterion or "lfdr",
            fdr=options.fdr,
            ranks=options.ranks,
            curves=options.curves,
            moderators=moderators,
            **shared,
        )
    return model
