"""Pools several fits of a short log into one field.

Such fits agree on the log and stray in different directions off it, so their consensus predicts better than
any one. Fields of measured states are averaged. Hidden coordinates differ from fit to fit, which rules that
out; instead all the fits answer new inputs, and one field is fitted to the log together with their consensus.
"""

from dataclasses import replace

import numpy as np

from don_gym.data.record import Record, rows_of
from don_gym.fitting.extension import ground_for
from don_gym.fitting.search import Search
from don_gym.fitting.sensitivities import simulate
from don_gym.fitting.shooting import CAUTIONS, Estimate, shoot, windows_of

ROWS = 8000
LONGEST = 6.0
"""Of a made-up run, in units of the log's pace."""
DISSENT = 0.1
"""The disagreement, in units of the outputs' spread, at which the consensus starts to count for less."""


def pool(search: Search, members: list[Estimate], spans: np.ndarray, length: float) -> Estimate:
    """One estimate for ``members``, which were fitted to ``spans`` in windows of ``length``."""
    if not members[0].field.hidden:
        return _average(search, members, spans)
    r, rng, p = search.record, search.rng, members[0].field.outputs
    step = r.step * (2 if r.step < 0.04 else 1)
    length, known = min(length, LONGEST), rows_of(spans)
    each = int(np.clip(length / step, 12, ROWS // 12))
    count = min(ROWS, 30 * len(known)) // each
    runs = each * (np.arange(count)[:, None] + np.array([0, 1]))
    dt = np.tile(np.append(np.full(each - 1, step), 0.0), count)
    origins = rng.integers(len(known), size=count)
    inputs = _new_inputs(r.inputs[known], origins, each, round(step / r.step), rng)

    paths = np.array([simulate(m.field.plan, m.states[known[origins]], runs, inputs, dt) for m in members])
    ranked = np.sort(paths[..., :p], axis=0)
    most, middle = (ranked[cut : len(ranked) - cut] for cut in (len(ranked) // 8, len(ranked) // 4))
    consensus, dissent = most.mean(axis=0), np.ptp(middle, axis=0).max(axis=1)
    # Once the members have parted, meeting again is chance.
    lost = (
        np.maximum.accumulate((dissent + np.abs(consensus).max(axis=1) / 50).reshape(count, each), axis=1) > 1
    )
    made = np.column_stack([runs[:, 0], runs[:, 0] + (~lost).sum(axis=1)])
    made = made[np.diff(made).ravel() > 1]
    typical = np.argmin(np.mean(np.minimum(np.abs(paths[..., :p] - consensus), 1), axis=(1, 2)))

    both = Record(np.vstack([r.outputs, consensus]), np.vstack([r.inputs, inputs]), np.append(r.dt, dt))
    trust = np.append(np.ones(len(r)), 1 / np.hypot(1, dissent / DISSENT))[:, None]
    estimate = replace(
        members[typical],
        caution=CAUTIONS[0],
        field=members[typical].field.with_units(search.units // 2, rng),
        states=np.vstack([members[typical].states, np.hstack([consensus, paths[typical, :, p:]])]),
    )
    for window in (length / 3, length):
        windows = windows_of(both, np.vstack([spans, len(r) + made]), window, 8 + 4 * estimate.field.hidden)
        estimate = shoot(estimate, both, windows, search.iterations, trust)
    return replace(estimate, states=estimate.states[: len(r)])


def _average(search: Search, members: list[Estimate], spans: np.ndarray) -> Estimate:
    """The mean of the members' fields, on the few of all their tanh units that best stand in for the rest."""
    first, rows, fields = members[0], rows_of(spans), [member.field for member in members]
    inner, outer = np.vstack([f.inner for f in fields]), np.hstack([f.outer for f in fields]) / len(fields)
    ground = ground_for(first.field, first.states[rows], search.record.inputs[rows], search.rng)
    features = np.c_[first.field.architecture.encode(ground.state, ground.action), np.ones(len(ground.dt))]
    # Each column is one term of the field, in the form in which it enters the rates.
    copies = [(features * signs) for signs in first.field.plan.signs]
    copies = [np.hstack([phi, np.tanh(phi @ inner.T)]) * ground.weight[:, None] for phi in copies]
    terms, plain = copies[0] - sum(copies[1:]), features.shape[1]
    bent, kept = terms[:, plain:] @ outer.T, list(range(plain))
    for _ in range(2 * search.units):
        left = terms - terms[:, kept] @ _ridge(terms[:, kept], terms)
        gains = np.sum((left.T @ bent) ** 2, axis=1) / (np.sum(left**2, axis=0) + 1e-3)
        gains[kept] = -1
        kept.append(int(gains.argmax()))
    linear, outer = np.split(_ridge(terms[:, kept], bent).T, [plain], axis=1)
    linear += np.mean([f.linear for f in fields], axis=0)
    field = replace(first.field, linear=linear, inner=inner[np.array(kept[plain:]) - plain], outer=outer)
    return replace(first, field=field)


def _ridge(design: np.ndarray, targets: np.ndarray) -> np.ndarray:
    return np.linalg.solve(design.T @ design + 1e-5 * np.eye(design.shape[1]), design.T @ targets)


def _new_inputs(
    inputs: np.ndarray, origins: np.ndarray, each: int, stride: int, rng: np.random.Generator
) -> np.ndarray:
    """For each origin, ``each`` rows that blend the log's inputs from there on with those from elsewhere."""
    ahead, mean = stride * np.arange(each), inputs.mean(axis=0)
    own, other = (
        inputs[(first[:, None] + ahead) % len(inputs)] - mean
        for first in (origins, rng.integers(len(inputs), size=len(origins)))
    )
    turn = rng.uniform(0, np.pi / 2, (len(origins), 1, inputs.shape[1]))
    blend = np.clip(mean + np.cos(turn) * own + np.sin(turn) * other, inputs.min(axis=0), inputs.max(axis=0))
    return blend.reshape(len(origins) * each, inputs.shape[1])
