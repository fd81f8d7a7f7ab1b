"""Write one file of each kind that a release saves, with what it must mean when it is read.

    PYTHONPATH=FOLDER_OF_THE_RELEASE python tests/data/make_format.py tests/data/format-N/complete

It uses only what release 0.2.0 had, so that it runs on that release too.
"""

import shutil
import sys
import warnings
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd

import torchmgm
from torchmgm import (
    CentralityStability,
    EdgeBootstrap,
    MixedGraphicalModel,
    NetworkComparison,
    StabilitySelection,
    TunedMixedGraphicalModel,
)
from torchmgm.resampling.checkpoint import Checkpoint

CHUNK = 3  # samples that each checkpoint has finished


def tables():
    """The plain table, one with gaps, and one with skew, a rating, a count and a curve."""
    plain = pd.read_csv(Path(__file__).with_name("table.csv"))
    holed = plain.assign(a=plain["a"].mask(plain.index % 9 == 0))
    varied = plain.assign(
        c=np.exp(plain["c"]).round(3),
        rating=np.digitize(plain["a"], [-1, 0, 1]),
        visits=np.exp(plain["d"] / 2 + plain["a"] / 3).round(),
        bowl=(plain["d"] ** 2 + np.cos(7 * plain.index) / 3).round(3),
    )
    return plain, holed, varied


def models():
    """Each model that predicts, and its table."""
    _, holed, varied = tables()
    declared = {"ordinal": ["rating"], "counts": ["visits"], "covariates": ["site"]}
    settings = MixedGraphicalModel(calibrate=True, forbidden=[("a", "d")], **declared)
    return {
        "ranked": (TunedMixedGraphicalModel(), varied),
        "declared": (TunedMixedGraphicalModel(settings, fdr=0.2), varied),
        "ebic": (TunedMixedGraphicalModel(criterion="ebic"), varied),
        "imputed": (MixedGraphicalModel(missing="impute", transform="nonparanormal"), holed),
    }


def jobs():
    """Each job that keeps a checkpoint, its table, the other arguments of `fit`, and its result."""
    plain, holed, varied = tables()
    imputing = MixedGraphicalModel(missing="impute")
    stability = StabilitySelection(imputing, [0.3, 0.2], n_subsamples=6, threshold=0.6)
    comparison = NetworkComparison(MixedGraphicalModel(0.2), 4)
    return {
        "stability": (stability, holed, {}, "edges_"),
        "bootstrap": (EdgeBootstrap(TunedMixedGraphicalModel(), 6), varied, {}, "intervals_"),
        "centrality": (CentralityStability(n_resamples=10), plain, {}, "centrality_"),
        "comparison": (comparison, plain, {"by": "ill"}, "differences_"),
    }


def write_models(folder):
    for name, (model, table) in models().items():
        model.fit(table).save(folder / f"{name}.mgm")
        model.evidence_.to_csv(folder / f"{name}-evidence.csv", index=False)
        model.predict(table.head(5)).to_csv(folder / f"{name}-predictions.csv", index=False)


def write_series(folder):
    """From format 3 on."""
    plain = tables()[0].assign(who=np.arange(len(tables()[0])) // 10)
    temporal = torchmgm.TemporalGraphicalModel().fit(plain, subject="who")
    temporal.save(folder / "temporal.mgm")
    temporal.temporal_.to_csv(folder / "temporal-result.csv", index=False)
    temporal.forecast(plain.head(5)).to_csv(folder / "temporal-forecasts.csv", index=False)
    varying = torchmgm.VaryingGraphicalModel(n_points=3).fit(plain, "who")
    varying.save(folder / "varying.mgm")
    varying.changes_.to_csv(folder / "varying-result.csv", index=False)


def write_jobs(folder):
    for name, (job, table, arguments, result) in jobs().items():

        def write_and_keep_first(checkpoint, done, record, write=Checkpoint.write, name=name):
            write(checkpoint, done, record)
            if len(done) == CHUNK:
                shutil.copy(checkpoint.path, folder / f"{name}.checkpoint")

        with patch.object(Checkpoint, "write", write_and_keep_first):
            job.set_params(checkpoint="whole", chunk_size=CHUNK).fit(table, **arguments)
        Path("whole").unlink()
        if hasattr(job, "save"):
            job.save(folder / f"{name}.mgm")
            getattr(job, result).to_csv(folder / f"{name}-result.csv", index=False)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    target = Path(sys.argv[1])
    target.mkdir(parents=True)  # fails if it exists: released files are never rewritten
    write_models(target)
    write_jobs(target)
    if hasattr(torchmgm, "TemporalGraphicalModel"):
        write_series(target)
