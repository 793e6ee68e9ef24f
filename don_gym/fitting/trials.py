"""Made-up runs like a log's, on which fits to that log show where they part."""

import numpy as np

from don_gym.data.record import Record
from don_gym.fitting.selection.search import Search
from don_gym.fitting.selection.validation import foreseeable, states_at
from don_gym.fitting.training.estimate import Estimate

MADE_UP_ROWS = 6000
NUDGE = 0.05
"""The share of other inputs in an unstable system's runs, which only its own keep near the log."""


def trial_runs(search: Search) -> Record:
    """Long enough for a fit to run away in."""
    return made_up(search, 18, 2 * MADE_UP_ROWS)


def made_up(search: Search, paces: float, rows: int) -> Record:
    """Runs that begin with a history of the log's own rows, and go on without readings for so many ``paces``.

    Their inputs blend the log's from there on with those from somewhere else, or are just one of the two.
    Every third begins where a run of the log does, since experiments tend to begin alike. Another third have
    slower inputs, under which a fit that is unstable at the log's edge has the time to run away. One
    in three has them doubled, within their range, which drives it to that edge.
    """
    r, rng, history = search.record, search.rng, search.history
    length, u = int(np.clip(paces / r.step, 20, MADE_UP_ROWS // 12)), r.inputs
    unstable = (reach := foreseeable(r)) < length / 2
    length = int(reach) if unstable else length
    fit = np.flatnonzero(np.arange(len(r)) + history <= r.runs[r.run_of, 1])
    firsts = rng.choice(fit, max(6, rows // (history + length)))
    firsts[::3] = r.runs[r.run_of[firsts[::3]], 0]
    past, turn = firsts[:, None] + np.arange(history), rng.uniform(0, np.pi / 2, (len(firsts), 1, u.shape[1]))
    turn[::4], turn[1::4] = 0, np.pi / 2
    later = np.arange(length) // np.where(np.arange(len(firsts)) % 3 == 2, 3, 1)[:, None]
    ahead = np.array([firsts + history, rng.integers(len(r), size=len(firsts))])[..., None] + later
    own, other = u[ahead % len(u)] - u.mean(axis=0)
    blend = (np.cos(turn) * own + np.sin(turn) * other) * rng.choice([1, 1, 2], (len(firsts), 1, 1))
    blend = np.clip(u.mean(axis=0) + blend, u.min(axis=0), u.max(axis=0))
    if unstable:
        own = u[(past[:, -1:] + 1 + np.arange(length)) % len(u)]
        blend = own + NUDGE * (blend - own)
    outputs = np.pad(r.filled[past], ((0, 0), (0, length), (0, 0)), constant_values=np.nan)
    dt = np.c_[r.dt[past[:, :-1]], np.full((len(past), length), r.step), np.zeros(len(past))]
    return Record(np.vstack(list(outputs)), np.vstack(list(np.hstack([u[past], blend]))), dt.ravel())


def responses(search: Search, fits: list[Estimate], made: Record) -> np.ndarray:
    """(fits, rows, p), the outputs from the end of each ``made`` up run's history on."""
    paths, windows = [], made.runs + np.array([search.history - 1, 0])
    for fit in fits:
        x = states_at(fit.field, fit.estimator, made, windows[:, 0], search.history)
        paths.append(fit.field.simulate(made, windows, x)[:, : len(search.moving)])
    return np.array(paths)


def distances(paths: np.ndarray, aim: np.ndarray, made: Record) -> np.ndarray:
    """(fits, runs), the mean square distance. One run that is lost outweighs many that are a little off."""
    return np.minimum((paths - aim) ** 2, 100).reshape(len(paths), len(made.runs), -1).mean(axis=2)
