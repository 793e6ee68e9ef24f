"""One small log, saved in many ways, and the faults that must not pass in silence."""

import bz2
import gzip
import lzma
import re
import zipfile

import numpy as np
import pytest

from don_gym.errors import InputError
from don_gym.logs import columns, decoding, delimited
from don_gym.logs.reader import read_log, read_table

HEAD, BODY = "time,level,flow\n", "0,1.5,-2\n0.5,1250.25,3\n1.5,0.125,4.5\n2,7,0\n"
CLEAN = HEAD + BODY
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
NAMES = {"time": "time", "state": "level", "action": "flow"}

SAME = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    **{code: CLEAN.encode(code) for code in ("utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-be")},
    "code page": ("Füllstand in °C\n" + CLEAN).encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode(), preset=0),
    "decimal commas": GERMAN,
    "grouped thousands": GERMAN.replace("1250", "1.250"),
    "quoted thousands": CLEAN.replace("1250.25", '"1,250.25"'),
    "quoted decimal commas": re.sub(r"(\d+)\.(\d+)", r'"\1,\2"', CLEAN),
    "semicolons and points": CLEAN.replace(",", ";"),
    "excel unicode text": GERMAN.replace(";", "\t").replace("\n", "\r\n").encode("utf-16"),
    "pipes": CLEAN.replace(",", " | "),
    "blanks": "# time (s) level flow\n" + "  " + BODY.replace(",", "   "),
    **{repr(end): CLEAN.replace("\n", end) for end in ("\r", "\r\n", "\r\r\n", "\n\n")},
    "no last newline": CLEAN.rstrip(),
    "titles": "Tank test, level against time\nrate,2\nlevel,radar,\n\n" + CLEAN,
    "long preamble": "".join(f"setting {i},{i}\n" for i in range(300)) + CLEAN,
    "sep line": "sep=;\n" + GERMAN,
    "comments": "# level\n" + CLEAN.replace("\n1.5", '\n# pump "B, on\n1.5') + "# done\n",
    "remark after a row": CLEAN.replace(",3\n", ",3 # pump on\n"),
    "header behind #": "# made by savetxt\n# time, level, flow\n" + BODY,
    "header behind % ": "% time,level,flow\n% s,m,l/s\n" + BODY,
    "# in a cell of its own": ("#," + CLEAN).replace(",", "\t"),
    "column named #": "#," + HEAD + "".join(f"{i},{row}\n" for i, row in enumerate(BODY.split())),
    "units": HEAD + "s,m,%\n" + BODY,
    "units with 1": HEAD + "[s],1,1/min\n" + BODY,
    "units in names": "Time [s],Level (m),FLOW / l/s\n" + BODY,
    "wrapped names": '"time\n(s)","level\n(m)",flow\n' + BODY,
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators in data": HEAD + BODY.replace("\n", ",,\n"),
    "trailing separator in header": "time,level,flow,\n" + BODY,
    "empty rows": CLEAN.replace("\n1.5", "\n,,\n \n1.5") + ",,\n\n",
    "case and spaces": " TIME , Le vel,Flow \n" + BODY.replace(",", " , "),
    "all quoted": re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN),
    "other spellings": CLEAN.replace("-2", "−2").replace("0.125", "1.25D-01").replace(",7", ",+７"),
    "padding after a crash": CLEAN + "\0" * 600,
    "inch marks": "time,level,flow,note\n" + BODY.replace("\n", ',5" pipe\n'),
}


def check_values(data):
    assert data.state.tolist() == [[1.5], [1250.25], [0.125]]
    assert data.next_state.tolist() == [[1250.25], [0.125], [7]]
    assert data.action.tolist() == [[-2], [3], [4.5]]
    assert data.dt.tolist() == [0.5, 1, 0.5]
    assert (data.run.tolist(), data.state_names, data.action_names) == ([0, 0, 0], ("level",), ("flow",))


@pytest.mark.parametrize("kind", SAME)
def test_same_as_clean(saved, kind):
    data = read_log(saved(SAME[kind]), **NAMES)
    check_values(data)
    assert data.notes == ()


@pytest.mark.parametrize(
    ("text", "note"),
    [
        (CLEAN + "End of log\n", "closing line .* line 6"),
        (CLEAN + "Total,1258.875,5.5\n", "closing line .* line 6"),
        (CLEAN + "2.5,3", "cut short, at line 6"),
        (CLEAN.replace("\n1.5", "\n" + HEAD + "1.5"), "repeated header, at line 4"),
        (HEAD + "s,radar,vortex\n" + BODY, "took line 2 for units"),
        ("time,level,flow,note\n" + BODY, "4 rows with fewer cells"),
    ],
)
def test_same_with_a_note(saved, text, note):
    data = read_log(saved(text), **NAMES)
    check_values(data)
    assert re.search(note, " ".join(data.notes))


