"""Time in all its spellings, and the runs that gaps and missing cells leave."""

import numpy as np
import pandas as pd
import pytest

from don_gym.errors import InputError
from don_gym.logs.reader import read_log, read_table, split_runs


@pytest.fixture
def timed(saved):
    def read(cells, label="t", **options):
        rows = "".join(f"{cell};{i}\n" for i, cell in enumerate(cells.split("|")))
        return read_log(saved(f"{label};x\n{rows}"), time=options.pop("time", "t"), state="x", **options)

    return read


@pytest.mark.parametrize(
    ("cells", "options", "step"),
    [
        ("1700000000.000001|1700000000.000002", {}, 1e-6),
        ("1700000000,25|1700000000,5", {}, 0.25),
        ("1700000000000|1700000000020", {}, 0.02),
        ("1700000000000000|1700000000000020", {}, 2e-5),
        ("1700000000000000001|1700000000000000004", {}, 3e-9),
        ("0|3e12", {}, 3e12),
        ("0|20", {"time_unit": "ms"}, 0.02),
        ("0|20", {"label": "t [µs]"}, 2e-5),
        ("0|20", {"label": "t_ms", "time": "t_ms"}, 0.02),
        ("0|20", {"label": "t (min)"}, 1200),
        ("0|20", {"label": "t (min)", "time_unit": "s"}, 20),
        ("45000.25|45000.5", {"label": "date", "time": "date"}, 21600),
        ("20240131235959|20240201000001", {}, 2),
        ("20240229|20240301", {}, 86400),
        ("2025011423|2025011500", {}, 3600),
        ("739631.375694444|739631.376388889", {"label": "date", "time": "date"}, 60),
        ("638724420000000000|638724420000000005", {}, 5e-7),
        ("2025-01-14 9:5:59|2025-01-14 9:6:0", {}, 1),
        ("Tue Jan 14 09:00:00 2025|Tue Jan 14 09:01:00 2025", {}, 60),
        ("14 Okt 2025 09:00:00:250|14 Okt 2025 09:00:01:000", {}, 0.75),
        ("14.01.25 09:00|15.01.25 09:00", {}, 86400),
        ("2024-02-28 23:59:59.5|2024-02-29", {}, 0.5),
        ("2024-01-01T00:00:00.000000001Z|2024-01-01T00:00:00.000000003Z", {}, 2e-9),
        ("2024-10-27T02:59:00+02:00|2024-10-27T02:01:00+0100", {}, 120),
        ("2024-01-01 10:00:00,250|2024-01-01 10:00:01,000", {}, 0.75),
        ("2024-02|2024-03", {}, 29 * 86400),
        ("12/01/2024|13/01/2024", {}, 86400),
        ("1/12/2024 11:59 PM|1/13/2024 12:01 AM", {}, 120),
        ("01.02.2024 10:00|02.02.2024 10:00", {}, 86400),
        ("01/02/2024|02/02/2024", {"date_format": "dmy"}, 86400),
        ("01/02/2024|02/02/2024", {"date_format": "mdy"}, 31 * 86400),
        ("01/02/2024|02/02/2024", {"date_format": "%m/%d/%Y"}, 31 * 86400),
        ("31-Jan-24 10:00:00|01-Feb-24 10:00:00", {}, 86400),
        ("Jan 31, 2024|February 1, 2024", {}, 86400),
        ("23:59:59.5|00:00:01", {}, 1.5),
        ("59:58.5|59:59.0", {}, 0.5),
        ("0 days 23:00:00|1 days 01:00:00", {}, 7200),
        ("10:30|10:31", {"date_format": "%H:%M"}, 60),
    ],
)
def test_step(timed, cells, options, step):
    assert timed(cells, **options).dt.tolist() == [pytest.approx(step, rel=1e-12, abs=0)]


@pytest.mark.parametrize("units", ["min;m", "# [min];[m]"])
def test_row_of_units_gives_the_unit_of_time(saved, units):
    data = read_log(saved(f"t;x\n{units}\n0;1\n20;2\n"), time="t", state="x")
    assert data.dt.tolist() == [1200] and "in min" in data.notes[0]


@pytest.mark.parametrize("cells", ["1700000000000|1700000000020", "45000.25|45000.5", "23:59:59|00:00:01"])
def test_assumptions_are_noted(timed, cells):
    assert len(timed(cells).notes) == 1


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ("01/01/2024|01/02/2024", "line 3: '01/02/2024' .* ambiguous date.*--date-format dmy.*mdy"),
        ("24/01/13|24/01/14", "line 2.* ambiguous date.*dmy.*ymd"),
        ("13/01/2024|14/01/2024|01/15/2024", "line 4: '01/15/2024'"),
        ("25.01.14|25.01.15", "ambiguous date.*dmy.*ymd"),
        ("10:30|10:31", "line 2.* ambiguous.*%H:%M"),
        ("2024-02-28|2024-02-30", "line 3: '2024-02-30'"),
        ("2024-02-28|now", "line 3: 'now'"),
        ("2024-01-01 10:00Z|2024-01-01 11:00", "line 3.* time zone"),
        ("2024-10-20 02:59|2024-10-20 02:00", "line 3.* backwards.*--timezone"),
        ("10:00:00|09:00:00", "line 3.* backwards"),
        ("5||5", "line 4.* repeats.* line 2"),
        ("|", "time column 't' is empty"),
    ],
)
def test_faults(timed, cells, message):
    with pytest.raises(InputError, match=message):
        timed(cells)


