"""The measured logs and the flawed ones: their columns, their scores, and their split for development."""

from dataclasses import dataclass, replace
from pathlib import Path

SHARED = Path(__file__).resolve().parents[3] / "shared"
FOLDS = 4


@dataclass(frozen=True)
class LogCase:
    """A data set. ``window`` is in seconds; without one the score is a free run after ``warmup`` rows."""

    folder: str
    train: str
    test: str | None
    clock: str
    state: str
    action: str
    target: tuple[float, ...]
    disturbance: str = ""
    options: str = ""
    window: float | None = None
    warmup: int = 50
    test_columns: str = ""
    pooled: tuple[str, ...] = ()
    """Beginnings of names: the outputs with each are pooled into one RMSE."""
    relative: str = ""
    """The one output to score, as a share of its spread."""


def _joints(*prefixes: str) -> str:
    return ",".join(f"{prefix}{joint}" for prefix in prefixes for joint in range(1, 7))


def _flawed(name: str, test: str) -> LogCase:
    files = "../flawed_logs", f"{name}.csv", f"{test}_test.csv"
    return LogCase(*files, "--time time", "a,b", "u", (0.05,), warmup=1, relative="b")


_AUTO = "--history auto"
LOGS = {
    "double_pendulum": LogCase(
        *("double_pendulum", "train_*.csv", "test.csv", "--time time", "pos1,pos2,vel1,vel2", "tau1,tau2"),
        (0.06, 0.10),
        options="--angle pos1,pos2",
        window=0.5,
        pooled=("pos1", "pos2"),
    ),
    "robot_arm": LogCase(
        *("robot_arm", "train.csv", "test.csv", "--time time", _joints("q", "v"), _joints("tau")),
        (0.0025, 0.015),
        window=0.5,
        pooled=("q", "v"),
    ),
    "office_room": LogCase(
        *("office_room", "train.csv", "test.csv", "--time time", "T", "valve,damper"),
        (0.45,),
        disturbance="outside,sun,people",
        options=_AUTO,
    ),
    "cascaded_tanks": LogCase(
        *("cascaded_tanks", "dataBenchmark.csv", "dataBenchmark.csv", "--dt 4", "yEst", "uEst"),
        (0.29,),
        options=_AUTO,
        test_columns="--state yVal --action uVal",
    ),
    "unbalanced_disk": LogCase(
        "unbalanced_disk", "train.csv", "test.csv", "--dt 0.025", "th", "u", (0.021,), options=_AUTO
    ),
    "rig_pendulum": LogCase(
        *("rig_pendulum", "train_*.csv", "test.csv", "--time time", "position,velocity", "torque"),
        (0.0347, 0.257),
        options="--angle position",
        window=0.5,
    ),
    "tclab": LogCase(
        "tclab", "train_*.csv", "test.csv", "--time Time", "T1,T2", "Q1,Q2", (0.599, 0.336), options=_AUTO
    ),
    "tanks_spikes": _flawed("tanks_spikes", "tanks_spikes"),
    "tanks_holes": _flawed("tanks_holes", "tanks_holes"),
    "rotor_wrapped": _flawed("rotor_wrapped", "rotor_wrapped"),
    "under_feedback": LogCase("../flawed_logs", "under_feedback.csv", None, "--time time", "a", "u", ()),
}


@dataclass(frozen=True)
class Split:
    case: LogCase
    train: list[Path]
    test: Path | None


def split(case: LogCase, data: Path, fold: int | None = None, scratch: Path | None = None) -> Split:
    """The files to fit and to score. With ``fold``, both are made of the training files alone.

    Fold 0 holds back the last of several files, or the last quarter of one; fold 1 the one before, and so on.
    """
    folder = data / case.folder
    train = sorted(folder.glob(case.train))
    if fold is None or case.test is None:
        return Split(case, train, folder / case.test if case.test else None)
    case = replace(case, test_columns="")
    if len(train) > 1:
        held = train.pop(-1 - fold % len(train))
        return Split(case, train, held)
    header, *rows = train[0].read_bytes().splitlines(keepends=True)
    start, stop = (len(rows) * (FOLDS - fold % FOLDS - k) // FOLDS for k in (1, 0))
    lead_in = 0 if case.window else min(start, case.warmup)
    parts = {"before": rows[:start], "after": rows[stop:], "held": rows[start - lead_in : stop]}
    paths = []
    for name, part in parts.items():
        if part:
            paths.append(Path(scratch, f"{name}.csv"))
            paths[-1].write_bytes(header + b"".join(part))
    return Split(case, paths[:-1], paths[-1])
