"""One log as historians, controllers, instruments and spreadsheets lay it out."""

import re

import numpy as np
import pandas as pd
import pytest

from don_gym.errors import InputError
from don_gym.logs.reader import read_log, read_table

T, U = 20 + np.arange(12) / 2, [0, 0, 0, 1, 1, 1, 1, 0, 0, 1, 1, 0]
CHANGES = [0, 3, 7, 9, 11]
NAMES = {"time": "time", "state": "T", "action": "u"}


def lines(template, rows=range(12), start="2025-01-14 23:55", **extra):
    """A line for each row, with the fields k, s (seconds), at (a date-time), days, T and u."""
    text = ""
    for k in rows:
        at = pd.Timestamp(start) + pd.Timedelta(minutes=k)
        fields = {"k": k, "s": 60 * k, "at": at, "days": at.timestamp() / 86400 + 25569, "T": T[k], "u": U[k]}
        fields |= {"epoch": int(at.timestamp()), "change": U[k] if k in CHANGES else ""}
        text += template.format(**fields, **{name: values[U[k]] for name, values in extra.items()}) + "\n"
    return text


def check(data, step=60):
    np.testing.assert_array_equal(
        np.c_[data.state, data.action, data.next_state], np.c_[T[:-1], U[:-1], T[1:]]
    )
    np.testing.assert_allclose(data.dt, step, rtol=1e-9)
    assert (data.run.max(), data.measured) == (0, None)