@pytest.mark.parametrize(
    ("code", "name"),
    [("cp1252", "Höhe"), ("cp850", "Höhe"), ("cp1251", "Уровень"), ("cp932", "水位"), ("gbk", "液位")],
)
def test_code_page_is_the_one_that_spells_the_name(saved, code, name):
    path = saved(CLEAN.replace("level", name).encode(code))
    assert read_log(path, time="time", state=name).state[0, 0] == 1.5


def test_rare_code_page_takes_the_option(saved):
    path = saved(CLEAN.replace("level", "ระดับ").encode("cp874"))
    with pytest.raises(InputError, match="--encoding"):
        read_log(path, time="time", state="ระดับ")
    assert len(read_log(path, time="time", state="ระดับ", encoding="cp874")) == 3


@pytest.mark.parametrize("end", ["\n", "\r\r\n"])
@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.125", "ERR", "line 6: 'ERR' in column 'level' is not a number"),
        ("0.125", "1_0", "line 6: '1_0'"),
        ("0.125", "1\x005", "line 6: .* not a number"),
        ("1.5,-2", "1.5 m,-2", "line 4: '1.5 m'"),
        ("0.125", '"0,125"', "line 6: '0,125' .* decimal mark"),
        ("0.125", '"1,125"', "line 6: '1,125' .* ambiguous.* --decimal"),
        ("0.125", "0,125", "line 6: 4 cells, but the header on line 3 has 3"),
        ("0.125", '"0.125', "line 6: a quote"),
        ("\n1.5", "\n0.5", "line 6: time 'time' repeats: '0.5' is also the time of line 5"),
        ("\n1.5", "\n0.2", "line 6: time 'time' runs backwards, from '0.5' at line 5 to '0.2'"),
        ("\n1.5", "\npump on\n1.5", "line 6: 'pump on'"),
        ("level", "levels", "line 3: no column is named 'level'. Did you mean 'levels'"),
        (HEAD, "t,h,q\n", "line 3: no column is named 'time'.* 't', 'h', 'q'"),
        ("flow", "level", "line 3: the name 'level' fits column 2 .* and column 3"),
        (BODY, "", "no rows of data"),
    ],
)
def test_faults_name_the_file_line_and_cause(saved, old, new, message, end):
    path = saved(("Tank test\n\n" + CLEAN.replace(old, new)).replace("\n", end))
    with pytest.raises(InputError, match=f"log.csv.*{message}"):
        read_log(path, **NAMES)


def test_decimal_mark_is_proved_or_asked_for(saved):
    def level(text, **options):
        return read_table(saved(text), dt=1, state="x", **options).state.ravel().tolist()

    assert level("x\n1.250\n2.500\n") == level("x;y\n1,250;1\n2,500;2\n") == [1.25, 2.5]
    assert level("x\ty\n1,250\t0,5\n2,500\t1\n") == level("x\n1,25\n2,5\n") == [1.25, 2.5]
    assert level("x;y\n1.250;1.000,5\n980;2\n") == level('x,y\n"1,250",0.5\n980,1\n') == [1250, 980]
    for text in ("x\ty\n1,250\t1\n980\t2\n", "x;y\n1.250;0,5\n980;2\n"):
        with pytest.raises(InputError, match=r"line 2.*ambiguous"):
            level(text)
        assert {level(text, decimal=mark)[0] for mark in ".,"} == {1.25, 1250}


def test_case_tells_columns_apart_where_it_must(saved):
    path = saved("t (s),T (K)\n0,300\n2,301\n")
    data = read_log(path, time="t", state="T")
    assert (data.dt[0], data.state[0, 0]) == (2, 300)
    with pytest.raises(InputError, match="both name"):
        read_log(saved("T,x\n1,2\n3,4\n"), time="t", state="T")


def test_file_without_a_header(saved):
    with pytest.raises(InputError, match=r"column3.*No header"):
        read_log(saved(BODY), **NAMES)
    data = read_log(saved(BODY), time="column1", state="column3")
    assert data.state.ravel().tolist() == [-2, 3, 4.5]


def test_without_a_time_column(saved):
    data = read_log(saved("x,u\n1,0\n\n2,0\n#N/A,0\n3,0\n4,0\nx,u\n5,0\n6,0\n"), dt=0.1, state="x")
    assert np.c_[data.state, data.next_state, data.run].tolist() == [
        [1, 2, 0],
        [2, 2.5, 0],
        [2.5, 3, 0],
        [3, 4, 0],
        [5, 6, 1],
    ]
    assert data.dt.tolist() == [0.1] * 5
    assert re.search("repeated header.*1 empty row.*1 row with a missing", " ".join(data.notes))


def test_placeholder_values_are_pointed_out(saved):
    data = read_log(saved(CLEAN.replace("0.125", "-9999")), **NAMES)
    assert "-9999 in 'level', the first at line 4" in data.notes[0]


