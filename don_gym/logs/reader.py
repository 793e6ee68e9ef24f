"""Measured logs as transitions: from text, xlsx, Parquet, npz and mat files, data frames and Minari."""

import os
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from don_gym.data.transitions import Transitions
from don_gym.errors import InputError, positive
from don_gym.logs import arrays, delimited, episodes
from don_gym.logs.columns import Names, Request, Source, check_size
from don_gym.logs.signals import group, layout_of, to_table
from don_gym.logs.table import Table, split_runs, to_transitions

__all__ = ["Table", "read_log", "read_table", "split_runs"]


def read_log(
    paths: Any,
    *,
    time: Names = None,
    dt: float | None = None,
    state: Names = (),
    action: Names = (),
    disturbance: Names = (),
    time_unit: str | None = None,
    date_format: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    max_gap: float | None = None,
    timezone: str | None = None,
) -> Transitions:
    """The steps from each row of a log to the next, with the row's input held over the step.

    Each source and long gap starts a new ``run``, and ``measured`` marks the readings that are missing. The
    result's ``notes`` say what was left out or assumed. Whatever is ambiguous raises an ``InputError`` with
    the file, the line and the cause.

    Args:
        paths: a CSV, TSV, xlsx, Parquet, npz or mat file, a data frame, a dict of arrays, a Minari data
            set (the object, its folder or its local id), or a list of these. Sources that each
            have some of the signals are joined on time.
        time: the time column: numbers, epoch numbers, date-times or clock times. For a date column and a
            clock column, both names: ``["Date", "Time"]`` or ``"Date,Time"``.
        dt: the seconds between rows, in place of ``time``.
        state, action: a column's name or, in long form, a tag; or a list of these. Optional for Minari.
        disturbance: inputs that are measured but cannot be set, such as the weather.
        time_unit: of a time column of numbers: "ns", "us", "ms", "s", "min", "h" or "d".
        date_format: "dmy", "mdy", "ymd", or a ``strptime`` format.
        decimal: the decimal mark, "." or ",".
        encoding: of a text file without a byte-order mark.
        sheet: a sheet's name, or its number from 1.
        max_gap: the longest step in seconds that does not split a run. By default ten times the steps nearby.
        timezone: of date-times that name none, such as "Europe/Berlin".
    """
    columns: dict[str, Any] = {"time": time, "state": state, "action": action, "disturbance": disturbance}
    request = Request(
        **columns,
        dt=dt,
        time_unit=time_unit,
        timezone=timezone,
        date_format=date_format,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
    )
    max_gap = None if max_gap is None else positive("max_gap", max_gap)
    tables, episodic = _read(paths, request)
    try:
        parts = [*([to_transitions(tables, max_gap)] if tables else []), *episodic.values()]
        return parts[0] if len(parts) == 1 else Transitions.concatenate(parts)
    except MemoryError:
        raise InputError("There is not enough memory for these logs. Keep a part of them.") from None


def read_table(paths: Any, **options: Any) -> Table:
    """Every data row of one log, incomplete ones too. The arguments are ``read_log``'s, but for max_gap."""
    tables, episodic = _read(paths, Request(**options))
    table, *others = *tables, *(Table.of(name, data) for name, data in episodic.items())
    if others:
        raise InputError(f"{table.name} and {others[0].name} are separate logs. Give one at a time.")
    return table


def _read(paths: Any, request: Request) -> tuple[list[Table], dict[str, Transitions]]:
    """A table for each log, and the steps of each Minari data set."""
    sources = list(paths) if isinstance(paths, list | tuple | Iterator) else [paths]
    if not sources:
        raise InputError("No log was given.")
    tables, layouts, episodic = [], [], {}
    for i, source in enumerate(sources, 1):
        number = f" {i}" * (len(sources) > 1)
        with _reading(source if isinstance(source, str | os.PathLike) else f"source{number}"):
            if (dataset := episodes.find_dataset(source)) is not None:
                episodic[f"Minari data set{number}"] = episodes.read_episodes(dataset, request)
            else:
                layouts.append(layout_of(_open(source, request, number), request))
    request = request.spelled(
        [label for layout in layouts for label in (*layout.labels, *layout.source.labels)]
    )
    for log in group(layouts, request):
        with _reading(" or ".join(layout.source.name for layout in log)):
            tables.append(to_table(log, request))
        check_size(f"The logs up to {tables[-1].name}", sum(map(len, tables)))
    return tables, episodic


@contextmanager
def _reading(name: object) -> Iterator[None]:
    """A damaged file makes each library raise errors of its own kinds."""
    try:
        yield
    except InputError:
        raise
    except MemoryError:
        raise InputError(f"There is not enough memory to read {name}. Keep a part of it.") from None
    except ImportError as error:
        raise InputError(f"Reading {name} needs another package: {error}") from error
    except Exception as error:
        cause = getattr(error, "strerror", None) or f"it is damaged or of another kind ({error})"
        raise InputError(f"Cannot read {name}: {cause}.") from error


def _open(source: Any, request: Request, number: str) -> Source:
    opener = _opener(Path(source).expanduser()) if isinstance(source, str | os.PathLike) else None
    if not request.time and request.dt is None:
        raise InputError(
            "Give the time column with --time COLUMN, or the step between rows with --dt SECONDS."
        )
    if not request.state:
        raise InputError("Name the measured columns with --state (state=[...]).")
    if opener:
        return opener(Path(source).expanduser(), request)
    if isinstance(source, pd.DataFrame) or hasattr(source, "to_pandas"):
        frame = source if isinstance(source, pd.DataFrame) else source.to_pandas()
        return arrays.open_frame(f"data frame{number}", frame)
    if isinstance(source, Mapping) or (isinstance(source, np.ndarray) and source.dtype.names):
        return arrays.open_mapping(f"arrays{number}", source)
    raise InputError(
        f"A log is a path, data frame, dict of arrays or Minari data set, not {type(source).__name__}."
    )


def _opener(path: Path) -> Callable[[Path, Request], Source]:
    """What opens a file, going by its first bytes, since loggers call text ".xls" or ".dat"."""
    if path.is_dir():
        raise InputError(f"{path} is a folder, and no Minari data set. Name the files in it.")
    if not path.exists():
        minari = " A Minari id must be in the local store." if "-v" in path.name and not path.suffix else ""
        raise InputError(
            f"{path} does not exist. Nothing is downloaded.{minari}" if minari else f"{path} does not exist."
        )
    if not path.is_file():
        raise InputError(f"{path} is a pipe or a device. Save the log as a file first.")
    with path.open("rb") as file:
        start = file.read(128)
    if start.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as archive:
            members = archive.namelist()
        if any(member.endswith(".npy") for member in members):
            return arrays.open_npz
        if any(member.startswith("xl/") and member.endswith(".xml") for member in members):
            return delimited.open_workbook
    if start.startswith(b"PAR1") and b"\x15" in start[4:8]:
        return arrays.open_parquet
    if b"\0" in start and (start.startswith(b"MATLAB") or path.suffix.lower() == ".mat"):
        return arrays.open_mat
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or password-protected Excel file. Save it as plain xlsx or CSV.")
    if start.startswith(b"\x93NUMPY"):
        raise InputError(f"{path} holds one unnamed array. Save named ones: numpy.savez(file, time=t, x=x).")
    if start[:2] in (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"):
        raise InputError(f"{path} is a pickle, which is never loaded. Save it as CSV, Parquet or npz.")
    return delimited.open_text
