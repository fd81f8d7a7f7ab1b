"""The time and memory of reading large files, each in a fresh process."""

import multiprocessing
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

from torchmgm import read_table

from .measuring import Options, peak_bytes, print_table, seconds


def _tables() -> dict[str, pd.DataFrame]:
    """Blocks of 10,000 rows, to be repeated."""
    random = np.random.default_rng(0)
    ratings = pd.DataFrame(random.integers(1, 6, (10_000, 100)), dtype="Int64")
    words = pd.DataFrame(random.choice(["Never", "Sometimes", "Très souvent"], (10_000, 10)))
    measures = pd.DataFrame(random.normal(50, 10, (10_000, 30)).round(2))
    return {
        "measurements": measures,
        "one-digit ratings, with gaps": ratings.mask(random.random(ratings.shape) < 0.02),
        "words and numbers": pd.concat([words, measures.iloc[:, :10]], axis=1, ignore_index=True),
    }


def _measure(path: Path) -> list[str]:
    before = psutil.Process().memory_info().rss
    size = path.stat().st_size
    time = seconds(partial(read_table, path), "cpu")
    return [f"{size / 1e6:.0f}", f"{time:.1f}", f"{(peak_bytes() - before) / size:.1f}×"]


def large_files(_: Options) -> None:
    def row(name: str, table: pd.DataFrame) -> list[str]:
        header, block = table.add_prefix("v").to_csv(index=False).encode().split(b"\n", 1)
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder) / "table.csv").write_bytes(
                header + b"\n" + block * (10**8 // len(block))
            )
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                return [name, *pool.submit(_measure, path).result()]

    header = ["CSV file", "MB", "Seconds", "Memory, over its size"]
    print_table(header, (row(*case) for case in _tables().items()))