@pytest.mark.parametrize("seed", range(12))
def test_random_layouts_keep_every_bit_and_line(saved, monkeypatch, seed):
    # Small blocks, so that line ends and rows fall across their borders.
    monkeypatch.setattr(decoding, "_BLOCK", 64 + seed)
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(250, 3)) * 10.0 ** rng.integers(-20, 20, (250, 3))
    values[rng.random(values.shape) < 0.05] = np.nan
    separator, mark = [(",", "."), (";", ","), ("\t", ",")][seed % 3]
    lines, numbers = ["title", separator.join("iabc")], []
    for i, row in enumerate(values.tolist()):
        lines += [str(rng.choice(["", "# note", separator * 3]))] * (rng.random() < 0.1)
        cells = ["" if np.isnan(value) else repr(value).replace(".", mark) for value in row]
        lines.append(separator.join([str(i), *cells]))
        numbers.append(len(lines))
    end = ["\n", "\r", "\r\n", "\r\r\n"][seed % 4]
    table = read_table(saved(end.join(lines) + end), time="i", state=["c", "a"], action="b")
    np.testing.assert_array_equal(np.c_[table.state, table.action], values[:, [2, 0, 1]])
    assert table.line.tolist() == numbers


def test_too_many_rows_are_refused_before_parsing(saved, monkeypatch):
    monkeypatch.setattr(delimited.pyarrow.csv, "read_csv", None)
    with pytest.raises(InputError, match="limit of 10,000,000 rows"):
        read_log(saved(b"x\n" + b"1\n" * 10_000_001), dt=1, state="x")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            lambda: gzip.compress(b"1" * 4_000_000 + b"\n", 1) * 50,
            "line is over the limit of 1,000,000 bytes",
        ),
        (lambda: b"1," * 400_000, "limit of 20,000 columns"),
        (
            lambda: gzip.compress(b"x,y\n") + gzip.compress(b"1," + b"a" * 900_000 + b"\n") * 4000,
            "limit of 2 GB",
        ),
        (lambda: b"x\n" + b"1" * 900_000 + b"x\n", "too long for values"),
    ],
)
def test_limits(saved, content, message):
    with pytest.raises(InputError, match=message):
        read_log(saved(content()), dt=1, state="x")


def test_archive_of_one_file(tmp_path):
    for names in (["a.csv"], ["a.csv", "b.csv"]):
        with zipfile.ZipFile(tmp_path / f"{len(names)}.zip", "w") as archive:
            for name in names:
                archive.writestr(name, CLEAN)
    check_values(read_log(tmp_path / "1.zip", **NAMES))
    with pytest.raises(InputError, match="archive of 'a"):
        read_log(tmp_path / "2.zip", **NAMES)


def test_what_shows_only_far_down_a_long_file(saved, monkeypatch):
    monkeypatch.setattr(decoding, "_BLOCK", 1000)
    rows = [f"{k},{k},ok" for k in range(3000)]
    rows[2000:2003] = ['2000,2000,"two' + "\nlines" * 300 + '"', "2000.5,unavailable,", "2002,2002.5,"]
    table = read_table(saved("\n".join(["t,x,note", *rows, "End of log"])), time="t", state="x")
    np.testing.assert_array_equal(
        np.c_[table.time, table.state][2000:2003], [[2000, 2000], [2000.5, np.nan], [2002, 2002.5]]
    )
    assert (len(table), table.line[-1]) == (3000, 3301)


def test_limit_is_exact_and_covers_all_files(saved, monkeypatch):
    monkeypatch.setattr(columns, "MAX_ROWS", 4)
    assert len(read_log(saved(CLEAN), **NAMES)) == 3
    with pytest.raises(InputError, match="limit of 4 rows"):
        read_log([saved(CLEAN)] * 2, **NAMES)


def test_units_that_differ_between_files_are_pointed_out(saved):
    paths = [saved(CLEAN.replace("level", "level (m)")), saved(HEAD + "s,mm,l/s\n" + BODY, "other.csv")]
    (note,) = read_log(paths, **NAMES).notes
    assert "other.csv: 'level' is in mm, but in m in" in note


def test_commented_out_row_is_pointed_out_without_a_time_column(saved):
    (note,) = read_log(saved("x,u\n1,0\n# 2,0\n3,0\n"), dt=1, state="x").notes
    assert "1 commented-out row" in note and "line 3" in note


def test_a_long_and_a_short_line_do_not_cancel(saved):
    rows = [f"{k},{k},0" for k in range(200)]
    rows[100:102] = ["100,100", "101,101,0,5"]
    with pytest.raises(InputError, match="line 103: 4 cells"):
        read_log(saved("\n".join(["t,x,u", *rows])), time="t", state="x", action="u")
