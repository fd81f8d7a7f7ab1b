"""The arguments of a `MixedGraphicalModel`, checked once, as one value."""

from dataclasses import dataclass, replace
from typing import Any

from ...common.notices import warn
from ...evidence.fitter import kernels_are_ready
from ...evidence.imputation import impute
from ...evidence.memory import check_whole_fit
from ...evidence.samples import Kinds
from ...model.factors import Factors
from ...model.problems.families import screening_notices
from ...model.problems.placement import on_best_device, with_engines
from ...model.problems.settings import Settings
from ...resampling.workers import Resources
from ...tables import Coding, Table, as_frame, prepare, split_off
from ...tables.hidden import hidden_notices, with_hidden
from ...tables.ranks import columns_to_rank, rank_notices, with_ranks
from ...tables.traps.batches import batch_notices
from ...tables.traps.serial import serial_notices
from . import checks
from .feedback import announce


@dataclass(frozen=True)
class Purpose:
    """What an estimator is about to do with its table."""

    fits: int = 1  # about how many, which decides whether the job is worth a GPU
    ranks: bool = False  # whether columns that are far from normal are replaced by normal scores
    imputed: bool = True  # otherwise the cells that are to be imputed stay NaN
    tested: bool = False  # whether every pair is tested
    kinds: Kinds = ()  # of term, that are searched


@dataclass(frozen=True)
class Options:
    """How to read a table, and how and where to solve its regressions."""

    coding: Coding
    settings: Settings
    device: Any  # as it was given
    verbose: bool | str
    row_order: bool = True  # whether to say so if rows depend on those before them
    imputes: bool = True  # unless the caller knows better how to

    @classmethod
    def of(cls, model: Any) -> "Options":
        """From the public arguments of a `MixedGraphicalModel`."""
        settings = _settings(model)
        coding = Coding(
            model.discrete,
            model.continuous,
            checks.choice("missing", model.missing, "drop", "impute"),
            checks.choice("standardize", model.standardize, True, False),
            checks.choice("transform", model.transform, None, "nonparanormal", "clr"),
            checks.choice("frequency_weights", model.frequency_weights, True, False),
            ordinal=model.ordinal,
            counts=model.counts,
            covariates=model.covariates,
            forbidden=model.forbidden,
            known=model.known,
            targets=model.targets,
            composition=model.composition,
            hidden=checks.number_or_auto("hidden", model.hidden),
        )
        if coding.composition is not None and coding.transform != "clr":
            raise ValueError(
                "composition names the columns of transform='clr' (--transform clr). Add that."
            )
        verbose = checks.choice("verbose", model.verbose, "auto", True, False)
        return cls(coding, settings, model.device, verbose)

    def prepare(
        self, X: Any, sample_weight: Any, groups: Any, purpose: Purpose
    ) -> tuple[Table, Settings]:
        """Code the table and pass on its notices. Weights and groups may be names of columns."""
        frame, (sample_weight, groups) = split_off(
            as_frame(X), sample_weight=sample_weight, groups=groups
        )
        coding = replace(self.coding, clustered=self.coding.clustered or groups is not None)
        table = prepare(frame, coding, sample_weight).grouped(groups)
        factors = Factors.of(table)
        settings = self.placed(factors, len(table.rows), purpose.fits)
        table = replace(
            table, notices=(*table.notices, *screening_notices(factors, settings.interactions))
        )
        check_whole_fit(table, factors, settings, purpose.tested, purpose.kinds)
        if purpose.ranks and (chosen := columns_to_rank(table)).any():
            table = with_ranks(table, chosen, coding.standardize)
            table = replace(table, notices=(*table.notices, *rank_notices(table, chosen)))
        if coding.hidden:
            table = with_hidden(table, coding.hidden)
        elif self.row_order and (purpose.tested or purpose.fits == 1):  # not for a mere path
            table = replace(
                table, notices=(*table.notices, *(batch_notices(table) or hidden_notices(table)))
            )
        if self.row_order:
            table = replace(table, notices=(*table.notices, *serial_notices(table)))
        announce([*table.notices])
        imputed = purpose.imputed and self.imputes
        return impute(table, settings, purpose.kinds) if imputed else table, settings

    def refuse_targets(self, analysis: str) -> None:
        if self.coding.targets is not None:
            raise ValueError(f"{analysis} needs the whole graph. Leave out targets (--target).")

    def placed(self, factors: Factors, rows: int, fits: int) -> Settings:
        """The settings, with the engines and any unnamed device that suit a job of `fits`."""
        settings = with_engines(factors, rows, self.settings, fits, kernels_are_ready)
        automatic = checks.is_auto(self.device)
        return on_best_device(factors, rows, settings, fits) if automatic else settings

    def resources(self, n_jobs: Any, chunk_size: Any = None) -> Resources:
        """Checked devices and workers."""
        if n_jobs is not None and checks.whole("n_jobs", n_jobs, least=-64) == 0:
            raise ValueError("n_jobs cannot be 0. Use None for one process, or -1 for one a core.")
        automatic = checks.is_auto(self.device)
        devices = [] if automatic else checks.devices(self.device, self.settings.dtype)
        size = None if chunk_size is None else checks.whole("chunk_size", chunk_size)
        return Resources(tuple(devices), n_jobs, size)


def _settings(model: Any) -> Settings:
    dtype = checks.precision(model.dtype)
    settings = Settings(
        kappas=(checks.number("kappa", model.kappa),),
        penalty=checks.choice("penalty", model.penalty, "weighted", "lasso", "group"),
        interactions=checks.choice("interactions", model.interactions, True, False),
        rule=checks.choice("rule", model.rule, "max", "min"),
        calibrate=checks.choice("calibrate", model.calibrate, True, False),
        tol=checks.number("tol", model.tol),
        max_iter=checks.whole("max_iter", model.max_iter),
        device=checks.devices("cpu" if checks.is_auto(model.device) else model.device, dtype)[0],
        dtype=dtype,
        engine=checks.engine(model.engine),
    )
    if settings.engine == "compiled" and settings.device.type != "cpu":
        warn("engine='compiled' has no effect: it runs only on a CPU.", UserWarning)
    if settings.calibrate and model.kappa not in (0.1, 1):
        warn(f"kappa={model.kappa} has no effect, because calibration sets it to 1.", UserWarning)
    return settings
