"""Writing results so that nothing is lost: whole files or none, and no overwriting unasked."""

import json
import os
import uuid
from pathlib import Path
from typing import Any

from don_gym.errors import InputError

PathLike = str | os.PathLike[str]


def claim(path: PathLike, *, overwrite: bool, folder: bool = False) -> Path:
    """Check, before any long work, that a result may go to ``path``. An empty folder counts as free."""
    path = Path(path)
    if path.exists() and path.is_dir() != folder:
        found, wanted = ("file", "folder") if folder else ("folder", "file")
        raise InputError(f"{path} is a {found}, but the result is a {wanted}.")
    if path.exists() and not overwrite and (not folder or any(path.iterdir())):
        raise InputError(f"{path} already exists. Choose another path, or pass --overwrite (overwrite=True).")
    parent = next(p for p in path.absolute().parents if p.exists())
    if not parent.is_dir() or not os.access(path if folder and path.exists() else parent, os.W_OK):
        raise InputError(f"Cannot write {path}: {parent} is not a folder that you can write to.")
    return path


def write_atomic(path: PathLike, content: bytes | str) -> Path:
    """Replace ``path`` in one move, so that a reader or a crash never sees half a file."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with scratch.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)
    return path


def to_json(value: Any) -> str:
    """Strict JSON: arrays become lists, paths become text, and NaN or infinity becomes null."""
    loose = json.dumps(
        value, default=lambda item: item.tolist() if hasattr(item, "tolist") else os.fspath(item)
    )
    return json.dumps(json.loads(loose, parse_constant=lambda _: None), indent=2)


def check_version(path: PathLike, found: object, newest: int) -> None:
    """Refuse a file whose format version this release cannot read."""
    if not isinstance(found, int) or found < 1:
        raise InputError(f"{path} is damaged: its format version is {found!r}.")
    if found > newest:
        raise InputError(
            f"{path} has format version {found}, but this don_gym reads up to version {newest}. "
            "Please upgrade don_gym to open it."
        )
