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
from don_gym.logs import arrays, episodes
from don_gym.logs.arguments import Names, make_request
from don_gym.logs.columns import Cells, Request, check_size
from don_gym.logs.delimited import read_delimited
from don_gym.logs.numerals import to_numbers
from don_gym.logs.table import Table, counted, split_runs, with_stand_ins
from don_gym.logs.times import join_date, to_seconds
from don_gym.logs.workbooks import read_workbook

__all__ = ["Table", "read_log", "read_table", "split_runs"]

_PLACEHOLDERS = (-999.0, -999.9, -999.25, -9999.0, -99999.0, 9999.0, 99999.0, 9.9e37, -9.9e37, 9.91e37)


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
) -> Transitions:
    """The steps from each row of a log to the next, with the row's input held over the step.

    Each source and long gap starts a new ``run``, and ``measured`` marks the readings that are missing. The
    result's ``notes`` say what was left out or assumed. Whatever is ambiguous raises an ``InputError`` with
    the file, the line and the cause.

    Args:
        paths: a CSV, TSV, xlsx, Parquet, npz or mat file, a data frame, a dict of arrays, a Minari data
            set (the object, its folder or its local id), or a list of these. Ten million rows at most.
        time: the time column: numbers, epoch numbers, date-times or clock times. For a date column and a
            clock column, both names: ``["Date", "Time"]`` or ``"Date,Time"``.
        dt: the seconds between rows, in place of ``time``.
        state, action: a column's name, or a list of names. Optional for Minari.
        disturbance: inputs that are measured but cannot be set, such as the weather.
        time_unit: of a time column of numbers: "ns", "us", "ms", "s", "min", "h" or "d".
        date_format: "dmy", "mdy", "ymd", or a ``strptime`` format.
        decimal: the decimal mark, "." or ",".
        encoding: of a text file without a byte-order mark.
        sheet: a sheet's name, or its number from 1.
        max_gap: the longest step in seconds that does not split a run. By default ten times the steps nearby.
    """
    request = make_request(
        time, dt, state, action, disturbance, time_unit, date_format, decimal, encoding, sheet
    )
    max_gap = None if max_gap is None else positive("max_gap", max_gap)
    sources = list(paths) if isinstance(paths, list | tuple | Iterator) else [paths]
    if not sources:
        raise InputError("No log was given.")

    parts, notes, rows, runs = [], [], 0, 0
    names: tuple[tuple[str, ...], ...] | None = None
    limits: list[Any] = []
    units: dict[str, str] = {}
    for number, source in enumerate(sources, 1):
        table = _read(source, request, f" {number}" if len(sources) > 1 else "")
        rows += len(table)
        check_size(f"The logs up to {table.name}", rows)
        if names not in (None, found := (table.state_names, table.action_names, table.disturbance_names)):
            raise InputError(
                f"{table.name} has the states and inputs {found}, but the first log has {names}."
            )
        names = found
        slices, said = split_runs(table, max_gap=max_gap, holes=True)
        notes += [*table.notes, *said]
        notes += [
            f"{table.name}: {name!r} is in {unit}, but in {units[name]} in an earlier log. It was kept so."
            for name, unit in table.units.items()
            if units.setdefault(name, unit) != unit
        ]
        if not slices:
            notes.append(f"{table.name}: gave no step from its {counted(len(table), 'row')}.")
            continue
        starts = np.concatenate([np.arange(run.start, run.stop - 1) for run in slices])
        label = runs + np.repeat(np.arange(len(slices)), [run.stop - run.start - 1 for run in slices])
        runs += len(slices)
        limits.append(table.limits)
        state_rows, seen = with_stand_ins(table, slices), ~np.isnan(table.state)
        held = table.action[starts], table.disturbance[starts], table.steps()[starts]
        measured = np.stack([seen[starts], seen[starts + 1]], axis=1)
        parts.append((state_rows[starts], *held, state_rows[starts + 1], label, measured))
    if not parts or names is None:
        raise InputError("A step needs two complete rows in a row, and there are none. " + " ".join(notes))

    x, u, d, steps, reached, run, measured = map(np.concatenate, zip(*parts, strict=True))
    shared = limits[0] if all(np.array_equal(limits[0], other) for other in limits) else None
    return Transitions(
        x,
        u,
        steps,
        reached,
        run=run,
        limits=shared,
        state_names=names[0],
        action_names=names[1],
        notes=notes,
        disturbance=d,
        disturbance_names=names[2],
        measured=None if measured.all() else measured,
        units=units,
    )


def read_table(
    source: Any,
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
) -> Table:
    """Every data row of one source, incomplete ones too. The arguments are ``read_log``'s."""
    return _read(
        source,
        make_request(time, dt, state, action, disturbance, time_unit, date_format, decimal, encoding, sheet),
    )