HEAD = "time,T,u\n"
# Each kind: its text, the arguments that differ from NAMES, and what the notes must say.
KINDS = {
    "long": ("time,tag,value\n" + lines("{s},T,{T}\n{s},u,{u}"), {}, None),
    "long, odd names": ("was;time;wie viel\n" + lines("T;{s};{T}\nu;{s};{u}"), {}, "in 'wie viel'"),
    "long, padded tags": (
        "time,tag,value\n" + lines("{s},T,{T}\n{s},u,{u}").replace(",T,", ", T\0 ,", 1),
        {},
        None,
    ),
    "long, numbered tags": (
        "time,channel,value\n" + lines("{s},01,{T}\n{s},02,{u}"),
        {"state": "01", "action": "02"},
        None,
    ),
    "home assistant": (
        "entity_id,state,last_changed\n"
        + lines("sensor.t,{T},{at:%Y-%m-%dT%H:%M:%S}.000Z")
        + lines("sun.sun,below_horizon,{at:%Y-%m-%dT%H:%M:%S}.000Z", [0])
        + lines("switch.u,{word},{at:%Y-%m-%dT%H:%M:%S}.004Z", CHANGES, word=("off", "on")),
        {"time": "last_changed", "state": "sensor.t"},
        "'on' as 1.*held each value of 'u'",
    ),
    "influxdb": (
        "\n".join(
            "#group,false,false,false,false,true,true\n#datatype,string,long,dateTime:RFC3339,double,string,string\n"
            "#default,_result,,,,,\n,result,table,_time,_value,_field,_measurement\n"
            + lines(",,0,{at:%Y-%m-%dT%H:%M:%SZ},{" + field + "}," + field + ",room")
            for field in "Tu"
        ),
        {},
        "repeated header",
    ),
    "hmi panel": (
        '"VarName";"TimeString";"VarValue";"Validity";"Time_ms"\n'
        + lines('"T";"{at:%d.%m.%Y %H:%M:%S}";{T};1;{days:.8f}\n"u";"{at:%d.%m.%Y %H:%M:%S}";{u};1;0')
        .replace(".5;", ",5;")
        .replace(".0;", ";")
        + '"$RT_OFF$";"15.01.2025 00:07:00";0;2;0\n',
        {"time": "TimeString"},
        None,
    ),
    "date, clock and milliseconds": (
        ";Date,Time,Millitm,Tagname,Value\n"
        + lines("{at:%m/%d/%Y,%H:%M:%S},250,T,{T}\n{at:%m/%d/%Y,%H:%M:%S},250,u,{u}"),
        {"time": "Date,Time,Millitm"},
        None,
    ),
    "bad quality": (
        "TagName,time,Value,Quality\n"
        + lines("T,{at},{T},Good\nu,{at},{u},Good")
        + "T,2025-01-15 00:07:00,0,Bad_NoCommunication\n",
        {},
        "1 value of 'T' whose quality is bad",
    ),
    "quality beside each value": (
        "time,T,T.Quality,u\n" + lines("{s},{T},192,{u}") + "720,0,8,0\n",
        {},
        "quality is bad",
    ),
    "readings under a tag's name": (
        "time,sensor,T,u\n" + "".join(f"{60 * k},{k * k % 7},{T[k]},{U[k]}\n" for k in range(12)),
        {},
        None,
    ),
    "car scanner": (
        '"SECONDS";"PID";"VALUE";"UNITS";\n' + lines('"{s}.1";"T";"{T}";"℃";\n"{s}.13";"u";"{u}";"%";'),
        {"time": "SECONDS"},
        None,
    ),
    "on change": (HEAD + lines("{s},{T},{change}"), {}, "logged on change"),
    "on change, as NaN": (HEAD + lines("{s},{T},{change}").replace(",\n", ",NaN\n"), {}, "logged on change"),
    "a message a row": (HEAD + "".join(lines("{s},{T},\n{s}.001,,{u}", [k]) for k in range(12)), {}, None),
    "a signal a row": (HEAD + lines("{s},{T},\n{s},,{u}"), {}, "share a time"),
    "events": (
        HEAD
        + "".join(
            f"{60 * k},{T[k]},{U[k - 1]}\n" * (k in CHANGES) + lines("{s},{T},{u}", [k]) for k in range(12)
        ),
        {},
        "share a time",
    ),
    "newest first": (HEAD + lines("{at},{T},{u}", range(11, -1, -1)), {}, "newest first"),
    "newest first, past midnight": (
        HEAD + lines("{at:%H:%M:%S},{T},{u}", range(11, -1, -1)),
        {},
        "midnight.*newest",
    ),
    "newest first, on change": (HEAD + lines("{s},{T},{change}", range(11, -1, -1)), {}, "newest first"),
    "newest first, long": (
        "time,tag,value\n" + lines("{at},u,{u}\n{at},T,{T}", range(11, -1, -1)),
        {},
        "newest",
    ),
    "no year, hour 24": (
        HEAD + lines(" {at:%m/%d  %H:%M:%S},{T},{u}").replace("15  00:00", "14  24:00"),
        {},
        None,
    ),
    "no year, into the next": (
        HEAD + lines("{at:%b %d %H:%M:%S},{T},{u}", start="2024-12-31 23:55"),
        {},
        None,
    ),
    "no year, first days": (
        HEAD + lines("{at:%m/%d %H:%M},{T},{u}", start="2025-01-01 23:55"),
        {},
        "month first",
    ),
    "day numbers": (HEAD + lines("{days:.10f},{T},{u}"), {}, "spreadsheet's days"),
    "day numbers, as shown": (HEAD + lines("{days:.5f},{T},{u}"), {}, "spreadsheet's days"),
    "day numbers, named": (HEAD + lines("{days:.10f},{T},{u}"), {"time_unit": "d"}, None),
    **{
        "/".join(words): (HEAD + lines("{s},{T},{word}", word=words), {}, "as 1")
        for words in [
            ("OFF", "ON"),
            ("Closed", "Open"),
            ("no", "yes"),
            ("idle", "heating"),
            ("FALSCH", "WAHR"),
        ]
    },
    "units in cells": (HEAD + lines("{s} s,{T} °C,{u}%"), {}, None),
    "minutes in cells": (HEAD + lines("{k}min,{T}C,{u}"), {}, "in min"),
    "no reading": (
        HEAD + lines("{s},{T},{u}") + "720,unavailable,0\n780,I/O Timeout,0\n",
        {},
        "left out 2 of 14",
    ),
    "ros": (
        "%time,field.T,field.u\n" + lines("{epoch}000000000,{T},{u}"),
        {"time": "%time", "state": "field.T"},
        "ns since",
    ),
    "ros 2": (
        "stamp.sec,stamp.nanosec,T,u\n" + lines("{epoch},500,{T},{u}"),
        {"time": ["sec", "nanosec"]},
        None,
    ),
    "unnamed index": (",T,u\n" + lines("{at},{T},{u}"), {"time": "index"}, None),
    "comma in a name": (
        'time,"T, °C (probe 1)",u\n' + lines("{s},{T},{u}"),
        {"state": "T, °C (probe 1)"},
        None,
    ),
    "a time for each channel": ("time\tT\ttime\tu\n" + lines("{s}\t{T}\t{s}\t{u}"), {}, None),
    "channels of unequal length": (
        "T Time;T ValueY;u Time;u ValueY\n"
        + "".join(f"{60 * k};{T[k]};" + (lines("{s};{u}", CHANGES[k : k + 1]) or ";\n") for k in range(12)),
        {"time": "T Time", "state": "T ValueY", "action": "u ValueY"},
        "held each value",
    ),
    "labview": (
        "LabVIEW Measurement\t\nDate\t2025/01/14\nTime\t09:00:00,5\n***End_of_Header***\t\n\t\n"
        "Channels\t2\t\t\nDelta_X\t60,0\t60,0\t\n***End_of_Header***\t\t\t\nX_Value\tT\tu\tComment\n"
        + lines("{s}.000\t{T}\t{u}.000").replace(".", ","),
        {"time": "X_Value"},
        "fewer cells",
    ),
    "oscilloscope": (
        "X,T,u,Start,Increment,\nSequence,Volt,Volt,-1.2e+02,6.000000e+01\n" + lines("{k},{T},{u},"),
        {"time": "X"},
        "steps of 60 s",
    ),
    "data logger": (
        '"TOA5","rig","CR1000"\n"time","RECORD","T","u"\n"TS","RN","Deg C",""\n"","","Avg","Smp"\n'
        + lines('"{at}",{k},{T},{u}'),
        {},
        "for units",
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_same_as_clean(saved, kind):
    text, options, note = KINDS[kind]
    data = read_log(saved(text), **NAMES | options)
    check(data)
    assert re.search(note or "^$", " ".join(data.notes))


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (KINDS["long"][0], {"state": "value", "action": ()}, "'tag': 'T', 'u'"),
        (KINDS["home assistant"][0], {"time": "last_changed", "state": "state", "action": ()}, "'sensor.t'"),
        ("time,what,value\n" + lines("{s},T,{T}\n{s}.5,u,{u}"), {"state": "value", "action": ()}, "'T', 'u'"),
        ("time,device,T,u\n" + lines("{s},a,{T},{u}\n{s}.5,b,3,0"), {}, "mix the series in 'device'"),
        ("time,channel,T,u\n" + lines("{s},1,{T},{u}\n{s}.5,2,3,0"), {}, "mix the series in 'channel'"),
        (KINDS["newest first"][0], {"time": None, "dt": 60}, "falls from row to row"),
        ("time,T,u,note\n" + lines("{s},{T},{u}").replace(".", ","), {}, "decimal commas"),
        (KINDS["long"][0], {"action": "uu"}, "no tag is named 'uu'.*'T', 'u'"),
        (KINDS["long"][0], {"state": "a", "action": "b"}, "no tag is named 'a'.*'T', 'u'"),
        (KINDS["car scanner"][0].replace("℃", "℉", 1), {"time": "SECONDS"}, "several units"),
        ("time,T,u,note,flag\n" + lines("{s},{T},{u},,").replace(".", ","), {}, "decimal commas"),
        ("time,T,u,note\n" + lines("{s},{T},{u},").replace(".", ","), {}, "decimal commas"),
        ("time,T,u,x\n" + lines("{s},{T},{u},").replace(".0", "").replace(".", ","), {}, "decimal commas"),
        (HEAD + lines("{s},{T} mV,{u}").replace("25.5 mV", "1.2 V"), {}, "line 13: '1.2 V'.*unit"),
        (HEAD + lines("{s},{T},{word}", word=("low", "high")) + "720,26,medium\n", {}, "not a number"),
        (HEAD + lines("{s},{T},{word}", word=("off", "21.5")), {}, "'off' .* not a number"),
        (HEAD + "".join(f"{k // 3},{T[k]},0\n" for k in range(12)), {}, "repeats.*--dt"),
        (HEAD + lines("{s},{T},{u}") + "time,u,T\n720,0,26\n", {}, "line 14: a second header"),
    ],
)
def test_refused(saved, text, options, message):
    with pytest.raises(InputError, match=message):
        read_log(saved(text), **NAMES | options)


