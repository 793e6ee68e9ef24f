"""The network as the optimisers see it: in units where everything is about 1, and with a fixed trunk net."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from don_gym.data.record import Record
from don_gym.deeponet.architecture import STAGE_TIMES, Architecture
from don_gym.fitting.training.passes import FAR, Pass, Plan, roll

TINY = 1e-5
"""tanh(TINY·z) / TINY is z to ten digits, which lets tanh layers multiply."""
NEXT_TO_NONE = 1e-9
"""A weight that has no effect yet, but that a sparse field may change."""
_DENSE_OUTPUT = {
    2: [[1, -1], [0, 1]],
    4: [[1, -1.5, 2 / 3], [0, 1, -2 / 3], [0, 1, -2 / 3], [0, -0.5, 2 / 3]],
}
"""The weight of each stage of the midpoint and RK4 methods, in powers of the share of the step."""
CELL, HELD = 1, 2
"""Rules for a cell of a delay line: Beam and Warming's scheme, whose longest step is an exact shift, and the
same for a rate that has been made ``TINY``, so that every stage reads the cell as the step began."""


class Reflection(NamedTuple):
    """Turns the outputs and then the inputs (p + m,) into their mirror image."""

    signs: np.ndarray
    offsets: np.ndarray

    def of(self, columns: np.ndarray, which: slice = slice(None)) -> np.ndarray:
        return columns * self.signs[which] + self.offsets[which]


@dataclass(frozen=True, eq=False)
class Field:
    """A branch net out·(φ, z), with φ the features and a one, and layers z ← tanh(layer·z)·(gate·φ).

    With several ``stages`` it gives dx/dt, and a step is one of the midpoint or RK4 method. With one it gives
    the step's mean rate as a Chebyshev series of ``terms`` in h, which suits stiff systems.

    Attributes:
        shape: gives the features and the form. Its states are the p outputs and then the hidden ones.
        out, gate, first, deeper: (n·terms, f + width), (f, width) twice, and (depth - 1, width + 1, width).
        wired: (n, f + 1), on which features each rate depends directly, and in the last column whether on z.
        shown: (f,), which features the layers may read. None of them means that their weights are fixed.
        scale: (n,), the usual size of each rate.
        limits: (2, n), the hard stops, infinite where there is none.
        longest: the longest step; longer ones are split evenly.
        gated: whether the gates may change. While they stay at 1, the units level off far from the data.
        reach: if not 0, the gates level off at this size. Only the first-order optimiser can train that.
        sparse: whether the layer's weights that are zero stay so, which lets a large system have many units.
        kinked: the share of new units that are to be ``kinks``, in one layer that is not ``gated``.
        switches: the inputs that took only two values. Nothing shows how the rates bend between those, so
            only gates read them, and the field is affine in each, as most laws are in a force or a flow.
        rules: for each of the last states, which of the ``trunks`` steps it. The others take the first.
    """

    shape: Architecture
    out: np.ndarray
    gate: np.ndarray
    first: np.ndarray
    deeper: np.ndarray
    wired: np.ndarray
    shown: np.ndarray
    scale: np.ndarray
    limits: np.ndarray
    longest: float
    stages: int = 1
    gated: bool = True
    reach: float = 0.0
    sparse: bool = False
    kinked: float = 0.0
    switches: tuple[int, ...] = ()
    rules: tuple[int, ...] = ()

    @property
    def width(self) -> int:
        return self.gate.shape[1]

    @property
    def terms(self) -> int:
        return len(self.out) // len(self.scale)

    @property
    def moving(self) -> np.ndarray:
        """(n,), which states have a rate at all."""
        return np.asarray(self.wired.any(axis=1))

    @property
    def read(self) -> np.ndarray:
        """(f,), on which features any rate depends directly."""
        return np.asarray(self.wired[:, :-1].any(axis=0))

    @property
    def heard(self) -> np.ndarray:
        """(m,), which of the inputs are read."""
        return self.read[len(self.shown) - 1 - self.shape.inputs : -1]

    @property
    def switched(self) -> np.ndarray:
        """(f,), which features are ``switches``. A wide network reads them like any other."""
        places = np.arange(-self.shape.features, 1) + self.shape.inputs
        return np.isin(places, () if self.reach else self.switches)

    @property
    def kind(self) -> str:
        return "network" if self.width and self.shown.any() else "polynomial" if self.width else "linear"

    @cached_property
    def kinks(self) -> np.ndarray:
        """(width,), the units that are their own gates. Such a z·tanh(z) turns from one slope to another."""
        return np.asarray((self.gate == self.first).all(axis=0) & (not self.gated))

    @property
    def weights(self) -> list[np.ndarray]:
        return [self.out, self.gate, self.first, self.deeper]

    @cached_property
    def flat(self) -> np.ndarray:
        return np.concatenate([part.ravel() for part in self.weights])

    def parts(self, flat: np.ndarray) -> list[np.ndarray]:
        """Views of ``flat`` that are shaped like the weights."""
        pairs = zip(self.weights, accumulate(part.size for part in self.weights), strict=True)
        return [flat[end - part.size : end].reshape(part.shape) for part, end in pairs]

    def with_flat(self, flat: np.ndarray) -> "Field":
        out, gate, first, deeper = self.parts(flat)
        return replace(self, out=out, gate=np.where(self.kinks, first, gate), first=first, deeper=deeper)

    @cached_property
    def free(self) -> np.ndarray:
        """A mask of the flat weights that may change."""
        free = np.ones(self.flat.size, bool)
        (out, gate, first, deeper), f = self.parts(free), len(self.shown)
        wired = self.wired.repeat(self.terms, axis=0)
        out[:, :f], out[:, f:] = wired[:, :f], wired[:, f:]
        out[:, :f] &= self.signs[-1] < 0 if self.shape.mirror else True
        gate[:] = self.shown[:, None] & self.gated
        first[:] = (self.shown & ~self.switched)[:, None]
        deeper[:] = self.shown.any()
        if self.sparse:
            out[:, f:] &= self.out[:, f:] != 0
            gate &= self.gate != 0
            first &= self.first != 0
        return free

    @cached_property
    def unit(self) -> np.ndarray:
        """The usual size of each flat weight."""
        unit = np.ones(self.flat.size)
        self.parts(unit)[0][:] = self.scale.repeat(self.terms)[:, None]
        return unit

    @property
    def signs(self) -> np.ndarray:
        return np.array(
            [np.ones(len(self.shown)), np.append(self.shape.mirror_signs, 1)][: 1 + self.shape.mirror]
        )

    @property
    def trunk(self) -> np.ndarray:
        """τ, as coefficients (basis, powers) of h / longest."""
        if self.stages > 1:
            return np.array(_DENSE_OUTPUT[self.stages], float)
        series = (Chebyshev.basis(j, (0, 1)).convert(kind=Polynomial).coef for j in range(self.terms))
        return np.array([np.pad(row, (0, self.terms - len(row))) for row in series])

    @property
    def trunks(self) -> tuple[np.ndarray, np.ndarray]:
        """(k, basis, powers), the ``trunk`` and any for ``CELL`` and ``HELD``, and (n,), each state's."""
        trunk = self.trunk
        trunks = np.zeros((1 + max(self.rules, default=0), *trunk.shape))
        trunks[0] = trunk
        if self.rules:
            trunks[CELL, :2, :2] = [[2, -1], [-1, 1]]
            trunks[HELD] = trunks[CELL] / TINY
        return trunks, np.pad(np.array(self.rules, np.int64), (len(self.scale) - len(self.rules), 0))

    @cached_property
    def plan(self) -> Plan:
        a = self.shape
        far = np.outer([-FAR, FAR], [FAR if i in (*a.angles, *a.ignore) else 1 for i in range(a.states)])
        limits = np.array([far, np.where(np.isfinite(self.limits), self.limits, far)])
        trunks, rules = self.trunks
        return Plan(
            *self._packed(self.flat),
            periodic=np.array(a.periodic, np.int64),
            plain=np.array(a.plain, np.int64),
            signs=self.signs,
            limits=limits,
            nodes=np.array(STAGE_TIMES[self.stages]),
            trunk=np.concatenate(trunks),
            taus=rules * trunks.shape[1],
            kinks=1.0 * self.kinks,
            reach=float(self.reach),
            longest=float(self.longest),
            increment=int(a.form == "increment"),
            gated=int(self.gated or self.gate[:-1, ~self.kinks].any()),
        )

    def plan_at(self, flat: np.ndarray) -> Plan:
        """With other weights, which spares an optimiser most of the set-up."""
        return Plan._make((*self._packed(flat), *self.plan[4:]))

    def _packed(self, flat: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        out = flat[: self.out.size].reshape(self.out.shape).T
        turned, gate, first, deeper = self.parts(
            np.concatenate([out, flat[out.size :], [0.0] * 3], axis=None)
        )
        np.copyto(gate, first, where=self.kinks)
        return turned.reshape(out.shape), gate, first, deeper

    def columns(self, state: int) -> list[int]:
        """Where a state is among the features."""
        a, turns = self.shape, len(self.shape.periodic)
        if state in a.periodic:
            return [a.periodic.index(state), turns + a.periodic.index(state)]
        return [2 * turns + a.plain.index(state)] if state in a.plain else []

    def blind_to(self, columns: list[int], usual: np.ndarray) -> "Field":
        """With some of the features held at their ``usual`` values (f - 1,), and no longer read."""
        out, gate, first = (part.copy() for part in self.weights[:3])
        wired, shown, constant = self.wired.copy(), self.shown.copy(), len(usual)
        for part in (out.T, gate, first):
            part[constant] += usual[columns] @ part[columns] * (not self.shape.mirror)
            part[columns] = 0.0
        wired[:, columns] = shown[columns] = False
        return replace(self, out=out, gate=gate, first=first, wired=wired, shown=shown)

    def without(self, state: int, usual: np.ndarray) -> "Field":
        """With a state held as in the ``usual`` features (f - 1,), and taken out of them."""
        gone, shape = self.columns(state), replace(self.shape, ignore=(*self.shape.ignore, state))
        held = self.blind_to(gone, usual)
        out, wired = (np.delete(part, gone, axis=1) for part in (held.out, held.wired))
        gate, first, shown = (np.delete(part, gone, axis=0) for part in (held.gate, held.first, held.shown))
        return replace(self, shape=shape, out=out, wired=wired, gate=gate, first=first, shown=shown)

    def basis(self, x: Any, u: Any, weights: Any = None, xp: ModuleType = np) -> Any:
        """(N, f + width), what the last layer sees of states (N, n) and inputs (N, m)."""
        (_, gate, first, deeper), copies = weights or self.weights, []
        for signs in self.signs:
            phi = xp.concatenate([self.shape.encode(x, u, xp), xp.ones_like(x[:, :1])], axis=1)
            phi = phi * signs.astype(phi.dtype)
            gates = xp.tanh(phi @ gate / self.reach) * self.reach if self.reach else phi @ gate
            z = xp.tanh(phi @ first) * gates
            for layer in deeper:
                z = xp.tanh(z @ layer[:-1] + layer[-1]) * gates
            copies.append(xp.concatenate([phi, z], axis=1))
        return (copies[0] - copies[1]) / 2 if self.shape.mirror else copies[0]

    def simulate(self, record: Record, spans: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """The states (T, n) over the ``spans`` (k, 2), end to end, running free from ``starts`` (k, n)."""
        states, nothing = np.empty((np.diff(spans).sum(), starts.shape[1])), np.empty((0, 0))
        io = Pass(nothing, nothing, np.empty((0, 0, 0)), states)
        return roll(self.plan, record, spans, starts, io).states

    def widened(self, width: int, depth: int, rng: np.random.Generator) -> "Field":
        """With new random units, as yet without effect. A network of one layer keeps its old ones."""
        f, shown = len(self.shown), self.read | self.shown
        kept = self.width if self.kind == "network" and depth == 1 else 0
        gate, first = rng.standard_normal((2, f, width)) * shown[:, None] / np.sqrt(shown.sum())
        gate *= 0.3 * self.gated
        first[self.switched] = 0.0
        gate[-1], first[-1] = 1.0, 0.7 * rng.standard_normal(width)
        gate = np.where(np.diff(np.ceil(self.kinked * np.arange(width + 1))) > 0, first, gate)
        if self.sparse:
            gate[:], first[:] = 0.0, 0.0
        gate[:, :kept], first[:, :kept] = self.gate[:, :kept], self.first[:, :kept]
        out = np.pad(self.out[:, : f + kept], ((0, 0), (0, width - kept)))
        deeper = rng.standard_normal((depth - 1, width + 1, width)) / np.sqrt(width + 1)
        return replace(self, out=out, gate=gate, first=first, deeper=deeper, shown=shown)

    def fitted_to(self, basis: np.ndarray, targets: np.ndarray, ridge: np.ndarray | float = 1e-9) -> "Field":
        """With the last layer that best turns ``basis`` (N, terms·(f + width)) into ``targets`` (N, n).

        The ``ridge`` may be one for each of those.
        """
        gram, right = basis.T @ basis / len(basis), basis.T @ targets / len(basis)
        out, ridges = np.zeros((len(self.scale), len(gram))), np.broadcast_to(ridge, len(self.scale))
        for i, free in enumerate(self.parts(self.free)[0].reshape(out.shape)):
            out[i, free] = np.linalg.solve(
                gram[np.ix_(free, free)] + ridges[i] * np.eye(free.sum()), right[free, i]
            )
        return replace(self, out=out.reshape(self.out.shape))

    def imitating(self, other: "Field", x: np.ndarray, u: np.ndarray) -> "Field":
        """With the last layer that brings it closest to ``other`` at the states (N, n) and inputs (N, m)."""
        rows = replace(self, scale=self.scale.repeat(self.terms), wired=self.wired.repeat(self.terms, axis=0))
        return replace(self, out=rows.fitted_to(self.basis(x, u), other.basis(x, u) @ other.out.T, 1e-6).out)

    def straightened(self, x: np.ndarray, u: np.ndarray) -> "Field":
        """The linear field that is closest to it at the states (N, n) and inputs (N, m)."""
        f, none = len(self.shown), np.zeros((len(self.shown), 0))
        layers = {"gate": none, "first": none, "deeper": np.zeros((0, 1, 0)), "shown": self.shown & False}
        return replace(self, out=self.out[:, :f], **layers).imitating(self, x, u)


def empty_field(
    shape: Architecture, moving: np.ndarray, limits: np.ndarray, longest: float, terms: int
) -> Field:
    """The linear field in which nothing moves. ``moving`` marks the states and inputs that ever change."""
    n, f = shape.states, shape.features + 1
    used = np.concatenate([moving[shape.periodic * 2 + shape.plain], moving[n:], [True, True]])
    weights = np.zeros((n * terms, f)), np.zeros((f, 0)), np.zeros((f, 0)), np.zeros((0, 1, 0))
    return Field(shape, *weights, np.outer(moving[:n], used), np.zeros(f, bool), np.ones(n), limits, longest)


def mean_field(fields: list[Field]) -> Field:
    """One field whose rates are the mean of several that have one layer each."""
    f = len(fields[0].shown)
    out = np.hstack([sum(field.out[:, :f] for field in fields), *(field.out[:, f:] for field in fields)])
    gate, first = (np.hstack([field.weights[i] for field in fields]) for i in (1, 2))
    deeper = np.zeros((0, gate.shape[1] + 1, gate.shape[1]))
    return replace(fields[0], out=out / len(fields), gate=gate, first=first, deeper=deeper)
