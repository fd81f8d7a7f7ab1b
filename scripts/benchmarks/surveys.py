"""The speed of what surveys need: ratings, counts, refits, and the checks on a table."""

import subprocess
import tempfile
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd

import torchmgm
from torchmgm.tables import preparation

from . import peers, workloads
from .awkward import autoregression
from .measuring import Options, medians, peak_bytes, print_table, seconds, timed

_REFITS = 1000


def _tuned(options: Options, **settings: object) -> torchmgm.TunedMixedGraphicalModel:
    base = torchmgm.MixedGraphicalModel(calibrate=True, device=options.device, verbose=False)
    return torchmgm.TunedMixedGraphicalModel(base.set_params(**settings))


def _r_seconds(script: str, table: pd.DataFrame, *arguments: float) -> float:
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(path := Path(folder) / "table.csv", index=False)
        command = ["Rscript", peers.HERE / script, path, *map(str, arguments)]
        return float(subprocess.check_output(command, env=peers.ONE_THREAD))


def ratings(options: Options) -> None:
    def row(name: str) -> list[str]:
        table = pd.read_csv(options.shared / "data" / name)
        fits = {kind: partial(_tuned(options, ordinal=kind).fit, table) for kind in ("auto", None)}
        fits["auto"]()
        times = medians(
            {kind: partial(seconds, fit, options.device) for kind, fit in fits.items()},
            options.runs,
        )
        return [
            name,
            f"{times['auto']:.2f}",
            f"{times[None]:.2f}",
            f"{times['auto'] / times[None]:.1f}",
        ]

    print_table(
        ["Default fit", "Ordinal, s", "Continuous, s", "Ratio"],
        map(row, ("bfi.csv", "wenchuan.csv")),
    )


def counts(options: Options) -> None:
    if not peers.commands(["glmnet"]):
        return

    def row(shape: tuple[int, int]) -> list[str]:
        random = np.random.default_rng(0)
        rhos = np.geomspace(0.4, 0.02, 20)
        table = np.exp(0.5 + 0.8 * autoregression(random, *shape).table).apply(random.poisson)
        model = torchmgm.MixedGraphicalModel(
            counts=list(table), device=options.device, verbose=False
        )
        violation = model.path(table, rhos).violation.max()
        sides = {
            "ours": partial(seconds, partial(model.path, table, rhos), options.device),
            "glmnet": partial(_r_seconds, "peer_poisson.R", table, *rhos),
        }
        ours, theirs = medians(sides, options.runs).values()
        return [
            "{:,} × {}".format(*shape),
            f"{ours:.3f}",
            f"{violation:.2e}",
            f"{theirs:.2f}",
            f"{theirs / ours:.1f}×",
        ]

    print_table(
        ["Path of counts", "torchmgm, s", "KKT", "glmnet, s", "Ratio"],
        map(row, [(600, 40), (1000, 100), (5000, 50)]),
    )


def refits(options: Options) -> None:
    """Run this part by itself for its peak, which is that of the whole process."""
    if not peers.commands(["glmnet"]):
        return
    items = pd.read_csv(options.shared / "data" / "bfi.csv").filter(regex=r"^[ACENO]\d").dropna()
    _tuned(options).fit(items)  # start-up is left out on both sides
    before = [_r_seconds("peer_cv.R", items) for _ in range(2)]
    ours = seconds(
        partial(torchmgm.EdgeBootstrap(_tuned(options), _REFITS).fit, items), options.device
    )
    theirs = _REFITS * np.median([*before, _r_seconds("peer_cv.R", items)])
    header = ["Bootstrap refits of bfi's items", "torchmgm, s", "Peak, GB", "cv.glmnet, s", "Ratio"]
    print_table(
        header,
        [
            [
                f"{_REFITS:,}",
                f"{ours:.1f}",
                f"{peak_bytes() / 1e9:.2f}",
                f"{theirs:,.0f}",
                f"{theirs / ours:.0f}×",
            ]
        ],
    )


def checks(options: Options) -> None:
    """The time inside the checks for traps, as a share of the rest of a workload."""

    def row(name: str) -> list[str]:
        run = partial(workloads.load(name, options.shared / "data").run, options.device)
        spent = []

        run()
        names = ("shape_notices", "trap_notices")
        with patch.multiple(
            preparation, **{n: timed(getattr(preparation, n), spent) for n in names}
        ):
            total = seconds(run, options.device)
        return [name, f"{sum(spent):.3f}", f"{sum(spent) / (total - sum(spent)):.1%}"]

    print_table(["Workload", "Checks, s", "They add"], map(row, ("default", "large")))
