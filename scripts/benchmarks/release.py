"""Run a workload in a process of its own, on this checkout or on release 0.3.0 from git."""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from .measuring import ROOT

RELEASE = "cc47aa6"


@contextmanager
def checked_out() -> Iterator[Path]:
    """A folder that holds the release."""
    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True)
    if archive.returncode:
        raise FileNotFoundError(f"commit {RELEASE} is not in this clone")
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        yield Path(folder)


@contextmanager
def runner(home: Path, workload: Path, **settings: Any) -> Iterator["Runner"]:
    """The package in `home`, ready to run the pickled `workload` with `settings`."""
    command = [sys.executable, "-m", "benchmarks.serve", str(workload), json.dumps(settings)]
    paths = {"PYTHONPATH": os.pathsep.join(map(str, [home, ROOT / "scripts"]))}
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=home, env=os.environ | paths, **pipes) as process:
        yield Runner(process)


class Runner:
    """Each call runs the workload once, and gives its seconds."""

    def __init__(self, process: subprocess.Popen) -> None:
        self.process, self.violation, self.peak = process, 0.0, 0.0
        process.stdout.readline()  # it has warmed up

    def __call__(self) -> float:
        print(file=self.process.stdin, flush=True)
        seconds, self.violation, self.peak = json.loads(self.process.stdout.readline())
        return seconds
