"""A seed's system, its training data and its test data."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_continuous_are
from scipy.signal import lfilter

from sysid.families import FAMILIES, Dynamics, Traits, log_uniform
from sysid.scores import WARMUP, Run, Steps

ROTATION = ("mechanism", "network", "thermal", "mechanism", "tanks", "network", "reactor", "oscillators")
CHANCES = {"friction": 0.6, "lightly damped": 0.45, "integrating": 0.4, "delay": 0.38}
"""Of a trait, where a system can have it. The others' is a quarter."""
LONGEST_RUN = 1500
TEST_RUNS, TEST_ROWS, TEST_STEPS = 8, 400, 2000


@dataclass(frozen=True)
class Spec:
    """What a seed stands for, before anything is simulated. ``noise`` is a share of each signal's spread."""

    seed: int
    family: str
    states: int
    outputs: int
    inputs: int
    rows: int
    noise: float
    is_log: bool
    traits: Traits

    @property
    def needs_history(self) -> bool:
        return bool(self.traits & {"hidden", "delay"})

    @property
    def horizon(self) -> int:
        """The rows of a scored window: few where errors grow by themselves."""
        return 20 if "unstable" in self.traits else 50 if self.family == "oscillators" else 100

    def __str__(self) -> str:
        size = f"{self.outputs}/{self.states}x{self.inputs}"
        kind = "log" if self.is_log else "steps"
        return f"{self.seed:>4} {self.family:<11} {size:<7} {self.rows:>6} {kind:<5} {self.noise:>5.1%}"


@dataclass(frozen=True)
class Problem:
    """Runs for a log, or else single steps. The test data are free of noise."""

    spec: Spec
    train: list[Run] | Steps
    test: list[Run] | Steps


