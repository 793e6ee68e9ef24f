"""The time and memory of reading a log, as multiples of a plain pandas.read_csv of the same file.

Run: python benchmarks/reading.py [ROWS ...]

Each reader runs in a process of its own, after reading a small file. Time is the least CPU time of three
reads, and memory is how far the first read raises the peak of the resident set, which needs Linux.
"""

import json
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from don_gym import read_log

# What pandas is told, and read_log has to find out. pandas leaves the date-times as text.
LAYOUTS = {
    "plain": {},
    "17 digits": {},
    "epoch seconds": {},
    "ISO date-times": {},
    "31.01.2024, decimal commas, CRLF": {"sep": ";", "decimal": ","},
}


def write(path: Path, layout: str, rows: int) -> None:
    """A time column and three signals."""
    values = np.random.default_rng(0).normal(size=(3, rows))
    clock = np.arange(rows) / 100
    if layout == "epoch seconds":
        clock = (1.7e9 + 0.000123 + clock).round(6)
    elif layout == "ISO date-times":
        clock = pc.cast(
            pa.array(np.datetime64("2024-01-31") + np.arange(rows).astype("m8[10ms]").astype("m8[ms]")),
            pa.string(),
        )
    elif LAYOUTS[layout]:
        clock = pc.strftime(
            pa.array(np.datetime64("2024-01-31") + np.arange(rows).astype("m8[s]")), "%d/%m/%Y %H:%M:%S"
        )
    table = pa.table([clock, *(values if layout == "17 digits" else values.round(6))], names=["time", *"xyu"])
    pyarrow.csv.write_csv(table, path, pyarrow.csv.WriteOptions(quoting_style="none"))
    if LAYOUTS[layout]:
        path.write_bytes(path.read_bytes().translate(bytes.maketrans(b",./", b";,.")).replace(b"\n", b"\r\n"))


def resident(field: str) -> int:
    """In bytes."""
    return 1024 * int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0])


def measure(reader: str, layout: str, small: str, path: str) -> None:
    """Print the CPU seconds and the peak bytes."""
    read: Callable[[str], object] = partial(read_log, time="time", state=["x", "y"], action="u")
    read = partial(pd.read_csv, **LAYOUTS[layout]) if reader == "pandas" else read
    read(small)
    before, seconds, peaks = resident("VmRSS"), [], []
    for _ in range(3):
        start = time.process_time()
        read(path)
        seconds.append(time.process_time() - start)
        peaks.append(resident("VmHWM") - before)
    print(json.dumps([min(seconds), peaks[0]]))


def main(sizes: list[int]) -> None:
    print("| Layout | Rows | CPU s | Peak MB | Time ratio | Memory ratio |\n|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        small, path = Path(folder, "small.csv"), Path(folder, "log.csv")
        for layout in LAYOUTS:
            for rows in sizes:
                write(small, layout, 100)
                write(path, layout, rows)
                commands = (
                    [sys.executable, __file__, reader, layout, small, path]
                    for reader in ("don_gym", "pandas")
                )
                ours, plain = (np.array(json.loads(subprocess.check_output(command))) for command in commands)
                ratios = " | ".join(f"{ratio:.1f}" for ratio in ours / plain)
                print(f"| {layout} | {rows:,} | {ours[0]:.2f} | {ours[1] / 1e6:.0f} | {ratios} |", flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] in (["don_gym"], ["pandas"]):
        measure(*sys.argv[1:])
    else:
        main([int(rows) for rows in sys.argv[1:]] or [200_000, 2_000_000])
