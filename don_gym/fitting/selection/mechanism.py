"""A network that learns from Lagrange's equations, as fitted to a log, what lies beyond that log."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from don_gym.data.record import Record, evenly
from don_gym.fitting.selection.candidate import NEAR, Candidate
from don_gym.fitting.selection.growth import room_in
from don_gym.fitting.selection.hidden_states import with_states
from don_gym.fitting.selection.search import SHORT, Search
from don_gym.fitting.selection.structure import Hint, logged_rates
from don_gym.fitting.selection.validation import member_spans
from don_gym.fitting.training.estimate import Estimate, improve
from don_gym.fitting.training.field import Field
from don_gym.fitting.training.filtering import Noise, retuned
from don_gym.fitting.training.lagrangian import Mechanism, fit_mechanism
from don_gym.fitting.training.pursuit import aimed
from don_gym.fitting.training.second_order import Prior

MOST_ROWS, POINTS = 8000, 2000
MOST_COORDINATES = 2
"""With three, the equations that fit a log can be far off beyond it."""
LEEWAY = 0.03
"""By how much a taught weight is expected to be wrong."""
FURTHEST = 2.0
"""How many times the log's own motions the network is taught."""


class _Joints(NamedTuple):
    """A linear ``field`` whose states come in ``pairs`` of a coordinate and its rate, and their ``log``."""

    field: Field
    pairs: list[Hint]
    log: Record

    def motion(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coordinates and their rates (N, k) at the states (N, 2k)."""
        slopes, offsets = np.transpose([pair.line for pair in self.pairs])
        return x[:, [pair.state for pair in self.pairs]], x[:, self.rates] * slopes + offsets

    @property
    def rates(self) -> list[int]:
        return [pair.rate or 0 for pair in self.pairs]


def mechanism(search: Search, linear: Candidate) -> Candidate | None:
    """If the outputs are two coordinates, with an angle among them, and perhaps their rates.

    It gives up unless a small network of that kind is about as good as the ``linear`` model.
    """
    joints = _joints(search)
    if joints is None:
        return None
    log = replace(joints.log, outputs=np.hstack(joints.motion(joints.log.outputs)))
    angles = [j for j, pair in enumerate(joints.pairs) if pair.state in search.still.shape.periodic]

    def teacher(spans: np.ndarray) -> Mechanism | None:
        return fit_mechanism(log, evenly(spans, MOST_ROWS), angles)

    teachers = [each for fold in search.folds if (each := teacher(fold.train))]
    if len(teachers) < len(search.folds):
        return None
    x, u = _beyond(search, joints)
    rates = _rates(joints, teachers[0], x, u)
    student = joints.field.fitted_to(joints.field.basis(x, u), rates)

    def taught(teacher: Mechanism, spans: np.ndarray) -> Estimate:
        field = student.fitted_to(student.basis(x, u), _rates(joints, teacher, x, u))
        field = replace(field, stages=4, longest=search.longest)
        noise = Noise.over(SHORT, search.record.roughness, len(field.scale), search.record.step)
        noise = retuned(field, search.record, evenly(spans, 3000), noise._replace(horizon=0), 8)
        return Estimate(field, noise, taught=True)

    def on_all_rows(count: int) -> list[Estimate]:
        return [taught(teacher(part) or teachers[0], part) for part in member_spans(log, count, search.rng)]

    for width in (min(10, room_in(search, student)), min(12 * len(joints.pairs), room_in(search, student))):
        student = _trained(search, student.widened(width, 1, search.rng), x, u, rates)
        estimates = [taught(each, fold.train) for each, fold in zip(teachers, search.folds, strict=True)]
        found = search.judged(estimates)
        if found.score > linear.score + NEAR:
            return None
    return replace(found, on_all_rows=on_all_rows)


def _anchored(estimate: Estimate) -> Estimate:
    """With a prior that keeps what it was taught wherever the log does not object."""
    prior = Prior.of(field := estimate.field)
    center, spread = (field.flat / field.unit)[field.free], np.full(len(prior.most), LEEWAY)
    return replace(
        estimate, prior=prior._replace(center=center, spread=spread, least=spread / 100), caution=1.0
    )


def corrected(search: Search, taught: Candidate) -> Candidate:
    """Trained on the log."""
    return search.trained(taught, _anchored, 18)


def corrected_members(search: Search, taught: Candidate, count: int) -> list[Estimate]:
    """Each begins as a student too. From new random units, it would know nothing beyond the log."""
    assert taught.on_all_rows is not None
    record, iterations = search.record, search.budget(18)
    return [improve(_anchored(each), record, record.runs, iterations) for each in taught.on_all_rows(count)]


def _joints(search: Search) -> _Joints | None:
    record, still, p = search.record, search.still, len(search.moving)
    if not still.shape.periodic or still.shape.ignore or not 2 <= p <= 2 * MOST_COORDINATES:
        return None
    pairs, log = logged_rates(record, still.shape), replace(record, outputs=record.filled)
    if not pairs and search.history > 1 and p <= MOST_COORDINATES:
        runs = (slice(*run) for run in record.runs)
        rates = np.vstack([np.gradient(record.filled[run], record.clock[run], axis=0) for run in runs])
        spreads, f = rates.std(axis=0) + 1e-9, len(still.shown)
        at = [f - 1 - record.inputs.shape[1]] * p
        still = with_states(still, np.zeros((p, f + p)), np.insert(np.eye(f), at, 0, axis=0))
        pairs = [Hint(0.0, i, p + i, (spreads[i], 0.0)) for i in range(p)]
        log = replace(log, outputs=np.c_[record.filled, rates / spreads])
    paired = sorted(i or 0 for pair in pairs for i in (pair.state, pair.rate))
    if len(pairs) < 2 or paired != list(range(len(still.scale))) or not still.moving.all():
        return None
    for pair in pairs:
        still = pair.applied(still, log.outputs, log.inputs)
    return _Joints(still, pairs, log)


def _beyond(search: Search, joints: _Joints) -> tuple[np.ndarray, np.ndarray]:
    """States (N, n) and inputs (N, m) like the log's, but larger and in other combinations."""
    rows, rng = np.c_[joints.log.outputs, joints.log.inputs], search.rng
    middle = rows.mean(axis=0)
    own = rows[rng.integers(len(rows), size=POINTS)] - middle
    other = rng.permuted(own, axis=0)
    turn, size = rng.uniform(0, np.pi / 2, (POINTS, 1)), rng.uniform(0.8, FURTHEST, (POINTS, 1))
    x, u = np.hsplit(middle + size * (np.cos(turn) * own + np.sin(turn) * other), [len(joints.field.scale)])
    return x, u


def _rates(joints: _Joints, teacher: Mechanism, x: np.ndarray, u: np.ndarray) -> np.ndarray:
    rates, (q, v) = np.zeros(x.shape), joints.motion(x)
    rates[:, [pair.state for pair in joints.pairs]] = v
    rates[:, joints.rates] = teacher.accelerations(q, v, u) / [pair.line[0] for pair in joints.pairs]
    return rates


def _trained(search: Search, field: Field, x: np.ndarray, u: np.ndarray, rates: np.ndarray) -> Field:
    """To give the ``rates`` (N, n) at the states (N, n) and inputs (N, m), which are put as short steps."""
    ends, h = np.stack([x, x + 1e-3 * rates], axis=1).reshape(-1, x.shape[1]), np.tile([1e-3, 0], len(x))
    steps, unlimited = Record(ends, u.repeat(2, axis=0), h), np.outer([-np.inf, np.inf], np.ones(x.shape[1]))
    estimate = aimed(Estimate(replace(field, limits=unlimited)), steps, steps.runs, search.rng)
    return replace(improve(estimate, steps, steps.runs, 18).field, limits=field.limits)
