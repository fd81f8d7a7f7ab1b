"""Clocks, options and tables that all measurements share."""

import argparse
import os
import time
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import median

import psutil
import torch

ROOT = Path(__file__).parents[2]


@dataclass(frozen=True)
class Options:
    """What `benchmark.py` was asked for."""

    device: str
    runs: int
    workloads: tuple[str, ...]
    shared: Path


def parser_of_parts(description: str, parts: Collection[str]) -> argparse.ArgumentParser:
    """A command line that takes the names of some `parts`, and the folder of public tables."""

    def part(name: str) -> str:
        if name not in parts:
            raise argparse.ArgumentTypeError(f"there is no part {name!r}")
        return name

    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawTextHelpFormatter
    )
    names = f"any of {', '.join(parts)}"
    parser.add_argument("parts", nargs="*", type=part, metavar="PART", help=names)
    default = os.environ.get("TORCHMGM_SHARED", ROOT.parent / "shared")
    text = "the folder of public tables; see docs/benchmarks.md"
    parser.add_argument("--shared", type=Path, default=default, metavar="DIR", help=text)
    return parser


def run_studies(description: str, *studies: Callable[[Path], None]) -> None:
    """Run the `studies` that the command line names, each on the folder of public tables."""
    parts = {study.__name__: study for study in studies}
    options = parser_of_parts(description, parts).parse_args()
    for name in options.parts or parts:
        print(f"\n## {parts[name].__doc__}\n")
        try:
            parts[name](options.shared)
        except FileNotFoundError as error:
            print(f"Skipped: {error}")


def seconds(work: Callable[[], object], device: str) -> float:
    """The time of `work`, from an idle device until it is idle again."""

    def now() -> float:
        if device != "cpu":
            torch.accelerator.synchronize(device)
        return time.perf_counter()

    start = now()
    work()
    return now() - start


def timed(function: Callable[..., object], spent: list[float]) -> Callable[..., object]:
    """`function`, adding the time of each call to `spent`."""

    def with_a_clock(*arguments: object, **keywords: object) -> object:
        start = time.perf_counter()
        result = function(*arguments, **keywords)
        spent.append(time.perf_counter() - start)
        return result

    return with_a_clock


def medians(sides: Mapping[str, Callable[[], float]], runs: int) -> dict[str, float]:
    """The median time of each side. They take turns, so that drift affects all alike."""
    rounds = [{name: side() for name, side in sides.items()} for _ in range(runs)]
    return {name: median(times[name] for times in rounds) for name in sides}


def peak_bytes() -> int:
    """The most memory that this process has held."""
    if (status := Path("/proc/self/status")).exists():  # getrusage would count the parent's too
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    if hasattr(memory := psutil.Process().memory_info(), "peak_wset"):  # Windows
        return memory.peak_wset
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def matrix_product_rate(device: str) -> float:
    """The best float32 rate of a large product, in operations a second."""
    size = 2048 if device == "cpu" else 8192
    matrix = torch.ones(size, size, device=device)
    return 2 * size**3 / min(seconds(lambda: matrix @ matrix, device) for _ in range(8))


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print Markdown, each row as soon as it is known."""
    print(f"| {' | '.join(header)} |\n|{' --- |' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