def test_date_and_clock_in_two_columns(saved):
    path = saved("Date;Time;x\n30.01.2024;10:00:00;1\n31.01.2024;10:00:01;2\n")
    assert read_log(path, time="Date,Time", state="x").dt.tolist() == [86401]


def test_typed_time_columns():
    nanoseconds = 1_700_000_000_000_000_001 + np.array([0, 1001, 3003])
    stamps = pd.to_datetime(nanoseconds)
    spans = stamps - stamps[0]
    for time in (
        nanoseconds,
        nanoseconds.tolist(),
        stamps,
        stamps.tz_localize("Asia/Tokyo"),
        list(stamps),
        spans,
    ):
        data = read_log({"t": time, "x": [1, 2, 3]}, time="t", state="x")
        np.testing.assert_allclose(data.dt, [1.001e-6, 2.002e-6], rtol=1e-12)
    holed = pd.DataFrame({"t": pd.array([None, *nanoseconds.tolist()], "Int64"), "x": [0, 1, 2, 3]})
    np.testing.assert_allclose(read_log(holed, time="t", state="x").dt, [1.001e-6, 2.002e-6], rtol=1e-12)
    assert len(read_log(pd.DataFrame({"x": [1, 2, 3]}, stamps), time="index", state="x")) == 2


def from_steps(steps, **options):
    time = np.append(0, np.cumsum(steps))
    return read_log({"t": time, "x": np.arange(len(time))}, time="t", state="x", time_unit="s", **options)


RNG = np.random.default_rng(0)
UNBROKEN = {
    "exponential": RNG.exponential(size=20_000),
    "jittered": RNG.uniform(0.01, 2, 5000),
    "two decades": 10 ** RNG.uniform(-2, 0, 5000),
    "slower midway": np.repeat([0.01, 1], [1000, 40]),
    "faster midway": np.repeat([60, 0.1], [5, 1000]),
    "slow spell": np.repeat([0.01, 1, 0.01], [100, 4, 100]),
    "bursts": np.tile([0.001, 0.1], 100),
    "growing": np.geomspace(1e-6, 1e3, 40),
    "one late row": np.repeat([0.022, 0.005], [1, 100]),
}


@pytest.mark.parametrize("kind", UNBROKEN)
def test_uneven_sampling_is_one_run(kind):
    data = from_steps(UNBROKEN[kind])
    assert (len(data), data.run.max(), data.notes) == (len(UNBROKEN[kind]), 0, ())


@pytest.mark.parametrize("kind", ["exponential", "jittered", "slower midway", "bursts"])
def test_long_gaps_split_all_the_same(kind):
    steps = UNBROKEN[kind][:1040].copy()
    steps[[0, 50, -1]] = 100
    data = from_steps(steps)
    assert data.dt.max() < 100
    assert np.bincount(data.run).tolist() == [49, len(steps) - 52]
    assert "3 gaps" in data.notes[0] and "left out 2 rows with no usable row" in data.notes[1]


def test_max_gap_overrules():
    steps = [0.1] * 9 + [0.3, 0.1, 50, 0.1]
    assert [from_steps(steps, max_gap=limit).run.max() for limit in (None, 0.1, 60)] == [1, 2, 0]


def test_missing_cells_split_and_are_counted(saved):
    path = saved("t,x,u,other\n0,0,5,\n1,1,6,\n2,,7,\n3,3,8,\n4,4,n/a,\n5,5,9,\n6,6,10,\n7,inf,,\n")
    data = read_log([path, path], time="t", state="x", action="u")
    expected = [[0, 5, 1], [1, 6, 2], [2, 7, 3], [5, 9, 6]]
    assert np.c_[data.state, data.action, data.next_state].tolist() == expected * 2
    assert data.run.tolist() == [0, 0, 0, 1, 2, 2, 2, 3]
    assert data.measured[:4, :, 0].tolist() == [[1, 1], [1, 0], [0, 1], [1, 1]]
    assert (
        "2 of 8 rows for missing or infinite cells (1 in 'x', 2 in 'u'), the first at line 6" in data.notes[0]
    )


def test_disturbances_and_units(saved):
    path = saved("t,x (m),u,wind [m/s]\n0,1,2,3\n1,4,5,6\n")
    data = read_log(path, time="t", state="x", action="u", disturbance="wind")
    assert (data.inputs.tolist(), data.input_names) == ([[2, 3]], ("u", "wind"))
    assert (data.units, data.measured) == ({"x": "m", "wind": "m/s"}, None)


def test_table_keeps_rows_whose_outputs_are_blank(saved):
    table = read_table(saved("t,x,u\n10.0,1,5\n11.0,,6\n\n12.0,,7\n"), time="t", state="x", action="u")
    assert (table.time.tolist(), table.line.tolist()) == ([0, 1, 2], [2, 3, 5])
    assert table.written_time.tolist() == [10, 11, 12]
    assert split_runs(table, need_state=False) == ([slice(0, 3)], [])
    with pytest.raises(InputError, match=r"two complete rows.*2 in 'x'"):
        read_log(table.name, time="t", state="x", action="u")
