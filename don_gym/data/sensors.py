"""Inputs that vary inside a step.

Readings at any offsets define one polynomial, and the branch net gets its Legendre coefficients over the
step. So the net need not learn to divide by the offsets, and a held input is simply (u, 0, 0, ...).
"""

import numpy as np
from numpy.polynomial.legendre import legvander

from don_gym.errors import InputError


def to_profile(readings: np.ndarray, fractions: np.ndarray, sensors: int) -> np.ndarray:
    """Coefficients (N, sensors, m) of ``readings`` (N, k, m) taken at ``fractions`` (N, k) of the step.

    Fewer readings than ``sensors`` give a lower degree, and more are fitted by least squares.
    """
    rows, count, inputs = readings.shape
    if (fractions < -1e-9).any() or (fractions > 1 + 1e-9).any():
        raise InputError("Sensor offsets must lie inside their step, between 0 and its dt.")
    if (np.diff(np.sort(fractions), axis=1) <= 0).any():
        raise InputError("Two sensors of one step have the same offset.")
    terms = min(count, sensors)
    basis = legvander(2 * fractions - 1, terms - 1)
    profile = np.zeros((rows, sensors, inputs))
    profile[:, :terms] = (
        np.linalg.solve(basis, readings) if terms == count else np.linalg.pinv(basis) @ readings
    )
    return profile


def read_profile(profile: np.ndarray, fractions: np.ndarray) -> np.ndarray:
    """The inputs (N, k, m) at ``fractions`` (N, k) of the step: the inverse of ``to_profile``."""
    return legvander(2 * fractions - 1, profile.shape[1] - 1) @ profile


def part_of_profile(profile: np.ndarray, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """The profile of the part of each step between the fractions ``start`` and ``end`` (N,)."""
    rows, sensors, _ = profile.shape
    nodes = np.broadcast_to(np.linspace(0, 1, sensors), (rows, sensors))
    return to_profile(read_profile(profile, start[:, None] + nodes * (end - start)[:, None]), nodes, sensors)
