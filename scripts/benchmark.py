"""Measure speed, memory and accuracy, and print Markdown tables.

    python scripts/benchmark.py                     # everything, on the CPU
    python scripts/benchmark.py --device cuda       # the same on a GPU
    python scripts/benchmark.py race --workloads tall wide

The race needs R with glmnet (Debian: r-cran-glmnet). adelie is installed in .venv-adelie.
Run nothing else meanwhile, and compare only figures from one run.
"""

import platform
import warnings

import torch
from benchmarks import (
    accuracy,
    exact,
    genomes,
    in_time,
    launches,
    machine,
    memory,
    race,
    reading,
    scale,
    surveys,
    workloads,
)
from benchmarks.measuring import Options, parser_of_parts

from torchmgm import TableWarning

PARTS = {
    "accuracy": accuracy.against_references,
    "release": scale.against_release,
    "race": race.against_peers,
    "halves": race.on_half_samples,
    "tuning": race.against_cross_validation,
    "group": exact.against_weighted_and_cvxpy,
    "cores": machine.cores,
    "launches": launches.against_release,
    "host": machine.host_share,
    "ratings": surveys.ratings,
    "counts": surveys.counts,
    "refits": surveys.refits,
    "checks": surveys.checks,
    "reading": reading.large_files,
    "scale": scale.sizes,
    "genome": genomes.genome,
    "outcome": genomes.outcome,
    "memory": memory.against_prediction,
    "time": in_time.against_ordinary_fits,
    "startup": scale.startup,
}


def main() -> None:
    parser = parser_of_parts(__doc__, PARTS)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--runs", type=int, default=5, help="of each side, in turn (5)")
    parser.add_argument("--workloads", nargs="+", choices=workloads.NAMES, default=workloads.NAMES)
    given = parser.parse_args()
    warnings.simplefilter("ignore", TableWarning)
    cuda = given.device.startswith("cuda")
    device = torch.cuda.get_device_name(given.device) if cuda else given.device
    threads = torch.get_num_threads()
    print(f"{device}, {platform.machine()}, {threads} threads, torch {torch.__version__}")
    options = Options(given.device, given.runs, tuple(given.workloads), given.shared)
    for part in given.parts or PARTS:
        print(f"\n## {part}\n", flush=True)
        try:
            PARTS[part](options)
        except FileNotFoundError as error:
            print(f"Skipped: {error}")


if __name__ == "__main__":
    main()
