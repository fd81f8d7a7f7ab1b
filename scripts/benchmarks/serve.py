"""The other end of `release.runner`: run a workload for each line of input."""

import json
import pickle
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import torch

from .measuring import peak_bytes, seconds


def main(path: str, options: str) -> None:
    warnings.simplefilter("ignore")
    workload = pickle.loads(Path(path).read_bytes())
    settings = json.loads(options)
    device = settings.pop("device")
    torch.set_num_threads(settings.pop("threads", torch.get_num_threads()))
    # A corner of the table is enough to load the code.
    corner = workload.table.iloc[:400, :60]
    replace(workload, table=corner, subsamples=min(workload.subsamples, 2)).run(device, **settings)
    print(flush=True)
    for _ in sys.stdin:
        violations = []
        time = seconds(
            lambda found=violations: found.append(workload.run(device, **settings)[0]), device
        )
        peak = torch.cuda.max_memory_allocated(device) if "cuda" in device else peak_bytes()
        print(json.dumps([time, float(violations[0]), peak]), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