@contextmanager
def _reading(name: object) -> Iterator[None]:
    """A damaged file makes each library raise errors of its own kinds."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except ImportError as error:
        raise InputError(f"Reading {name} needs another package: {error}") from error
    except Exception as error:
        cause = getattr(error, "strerror", None) or f"it is damaged or of another kind ({error})"
        raise InputError(f"Cannot read {name}: {cause}.") from error


def _read(source: Any, request: Request, number: str = "") -> Table:
    is_path = isinstance(source, str | os.PathLike)
    if hasattr(source, "iterate_episodes"):
        return episodes.read_episodes(source, request)
    if is_path:
        with _reading(source):
            if folder := episodes.find_dataset(source):
                return episodes.read_episodes(episodes.open_dataset(folder), request)
            source = Path(source).expanduser()
            reader = _reader(source)
    if request.time is None and request.dt is None:
        raise InputError(
            "Give the time column with --time COLUMN, or the step between rows with --dt SECONDS."
        )
    if not request.state:
        raise InputError("Name the measured columns with --state (state=[...]).")
    if is_path:
        with _reading(source):
            cells = reader(source, request)
    elif isinstance(source, pd.DataFrame) or hasattr(source, "to_pandas"):
        frame = source if isinstance(source, pd.DataFrame) else source.to_pandas()
        cells = arrays.read_frame(f"data frame{number}", frame, request)
    elif isinstance(source, Mapping) or (isinstance(source, np.ndarray) and source.dtype.names):
        cells = arrays.read_mapping(f"arrays{number}", source, request)
    else:
        raise InputError(
            f"A log is a path, data frame, dict of arrays or Minari data set, not {type(source).__name__}."
        )
    return _to_table(cells, request)


def _reader(path: Path) -> Callable[[Path, Request], Cells]:
    """The reader for a file, by its first bytes, since loggers call text ".xls" or ".dat"."""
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
            return arrays.read_npz
        if any(member.startswith("xl/") and member.endswith(".xml") for member in members):
            return read_workbook
        raise InputError(f"{path} is an archive, but not xlsx or npz. Unpack it, or save it as CSV or xlsx.")
    if start.startswith(b"PAR1") and b"\x15" in start[4:8]:
        return arrays.read_parquet
    if b"\0" in start and (start.startswith(b"MATLAB") or path.suffix.lower() == ".mat"):
        return arrays.read_mat
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or password-protected Excel file. Save it as plain xlsx or CSV.")
    if start.startswith(b"\x93NUMPY"):
        raise InputError(f"{path} holds one unnamed array. Save named ones: numpy.savez(file, time=t, x=x).")
    if start[:2] in (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"):
        raise InputError(f"{path} is a pickle, which is never loaded. Save it as CSV, Parquet or npz.")
    return read_delimited


def _to_table(cells: Cells, request: Request) -> Table:
    rows = len(cells.line)
    check_size(cells.name, rows)
    if rows == 0:
        raise InputError(f"{cells.name} has names for its columns, but no rows of data.")
    cells = join_date(cells, request)
    time, notes = to_seconds(cells, request) if request.dt is None else (np.arange(rows) * request.dt, [])

    def block(wanted: tuple[str, ...]) -> tuple[tuple[str, ...], np.ndarray]:
        names = tuple(part for name in wanted for part in cells.parts.get(name, (name,)))
        values = np.empty((rows, len(names)))
        for index, name in enumerate(names):
            values[:, index] = to_numbers(cells, name, request.decimal)
            notes.extend(_placeholders(cells, name, values[:, index]))
        return names, values

    (state_names, state), (action_names, action) = block(request.state), block(request.action)
    disturbance_names, disturbance = block(request.disturbance)
    names = state_names + action_names + disturbance_names
    return Table(
        cells.name,
        time,
        cells.columns[request.time] if request.time else None,
        state,
        action,
        cells.line,
        request.time,
        state_names,
        action_names,
        disturbance,
        disturbance_names,
        request.dt,
        cells.restarts,
        cells.place,
        (*cells.notes, *notes),
        units={name: cells.units[name] for name in names if cells.units.get(name)},
    )


def _placeholders(cells: Cells, name: str, values: np.ndarray) -> list[str]:
    """A note on values far from the rest that loggers write for no reading, such as -9999."""
    marked = np.isin(values, _PLACEHOLDERS)
    rest = np.abs(values[~marked & ~np.isnan(values)]) if marked.any() else ()
    if len(rest) == 0 or np.abs(values[marked]).min() < 2 * np.max(rest):
        return []
    row = np.argmax(marked)
    return [
        f"{cells.name}: kept {counted(marked.sum(), 'value')} such as {values[row]:g} in {name!r}, "
        f"the first at {cells.place} {cells.line[row]}. If that stands for no reading, empty those cells."
    ]
