"""The container of every saved model, policy and data set: safetensors with one JSON header, no pickle."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save

from don_gym.errors import InputError
from don_gym.files import PathLike, check_version, to_json, write_atomic

FORMAT_VERSION = 2
"""Of models, policies and data. Version 2 only adds fields, so a file of version 1 opens as it is."""


def _checksum(header: str, arrays: Mapping[str, np.ndarray]) -> str:
    digest = hashlib.sha256(header.encode())
    for name in sorted(arrays):
        digest.update(f"{name}{arrays[name].shape}".encode() + arrays[name].tobytes())
    return digest.hexdigest()


def _in_fixed_order(content: bytes) -> bytes:
    """safetensors lists the metadata in a new order each time, and equal contents should give equal files."""
    end = 8 + int.from_bytes(content[:8], "little")
    table = json.dumps(json.loads(content[8:end]), sort_keys=True, separators=(",", ":")).encode()
    table += b" " * (-len(table) % 8)
    return len(table).to_bytes(8, "little") + table + content[end:]


def write_archive(
    path: PathLike, kind: str, version: int, header: Mapping[str, Any], arrays: Mapping[str, Any]
) -> Path:
    """Write ``arrays`` and a JSON ``header`` atomically, marked with their kind and format version."""
    plain = {name: np.array(value, order="C") for name, value in arrays.items()}
    text = to_json(header)
    marks = {"format": f"don_gym.{kind}", "format_version": str(version), "sha256": _checksum(text, plain)}
    return write_atomic(path, _in_fixed_order(save(plain, metadata={**marks, "header": text})))


def kind_of(path: PathLike) -> str | None:
    """What ``write_archive`` wrote at ``path``, such as "model", or None for anything else."""
    try:
        with safe_open(Path(path), framework="np") as file:
            mark = (file.metadata() or {}).get("format", "")
    except (SafetensorError, OSError, ValueError):
        return None
    return mark.removeprefix("don_gym.") if mark.startswith("don_gym.") else None


def read_archive(path: PathLike, kind: str, newest: int) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and arrays of a file that ``write_archive`` wrote, after checking that it is whole."""
    if not Path(path).is_file():
        raise InputError(f"There is no {kind} file at {path}.")
    try:
        with safe_open(Path(path), framework="np") as file:
            marks = file.metadata() or {}
            arrays = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    except (SafetensorError, OSError, ValueError, TypeError) as error:
        raise InputError(f"{path} is damaged, or is not a don_gym {kind} file: {error}") from None
    if marks.get("format") != f"don_gym.{kind}":
        raise InputError(f"{path} is not a don_gym {kind} file: its format is {marks.get('format')!r}.")
    version = marks.get("format_version", "")
    check_version(path, int(version) if version.isdecimal() else version, newest)
    if marks.get("sha256") != _checksum(marks.get("header", ""), arrays):
        raise InputError(f"{path} is damaged: its contents do not match its checksum.")
    return json.loads(marks["header"]), arrays
