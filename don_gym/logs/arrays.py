"""Sources that hold named arrays: data frames, dicts, Parquet, npz and mat files."""

import warnings
import zipfile
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from don_gym.errors import InputError
from don_gym.logs.columns import TEXT, Cells, Request, check_size, matches, require, resolve, split_unit

Shapes = list[tuple[str, tuple[int, ...]]]


def _select(name: str, shapes: Shapes, load: Callable[[int], Any], request: Request) -> Cells:
    """Load only the arrays asked for. A matrix "x" offers itself, and its columns as "x0", "x1", ..."""
    lengths = Counter(max(shape) for _, shape in shapes if shape and max(shape) == np.prod(shape) > 1)
    # Each label stands for an array, the axis along which its rows run, and one column or all.
    labels, targets = [], []
    for index, (label, shape) in enumerate(shapes):
        sizes = [size for size in shape if size != 1] or [1]
        axis = int(len(sizes) == 2 and (lengths[sizes[1]], sizes[1]) > (lengths[sizes[0]], sizes[0]))
        count = sizes[1 - axis] if len(sizes) == 2 else 0
        for column in [None, *range(count if count <= 1000 else 0)]:
            labels.append(label if column is None else f"{label}{column}")
            targets.append((index, sizes, axis, column))
    # A field "log.time" answers to "time" too, unless something else has that name.
    absent = [key for key, hits in matches(request.names, labels).items() if not hits]
    fields = matches(absent, [label.rpartition(".")[2] for label in labels])
    for key, hits in fields.items():
        if len(hits) > 1:
            raise InputError(
                f"{name}: {key!r} fits {', '.join(labels[i] for i in hits)}. Give the whole name."
            )
        if hits:
            labels[hits[0]] = labels[hits[0]].rpartition(".")[2]
    chosen = resolve(name, request.names, labels)

    columns: dict[str, np.ndarray] = {}
    parts, loaded = {}, {}
    for key, position in chosen.items():
        index, sizes, axis, column = targets[position]
        if len(sizes) > 2 or (len(sizes) == 2 and column is None and key == request.time):
            raise InputError(
                f"{name}: {key!r} has shape {shapes[index][1]}, which is not one row for each time."
            )
        check_size(name, sizes[axis])
        if index not in loaded:
            loaded[index] = np.moveaxis(_plain(load(index)).reshape(sizes), axis, 0)
        values = loaded[index] if column is None else loaded[index][:, column]
        if values.ndim == 2:
            parts[key] = tuple(f"{key}{i}" for i in range(values.shape[1]))
            columns |= dict(zip(parts[key], values.T, strict=True))
        else:
            columns[key] = values
    if len({len(values) for values in columns.values()}) > 1:
        found = ", ".join(f"{key!r} has {len(values):,}" for key, values in columns.items())
        raise InputError(f"{name}: the columns need the same number of rows, but {found}.")
    rows = len(next(iter(columns.values())))
    label = labels[chosen[request.time]] if request.time else ""
    units = {key: split_unit(labels[position])[1] for key, position in chosen.items()}
    return Cells(name, columns, np.arange(rows), place="index", time_label=label, units=units, parts=parts)


def _plain(values: Any) -> np.ndarray:
    """Numbers, date-times, text, or objects with ``None`` for a missing cell."""
    if isinstance(values, pd.Series | pd.Index):
        if isinstance(values.dtype, pd.PeriodDtype):
            values = pd.PeriodIndex(values).to_timestamp()
        if isinstance(values.dtype, pd.DatetimeTZDtype):
            values = pd.DatetimeIndex(values).tz_convert(None)
        # As floats, integers with a missing cell would lose the last digits of epoch nanoseconds.
        values = values.to_numpy(object if values.dtype.kind in "iu" and values.hasnans else None)
    if isinstance(values, np.ma.MaskedArray):
        values = np.where(values.mask, np.array(None), values.data.astype(object))
    array = np.asarray(values)
    if array.dtype.kind == "S":
        array = np.strings.decode(array, "utf-8", "replace")
    if array.dtype.kind in "UT":
        return array.astype(TEXT)
    if array.dtype.kind != "O":
        return array
    array = np.where(pd.isna(array), np.array(None), array)
    if {type(cell) for cell in array.flat} <= {str, type(None)}:
        return np.where(pd.isna(array), "", array).astype(TEXT)
    return array


def _leaves(label: str, value: Any) -> Iterator[tuple[str, Any]]:
    """The arrays in nested dicts and records, under dotted names."""
    if isinstance(value, list) and value and all(isinstance(item, Mapping) for item in value):
        value = {key: [item.get(key) for item in value] for key in value[0]}
    if isinstance(value, Mapping) or getattr(getattr(value, "dtype", None), "names", None):
        for key in value if isinstance(value, Mapping) else value.dtype.names:
            yield from _leaves(f"{label}.{key}" if label else str(key).strip(), value[key])
    else:
        yield label, value


