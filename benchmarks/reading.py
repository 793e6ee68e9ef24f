"""How the time and memory of reading a log grow with its rows, beside plain pandas.read_csv.

Run: python benchmarks/reading.py [ROWS ...]
"""

import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from don_gym import read_log

# Each layout's arguments for pandas, which is told what read_log has to find out.
LAYOUTS = {
    "plain": ({}, {}),
    "decimal commas": ({"sep": ";", "decimal": ","}, {}),
    "date-times": ({}, {"parse_dates": ["time"]}),
}


def cpu_seconds(read: Callable[[], object]) -> float:
    """The least of three runs."""
    times = []
    for _ in range(3):
        start = time.process_time()
        read()
        times.append(time.process_time() - start)
    return min(times)


def peak_bytes(read: Callable[[], object]) -> int:
    """The most memory that Python and NumPy hold at once."""
    tracemalloc.start()
    read()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def main(sizes: list[int]) -> None:
    print(
        "| Layout | Rows | CPU µs a row | Times pandas.read_csv | Peak bytes a row |\n|---|---|---|---|---|"
    )
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "log.csv")
        for layout, (dialect, parsing) in LAYOUTS.items():
            for rows in sizes:
                frame = pd.DataFrame(
                    np.random.default_rng(0).normal(size=(rows, 3)).round(6), columns=list("xyu")
                )
                clock = pd.date_range("2024-01-01", periods=rows, freq="10ms")
                frame.insert(0, "time", clock if parsing else np.arange(rows) / 100)
                frame.to_csv(path, index=False, **dialect)
                read = partial(read_log, path, time="time", state=["x", "y"], action="u")
                ours, plain = cpu_seconds(read), cpu_seconds(partial(pd.read_csv, path, **dialect, **parsing))
                figures = f"{ours / rows * 1e6:.1f} | {ours / plain:.1f} | {peak_bytes(read) / rows:.0f}"
                print(f"| {layout} | {rows:,} | {figures} |", flush=True)


if __name__ == "__main__":
    main([int(rows) for rows in sys.argv[1:]] or [50_000, 200_000])
