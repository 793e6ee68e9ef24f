"""Sources that hold named arrays: data frames, dicts, Parquet, npz and mat files."""

import math
import warnings
import zipfile
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from don_gym.errors import InputError
from don_gym.logs.columns import Column, Request, Source, check_size, matches, require, unit_of

Shapes = list[tuple[str, tuple[int, ...]]]


def _source(name: str, shapes: Shapes, read: Callable[[int], Any], advice: str = "") -> Source:
    """Only arrays that are asked for get read. A matrix "x" offers itself, and its columns "x0", "x1", ..."""
    check_size(name, columns=len(shapes))
    lengths = Counter(max(shape) for _, shape in shapes if shape and max(shape) == np.prod(shape) > 1)
    # Each label stands for an array, the axis along which its rows run, and one column or all.
    labels: list[str] = []
    targets, matrices = [], {}
    for index, (label, shape) in enumerate(shapes):
        sizes = [size for size in shape if size != 1] or [1]
        axis = int(len(sizes) == 2 and (lengths[sizes[1]], sizes[1]) > (lengths[sizes[0]], sizes[0]))
        count = sizes[1 - axis] if len(sizes) == 2 and sizes[1 - axis] <= 1000 else 0
        if count:
            matrices[len(labels)] = range(len(labels) + 1, len(labels) + 1 + count)
        for column in [None, *range(count)]:
            labels.append(label if column is None else f"{label}{column}")
            targets.append((index, sizes, axis, column))

    def load(wanted: Collection[int], exact: Collection[int]) -> dict[int, Column]:
        found, arrays = {}, {}
        for position in wanted:
            (index, sizes, axis, column), label = targets[position], labels[position]
            if len(sizes) > 1 and column is None:
                raise InputError(
                    f"{name}: {label!r} has shape {shapes[index][1]}, not one row for each time."
                )
            check_size(name, sizes[axis], size=8.0 * math.prod(sizes))
            if index not in arrays:
                arrays[index] = read(index)
            zoned = isinstance(getattr(arrays[index], "dtype", None), pd.DatetimeTZDtype)
            cells = _plain(arrays[index])
            if isinstance(cells, np.ndarray):
                cells = np.moveaxis(cells.reshape(sizes), axis, 0)
                cells = _as_text(cells if column is None else cells[:, column])
            line = np.arange(len(cells), dtype=np.int32)
            found[position] = Column(cells, line, name, "index", label, unit_of(label), utc=zoned)
        if len({len(column.line) for column in found.values()}) > 1:
            counts = ", ".join(f"{column.name!r} has {len(column.line):,}" for column in found.values())
            raise InputError(f"{name}: the columns need the same number of rows, but {counts}.")
        if not any(len(column.line) for column in found.values()):
            raise InputError(f"{name} has names for its columns, but no rows of data.")
        return found

    return Source(
        name, labels, load, name, advice, matrices, len({shape for _, shape in shapes}) == 1 and not matrices
    )


def _plain(values: Any) -> Any:
    """Numbers, date-times, text, or objects with ``None`` for a missing cell."""
    if isinstance(values, pd.Series | pd.Index):
        if isinstance(values.dtype, pd.StringDtype):
            return pa.array(values.array).cast(pa.string()).fill_null("")
        if isinstance(values.dtype, pd.PeriodDtype):
            values = pd.PeriodIndex(values).to_timestamp()
        if isinstance(values.dtype, pd.DatetimeTZDtype):
            values = pd.DatetimeIndex(values).tz_convert(None)
        # As floats, integers with a missing cell would lose the last digits of epoch nanoseconds.
        values = values.to_numpy(object if values.dtype.kind in "iu" and values.hasnans else None)
    if isinstance(values, np.ma.MaskedArray):
        values = np.where(values.mask, np.array(None), values.data.astype(object))
    array = np.asarray(values)
    return np.where(pd.isna(array), np.array(None), array) if array.dtype.kind == "O" else array


def _as_text(cells: np.ndarray) -> Any:
    """Text as an Arrow array, and anything else as it is."""
    if cells.dtype.kind == "S":
        cells = np.strings.decode(cells, "utf-8", "replace")
    if cells.dtype.kind in "UT" or (cells.dtype.kind == "O" and set(map(type, cells)) <= {str, type(None)}):
        return pa.array(cells.astype(object), pa.string()).fill_null("")
    return cells


def _leaves(label: str, value: Any) -> Iterator[tuple[str, Any]]:
    """The arrays in nested dicts and records, under dotted names."""
    if isinstance(value, list) and value and all(isinstance(item, Mapping) for item in value):
        value = {key: [item.get(key) for item in value] for key in value[0]}
    if isinstance(value, Mapping) or getattr(getattr(value, "dtype", None), "names", None):
        for key in value if isinstance(value, Mapping) else value.dtype.names:
            yield from _leaves(f"{label}.{key}" if label else str(key).strip(), value[key])
    else:
        yield label, value


def open_mapping(name: str, source: Any, advice: str = "") -> Source:
    """From a dict of arrays, or an array of records."""
    arrays = []
    for label, value in _leaves("", source):
        if not hasattr(value, "shape"):
            # As objects, since NumPy would turn a list of numbers and None or text into text or floats.
            value = np.array(value, object)
        arrays.append((label, value))
    shapes = [(label, tuple(value.shape)) for label, value in arrays]
    return _source(name, shapes, lambda index: arrays[index][1], advice)