def test_long_form_in_a_data_frame_brings_its_units(saved):
    data = read_log(pd.read_csv(saved(KINDS["car scanner"][0]), sep=";"), **NAMES | {"time": "SECONDS"})
    check(data)
    assert data.units == {"T": "℃", "u": "%"}


@pytest.mark.parametrize(
    "kind",
    [
        "long_form",
        "on_change",
        "event_rows",
        "newest_first",
        "date_numbers",
        "hour_24",
        "on_off",
        "units_in_cells",
        "unavailable",
        "percent_header",
        "spring_clock",
        "autumn_clock",
    ],
)
def test_samples_of_each_kind(measured, kind):
    check(read_log(measured.parent / "logs" / f"{kind}.csv", timezone="Europe/Berlin", **NAMES))


def test_whole_numbers_with_a_trailing_comma_are_no_decimals(saved):
    assert read_log(saved(HEAD + "0,20,5,\n1,21,6,\n"), **NAMES).action.tolist() == [[5]]


def test_names_are_split_at_commas_that_no_label_has(saved):
    path = saved('t,"T, °C (probe 1)",b\n0,1,2\n1,3,4\n')
    for state in ("T, °C (probe 1),b", '"T, °C (probe 1)", b', ["T, °C (probe 1)", "b"]):
        assert read_log(path, time="t", state=state).state_names == ("T, °C (probe 1)", "b")


