"""Makes one network of many fits to a short log.

Such fits agree on the log and stray in different directions off it, so together they predict better than any.
"""

from dataclasses import fields, replace

import numpy as np

from don_gym.data.record import Record
from don_gym.fitting.selection.search import SHORT, USUAL, Candidate, Search
from don_gym.fitting.selection.validation import states_at
from don_gym.fitting.training.estimate import Estimate, improve
from don_gym.fitting.training.field import mean_field
from don_gym.fitting.training.step_size import alike

MOST_FITS, MOST_UNITS, WORK = 16, 128, 5e9
MADE_UP_ROWS, TRIES = 6000, 3


def pooled(search: Search, best: Candidate, fits: list[Estimate]) -> Estimate:
    """Of the ``fits`` to all the rows, and of as many more from random starts as the work allows."""
    record, lead, (x, u), work = best.record, fits[0], search.points(best), 0.0
    field, fits, hidden = lead.field, list(fits), len(lead.field.scale) > len(search.moving)
    assert lead.noise is not None
    # Each begins as the linear model nearest to the first, which gives hidden states a meaning to start from.
    straight = field.wired & (np.arange(field.wired.shape[1]) < len(field.shown))
    most = min(MOST_FITS, MOST_UNITS // field.width) * (search.iterations is None)
    while len(fits) < most and work < WORK * (1 + (len(fits) < 5)):
        fresh = replace(field, shown=field.shown & False).widened(field.width, 1, search.rng)
        fit = lead.changed(replace(replace(fresh, wired=straight).imitating(field, x, u), wired=field.wired))
        for horizon, iterations in ((SHORT, 12), (USUAL, 30), (USUAL if hidden else lead.noise.horizon, 6)):
            fit = improve(search.at_horizon(fit, horizon), record, record.runs, iterations, 0.02)
            work += fit.work
        fits.append(fit)
    scores = np.array(search.scores(best, fits))
    fits = [fit for fit, score in zip(fits, scores, strict=True) if score <= np.median(scores) + 0.4]
    if not hidden:
        return lead.changed(mean_field(alike([fit.field for fit in fits])))
    return _consensus(search, record, fits) if len(fits) > 2 else fits[0]


def _made_up(record: Record, paces: float, rng: np.random.Generator) -> tuple[Record, np.ndarray]:
    """Runs of so many ``paces`` without readings, and the rows that they start from.

    Each blends the log's inputs from that row on with those from somewhere else.
    """
    length, u = int(np.clip(paces / record.step, 20, MADE_UP_ROWS // 16)), record.inputs
    origins = rng.integers(len(record), size=(2, MADE_UP_ROWS // length))
    turn = rng.uniform(0, np.pi / 2, (origins.shape[1], 1, u.shape[1]))
    own, other = u[(origins[..., None] + np.arange(length)) % len(u)] - u.mean(axis=0)
    blend = np.clip(u.mean(axis=0) + np.cos(turn) * own + np.sin(turn) * other, u.min(axis=0), u.max(axis=0))
    dt = np.tile(np.append(np.full(length - 1, record.step), 0), origins.shape[1])
    return Record(np.zeros((len(dt), record.outputs.shape[1])), np.vstack(list(blend)), dt), origins[0]


def _consensus(search: Search, record: Record, fits: list[Estimate]) -> Estimate:
    """One network, fitted to the log together with the fits' usual response to made-up inputs.

    Hidden states mean something else in each fit, which rules out a mean of their fields. Of a few tries and
    the fits themselves, the one that is nearest to that response on further inputs wins.
    """

    def responses(some: list[Estimate], made: Record, origins: np.ndarray) -> np.ndarray:
        starts = (states_at(fit.field, fit.estimator, record, origins, search.history) for fit in some)
        paths = [fit.field.simulate(made, made.runs, x) for fit, x in zip(some, starts, strict=True)]
        return np.array(paths)[..., : len(search.moving)]

    def ranked(some: list[Estimate], paths: np.ndarray, usual: np.ndarray) -> list[Estimate]:
        return [some[i] for i in np.argsort(np.minimum((paths - usual) ** 2, 1).mean(axis=(1, 2)))]

    made, origins = _made_up(record, 6, search.rng)
    paths = responses(fits, made, origins)
    usual, dissent = _middle(paths)
    # A run ends where the fits have parted, since meeting again is chance.
    parted = (dissent + np.abs(usual) / 50).max(axis=1).reshape(len(origins), -1) > 0.5
    ends, tries = np.sum(parted.cumsum(axis=1) == 0, axis=1), list(fits)
    if (ends > 10).any():
        made = replace(made, outputs=usual).pick((made.runs[:, :1] + np.outer(ends, [0, 1]))[ends > 10])
        both = Record(
            *(np.concatenate([getattr(r, part.name) for r in (record, made)]) for part in fields(Record))
        )
        for fit in ranked(fits, paths, usual)[:TRIES]:
            # The made-up rows take the place of the prior.
            wider = replace(fit, caution=0.1).changed(fit.field.widened(fit.field.width + 4, 1, search.rng))
            tries.append(improve(search.at_horizon(wider, USUAL), both, both.runs, search.budget(30)))
            if tries[-1].work > WORK / TRIES:
                break
    paths = responses(tries, *_made_up(record, 18, search.rng))
    return ranked(tries, paths, _middle(paths[: len(fits)])[0])[0]


def _middle(paths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A mean over the first axis that outliers cannot move, and the distance between the quartiles."""
    low, high = np.quantile(paths, [0.25, 0.75], axis=0)
    return np.clip(paths, low, high).mean(axis=0), high - low
