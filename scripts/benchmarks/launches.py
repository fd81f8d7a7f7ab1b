"""Launches and syncs on the simulated device of the tests, here and in the last release.

The device cannot be unregistered, so each count is made by a process of its own, which runs this
file.
"""

import os
import subprocess
import sys
import warnings
from pathlib import Path
from unittest.mock import patch

from . import release, workloads
from .measuring import ROOT, Options, print_table


def against_release(options: Options) -> None:
    def counted(home: Path, name: str) -> list[int]:
        paths = os.pathsep.join(map(str, [home, ROOT / "scripts", ROOT / "tests" / "devices"]))
        command = [sys.executable, "-m", __name__, name, options.shared / "data"]
        environment = os.environ | {"PYTHONPATH": paths}
        return [*map(int, subprocess.check_output(command, cwd=home, env=environment).split())]

    def row(name: str, old: Path) -> list[str]:
        pairs = zip(counted(ROOT, name), counted(old, name), strict=True)
        return [
            name,
            *(x for now, then in pairs for x in (f"{now:,}", f"{then:,}", f"{now / then:.0%}")),
        ]

    with release.checked_out() as old:
        header = ["Workload", "Launches", "0.3.0", "Share", "Syncs", "0.3.0", "Share"]
        print_table(header, (row(name, old) for name in ("default", "cal500")))


def _count(name: str, data: str) -> None:
    from simulated_device import DEVICE, counts

    warnings.simplefilter("ignore")
    # The simulation is slow, and its clock would cut chunks that a real card would leave whole.
    with patch("torchmgm.resampling.pacing._LONGEST", 1e9):
        workloads.load(name, Path(data)).run(DEVICE)
    print(counts.launches, counts.syncs)


if __name__ == "__main__":
    _count(*sys.argv[1:])