def test_a_count_without_a_unit_shows_what_was_assumed(saved):
    path = saved(HEAD + "".join(f"{81234567 + 4000 * k},{T[k]},{U[k]}\n" for k in range(12)))
    assert re.search("4,000 s apart and span 12.2 h.*--time-unit", read_log(path, **NAMES).notes[0])
    check(read_log(path, time_unit="us", **NAMES), 0.004)


@pytest.mark.parametrize("step", [0.01, 0.00125, 0.1, 1])
def test_seconds_since_midnight_are_no_day_numbers(step):
    np.testing.assert_allclose(
        read_log({"t": 45000 + step * np.arange(50), "x": np.arange(50)}, time="t", state="x").dt,
        step,
        rtol=1e-6,
    )


def test_files_are_joined_and_paired_in_order(saved):
    outputs, inputs = (
        saved("time,data\n" + lines("{s},{T}"), "out.csv"),
        saved("time,data\n" + lines("{s},{u}", CHANGES), "in.csv"),
    )
    check(read_log([inputs, outputs], time="time", state="out:data", action="in:data"))
    outputs, inputs = (
        {"time": 60 * np.arange(12), "T": T},
        {"time": 60 * np.array(CHANGES), "u": [0, 1, 0, 1, 0]},
    )
    doubled = inputs | {"u": [0, 2, 0, 2, 0]}
    for sources in ([outputs, inputs, outputs, doubled], [outputs, outputs, inputs, doubled]):
        assert read_log(sources, **NAMES).action.ravel().tolist() == U[:-1] + [2 * u for u in U[:-1]]
    assert len(read_table([outputs, inputs], **NAMES)) == 12
    for sources, message in [
        ([outputs | {"u": U}, outputs], "arrays 2: no column is named 'u'"),
        ([outputs, inputs | {"time": 1000 + np.arange(5)}], "do not overlap"),
        ([outputs, inputs | {"time": pd.date_range("2025", periods=5)}], "cannot be joined"),
        ([outputs] * 3 + [inputs] * 2, "cannot be paired"),
    ]:
        with pytest.raises(InputError, match=message):
            read_log(sources, **NAMES)


