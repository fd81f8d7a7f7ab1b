"""Write the files of a new format version: python tests/data/make_format.py tests/data/format-N"""

import shutil
import sys
from pathlib import Path
from unittest.mock import patch

import pandas as pd
from sklearn.base import clone

from torchmgm import load
from torchmgm.resampling.checkpoint import Checkpoint

if __name__ == "__main__":
    data, folder = Path(__file__).parent, Path(sys.argv[1])
    folder.mkdir()  # fails if it exists: released files are never rewritten
    table = pd.read_csv(data / "table.csv")
    for name in ("fixed", "tuned", "stability"):
        model = clone(load(data / "format-1" / f"{name}.mgm")).fit(table)
        model.save(folder / f"{name}.mgm")
        model.edges_.to_csv(folder / f"{name}-edges.csv", index=False)
        model.evidence_.to_csv(folder / f"{name}-evidence.csv", index=False)
        if name != "stability":
            model.predict(table.head(5)).to_csv(folder / f"{name}-predictions.csv", index=False)

    def write_and_keep_half(checkpoint, done, tally, write=Checkpoint.write):
        write(checkpoint, done, tally)
        if len(done) == 3:
            shutil.copy(checkpoint.path, folder / "half.checkpoint")

    with patch.object(Checkpoint, "write", write_and_keep_half):
        clone(model).set_params(checkpoint=folder / "whole", chunk_size=3).fit(table)
    (folder / "whole").unlink()
