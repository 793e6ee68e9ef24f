"""Kundur's two-area grid: four classical machines, constant-impedance loads, and three-phase faults.

Everything is in per unit on 100 MVA, at 60 Hz. Buses count from 1, and generator i stands at bus i.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import fsolve

from don_gym.errors import InputError, finite, positive

BUSES, SYNCHRONOUS_SPEED = 11, 2 * np.pi * 60
RATING = 9.0
TRANSFORMERS = ((1, 5), (2, 6), (3, 11), (4, 10))
TRANSFORMER_REACTANCE, TRANSIENT_REACTANCE = 0.15 / RATING, 0.3 / RATING
LINES = (
    (5, 6, 25),
    (6, 7, 10),
    (7, 8, 110),
    (7, 8, 110),
    (8, 9, 110),
    (8, 9, 110),
    (9, 10, 10),
    (10, 11, 25),
)
"""Two buses and a length in km."""
IMPEDANCE_PER_KM, CHARGING_PER_KM = 0.0001 + 0.001j, 0.00175j
LOADS, CAPACITORS = {7: 9.67 + 1j, 9: 17.67 + 1j}, {7: 2j, 9: 3.5j}
INERTIA = 2 * RATING * np.array([6.5, 6.5, 6.175, 6.175])
"""2H in seconds."""
TERMINAL_VOLTAGES, DISPATCH = (1.03, 1.01, 1.03, 1.01), 7.0
SLACK, SLACK_ANGLE = 3, np.radians(-6.8)
LONGEST_STEP = 0.005
"""Of the integrator, in seconds. The fastest mode turns by 0.04 rad in it."""


@dataclass(frozen=True)
class Swings:
    """What K faults do at T times. At the instant of a switching, currents have their new value.

    Attributes:
        delta, omega: (T, K, 4), the rotors' angles in rad and speeds in pu.
        currents: (T, K, 4, 2), each machine's stator currents Id and Iq.
    """

    delta: np.ndarray
    omega: np.ndarray
    currents: np.ndarray


def admittance() -> np.ndarray:
    """The (11, 11) admittance matrix of the lines, transformers and capacitors."""
    branches = [(i, j, 1j * TRANSFORMER_REACTANCE, 0j) for i, j in TRANSFORMERS]
    branches += [(i, j, km * IMPEDANCE_PER_KM, km * CHARGING_PER_KM) for i, j, km in LINES]
    matrix = np.diag(_at_buses(CAPACITORS))
    for i, j, impedance, charging in branches:
        ends = np.ix_([i - 1, j - 1], [i - 1, j - 1])
        matrix[ends] += np.array([[1, -1], [-1, 1]]) / impedance + np.eye(2) * charging / 2
    return matrix


def power_flow() -> np.ndarray:
    """The buses' complex voltages (11,) before any fault."""
    matrix = admittance()
    wanted = _at_buses(dict.fromkeys(range(1, 5), DISPATCH)) - _at_buses(LOADS)

    def voltages(unknowns: np.ndarray) -> np.ndarray:
        angles = np.insert(unknowns[: BUSES - 1], SLACK - 1, SLACK_ANGLE)
        return np.append(TERMINAL_VOLTAGES, unknowns[BUSES - 1 :]) * np.exp(1j * angles)

    def mismatch(unknowns: np.ndarray) -> np.ndarray:
        v = voltages(unknowns)
        excess = v * np.conj(matrix @ v) - wanted
        return np.append(np.delete(excess.real, SLACK - 1), excess.imag[4:])

    return voltages(fsolve(mismatch, np.append(np.zeros(BUSES - 1), np.ones(BUSES - 4)), xtol=1e-12))


def modes() -> np.ndarray:
    """The frequencies (3,) in Hz of small swings, slowest first."""
    emf, network = _steady_state()[0], _reduced()
    coupling = (emf[:, None] * np.conj(network * emf)).imag
    stiffness = coupling - np.diag(coupling.sum(axis=1))
    squares = np.linalg.eigvals(SYNCHRONOUS_SPEED * stiffness / INERTIA[:, None]).real
    return np.sqrt(np.sort(squares)[1:]) / (2 * np.pi)  # the first is all rotors turning together