@pytest.mark.parametrize("seed", range(4))
def test_joined_signals_keep_an_integrator_exact(seed):
    """x' = u and y' = 2, with x, y and u each logged at times of their own."""
    rng = np.random.default_rng(seed)
    switches = np.append(0, np.sort(rng.choice(2000, 40 * 4**seed // 2, replace=False)) / 10 + 0.05)
    u, t, slow = rng.normal(size=len(switches)), np.arange(200.0), np.arange(0.4, 199, 5)
    x = np.interp(t, np.append(switches, 300), np.append(0, np.cumsum(u * np.diff(switches, append=300))))
    sources = [{"t": t, "x": x}, {"t": slow, "y": 2 * slow}, {"t": switches, "u": u}]
    data = read_log(sources, time="t", state=["x", "y"], action="u")
    np.testing.assert_allclose((data.next_state - data.state)[:, 0], data.action[:, 0] * data.dt, atol=1e-9)
    read = data.measured[:, 0, 1]
    assert (len(data), read.sum()) == (199, 39)
    np.testing.assert_allclose(data.state[read, 1], 2 * t[:-1][read])


def test_an_input_is_not_held_where_it_is_unknown(saved):
    data = read_log(saved(HEAD + lines("{s},{T},{change}").replace("22.5,", "22.5,unavailable")), **NAMES)
    assert data.state.ravel().tolist() == [20, 20.5, 21, 21.5, 23.5, 24, 24.5, 25]
    steady = {"time": np.arange(50), "u": np.arange(50) // 7}
    assert len(read_log([{"time": np.arange(200), "T": np.arange(200)}, steady], **NAMES)) == 50


def test_short_holes_in_a_steady_input_are_bridged():
    u = np.repeat([1.0, 5.0], 10)
    u[[4, 10]] = np.nan
    data = read_log({"T": np.arange(20), "u": u}, dt=1, state="T", action="u")
    assert (data.action.ravel().tolist(), data.run.max()) == ([1] * 9 + [5] * 8, 1)


def test_a_jump_of_the_state_at_an_event_begins_a_run():
    time, x = np.insert(np.arange(40.0), 20, 20), np.r_[np.arange(21.0), np.arange(20.0)]
    data = read_log({"t": time, "x": x}, time="t", state="x")
    assert (set((data.next_state - data.state).ravel()), data.run.max()) == ({1}, 1)


@pytest.mark.parametrize("minutes", [1, 15, 60])
@pytest.mark.parametrize(
    ("zone", "change"),
    [
        ("Europe/Berlin", "2025-03-30 01:00"),
        ("Europe/Berlin", "2025-10-26 01:00"),
        ("America/Chicago", "2024-03-10 08:00"),
        ("America/Chicago", "2024-11-03 07:00"),
        ("Australia/Sydney", "2025-04-05 16:00"),
    ],
)
def test_clock_changes(saved, zone, change, minutes):
    stamps = (pd.Timestamp(change, tz="UTC") + pd.to_timedelta(minutes * np.arange(-6, 6), "min")).tz_convert(
        zone
    )
    rows = [f"{at:%Y-%m-%d %H:%M:%S},{x},{u}\n" for at, x, u in zip(stamps, T, U, strict=True)]
    for path in (saved(HEAD + "".join(rows)), saved(HEAD + "".join(rows[::-1]), "reversed.csv")):
        check(read_log(path, timezone=zone, **NAMES), 60 * minutes)
        data = read_log(path, **NAMES)
        assert (set(data.dt), data.run.tolist()) == ({60 * minutes}, [0] * 5 + [1] * 5)
        assert re.search("clock change.*--timezone", " ".join(data.notes))
    check(
        read_log(
            saved(
                HEAD
                + "".join(
                    f"{at:%Y-%m-%d %H:%M:%S %Z},{x},{u}\n" for at, x, u in zip(stamps, T, U, strict=True)
                )
            ),
            **NAMES,
        ),
        60 * minutes,
    )


def test_local_and_absolute_times_join_by_the_zone(saved):
    outputs = saved("time,T\n" + lines("{at},{T}", start="2025-07-01 12:00"))
    inputs = saved("time,u\n" + lines("{epoch},{u}", CHANGES, start="2025-07-01 10:00"), "inputs.csv")
    check(read_log([outputs, inputs], timezone="Europe/Paris", **NAMES))
    with pytest.raises(InputError, match=r"cannot be joined\. Give --timezone"):
        read_log([outputs, inputs], **NAMES)
    with pytest.raises(InputError, match="'Europe/Paris'"):
        read_log(outputs, timezone="Europe/Pariss", **NAMES)
    with pytest.raises(InputError, match=r"line 7: .* skip"):
        read_log(
            saved(HEAD + lines("{at},{T},{u}", start="2025-03-30 01:55")), timezone="Europe/Paris", **NAMES
        )
