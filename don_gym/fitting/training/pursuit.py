"""Picks a network's new units by matching pursuit, from many that each read one or two features.

Most of a machine's nonlinearity, such as friction, saturation or a spring, is a function of so few. Random
units read all the features, and from there an optimiser seldom finds it.
"""

from dataclasses import replace

import numpy as np

from don_gym.data.record import Record, evenly
from don_gym.fitting.training.estimate import MOST_WEIGHTS, Estimate
from don_gym.fitting.training.field import NEXT_TO_NONE, Field
from don_gym.fitting.training.filtering import unexplained

ROWS, SPARSE, DENSE = 3000, 500, 100
"""The most rows to judge on, and how many units of each kind to choose from."""
GENTLE, STEEP = 0.6, 6.0
"""The range of the sparse units' slopes."""
CHANCE = 15
"""A unit must explain as much as so many rows hold, which the best of many does not by luck."""


def aimed(estimate: Estimate, record: Record, spans: np.ndarray, rng: np.random.Generator) -> Estimate:
    """With the units that have no effect yet exchanged for those that best explain its errors.

    Where too few explain anything, the random ones stay. A sparse network drops them.
    """
    field, f = estimate.field, len(estimate.field.shown)
    idle = np.flatnonzero(~field.out[:, f:].any(axis=0))
    if field.kind != "network" or len(field.deeper) or not len(idle):
        return estimate
    x, u, left = errors_to_explain(estimate, record, spans)
    choice = _dictionary(field, x, u, rng)
    # Single precision is enough to choose by, and several times as quick.
    x32, u32, *weights = (each.astype(np.float32) for each in (x, u, *choice.weights))
    known, columns = np.delete(field.basis(x, u), f + idle, axis=1), choice.basis(x32, u32, weights)[:, f:]
    picks = pursued(known, columns, left, len(idle))
    if field.sparse:
        weights = field.free.sum() + np.cumsum([4 + feeds.sum() * field.terms for _, feeds in picks])
        picks = picks[: np.sum(weights <= MOST_WEIGHTS)]
    out, gate, first = (part.copy() for part in field.weights[:3])
    for unit, (pick, feeds) in zip(idle, picks, strict=False):
        gate[:, unit], first[:, unit] = choice.gate[:, pick], choice.first[:, pick]
        out[:, f + unit] = NEXT_TO_NONE * (feeds * field.scale).repeat(field.terms)
    if field.sparse and (picks or len(idle) < field.width):
        spare = idle[len(picks) :]
        out, gate, first = np.delete(out, f + spare, 1), np.delete(gate, spare, 1), np.delete(first, spare, 1)
    deeper = np.zeros((0, gate.shape[1] + 1, gate.shape[1]))
    return estimate.changed(replace(field, out=out, gate=gate, first=first, deeper=deeper))


def errors_to_explain(estimate: Estimate, record: Record, spans: np.ndarray) -> tuple[np.ndarray, ...]:
    """As ``unexplained``, on some of the ``spans`` and in units of the errors' spread."""
    spans = spans[:ROWS] if estimate.noise is None else evenly(spans, ROWS)
    x, u, left = unexplained(estimate.field, record, spans, estimate.noise)
    return x, u, np.clip(left / (left.std(axis=0) + 1e-300), -5, 5) * estimate.field.wired[:, -1]


def _dictionary(field: Field, x: np.ndarray, u: np.ndarray, rng: np.random.Generator) -> Field:
    """The field with many random units, most of them sparse and centred on one of the states (N, n)."""
    used = np.flatnonzero(field.shown[:-1])
    count = min(40 * len(used), SPARSE * (1 + field.sparse))
    choice = replace(field, shown=field.shown & False).widened(count + DENSE * (not field.sparse), 1, rng)
    (gate, first), k = (choice.gate[:, :count], choice.first[:, :count]), np.arange(count)
    bent = used[~field.switched[used]] if not field.switched[used].all() else used
    own, other, paired = bent[k % len(bent)], rng.choice(used, count), rng.random(count) < 0.35
    slopes = np.exp(rng.uniform(np.log(GENTLE), np.log(STEEP), count))
    gate[:-1], gate[-1], first[:] = 0.0, 1.0, 0.0
    first[own, k] = slopes
    if field.gated:
        gate[-1], gate[other, k] = np.where(paired, NEXT_TO_NONE, 1), paired
    else:
        first[other, k] += paired * slopes * rng.choice([-1, 1], count)
        first[:, paired] /= 2
    first[field.switched] = 0.0
    centers = field.shape.encode(x, u)[rng.integers(len(x), size=count)].T * (rng.random(count) < 0.85)
    first[-1] = -np.sum(first[:-1] * centers, axis=0)
    np.copyto(gate, first, where=rng.random(count) < field.kinked)
    return choice


def pursued(
    known: np.ndarray, columns: np.ndarray, targets: np.ndarray, most: int
) -> list[tuple[int, np.ndarray]]:
    """The ``columns`` that in turn explain most of the ``targets``, beside the ``known`` ones.

    Each comes with a mask of the targets that it serves.
    """
    directions, sizes, _ = np.linalg.svd(known, full_matrices=False)
    basis, floor = (
        directions[:, sizes > 1e-9 * sizes[0]],
        1e-3 * np.einsum("ij,ij->j", columns, columns) + 1e-9,
    )
    basis, targets = basis.astype(columns.dtype), targets.astype(columns.dtype)
    columns = columns - basis @ (basis.T @ columns)
    squares, picks = np.einsum("ij,ij->j", columns, columns), list[tuple[int, np.ndarray]]()
    # Neighbouring rows of a log err alike. Errors from another time show what luck makes of that.
    shifted = np.hstack([np.roll(targets, len(targets) * k // 4, axis=0) for k in range(4)])
    moments, *lucky = np.hsplit(columns.T @ shifted, 4)
    luck = np.median([np.max(np.sum(each**2, axis=1) / (squares + floor)) for each in lucky])
    factor = np.zeros((most, len(squares)))  # of the columns' Gram matrix, by Cholesky's method
    while len(picks) < most:
        gains = np.sum(moments**2, axis=1) / (squares + floor)
        if not gains[best := int(gains.argmax())] > (CHANCE if picks else max(CHANCE, 1.3 * luck)):
            break
        own = moments[best] ** 2 / squares[best]
        row = (columns[:, best] @ columns - factor[:, best] @ factor) / np.sqrt(squares[best])
        moments = moments - np.outer(row / np.sqrt(squares[best]), moments[best])
        factor[len(picks)], squares = row, squares - row**2
        picks.append((best, own >= max(min(CHANCE / 2, own.max()), own.max() / 50)))
    return picks