def specify(seed: int) -> Spec:
    rng = np.random.default_rng([seed, 0])
    name = ROTATION[seed % len(ROTATION)]
    family, is_log = FAMILIES[name], bool(rng.random() < 0.7)
    n = round(float(log_uniform(rng, family.states[0], family.states[1] + 0.4)))
    n += n % 2 * family.second_order
    places = n // 2 if family.second_order else n
    possible = (*family.traits, "saturation", "delay", "hidden")
    traits = {trait for trait in possible if rng.random() < CHANCES.get(trait, 0.25)}
    if "unstable" in traits:  # feedback must be able to hold it
        traits -= {"integrating", "saturation", "delay"}
    if not is_log:
        traits -= {"delay", "hidden"}
    if n == 1:
        traits -= {"hidden", "lightly damped"}
    if places == 1 and name != "oscillators":
        traits -= {"stiff"}
    outputs = (
        int(rng.integers(max(1, places // 3), places + family.second_order)) if "hidden" in traits else n
    )
    inputs = int(rng.integers(1, min(6, 1 + places // 2) + 1))
    fewest = max(200, 50 * n)
    rows = int(float(f"{fewest * (100_000 / fewest) ** rng.random() ** 1.5:.2g}"))
    noise = 0.0 if rng.random() < 0.35 else float(f"{log_uniform(rng, 0.003, 0.08):.1g}")
    return Spec(seed, name, n, outputs, inputs, rows, noise, is_log, frozenset(traits))


def make(spec: Spec) -> Problem:
    """Simulate ``spec``. Its system and its test data do not depend on ``spec.rows``."""
    for attempt in range(1, 30):
        rng = np.random.default_rng([spec.seed, attempt])
        dynamics = FAMILIES[spec.family].make(rng, spec.states, spec.inputs, spec.traits)
        rig = _Rig.around(dynamics, spec, rng)
        with np.errstate(all="ignore"):
            x, u = rig.record(rng, TEST_RUNS, TEST_ROWS)
            if np.abs(x).max() < 8 and x[:, WARMUP:].std(axis=1).mean(axis=0).min() > 1e-3:
                return (_log if spec.is_log else _single_steps)(spec, rig, rng, x, u)
    raise RuntimeError(f"Seed {spec.seed} gives no system that both moves and stays bounded.")


@dataclass(frozen=True)
class _Rig:
    """A system with its actuator, its excitation, and the feedback that keeps it in range."""

    dynamics: Dynamics
    limit: float
    delay: int
    gain: np.ndarray
    excitation: str
    dwell: float

    @classmethod
    def around(cls, dynamics: Dynamics, spec: Spec, rng: np.random.Generator) -> "_Rig":
        n, m = spec.states, spec.inputs
        gain = np.zeros((n, m))
        if spec.traits & {"unstable", "integrating"}:
            nudges = 0.1 * np.eye(n + m)
            slopes = (dynamics.slope(nudges[:, :n], nudges[:, n:]) / 0.1).T
            a, b, effort = slopes[:, :n], slopes[:, n:], 1 if "unstable" in spec.traits else 10
            gain = solve_continuous_are(a, b, np.eye(n), effort * np.eye(m)) @ b / effort
        limit = rng.uniform(0.5, 0.8) if "saturation" in spec.traits else np.inf
        delay = int(rng.integers(2, 9)) if "delay" in spec.traits else 0
        excitation = str(rng.choice(["steps", "noise", "sines"]))
        return cls(dynamics, limit, delay, gain, excitation, float(log_uniform(rng, 4, 25)))

    def step(self, x: np.ndarray, u: np.ndarray, h: np.ndarray | float = 1.0) -> np.ndarray:
        """The classical Runge-Kutta method, in as many parts as the fastest rate needs."""
        parts, f = int(np.ceil(self.dynamics.fastest)), self.dynamics.slope
        u, h = np.clip(u, -self.limit, self.limit), h / parts
        for _ in range(parts):
            k1 = f(x, u)
            k2 = f(x + h / 2 * k1, u)
            k3 = f(x + h / 2 * k2, u)
            x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + f(x + h * k3, u))
        return x

    def excite(self, rng: np.random.Generator, runs: int, rows: int) -> np.ndarray:
        shape = (runs, rows, self.gain.shape[1])
        if self.excitation == "steps":
            changed = np.where(rng.random(shape) < 1 / self.dwell, np.arange(rows)[:, None], 0)
            return np.take_along_axis(rng.uniform(-1, 1, shape), np.maximum.accumulate(changed, axis=1), 1)
        if self.excitation == "noise":
            pole = np.exp(-1 / self.dwell)
            return np.tanh(lfilter([0.8 * np.sqrt(1 - pole**2)], [1, -pole], rng.normal(size=shape), axis=1))
        tones = (runs, 1, shape[2], 20)
        frequency = np.exp(rng.uniform(np.log(0.1), np.log(6), tones)) / self.dwell
        phase = frequency * np.arange(rows)[:, None, None] + rng.uniform(0, 2 * np.pi, tones)
        return np.tanh(0.25 * np.sin(phase).sum(axis=-1))

    def record(
        self, rng: np.random.Generator, runs: int, rows: int, shaking: np.ndarray | float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """States (runs, rows, n) and commands (runs, rows, m). ``shaking`` is the process noise of a row."""
        lead_in = 20
        u = self.excite(rng, runs, lead_in + rows)
        x = np.tile(self.dynamics.rest, (runs, lead_in + rows + 1, 1))
        kicks = shaking * rng.normal(size=x.shape)
        for k in range(lead_in + rows):
            u[:, k] -= x[:, k] @ self.gain
            x[:, k + 1] = self.step(x[:, k], u[:, max(0, k - self.delay)]) + kicks[:, k]
        return x[:, lead_in:-1], u[:, lead_in:]


@dataclass(frozen=True)
class _Units:
    """Turns the simulation's numbers into a user's: any scale and offset in each column, and any clock."""

    second: float
    scale: np.ndarray
    offset: np.ndarray

    @classmethod
    def draw(cls, spec: Spec, rng: np.random.Generator) -> "_Units":
        n, columns = spec.states, spec.states + spec.inputs
        second, scale = float(f"{log_uniform(rng, 1e-3, 600):.1g}"), log_uniform(rng, 0.01, 1000, columns)
        offset = scale * rng.uniform(-10, 10, columns) * (rng.random(columns) < 0.5)
        if FAMILIES[spec.family].second_order:
            scale[n // 2 : n], offset[n // 2 : n] = scale[: n // 2] / second, 0
        return cls(second, scale, offset)

    def states(self, x: np.ndarray) -> np.ndarray:
        return x * self.scale[: x.shape[-1]] + self.offset[: x.shape[-1]]

    def inputs(self, u: np.ndarray) -> np.ndarray:
        return u * self.scale[-u.shape[-1] :] + self.offset[-u.shape[-1] :]


def _bounded_runs(
    rig: _Rig, rng: np.random.Generator, runs: int, rows: int, shaking: np.ndarray | float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """As ``rig.record``, but a run that leaves the range is made again, as an experimenter would."""
    x, u = rig.record(rng, runs, rows, shaking)
    for _ in range(20):
        escaped = ~(np.abs(x).max(axis=(1, 2)) < 12)
        if not escaped.any():
            return x, u
        x[escaped], u[escaped] = rig.record(rng, int(escaped.sum()), rows, shaking)
    raise RuntimeError("The feedback does not hold this system.")


def _log(spec: Spec, rig: _Rig, rng: np.random.Generator, x_test: np.ndarray, u_test: np.ndarray) -> Problem:
    units, sensors = _Units.draw(spec, rng), np.arange(spec.states)
    if "hidden" in spec.traits:  # of a mechanism, only positions are read
        choice = spec.states // (1 + FAMILIES[spec.family].second_order)
        sensors = np.sort(rng.permutation(choice)[: spec.outputs])
    shaking = spec.noise * np.diff(x_test, axis=1).std(axis=(0, 1)) * (rng.random() < 0.3)
    count = max(-(-spec.rows // LONGEST_RUN), int(rng.integers(1, 5)) if spec.rows >= 1000 else 1)
    x, u = _bounded_runs(rig, rng, count, spec.rows // count, shaking)
    x += spec.noise * x_test.std(axis=(0, 1)) * rng.normal(size=x.shape)

    def runs(x: np.ndarray, u: np.ndarray) -> list[Run]:
        pairs = zip(units.states(x)[..., sensors], units.inputs(u), strict=True)
        return [Run(outputs, inputs, units.second) for outputs, inputs in pairs]

    return Problem(spec, runs(x, u), runs(x_test, u_test))


def _single_steps(spec: Spec, rig: _Rig, rng: np.random.Generator, x: np.ndarray, u: np.ndarray) -> Problem:
    """Steps from states that the system visits, under fresh inputs, with one length or with many."""
    units, uneven = _Units.draw(spec, rng), rng.random() < 0.5

    def steps(visited: np.ndarray, count: int) -> Steps:
        start = rng.permutation(visited.reshape(-1, spec.states))[:count]
        held = rng.uniform(-1, 1, (count, spec.inputs)) - start @ rig.gain
        h = rng.uniform(0.05, 1, count) if uneven else np.ones(count)
        end = rig.step(start, held, h[:, None])
        return Steps(units.states(start), units.inputs(held), h * units.second, units.states(end))

    test = steps(x, TEST_STEPS)
    train = steps(_bounded_runs(rig, rng, max(TEST_RUNS, -(-spec.rows // 200)), TEST_ROWS)[0], spec.rows)
    errors = spec.noise * test.change.std(axis=0) * rng.normal(size=(2, *train.state.shape))
    return Problem(spec, replace(train, state=train.state + errors[0], end=train.end + errors[1]), test)