def open_frame(name: str, frame: pd.DataFrame) -> Source:
    """From a data frame. Its index is a column too, named "index" if it has no name."""
    check_size(name, len(frame))
    labels = [" ".join(map(str, key)) if isinstance(key, tuple) else str(key) for key in frame.columns]
    labels = [label.strip().removeprefix("#").strip() for label in labels]
    levels = {str(key or "index"): level for level, key in enumerate(frame.index.names)}
    levels = {label: level for label, level in levels.items() if label not in labels}

    def load(index: int) -> Any:
        if index < len(labels):
            return frame.iloc[:, index]
        return frame.index.get_level_values(list(levels.values())[index - len(labels)])

    return _source(name, [(label, (len(frame),)) for label in (*labels, *levels)], load)


def open_parquet(path: Path, request: Request) -> Source:
    """From a Parquet file. pandas' own metadata is not applied, so a saved index is a plain column."""
    from pyarrow import parquet

    with path.open("rb") as handle, parquet.ParquetFile(handle) as file:
        names, stored = file.schema_arrow.names, file.metadata
    check_size(path, stored.num_rows)

    def load(index: int) -> pd.Series:
        chunks = (
            stored.row_group(g).column(c) for g, c in np.ndindex(stored.num_row_groups, stored.num_columns)
        )
        check_size(
            path, size=sum(c.total_uncompressed_size for c in chunks if c.path_in_schema == names[index])
        )
        with path.open("rb") as handle, parquet.ParquetFile(handle) as file:
            table = file.read([names[index]], use_threads=False)
        return table.to_pandas(ignore_metadata=True, integer_object_nulls=True, use_threads=False).iloc[:, 0]

    labels = ["index" if label == "__index_level_0__" else label.strip() for label in names]
    return _source(str(path), [(label, (stored.num_rows,)) for label in labels], load)


def open_npz(path: Path, request: Request) -> Source:
    """From an npz file. Arrays of Python objects are refused, since loading them would run code."""
    members: list[tuple[str, str | None, np.dtype]] = []
    shapes: Shapes = []
    with zipfile.ZipFile(path) as archive:
        for member in (entry for entry in archive.namelist() if entry.endswith(".npy")):
            with archive.open(member) as file:
                old = np.lib.format.read_magic(file) == (1, 0)
                read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
                shape, _, dtype = read(file)
            for field in dtype.names or [None]:
                members.append((member, field, dtype))
                label = member.removesuffix(".npy")
                shapes.append((f"{label}.{field}", shape + dtype[field].shape) if field else (label, shape))

    def load(index: int) -> np.ndarray:
        member, field, dtype = members[index]
        if dtype.hasobject:
            raise InputError(
                f"{path}: {shapes[index][0]!r} holds pickled Python objects, which are never loaded. "
                "Save it as an array of numbers or of datetime64."
            )
        with zipfile.ZipFile(path) as archive, archive.open(member) as file:
            check_size(path, size=archive.getinfo(member).file_size)
            array = np.lib.format.read_array(file, allow_pickle=False)
        return array[field] if field else array

    return _source(str(path), shapes, load)


def open_mat(path: Path, request: Request) -> Source:
    """From a MATLAB file: vectors, matrices and the fields of structs."""
    from scipy import io

    with path.open("rb") as file:
        if io.matlab.matfile_version(file)[0] == 2:
            return _open_hdf5(path)
        # SciPy cannot list a file that holds objects, but still reads the arrays in it.
        with suppress(TypeError):
            contents = io.whosmat(file)
            check_size(path, size=sum(8.0 * math.prod(shape) for _, shape, _ in contents))
            for label, shape, _ in contents:
                if any(matches(request.hints, [label]).values()):
                    check_size(path, max(shape, default=0))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", io.matlab.MatReadWarning)
            variables = io.loadmat(file, simplify_cells=True)
    objects = [key for key, value in variables.items() if isinstance(value, io.matlab.MatlabOpaque)]
    plain = {key: value for key, value in variables.items() if key[:2] != "__" and key not in objects}
    advice = " Tables and datetimes in it can be opened by MATLAB alone: export them with writetable."
    return open_mapping(str(path), plain, advice if objects else "")


def _open_hdf5(path: Path) -> Source:
    """MATLAB's version 7.3, which is HDF5 with every array transposed."""
    h5py = require("h5py", "h5py", f"{path}, a mat file of version 7.3,")
    found: Shapes = []

    def visit(label: str, item: Any) -> None:
        numeric = isinstance(item, h5py.Dataset) and item.dtype.kind in "biuf"
        if numeric and not label.startswith("#") and "MATLAB_object_decode" not in item.attrs:
            found.append((label, item.shape[::-1]))

    def load(index: int) -> np.ndarray:
        with h5py.File(path, "r") as file:
            return file[found[index][0]][()].T

    with h5py.File(path, "r") as file:
        file.visititems(visit)
    return _source(str(path), [(label.replace("/", "."), shape) for label, shape in found], load)
