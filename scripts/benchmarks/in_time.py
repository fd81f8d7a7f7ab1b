"""Temporal and varying graphs, against the ordinary default fit of the same table."""

import runpy
from functools import partial

import numpy as np
import pandas as pd

from torchmgm import (
    MixedGraphicalModel,
    TemporalGraphicalModel,
    TunedMixedGraphicalModel,
    VaryingGraphicalModel,
)

from .measuring import Options, medians, print_table, seconds


def against_ordinary_fits(options: Options) -> None:
    series = runpy.run_path(str(options.shared / "series.py"))
    settings = MixedGraphicalModel(calibrate=True, device=options.device)
    temporal, ordinary = TemporalGraphicalModel(settings), TunedMixedGraphicalModel(settings)
    diary = pd.read_csv(options.shared / "data" / "mood_diary.csv").drop(columns="dayno")
    aging = series["VARYING"]["changing"](np.random.default_rng(0)).table
    few, many = (series["many_people"](n, 14, 5)(np.random.default_rng(0)) for n in (40, 400))
    pairs = {
        "the mood diary, and its ordinary fit": (
            partial(temporal.fit, diary, day="date", time="beepno"),
            partial(ordinary.fit, diary.drop(columns=["date", "beepno"])),
        ),
        "20 points with their bandwidth, and the ordinary fit": (
            partial(VaryingGraphicalModel(settings).fit, aging, "age"),
            partial(ordinary.fit, aging),
        ),
        "a diary of 400 subjects, and one of 40": (
            partial(temporal.fit, many.table, **many.roles),
            partial(temporal.fit, few.table, **few.roles),
        ),
    }
    rows = []
    for name, jobs in pairs.items():
        sides = {str(side): partial(seconds, job, options.device) for side, job in enumerate(jobs)}
        first, second = medians(sides, options.runs).values()
        rows.append([name, f"{first:.2f}", f"{second:.2f}", f"{first / second:.1f}"])
    print_table(["Jobs", "First, s", "Second, s", "Ratio"], rows)