def simulate_faults(
    times: ArrayLike, duration: ArrayLike, bus: ArrayLike = 7, *, start: float = 0.01, reactance: float = 0.01
) -> Swings:
    """The grid at ``times`` (T,), from its steady state at t = 0, under each of K faults.

    A fault grounds its ``bus`` (K,) through ``reactance`` for ``duration`` (K,) seconds from ``start``.
    """
    t, start = finite("times", times), positive("start", start, or_zero=True)
    if t.ndim != 1 or len(t) == 0 or t[0] < 0 or (np.diff(t) <= 0).any():
        raise InputError("times must be a list of strictly increasing numbers, none below 0.")
    lengths, buses = finite("duration", duration).ravel(), finite("bus", bus).ravel()
    if not {len(lengths), len(buses)} <= {1, max(len(lengths), len(buses), 1)}:
        raise InputError(f"There are {len(lengths)} durations for {len(buses)} buses.")
    lengths, buses = np.broadcast_arrays(lengths, buses)
    if (lengths < 0).any() or not np.isin(buses, np.arange(1, BUSES + 1)).all():
        raise InputError(f"A fault needs a duration of at least 0 and a bus from 1 to {BUSES}.")
    shunt = 1 / (1j * positive("reactance", reactance))
    healthy, faulted = _reduced(), np.array([_reduced(int(at), shunt) for at in buses])
    end = start + lengths

    angles = np.angle(_steady_state()[0])
    state, states = np.tile([angles, np.ones(4)], (len(end), 1, 1)), []
    for before, now in zip(np.append(0.0, t[:-1]), t, strict=True):
        switchings = np.clip([np.full_like(end, start), end], before, now)
        parts = np.diff(switchings, axis=0, prepend=before, append=now)
        for network, length in zip((healthy, faulted, healthy), parts, strict=True):
            state = _advance(state, network, length)
        states.append(state)
    delta, omega = np.moveaxis(np.array(states), 2, 0)
    during = (t[:, None] >= start - 1e-12) & (t[:, None] < end - 1e-12)
    currents = np.where(during[..., None], _currents(delta, faulted), _currents(delta, healthy))
    return Swings(delta, omega, np.stack([-currents.imag, currents.real], axis=-1))


def _at_buses(values: dict[int, complex]) -> np.ndarray:
    return np.array([values.get(bus, 0) for bus in range(1, BUSES + 1)], complex)


@cache
def _steady_state() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The machines' internal voltages (4,) and mechanical powers (4,), and the loads' admittances (11,)."""
    v = power_flow()
    current = (admittance() @ v)[:4]
    emf = v[:4] + 1j * TRANSIENT_REACTANCE * current
    return emf, (emf * np.conj(current)).real, np.conj(_at_buses(LOADS)) / np.abs(v) ** 2


def _reduced(bus: int = 1, shunt: complex = 0) -> np.ndarray:
    """The (4, 4) admittance between the internal voltages, with every bus eliminated."""
    stator = 1 / (1j * TRANSIENT_REACTANCE)
    grounded = _steady_state()[2] + _at_buses(dict.fromkeys(range(1, 5), stator)) + _at_buses({bus: shunt})
    return stator * np.eye(4) - stator**2 * np.linalg.inv(admittance() + np.diag(grounded))[:4, :4]


def _currents(delta: np.ndarray, network: np.ndarray) -> np.ndarray:
    """Iq - j·Id (..., 4): each machine's current in the frame of its own rotor."""
    rotors = np.exp(1j * delta)
    return np.einsum("...ij,...j->...i", network, np.abs(_steady_state()[0]) * rotors) * np.conj(rotors)


def _advance(state: np.ndarray, network: np.ndarray, length: np.ndarray) -> np.ndarray:
    """The angles and speeds (K, 2, 4) after ``length`` (K,) seconds, by the classical Runge-Kutta method."""
    emf, mechanical, _ = _steady_state()

    def rate(x: np.ndarray) -> np.ndarray:
        electrical = np.abs(emf) * _currents(x[:, 0], network).real
        return np.stack([SYNCHRONOUS_SPEED * (x[:, 1] - 1), (mechanical - electrical) / INERTIA], axis=1)

    steps = int(np.ceil(length.max() / LONGEST_STEP - 1e-9))
    h = length[:, None, None] / max(steps, 1)
    for _ in range(steps):
        k1 = rate(state)
        k2 = rate(state + h / 2 * k1)
        k3 = rate(state + h / 2 * k2)
        state = state + h / 6 * (k1 + 2 * k2 + 2 * k3 + rate(state + h * k3))
    return state
