"""The record of a learning run's true steps. Each is on disk before the next is taken."""

import json
import os
import sys
from pathlib import Path
from typing import IO, Any

from don_gym.data.recording.recorder import Step
from don_gym.errors import InputError
from don_gym.files import check_version, write_atomic

FORMAT_VERSION = 2
"""Version 2 adds a step's ends and its count of true steps, where they are not the usual."""
FILE_NAME = "steps.jsonl"
_KIND = "don_gym.journal"


class Journal:
    """The steps so far. With a ``path`` they are also JSON lines there, under a line that names the run.

    An existing file is continued, if it is of the same ``run``.
    """

    def __init__(self, path: Path | None, run: dict[str, Any], *, afresh: bool = False) -> None:
        self.steps: list[Step] = []
        self._file: IO[bytes] | None = None
        if path is None:
            return
        header = json.dumps({"format": _KIND, "format_version": FORMAT_VERSION, "run": run}) + "\n"
        if not path.exists():
            write_atomic(path, header)
        self._file = file = path.open("r+b")
        try:
            _lock(file, path)
            if afresh:
                file.truncate()
                self._write(header)
                return
            content = file.read()
            # A kill can leave half a line, which belongs to a step that never finished.
            whole_lines = content[: content.rfind(b"\n") + 1]
            self.steps = _parse(whole_lines.splitlines(), path, json.loads(header)["run"])
            file.seek(len(whole_lines))
            file.truncate()
        except BaseException:
            file.close()
            raise

    def add(self, step: Step) -> None:
        """Returns once the step would survive a kill or a power cut."""
        if self._file:
            usual = [item for item in Step._field_defaults.items() if item[0] != "first"]
            saved = {"action" if key == "input" else key: value for key, value in step._asdict().items()}
            self._write(
                json.dumps({key: value for key, value in saved.items() if (key, value) not in usual}) + "\n"
            )
        self.steps.append(step)

    def _write(self, line: str) -> None:
        if self._file:
            self._file.write(line.encode())
            self._file.flush()
            os.fsync(self._file.fileno())

    def close(self) -> None:
        """Release the file."""
        if self._file:
            self._file.close()


def _lock(file: IO[bytes], path: Path) -> None:
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"Another run is writing to {path}. Stop it, or choose another folder."
            ) from None


def _parse(lines: list[bytes], path: Path, run: dict[str, Any]) -> list[Step]:
    try:
        header = json.loads(lines[0])
        kind, version, found = header["format"], header["format_version"], dict(header["run"])
    except (ValueError, KeyError, IndexError, TypeError):
        kind = None
    if kind != _KIND:
        raise InputError(f"{path} is damaged, or is not the journal of a learning run.")
    check_version(path, version, FORMAT_VERSION)
    for key, value in run.items():
        if found.get(key) != value:
            raise InputError(
                f"{path.parent} holds another run: its {key} is {found.get(key)}, not {value}. "
                "Choose another folder, or pass --overwrite (overwrite=True) to discard its steps."
            )
    steps = []
    for number, line in enumerate(lines[1:], 2):
        try:
            saved = dict(json.loads(line))
            steps.append(Step(input=saved.pop("action"), **saved))
        except (ValueError, TypeError, KeyError):
            raise InputError(f"{path} is damaged at line {number}. Delete that line to go on.") from None
    return steps
