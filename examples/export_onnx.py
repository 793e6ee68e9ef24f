"""Export a model, and step it where don_gym is not installed. Needs the onnx extra and onnxruntime."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import onnxruntime

import don_gym

with tempfile.TemporaryDirectory() as folder:
    path = Path(folder, "pendulum.onnx")
    subprocess.run([sys.executable, "-m", "don_gym", "export", "pendulum", "--out", path], check=True)
    session = onnxruntime.InferenceSession(path, providers=["CPUExecutionProvider"])

# Physical units in and out, any batch size, and a dt for each row.
given = {"state": [[1.0, 0.0], [3.0, -2.0]], "action": [[0.5], [-2.0]], "dt": [0.01, 0.3]}
(reached,) = session.run(["next_state"], {name: np.array(rows, np.float32) for name, rows in given.items()})
gap = np.abs(reached - don_gym.load("pendulum").step(*given.values())).max()
print(f"ONNX Runtime reaches {reached.astype(float).round(4).tolist()}, within {gap:.0e} of the library")
