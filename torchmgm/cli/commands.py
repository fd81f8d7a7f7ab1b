"""What the commands do with their arguments."""

import csv
import io
import sys
import warnings
from argparse import Namespace
from collections.abc import Hashable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from ..common.notices import count
from ..files.reading import read_table
from ..tables import find_columns
from ..tables.inspection import inspect_table
from . import terminal

if TYPE_CHECKING:
    from ..estimators.base import GraphEstimator

_FILE_OPTIONS = ["sheet", "sep", "decimal", "encoding", "header", "skip_rows", "header_rows"]
_FILE_OPTIONS += ["transpose", "max_size"]
_ROLES = {"weights": "sample_weight", "groups": "groups", "by": "by", "paired": "paired"}
_MODEL_OPTIONS = ["rho", "kappa", "penalty", "interactions", "rule", "standardize"]
_MODEL_OPTIONS += ["transform", "missing", "tol", "max_iter", "frequency_weights", "engine"]


def run(options: Namespace) -> None:
    """Run the command that `options` names, showing each warning as a notice."""
    notices: list[str] = []

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in notices:
            notices.append(str(message))
            terminal.say(f"Notice: {message}")

    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding=None if sys.stdout.isatty() else "utf-8", errors="replace")
    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = show
        (_inspect if options.command == "inspect" else _fit)(options, notices)


def _named(frame: pd.DataFrame, values: list[str] | None, flag: str) -> list[Hashable]:
    """The columns in lists like A,B. A name that holds a comma may stand alone, or in quotes."""
    items: list[str | int] = []
    for value in values or []:
        parts = [value] if value in frame else next(csv.reader([value], skipinitialspace=True), [])
        for part in filter(None, map(str.strip, parts)):
            items.append(int(part) if part not in frame and part.isdecimal() else part)
    return find_columns(frame, items, flag)


def _ordinal(frame: pd.DataFrame, values: list[str], chosen: set[Hashable]) -> Any:
    """The argument `ordinal`, from values like A,B or auto or A=low<mid<high."""
    orders: dict[Hashable, list[str] | None] = {}
    for value in values:
        name, _, levels = value.partition("=")
        if value == "auto" and value not in frame:
            orders[value] = None
        elif "<" in levels and value not in frame:
            orders |= dict.fromkeys(
                chosen.intersection(_named(frame, [name], "--ordinal")), levels.split("<")
            )
        else:
            orders = {
                name: None for name in _named(frame, [value], "--ordinal") if name in chosen
            } | orders
    return "auto" if values == ["auto"] else orders or None


def _read(options: Namespace) -> tuple[pd.DataFrame, dict[str, Any], dict[str, pd.Series]]:
    """The chosen columns, the kinds declared for them, and the weights and groups."""
    reading = {key: getattr(options, key) for key in _FILE_OPTIONS}
    every_column = not any(getattr(options, flag, None) for flag in ("columns", "exclude", *_ROLES))
    frame = read_table(options.table, na_values=options.na, _every_column=every_column, **reading)
    if not getattr(options, "quiet", False):
        terminal.say(f"Read {count(len(frame), 'row')} and {count(frame.shape[1], 'column')}.")
    roles = {}
    for flag, role in _ROLES.items():
        if value := getattr(options, flag, None):
            if len(names := _named(frame, [value], f"--{flag}")) != 1:
                raise ValueError(f"--{flag} takes one column, not {value!r}.")
            roles[role] = frame[names[0]]
    chosen = set(_named(frame, options.columns, "--columns") or frame.columns)
    chosen -= {
        *_named(frame, options.exclude, "--exclude"),
        *(role.name for role in roles.values()),
    }
    kinds: dict[str, Any] = {}
    for kind in ("covariates", "discrete", "continuous", "counts"):
        names = _named(frame, getattr(options, kind), f"--{kind}")
        chosen |= {*names} if kind == "covariates" else set()  # they need not be in --columns too
        kinds[kind] = [name for name in names if name in chosen] or None
    if moderators := _named(frame, getattr(options, "moderators", None), "--moderators"):
        kinds["moderators"] = moderators
        chosen |= {*moderators}
    kinds["ordinal"] = _ordinal(frame, options.ordinal or [], chosen)
    if pairs := [
        _named(frame, [pair], "--forbidden") for pair in getattr(options, "forbidden", None) or []
    ]:
        kinds["forbidden"] = [pair for pair in pairs if chosen.issuperset(pair)]
    return frame.loc[:, frame.columns.isin(chosen)], kinds, roles


def _inspect(options: Namespace, notices: list[str]) -> None:
    frame, kinds, roles = _read(options)
    table = inspect_table(frame, **kinds, groups=roles.get("groups"))
    print(terminal.aligned(table))
    used = frame.loc[:, ~table["kind"].isin(["set aside", "error"]).to_numpy()]
    columns, rows = count(used.shape[1], "column"), count(len(used.dropna()), "complete row")
    terminal.say(f"{columns} can be used, with {rows}.")


def _fit(options: Namespace, notices: list[str]) -> None:
    from ..estimators.saving import summary_of
    from ..report.bundle import check_folder
    from ..report.exports import table_csv

    if options.out:
        check_folder(options.out)
    frame, kinds, roles = _read(options)
    if options.frequency_weights and not options.weights:
        raise ValueError("--frequency-weights needs the column that holds them: --weights COLUMN.")
    if "groups" in roles and options.command == "fit" and options.rho is not None:
        raise ValueError(
            "--groups has no effect with --rho, which tests and resamples nothing. Leave out --rho."
        )
    estimator = _analysis(options, _estimator(options, kinds)).fit(frame, **roles)
    estimator.notices_ = list(notices)
    summary = summary_of(estimator)
    if options.out:
        title = "Standard input" if options.table == "-" else Path(options.table).name
        written = estimator.export(options.out, title)
        summary.append(f"Wrote {', '.join(path.name for path in written)} to {options.out}.")
    if not options.quiet:
        terminal.say(*summary)
    if not sys.stdout.isatty():
        sys.stdout.write(table_csv(_result(options, estimator)))
    elif options.command == "centrality":
        terminal.show_central(_result(options, estimator))
    else:
        terminal.show_strongest(
            estimator.differences_ if options.command == "compare" else estimator.evidence_
        )


def _result(options: Namespace, estimator: Any) -> pd.DataFrame:
    """The table that is piped."""
    if options.command == "centrality":
        from ..estimators.resampled.case_dropping import node_table

        return node_table(estimator)
    if options.command == "compare":
        return estimator.differences_
    return estimator.edges_ if getattr(options, "fdr", None) is None else estimator.evidence_


def _analysis(options: Namespace, estimator: Any) -> Any:
    """`estimator`, inside the analysis that the command asks for, if any."""
    from ..estimators.resampled.case_dropping import CentralityStability
    from ..estimators.resampled.comparison import NetworkComparison

    if options.command not in ("centrality", "compare"):
        return estimator
    run = {"random_state": options.seed, "n_jobs": options.jobs, "checkpoint": options.checkpoint}
    if options.command == "compare":
        return NetworkComparison(estimator, options.permutations, **run)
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
        keys = ("rhos", "kappas", "threshold", "max_false_edges", "checkpoint")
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
