"""Six families of nonlinear systems with random parameters.

Time is counted in rows of the log, states are of order one, and inputs lie in about ±1. Each family takes a
generator, the numbers of states and inputs, and the traits that it is to have.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag
from scipy.stats import ortho_group

Traits = frozenset[str]


@dataclass(frozen=True)
class Dynamics:
    slope: Callable[[np.ndarray, np.ndarray], np.ndarray]
    """dx/dt (k, n) at the states (k, n) and the inputs (k, m)."""
    rest: np.ndarray
    """A state (n,) to start near."""
    fastest: float
    """About the largest rate, which sets the integrator's step."""


def log_uniform(rng: np.random.Generator, low: float, high: float, size: int | None = None) -> np.ndarray:
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def _laplacian(rng: np.random.Generator, n: int) -> np.ndarray:
    """The coupling (n, n) along the edges of a random tree."""
    matrix = np.zeros((n, n))
    for i in range(1, n):
        edge = np.eye(n)[i] - np.eye(n)[rng.integers(max(0, i - 3), i)]
        matrix += rng.uniform(0.3, 1) * np.outer(edge, edge)
    return matrix


def _actuators(rng: np.random.Generator, n: int, m: int) -> np.ndarray:
    """(m, n): each input drives one place strongly, the first input the first, and some others weakly."""
    gains = rng.uniform(0, 0.4, (m, n)) * (rng.random((m, n)) < 0.5)
    gains[np.arange(m), np.arange(m) * n // m] = 1
    return gains


def mechanism(rng: np.random.Generator, n: int, m: int, traits: Traits) -> Dynamics:
    """Coupled pendulums or masses on hardening springs, whose inertia depends on their pose."""
    k, pendulums = n // 2, rng.random() < 0.5
    frequency = log_uniform(rng, 0.08, 0.3, k)
    damping = log_uniform(rng, *((0.005, 0.03) if "lightly damped" in traits else (0.1, 0.6)), k)
    coupling, gains = _laplacian(rng, k) * rng.uniform(0.2, 0.8), _actuators(rng, k, m)
    gains *= rng.uniform(0.15, 0.3) if "lightly damped" in traits else rng.uniform(0.5, 0.9)
    anchor, hardening, inertia = np.ones(k), log_uniform(rng, 0.1, 2), rng.uniform(0.1, 0.8)
    friction = rng.uniform(0.05, 0.2, k) * gains.max() * ("friction" in traits)
    if "stiff" in traits:
        frequency[-1], damping[-1], friction[-1] = rng.uniform(1.5, 3), 0.7, 0
    if "integrating" in traits:
        anchor[:] = 0
    if "unstable" in traits:
        frequency[0], anchor[0] = rng.uniform(0.05, 0.1), -1 - coupling[0, 0]

    def slope(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        q, v = x[:, :k], x[:, k:]
        speed = v / frequency
        force = u @ gains - q @ coupling - anchor * (np.sin(q) if pendulums else q + hardening * q**3)
        force -= 2 * damping * speed * (1 + 0.3 * np.abs(speed)) + friction * np.tanh(40 * speed)
        return np.hstack([v, frequency**2 * force / (1 + inertia * np.sin(q[:, ::-1]) ** 2)])

    return Dynamics(slope, np.zeros(n), float((frequency * (2 + 40 * friction)).max()))


def oscillators(rng: np.random.Generator, n: int, m: int, traits: Traits) -> Dynamics:
    """Coupled Van der Pol oscillators, which swing on their own."""
    k = n // 2
    frequency, pumping = log_uniform(rng, 0.08, 0.25, k), log_uniform(rng, 0.2, 1.5, k)
    if "stiff" in traits:
        pumping[0] = rng.uniform(4, 8)
    coupling, gains = _laplacian(rng, k) * rng.uniform(0.1, 0.5), _actuators(rng, k, m)

    def slope(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        q, v = x[:, :k], x[:, k:]
        force = u @ gains - q - q @ coupling
        return np.hstack([v, frequency**2 * force + frequency * pumping * (1 - q**2) * v])

    return Dynamics(slope, np.r_[np.ones(k), np.zeros(k)], float((frequency * (1 + 4 * pumping)).max()))


def thermal(rng: np.random.Generator, n: int, m: int, traits: Traits) -> Dynamics:
    """Heated bodies that conduct and radiate. Of several inputs, the last also drives a fan."""
    rate = log_uniform(rng, 0.02, 0.15, n)
    if "stiff" in traits:
        rate[rng.permutation(n)[: max(1, n // 3)]] = rng.uniform(1, 2.5)
    conduction, gains = _laplacian(rng, n), _actuators(rng, n, m)
    loss, radiation = rng.uniform(0.05, 0.4, n), log_uniform(rng, 0.02, 0.3)
    fan = rng.uniform(0, 0.3, n) * (m > 1)

    def slope(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        cooling = (loss + fan * (1 + u[:, -1:])) * x + radiation * ((1 + x / 2) ** 4 - 1)
        return rate * ((1 + u) @ gains - x @ conduction - cooling)

    return Dynamics(slope, np.full(n, 0.7), float((rate * (2 * np.diag(conduction) + 3)).max()))


def tanks(rng: np.random.Generator, n: int, m: int, traits: Traits) -> Dynamics:
    """Conical tanks that drain into each other. With saturation they also overflow."""
    rate, outlet = log_uniform(rng, 0.03, 0.2, n), rng.uniform(0.8, 1.3, n)
    if "stiff" in traits:
        rate[rng.integers(n)] = rng.uniform(1, 2)
    gains, taper = _actuators(rng, n, m) / m, rng.uniform(0, 1, n)
    routing = np.eye(n, k=1) * rng.uniform(0.7, 1, (n, 1)) - np.eye(n)
    rim = rng.uniform(1.1, 1.6, n) if "saturation" in traits else np.inf

    def slope(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        outflow = outlet * x / np.sqrt(np.abs(x) + 0.02)
        inflow = np.maximum(1 + 0.8 * u, 0) @ gains + outflow @ routing - 10 * np.maximum(x - rim, 0)
        return rate * inflow / (1 + taper * np.abs(x))

    return Dynamics(slope, np.full(n, 0.8), float(8 * rate.max()))


def reactor(rng: np.random.Generator, n: int, m: int, traits: Traits) -> Dynamics:
    """A stirred tank with mass-action reactions that heat it. The last state is its temperature."""
    k = n - 1
    first, second = np.arange(k), rng.integers(0, np.arange(k) + 1)
    changes = np.eye(k, n, 1) - np.eye(k, n) - np.eye(n)[second]
    changes[:, -1] = rng.uniform(0.2, 1, k)
    dilution, activation = log_uniform(rng, 0.03, 0.12), rng.uniform(0.5, 2)
    constants = dilution * log_uniform(rng, 0.5, 3, k)
    if "stiff" in traits:
        constants[-1] = rng.uniform(1, 2)
    feed, gains = np.r_[1, rng.uniform(0.1, 0.6, k - 1), 0], 0.8 * _actuators(rng, n, m)

    def slope(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        heat = np.exp(activation * x[:, -1:] / (1 + np.abs(x[:, -1:])))
        flow = dilution * (1 + 0.5 * np.tanh(u[:, -1:]))
        reactions = constants * heat * x[:, first] * x[:, second]
        return flow * (feed + (1 + u) @ gains / 2 - x) + reactions @ changes

    return Dynamics(slope, feed / 2, float(4 * constants.max()))


def network(rng: np.random.Generator, n: int, m: int, traits: Traits) -> Dynamics:
    """Random linear modes in a random basis, with a weak or strong layer of tanh units fed back."""
    blocks: list[np.ndarray] = []
    special = [rng.uniform(0.03, 0.08)] * ("unstable" in traits) + [-rng.uniform(2, 6)] * ("stiff" in traits)
    free = n - ("integrating" in traits)
    while (left := free - sum(map(len, blocks))) > 0:
        rate = log_uniform(rng, 0.03, 0.4)
        if special:
            blocks.append(np.array([[special.pop(0)]]))
        elif left > 1 and ("lightly damped" in traits or rng.random() < 0.5):
            ratio = log_uniform(rng, *((0.01, 0.04) if "lightly damped" in traits else (0.2, 1)))
            blocks.append(rate * np.array([[-ratio, 1], [-1, -ratio]]))
        else:
            blocks.append(np.array([[-rate]]))
    modes = block_diag(*blocks, *[np.zeros((1, 1))] * (n - free))
    # Each mode is driven so that it moves by about one.
    drive = np.maximum(np.sqrt(np.abs(np.diag(modes)) * np.abs(modes).sum(axis=1)), 0.02)
    basis = np.eye(n)
    if free > 1:
        basis[:free, :free] = ortho_group.rvs(free, random_state=rng)
    linear, units = basis.T @ modes @ basis, n + 2
    gains = rng.choice([-1, 1], (m, n)) * rng.uniform(0.5, 1.5, (m, n)) * drive @ basis / np.sqrt(m)
    inward = rng.normal(size=(n + m, units)) * 1.5 / np.sqrt(n + m)
    inward[free:n] = 0
    outward = log_uniform(rng, 0.1, 0.8) * rng.normal(size=(units, n)) * drive @ basis / np.sqrt(units)
    bias = rng.normal(size=units) * 0.5

    def slope(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        hidden = np.tanh(x @ inward[:n] + u @ inward[n:] + bias) - np.tanh(bias)
        return x @ linear + u @ gains + hidden @ outward

    return Dynamics(slope, np.zeros(n), float(2 * drive.max()))


@dataclass(frozen=True)
class Family:
    make: Callable[[np.random.Generator, int, int, Traits], Dynamics]
    states: tuple[int, int]
    """The fewest and the most."""
    traits: tuple[str, ...]
    """Those that its own equations can have. Delay, saturation and hidden states are added to any."""
    second_order: bool = False
    """Whether the states are positions, and then their velocities."""


_MODES = ("stiff", "unstable", "integrating", "lightly damped")
FAMILIES = {
    "mechanism": Family(mechanism, (2, 20), (*_MODES, "friction"), second_order=True),
    "network": Family(network, (1, 20), _MODES),
    "thermal": Family(thermal, (1, 20), ("stiff",)),
    "oscillators": Family(oscillators, (2, 8), ("stiff",), second_order=True),
    "tanks": Family(tanks, (1, 6), ("stiff",)),
    "reactor": Family(reactor, (2, 10), ("stiff",)),
}