def read_mapping(name: str, source: Any, request: Request) -> Cells:
    """From a dict of arrays, or an array of records."""
    arrays = []
    for label, value in _leaves("", source):
        if not hasattr(value, "shape"):
            # As objects, since NumPy would turn a list of numbers and None or text into text or floats.
            value = np.array(value, object)
        arrays.append((label, value))
    shapes = [(label, tuple(value.shape)) for label, value in arrays]
    return _select(name, shapes, lambda index: arrays[index][1], request)


def read_frame(name: str, frame: pd.DataFrame, request: Request) -> Cells:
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

    return _select(name, [(label, (len(frame),)) for label in (*labels, *levels)], load, request)


def read_parquet(path: Path, request: Request) -> Cells:
    """From a Parquet file. pandas' own metadata is not applied, so a saved index is a plain column."""
    parquet = require("pyarrow.parquet", "don_gym[parquet]", str(path))
    with path.open("rb") as handle, parquet.ParquetFile(handle) as file:
        check_size(str(path), file.metadata.num_rows)
        names = file.schema_arrow.names

        def load(index: int) -> pd.Series:
            table = file.read([names[index]], use_threads=False)
            return table.to_pandas(ignore_metadata=True, integer_object_nulls=True).iloc[:, 0]

        labels = ["index" if label == "__index_level_0__" else label.strip() for label in names]
        return _select(str(path), [(label, (file.metadata.num_rows,)) for label in labels], load, request)


def read_npz(path: Path, request: Request) -> Cells:
    """From an npz file. Arrays of Python objects are refused, since loading them would run code."""
    members: list[tuple[str, str | None]] = []
    shapes: Shapes = []
    pickled = set()
    with zipfile.ZipFile(path) as archive:
        for member in (entry for entry in archive.namelist() if entry.endswith(".npy")):
            with archive.open(member) as file:
                old = np.lib.format.read_magic(file) == (1, 0)
                read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
                shape, _, dtype = read(file)
            pickled |= {member} if dtype.hasobject else set()
            for field in dtype.names or [None]:
                members.append((member, field))
                label = member.removesuffix(".npy")
                shapes.append((f"{label}.{field}", shape + dtype[field].shape) if field else (label, shape))

        def load(index: int) -> np.ndarray:
            member, field = members[index]
            if member in pickled:
                raise InputError(
                    f"{path}: {shapes[index][0]!r} holds pickled Python objects, which are never loaded. "
                    "Save it as an array of numbers or of datetime64."
                )
            with archive.open(member) as file:
                array = np.lib.format.read_array(file, allow_pickle=False)
            return array[field] if field else array

        return _select(str(path), shapes, load, request)


def read_mat(path: Path, request: Request) -> Cells:
    """From a MATLAB file: vectors, matrices and the fields of structs."""
    from scipy import io

    with path.open("rb") as file:
        if io.matlab.matfile_version(file)[0] == 2:
            return _read_hdf5(path, request)
        # SciPy cannot list a file that holds objects, but still reads the arrays in it.
        with suppress(TypeError):
            for label, shape, _ in io.whosmat(file):
                if any(matches(request.names, [label]).values()):
                    check_size(str(path), max(shape, default=0))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", io.matlab.MatReadWarning)
            variables = io.loadmat(file, simplify_cells=True)
    objects = [key for key, value in variables.items() if isinstance(value, io.matlab.MatlabOpaque)]
    plain = {key: value for key, value in variables.items() if key[:2] != "__" and key not in objects}
    try:
        return read_mapping(str(path), plain, request)
    except InputError as error:
        advice = " Tables and datetimes in it can be opened by MATLAB alone: export them with writetable."
        raise InputError(f"{error}{advice if objects else ''}") from None


def _read_hdf5(path: Path, request: Request) -> Cells:
    """MATLAB's version 7.3, which is HDF5 with every array transposed."""
    h5py = require("h5py", "h5py", f"{path}, a mat file of version 7.3,")
    with h5py.File(path, "r") as file:
        found = []

        def visit(label: str, item: Any) -> None:
            numeric = isinstance(item, h5py.Dataset) and item.dtype.kind in "biuf"
            if numeric and not label.startswith("#") and "MATLAB_object_decode" not in item.attrs:
                found.append((label.replace("/", "."), item))

        file.visititems(visit)
        shapes = [(label, item.shape[::-1]) for label, item in found]
        return _select(str(path), shapes, lambda index: found[index][1][()].T, request)
