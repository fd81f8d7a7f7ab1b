"""Write models of a release, each with every array and table that it offers, and a checkpoint.

    PYTHONPATH=FOLDER_OF_THE_RELEASE python -m data.make_release data/release-N    # in tests/

These complete the files of `make_format.py`. It uses only what release 0.3.0 had.
"""

import shutil
import sys
import warnings
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd

from torchmgm import (
    EdgeBootstrap,
    MixedGraphicalModel,
    StabilitySelection,
    TunedMixedGraphicalModel,
)
from torchmgm.resampling.checkpoint import Checkpoint

from .make_format import tables

CHUNK = 4  # half-samples that the checkpoint has finished
MATRICES = """adjacency_ edge_weights_ edge_strengths_ p_values_ q_values_ z_scores_ z_threshold_
    expected_false_edges_ rho_ objective_ frequencies_ grid_frequencies_ rhos_ threshold_
    edge_budget_ lower_ upper_"""
TABLES = "edges_ evidence_ interactions_ intervals_ centrality_intervals_"


def models():
    """Each estimator, and its table."""
    plain, holed, varied = tables()
    imputing = MixedGraphicalModel(calibrate=True, missing="impute")
    return {
        "fixed": (MixedGraphicalModel(0.1, rule="min"), varied),
        "moderated": (TunedMixedGraphicalModel(moderators=["c"]), varied),
        "imputed": (TunedMixedGraphicalModel(imputing, fdr=0.2), holed),
        "stars": (TunedMixedGraphicalModel(criterion="stars"), plain),
        "bounded": (StabilitySelection(n_subsamples=8, max_false_edges=3), varied),
        "grid": (StabilitySelection(None, [0.4, 0.2], [0.1, 1], 6, threshold=0.6), plain),
        "weights": (EdgeBootstrap(n_resamples=8), plain),
    }


def offered(model):
    """All its numbers, by name."""
    found = {name: getattr(model, name, None) for name in MATRICES.split()}
    frames = {name: getattr(model, name, None) for name in TABLES.split()}
    if hasattr(model, "evidence_at"):
        frames["evidence_at"] = model.evidence_at(1)
    if hasattr(model, "centrality"):
        frames["centrality"] = model.centrality()
    for name, frame in frames.items():
        if isinstance(frame, pd.DataFrame):
            for column, cells in frame.items():
                numeric = cells.dtype.kind in "fi"
                found[f"{name}.{column}"] = cells if numeric else [str(cell) for cell in cells]
    return {name: np.array(value) for name, value in found.items() if value is not None}


def write_and_keep_first(folder, write=Checkpoint.write):
    def keeping(checkpoint, done, record):
        write(checkpoint, done, record)
        if len(done) == CHUNK:
            shutil.copy(checkpoint.path, folder / "bounded.checkpoint")

    return keeping


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    target = Path(sys.argv[1])
    target.mkdir(parents=True)  # fails if it exists: released files are never rewritten
    for name, (model, table) in models().items():
        model.fit(table).save(target / f"{name}.mgm")
        np.savez_compressed(target / f"{name}.npz", **offered(model))
    model, table = models()["bounded"]
    with patch.object(Checkpoint, "write", write_and_keep_first(target)):
        model.set_params(checkpoint="whole", chunk_size=CHUNK).fit(table)
    Path("whole").unlink()
