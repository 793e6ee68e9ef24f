"""A small vector field: the rate ∂F/∂h at h = 0, which is all that a noisy log can pin down."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from don_gym.data.record import Record
from don_gym.deeponet.architecture import Architecture
from don_gym.fitting.sensitivities import FAR, Plan, simulate
from don_gym.fitting.survey import varies

_MIDPOINT = np.array([0, 0.5]), np.array([0, 1.0])
_RK4 = np.array([0, 0.5, 0.5, 1]), np.array([1, 2, 2, 1]) / 6


@dataclass(frozen=True, eq=False)
class Units:
    """The map from a log's units to the field's, in which everything is about 1.

    Attributes:
        center, spread: (p + m,), of the outputs and then the inputs. Angles stay in radians.
        moving: (p + m,), false for a constant column.
        pace: the unit of time, in seconds.
    """

    center: np.ndarray
    spread: np.ndarray
    moving: np.ndarray
    pace: float

    @classmethod
    def of(cls, record: Record, architecture: Architecture, pace: float) -> "Units":
        columns = np.hstack([record.outputs, record.inputs])
        if architecture.mirror:
            columns = np.vstack([columns, -columns])
        moving = varies(columns)
        center = np.where(moving, columns.mean(axis=0) * (not architecture.mirror), columns[0])
        spread = np.where(moving, columns.std(axis=0), np.where(center, np.abs(center), 1.0))
        center[architecture.periodic], spread[architecture.periodic] = 0.0, 1.0
        return cls(center, spread, moving, pace)

    def scaled(self, record: Record) -> Record:
        columns = (np.hstack([record.outputs, record.inputs]) - self.center) / self.spread
        outputs, inputs = np.split(columns, [record.outputs.shape[1]], axis=1)
        return Record(np.ascontiguousarray(outputs), np.ascontiguousarray(inputs), record.dt / self.pace)


@dataclass(frozen=True, eq=False)
class Field:
    """dx/dt = linear·φ + outer·tanh(inner·φ) in ``Units``, with φ the branch net's features and a one.

    Far from the data the tanh units level off, which leaves the linear part.

    Attributes:
        architecture: gives the features; its states are the p outputs and then the hidden ones.
        linear, inner, outer: (n, features + 1), (units, features + 1) and (n, units).
        moving: (p,), false for an output that is constant, whose rate stays zero.
        limits: (2, n), the hard stops, infinite where there is none.
        step: the log's usual step, which sets how finely the field is integrated.
    """

    architecture: Architecture
    linear: np.ndarray
    inner: np.ndarray
    outer: np.ndarray
    moving: np.ndarray
    limits: np.ndarray
    step: float

    @classmethod
    def still(
        cls, architecture: Architecture, moving: np.ndarray, limits: np.ndarray, step: float
    ) -> "Field":
        """The linear field in which nothing moves."""
        n, columns = architecture.states, architecture.features + 1
        weights = np.zeros((n, columns)), np.zeros((0, columns)), np.zeros((n, 0))
        return cls(architecture, *weights, moving, limits, step)

    @property
    def outputs(self) -> int:
        return len(self.moving)

    @property
    def hidden(self) -> int:
        return len(self.linear) - self.outputs

    @property
    def flat(self) -> np.ndarray:
        return np.concatenate([self.linear.ravel(), self.inner.ravel(), self.outer.ravel()])

    def with_flat(self, flat: np.ndarray) -> "Field":
        linear, inner, outer = np.split(flat, np.cumsum([self.linear.size, self.inner.size]))
        return replace(
            self,
            linear=linear.reshape(self.linear.shape),
            inner=inner.reshape(self.inner.shape),
            outer=outer.reshape(self.outer.shape),
        )

    def column(self, state: int) -> int:
        """Where a plain state is among the features."""
        return 2 * len(self.architecture.periodic) + self.architecture.plain.index(state)

    @cached_property
    def plan(self) -> Plan:
        a = self.architecture
        signs = np.ones((1 + a.mirror, a.features + 1))
        signs[1:, :-1] = a.mirror_signs
        limits = np.outer([-FAR, FAR], np.ones(a.states))
        limits[:, a.periodic] *= FAR
        limits = np.where(np.isfinite(self.limits), self.limits, limits)
        nodes, shares = _MIDPOINT if self.step < 0.04 else _RK4
        return Plan(
            np.ascontiguousarray(self.linear),
            np.ascontiguousarray(self.inner),
            np.ascontiguousarray(self.outer),
            np.array(a.periodic, np.int64),
            np.array(a.plain, np.int64),
            signs,
            limits,
            nodes,
            shares,
            float(2.5 * self.step if self.step < 0.04 else min(1.5 * self.step, 0.55)),
        )

    def advance(self, x: np.ndarray, u: np.ndarray, h: np.ndarray, plan: Plan | None = None) -> np.ndarray:
        """The states (N, n) a time ``h`` (N,) after ``x`` (N, n), under the inputs ``u`` (N, m)."""
        spans = 2 * np.arange(len(x))[:, None] + np.array([0, 2])
        return simulate(plan or self.plan, np.array(x, order="C"), spans, u.repeat(2, 0), h.repeat(2))[1::2]

    def flow(self, x: np.ndarray, u: np.ndarray, h: np.ndarray) -> np.ndarray:
        """Like ``advance``, but integrated finely and past the hard stops."""
        free = np.outer([-np.inf, np.inf], np.ones(len(self.linear)))
        fine = self.plan._replace(limits=free, nodes=_RK4[0], shares=_RK4[1], longest=float(h.max() / 6))
        return self.advance(x, u, h, fine)

    def with_hidden_state(self, rate: float, rng: np.random.Generator) -> "Field":
        """One more hidden state, which decays at ``rate`` and is loosely coupled to the others at random."""
        a = replace(self.architecture, states=self.architecture.states + 1)
        at = a.features - a.inputs - 1
        effect = 0.3 * rng.standard_normal(len(self.linear))
        effect[: self.outputs] *= self.moving
        row = 0.3 * rate * rng.standard_normal(a.features + 1)
        row[at], row[-1] = -rate, 0.0
        return replace(
            self,
            architecture=a,
            linear=np.vstack([np.insert(self.linear, at, effect, axis=1), row]),
            inner=np.insert(self.inner, at, 0.0, axis=1),
            outer=np.vstack([self.outer, np.zeros(len(self.inner))]),
            limits=np.column_stack([self.limits, [-np.inf, np.inf]]),
        )

    def with_units(self, count: int, rng: np.random.Generator) -> "Field":
        """With ``count`` more tanh units, as yet without effect."""
        features = self.architecture.features
        inner = rng.standard_normal((count, features + 1)) * np.append(np.full(features, features**-0.5), 0.8)
        return replace(
            self, inner=np.vstack([self.inner, inner]), outer=np.pad(self.outer, ((0, 0), (0, count)))
        )

    def decorrelated(self, states: np.ndarray, rows: np.ndarray) -> tuple["Field", np.ndarray]:
        """Like ``whitened``, with hidden states that hold only what the outputs do not show.

        It is the same field but at a hard stop, which now stops the hidden states' share of the output too.
        """
        a, p = self.architecture, self.outputs
        shown = [i for i in a.plain if i < p and self.moving[i]]
        centered = states[rows] - states[rows].mean(axis=0) * (not a.mirror)
        share = np.linalg.lstsq(centered[:, shown], centered[:, p:])[0].T
        linear, inner, outer, moved = self.linear.copy(), self.inner.copy(), self.outer.copy(), states.copy()
        seen, hidden = ([self.column(i) for i in group] for group in (shown, range(p, a.states)))
        for part in (linear, inner):
            part[:, seen] += part[:, hidden] @ share
        for part in (linear, outer):
            part[p:] -= share @ part[shown]
        moved[:, p:] -= states[:, shown] @ share.T
        return replace(self, linear=linear, inner=inner, outer=outer).whitened(moved, rows)

    def whitened(self, states: np.ndarray, rows: np.ndarray) -> tuple["Field", np.ndarray]:
        """The same field and ``states`` (R, n), with hidden ones of zero mean and unit spread in ``rows``."""
        a, p = self.architecture, self.outputs
        hidden, columns = states[rows, p:], [self.column(i) for i in range(p, a.states)]
        mean = hidden.mean(axis=0) * (not a.mirror)
        values, vectors = np.linalg.eigh((hidden - mean).T @ (hidden - mean) / len(hidden))
        root = vectors * np.sqrt(np.maximum(values, 1e-4)) @ vectors.T
        linear, inner, outer = self.linear.copy(), self.inner.copy(), self.outer.copy()
        for part in (linear, inner):
            part[:, -1] += part[:, columns] @ mean
            part[:, columns] = part[:, columns] @ root
        for part in (linear, outer):
            part[p:] = np.linalg.solve(root, part[p:])
        moved = states.copy()
        moved[rows, p:] = np.linalg.solve(root, (hidden - mean).T).T
        return replace(self, linear=linear, inner=inner, outer=outer), moved
