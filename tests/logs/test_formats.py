"""Workbooks, Parquet, npz, mat, data frames, and other people's measurements."""

import datetime
import pickle
import sys

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

from don_gym.errors import InputError
from don_gym.logs import columns
from don_gym.logs.reader import read_log

LOG = {"t": np.array([0, 0.5, 1.5, 2]), "x": np.array([1, 2.5, -3, 4]), "u": np.array([5, 6, 7, 8])}
NAMES = {"time": "T", "state": "x", "action": "u"}
EXPECTED = [[1, 5, 0.5, 2.5], [2.5, 6, 1, -3], [-3, 7, 0.5, 4]]


def rows(data):
    return np.c_[data.state, data.action, data.dt, data.next_state].tolist()


def workbook(path, **sheets):
    book = pytest.importorskip("openpyxl").Workbook()
    for title, cells in sheets.items():
        sheet = book.create_sheet(title)
        for row in cells:
            sheet.append(row)
    book.save(path)
    return path


def mat73(path):
    with pytest.importorskip("h5py").File(path, "w", userblock_size=512) as file:
        for name, values in LOG.items():
            file[f"log/{name}"] = values[None]
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


WRITERS = {
    "a.xlsx": lambda path: workbook(path, data=[list(LOG), *zip(*LOG.values(), strict=True)]),
    "a.parquet": lambda path: pd.DataFrame(LOG).to_parquet(path),
    "indexed.parquet": lambda path: pd.DataFrame(LOG).set_index("t").to_parquet(path),
    "a.npz": lambda path: np.savez_compressed(path, **LOG, rate=2, notes=np.array([{}])),
    "records.npz": lambda path: np.savez(path, log=pd.DataFrame(LOG).to_records(index=False)),
    "a.mat": lambda path: savemat(path, {**LOG, "title": "tank"}),
    "old.mat": lambda path: savemat(path, LOG, format="4", oned_as="column"),
    "struct.mat": lambda path: savemat(path, {"log": LOG}),
    "new.mat": mat73,
    "text.xls": lambda path: pd.DataFrame(LOG).to_csv(path, sep="\t"),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format(tmp_path, monkeypatch, name):
    path = tmp_path / name
    WRITERS[name](path)
    assert rows(read_log(path, **NAMES)) == EXPECTED
    with pytest.raises(InputError, match=f"{name}.*no column is named 'xx'"):
        read_log(path, time="t", state="xx")
    monkeypatch.setattr(columns, "MAX_ROWS", 3)
    with pytest.raises(InputError, match="limit of 3 rows"):
        read_log(path, **NAMES)


@pytest.mark.parametrize("name", ["a.xlsx", "a.parquet", "a.npz", "a.mat"])
def test_damaged_file(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path)
    path.write_bytes(path.read_bytes()[:150])
    with pytest.raises(InputError, match=f"Cannot read .*{name}"):
        read_log(path, **NAMES)


def test_missing_extra(tmp_path, monkeypatch):
    WRITERS["a.xlsx"](tmp_path / "a.xlsx")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(InputError, match=r"pip install 'don_gym\[excel\]'"):
        read_log(tmp_path / "a.xlsx", **NAMES)


def test_sources_in_memory():
    frame = pd.DataFrame(LOG)
    sources = [
        LOG,
        frame,
        frame.set_index("t"),
        frame.astype(str),
        frame.convert_dtypes(),
        frame.to_dict("list"),
    ]
    data = read_log(sources, **NAMES)
    assert rows(data) == EXPECTED * 6
    assert data.run.tolist() == np.repeat(range(6), 3).tolist()


def test_source_is_left_as_it_was():
    x = np.array([1, 2, np.inf])
    read_log({"x": x}, dt=1, state="x")
    assert x[2] == np.inf


def test_masked_and_null_cells_are_missing():
    for x in (np.ma.masked_equal([1, 2, -1, 4, 5], -1), [1, 2, None, "4", 5], pd.array([1, 2, None, 4, 5])):
        assert read_log({"x": x}, dt=1, state="x").measured[:, 0, 0].tolist() == [True, True, False, True]


def test_matrix_gives_several_columns():
    x = np.arange(8.0).reshape(4, 2)
    for matrix in (x, x.T):
        data = read_log({"t": LOG["t"], "x": matrix}, time="t", state="x")
        assert (data.state.tolist(), data.state_names) == (x[:3].tolist(), ("x0", "x1"))
    assert read_log({"x": x}, dt=1, state="x1", action="x0").state.ravel().tolist() == [1, 3, 5]


def test_untidy_workbook(tmp_path):
    start = datetime.datetime(2024, 1, 2, 23, 59, 59)
    time = [start + datetime.timedelta(seconds=t) for t in LOG["t"]]
    cells = [["Tank test"], [], [None, " t ", "X", "u"], [None, "", "m", "V"], [None, time[0], 1, 5], []]
    cells += [[None, time[1], "2,5", 6], ["# pump on"], [None, time[2], -3, 7], [None, time[3], 4, 8]]
    path = workbook(tmp_path / "a.xlsx", about=[["made by", "me"]], data=[*cells, ["Total", None, 4.5, 26]])
    assert rows(read_log(path, **NAMES)) == EXPECTED

    workbook(path, one=cells, two=[*cells, [None, time[3] + datetime.timedelta(seconds=1), "high", 0]])
    with pytest.raises(InputError, match=r"'one', 'two'.*--sheet"):
        read_log(path, **NAMES)
    assert rows(read_log(path, sheet="One", **NAMES)) == EXPECTED
    with pytest.raises(InputError, match="sheet 'two', row 11: 'high' in column 'x'"):
        read_log(path, sheet=3, **NAMES)


class Marker:
    """Unpickling this makes a file."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_nothing_is_unpickled(tmp_path, saved):
    marker = Marker(tmp_path / "unpickled")
    np.savez(tmp_path / "a.npz", x=np.array([marker, marker]))
    for path in (tmp_path / "a.npz", saved(pickle.dumps(marker), "a.pkl")):
        with pytest.raises(InputError, match="never loaded"):
            read_log(path, dt=1, state="x")
    assert not marker.path.exists()


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (LOG, {"time": None}, "--time COLUMN.*--dt"),
        (LOG, {"dt": 1}, "not both"),
        (LOG, {"time": None, "dt": 0}, "positive"),
        (LOG, {"state": ()}, "--state"),
        (LOG, {"action": "x"}, "named twice"),
        (LOG, {"decimal": ";"}, "--decimal"),
        (LOG, {"encoding": "ansi-ish"}, "--encoding"),
        (LOG, {"time_unit": "weeks"}, "--time-unit"),
        (LOG, {"date_format": "DD/MM"}, "--date-format"),
        (LOG, {"max_gap": -1}, "max_gap"),
        ({**LOG, "x": [1, 2, 3]}, {}, "'x' has 3"),
        ({**LOG, "x": LOG["x"] * 1j}, {}, "not a number"),
        ({**LOG, "x": [1, 2, "high", 4]}, {}, "index 2: 'high'"),
        ({**LOG, "x": np.zeros((4, 2, 2))}, {}, "shape"),
        (pd.DataFrame(LOG)[:0], {}, "no rows"),
        (pd.DataFrame(LOG)[:1], {}, "two complete rows"),
        ([], {}, "No log"),
        (np.zeros((4, 3)), {}, "not ndarray"),
        ("absent.csv", {}, "does not exist"),
        (".", {}, "is a folder"),
    ],
)
def test_mistakes(source, options, message):
    with pytest.raises(InputError, match=message):
        read_log(source, **NAMES | options)


@pytest.mark.parametrize(
    ("folder", "options", "positions"),
    [
        ("rig_pendulum", {"time": "time", "state": ["position", "velocity"], "action": "torque"}, (1, 2, 3)),
        ("tclab", {"time": "time", "state": ["T1", "T2"], "action": ["Q1", "Q2"]}, (1, 2, 3, 4)),
        ("unbalanced_disk", {"dt": 0.025, "state": "th", "action": "u"}, (1, 0)),
        ("cascaded_tanks", {"dt": 4, "state": "yVal", "action": "uVal"}, (3, 1)),
        ("two_area", {"time": "time", "state": ["delta1", "iq1"]}, (1, 10)),
    ],
)
def test_measured_logs_agree_with_numpy(measured, folder, options, positions):
    paths = sorted((measured / folder).glob("*.csv"))
    assert paths
    for path in paths:
        expected = np.loadtxt(path, delimiter=",", skiprows=1, usecols=(0, *positions))
        data = read_log(path, **options)
        np.testing.assert_array_equal(np.c_[data.state, data.action], expected[:-1, 1:])
        np.testing.assert_allclose(data.dt, options.get("dt", np.diff(expected[:, 0])), rtol=1e-12)
        assert (data.run.max(), data.notes) == (0, ())
