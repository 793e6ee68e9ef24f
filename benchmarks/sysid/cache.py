"""Keeps the baselines' scores on disk, so that a run costs only the fits."""

import ast
import hashlib
import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from don_gym.files import write_atomic

FOLDER = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache"), "don_gym", "baselines")


def cached(compute: Callable[[], Any], *data: np.ndarray | int) -> Any:
    """The JSON result of ``compute``, which runs again when ``data`` or the baselines' code change."""
    digest = hashlib.sha256(
        ast.dump(ast.parse(Path(__file__).with_name("baselines.py").read_bytes())).encode()
    )
    for array in data:
        digest.update(np.asarray(array, np.float32).tobytes())
    path = FOLDER / f"{digest.hexdigest()[:24]}.json"
    if not path.exists():
        FOLDER.mkdir(parents=True, exist_ok=True)
        write_atomic(path, json.dumps(compute()))
    return json.loads(path.read_text())
