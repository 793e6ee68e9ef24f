"""The state estimator, against the conditional mean of a linear Gaussian system."""

import numpy as np

from don_gym.data.record import Record
from don_gym.deeponet.estimator import encode

A = np.array([[0.9, 0.0, 0.3], [0.1, 0.8, 0.0], [0.0, -0.2, 0.7]])
PRIOR = np.array([[4.0, 1.0, 0.5], [1.0, 1.0, 0.0], [0.5, 0.0, 9.0]])
ENCODER = {"mean": np.zeros(3), "covariance": PRIOR, "noise": np.array([0.3, 0.1]), "drift": np.zeros(3)}


def test_missing_readings_are_left_out():
    rng = np.random.default_rng(0)
    readings = rng.normal(size=(8, 2))
    readings[[0, 3, 3, 5, 7], [1, 0, 1, 0, 1]] = np.nan
    record = Record(readings, np.zeros((8, 0)), np.append(np.ones(7), 0))
    found = encode(lambda x, u, h: x @ A.T, ENCODER | {"rows": 8}, record, np.array([7]))[0]

    read = np.isfinite(readings).ravel()
    seen = np.vstack([np.linalg.matrix_power(A, k)[:2] for k in range(8)])[read]
    noise = np.diag(np.tile(ENCODER["noise"], 8)[read] ** 2)
    first = PRIOR @ seen.T @ np.linalg.solve(seen @ PRIOR @ seen.T + noise, readings.ravel()[read])
    np.testing.assert_allclose(found, np.linalg.matrix_power(A, 7) @ first, atol=1e-8)
